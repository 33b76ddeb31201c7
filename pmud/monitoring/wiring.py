"""Recognises a wrongly wired three-phase circuit by its phasors."""

import math
from collections.abc import Sequence

from pmud.estimation import Circuit, report
from pmud.samples import Floats

_TOLERANCE_DEG = 25
# A fault on the grid can look like a wiring mistake for a moment.
_CHECKS = 3
# The angles of B and C against A. Inverting one phase is the same, as seen from A, as inverting the other two.
_PATTERNS = {
    (120, -120): "reversed rotation",
    (60, -60): "phase A inverted",
    (60, 120): "phase B inverted",
    (-120, -60): "phase C inverted",
    (-60, 60): "reversed rotation and phase A inverted",
    (-60, -120): "reversed rotation and phase B inverted",
    (120, 60): "reversed rotation and phase C inverted",
}


def diagnose(phasors: Sequence[tuple[float, float]]) -> str | None:
    """The fault, if the phases' magnitudes are of a size and their angles are those of a known mistake."""
    magnitudes, angles = zip(*phasors, strict=True)
    against_a = [math.remainder(math.degrees(angle - angles[0]), 360) for angle in angles[1:]]
    if not min(magnitudes) > 0.3 * max(magnitudes) or any(
        abs(math.remainder(a, 60)) > _TOLERANCE_DEG for a in against_a
    ):
        return None
    return _PATTERNS.get((60 * round(against_a[0] / 60), 60 * round(against_a[1] / 60)))


class Wiring:
    def __init__(self) -> None:
        self.faults: dict[str, str | None] = {}
        """The lasting fault of each three-phase circuit, if any."""
        self._seen: dict[str, tuple[str | None, int]] = {}

    def check(self, circuits: Sequence[Circuit], signals: dict[tuple[str, str], int], latest: Floats | None) -> None:
        rows = [] if latest is None else latest.tolist()
        for circuit in circuits:
            if len(circuit.channels) == 1:
                continue
            phases, fault = rows[signals[circuit.name, "A"] :][:3], None
            if phases and not any(row[report.FLAGS] for row in phases):
                fault = diagnose([(row[report.MAGNITUDE], row[report.ANGLE]) for row in phases])
            last_fault, checks = self._seen.get(circuit.name, (None, 0))
            checks = checks + 1 if fault == last_fault else 1
            self._seen[circuit.name] = fault, checks
            self.faults[circuit.name] = fault if checks >= _CHECKS else None
