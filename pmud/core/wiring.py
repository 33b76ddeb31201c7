"""Recognises mistakes of wiring and configuration by the measurements."""

import math
from collections.abc import Iterator, Sequence

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.samples import Floats
from pmud.config.layout import StationLayout
from pmud.config.schema import CircuitSettings, PmuSettings
from pmud.estimation import report

_TOLERANCE_DEG = 25
# A fault on the grid can look like a mistake for a moment.
_CHECKS = 3
# No grid stays this near the other nominal frequency, nor a bus outside these shares of its rating.
_OTHER_NOMINAL_HZ = 3
_RATED_SHARES = (0.6, 1.4)
# Of the weaker of the other two phases.
_EMPTY_SHARE = 0.05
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


def _of_circuit(circuit: CircuitSettings, phases: list[list[float]]) -> Iterator[tuple[ConditionKind, str]]:
    live = [row[report.MAGNITUDE] for row in phases if not row[report.FLAGS]]
    if len(live) == 3 and (fault := diagnose([(row[report.MAGNITUDE], row[report.ANGLE]) for row in phases])):
        yield ConditionKind.MISWIRED, f"check the wiring of {circuit.name}: {fault}"
    if circuit.kind != "voltage" or not live:
        return
    ranked = sorted((row[report.MAGNITUDE], phase) for row, phase in zip(phases, "ABC", strict=False))
    if len(circuit.channels) == 3 and len(live) >= 2 and ranked[0][0] < _EMPTY_SHARE * ranked[1][0]:
        (volts, phase), others = ranked[0], ranked[1][0]
        place = f"phase {phase} of {circuit.name}, on channel {circuit.channels['ABC'.index(phase)]},"
        yield ConditionKind.PHASE_EMPTY, f"{place} has {volts:.3g} V beside the others' {others:.0f} V"
    if circuit.rated and not _RATED_SHARES[0] < max(live) / circuit.rated < _RATED_SHARES[1]:
        yield ConditionKind.OFF_RATING, f"{circuit.name} reads {max(live):.1f} V, but is rated {circuit.rated:g} V"


def _suspects(pmu: PmuSettings, layout: StationLayout, rows: list[list[float]]) -> Iterator[Condition]:
    for circuit in pmu.circuit:
        phases = rows[layout.circuits[circuit.name].rows["A"] :][: 1 if len(circuit.channels) == 1 else 3]
        if all(row[report.FLAGS] < report.INVALID for row in phases):
            for kind, detail in _of_circuit(circuit, phases):
                yield Condition(kind, detail, pmu.station, topic=circuit.name)
    frequency_hz = rows[layout.lead.rows["A"]][report.FREQUENCY]
    if abs(frequency_hz - (50 if pmu.nominal_hz == 60 else 60)) < _OTHER_NOMINAL_HZ:
        detail = f"the grid runs at {frequency_hz:.2f} Hz, but nominal_hz is {pmu.nominal_hz}"
        yield Condition(ConditionKind.WRONG_NOMINAL, detail, pmu.station)


class WiringCheck:
    """One PMU's suspected mistakes. One counts when several checks in a row have found it."""

    def __init__(self) -> None:
        self.lasting: list[Condition] = []
        self._checks: dict[tuple[ConditionKind, str], int] = {}

    def check(self, pmu: PmuSettings, layout: StationLayout, latest: Floats | None) -> None:
        suspects = {} if latest is None else {(c.kind, c.topic): c for c in _suspects(pmu, layout, latest.tolist())}
        self._checks = {key: self._checks.get(key, 0) + 1 for key in suspects}
        self.lasting = [condition for key, condition in suspects.items() if self._checks[key] >= _CHECKS]

    def faults(self, layout: StationLayout) -> Iterator[tuple[str, str, bool]]:
        """For each three-phase circuit and each kind of wiring fault, whether the circuit has it."""
        found = {
            each.topic: each.detail.rpartition(": ")[2] for each in self.lasting if each.kind is ConditionKind.MISWIRED
        }
        for circuit in (name for name, each in layout.circuits.items() if "pos" in each.rows):
            for fault, word in (("reversed_rotation", "reversed"), ("inverted_phase", "inverted")):
                yield circuit, fault, word in found.get(circuit, "")
