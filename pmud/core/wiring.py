"""Recognises mistakes of wiring and configuration by the measurements."""

import cmath
import math
from collections.abc import Iterator, Sequence

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.samples import Floats
from pmud.config.layout import CircuitLayout, StationLayout
from pmud.config.schema import CircuitSettings, PmuSettings
from pmud.estimation import report

_TOLERANCE_DEG = 25
# A fault on the grid can look like a mistake for a moment.
_CHECKS = 3
# No grid stays this near the other nominal frequency, nor a bus outside these shares of its rating.
_OTHER_NOMINAL_HZ = 3
_RATED_SHARES = (0.6, 1.4)
# This near, a measurement bears its setting out.
_OWN_NOMINAL_HZ = 1
_NEAR_RATED_SHARE = 0.1
# Of the weaker of the other two phases.
_EMPTY_SHARE = 0.05
# No healthy phase stays above this share of its rating.
_RISEN_SHARE = 1.2
# The angles of B and C against A. Inverting one phase is the same, as seen from A, as inverting the other two.
_RIGHT_PATTERN = (-120, 120)
_PATTERNS = {
    (120, -120): "reversed rotation",
    (60, -60): "phase A inverted",
    (60, 120): "phase B inverted",
    (-120, -60): "phase C inverted",
    (-60, 60): "reversed rotation and phase A inverted",
    (-60, -120): "reversed rotation and phase B inverted",
    (120, 60): "reversed rotation and phase C inverted",
}

Rows = Sequence[Sequence[float]]
"""One report, as signals x columns."""


def _pattern(phasors: Sequence[tuple[float, float]]) -> tuple[int, int] | None:
    """The angles of B and C against A, if the magnitudes are of a size and both are near a multiple of 60 degrees."""
    magnitudes, angles = zip(*phasors, strict=True)
    against_a = [math.remainder(math.degrees(angle - angles[0]), 360) for angle in angles[1:]]
    if not min(magnitudes) > 0.3 * max(magnitudes):
        return None
    if any(abs(math.remainder(each, 60)) > _TOLERANCE_DEG for each in against_a):
        return None
    return 60 * round(against_a[0] / 60), 60 * round(against_a[1] / 60)


def diagnose(phasors: Sequence[tuple[float, float]]) -> str | None:
    """The fault, if the phases' magnitudes and angles are those of a known mistake."""
    pattern = _pattern(phasors)
    return _PATTERNS.get(pattern) if pattern else None


def _live_phasors(circuit: CircuitLayout, rows: Rows) -> list[tuple[float, float]]:
    """The magnitude and angle of each of three phases, or none unless all three are good."""
    phases = [rows[row] for row in circuit.phase_rows]
    phasors = [(row[report.MAGNITUDE], row[report.ANGLE]) for row in phases]
    is_good = len(phases) == 3 and not any(row[report.FLAGS] for row in phases)
    return phasors if is_good and math.isfinite(sum(map(sum, phasors))) else []


def _has_inverted_vt(circuit: CircuitLayout, phasors: Sequence[tuple[float, float]]) -> bool:
    """AB and BC then lie 60 degrees apart, not 120. So they do when phase B is earthed, but lower by the root of 3."""
    a, b, c = (cmath.rect(*each) for each in phasors)
    least, greatest = sorted([abs(a - b), abs(b - c)])
    if not least > 0.8 * max(greatest, math.sqrt(3) * (circuit.rated or 0)):
        return False
    return abs(abs(math.degrees(cmath.phase((a - b) / (b - c)))) - 60) < _TOLERANCE_DEG


def _is_earth_fault(circuit: CircuitSettings, phases: Rows) -> bool:
    """Where the neutral is not earthed, one phase may stay earthed for long. The others then rise and close up."""
    lesser, greater = sorted(phases, key=lambda row: row[report.MAGNITUDE])[1:]
    apart_deg = abs(math.remainder(math.degrees(lesser[report.ANGLE] - greater[report.ANGLE]), 360))
    if circuit.rated:
        return lesser[report.MAGNITUDE] > _RISEN_SHARE * circuit.rated
    return abs(apart_deg - 60) < _TOLERANCE_DEG


def miswirings(station: str, layout: StationLayout, rows: Rows) -> Iterator[Condition]:
    """Those that one report suggests."""
    for circuit in layout.circuits.values():
        if not (phasors := _live_phasors(circuit, rows)):
            continue
        is_inverted = circuit.is_line_to_line and _has_inverted_vt(circuit, phasors)
        if fault := "one VT inverted" if is_inverted else diagnose(phasors):
            detail = f"check the wiring of {circuit.name}: {fault}"
            yield Condition(ConditionKind.MISWIRED, detail, station, topic=circuit.name)


class WiringCheck:
    """One local PMU's suspected mistakes. One counts when several checks in a row have found it.

    A setting that has once fitted the measurements is right. What changes after that is the grid. Likewise a
    miswiring stays until the phases are seen in their places, as a fault or an outage only hides it.
    """

    def __init__(self, pmu: PmuSettings, layout: StationLayout) -> None:
        self.lasting: list[Condition] = []
        self._pmu = pmu
        self._layout = layout
        self._checks: dict[tuple[ConditionKind, str], int] = {}
        self._miswirings: dict[str, Condition] = {}
        self._was_near_nominal = False
        self._were_near_rated: set[str] = set()

    def check(self, latest: Floats | None) -> None:
        rows = [] if latest is None else latest.tolist()
        suspects = {(each.kind, each.topic): each for each in self._suspects(rows)} if rows else {}
        self._checks = {key: self._checks.get(key, 0) + 1 for key in suspects}
        self.lasting = [condition for key, condition in suspects.items() if self._checks[key] >= _CHECKS]
        self._miswirings |= {each.topic: each for each in self.lasting if each.kind is ConditionKind.MISWIRED}

    def mistakes(self, rows: Rows) -> Iterator[Condition]:
        """Those that would make a report's values pass for an event on the grid."""
        pmu = self._pmu
        seen = {each.topic: each for each in miswirings(pmu.station, self._layout, rows)}
        yield from (self._unmended(rows) | seen).values()
        frequency_hz = rows[self._layout.lead.rows["A"]][report.FREQUENCY]
        if not self._was_near_nominal and abs(frequency_hz - (50 if pmu.nominal_hz == 60 else 60)) < _OTHER_NOMINAL_HZ:
            detail = f"the grid runs at {frequency_hz:.2f} Hz, but nominal_hz is {pmu.nominal_hz}"
            yield Condition(ConditionKind.WRONG_NOMINAL, detail, pmu.station)

    def _unmended(self, rows: Rows) -> dict[str, Condition]:
        def is_right(circuit: str) -> bool:
            phasors = _live_phasors(self._layout.circuits[circuit], rows)
            return bool(phasors) and _pattern(phasors) == _RIGHT_PATTERN

        return {circuit: each for circuit, each in self._miswirings.items() if not is_right(circuit)}

    def _suspects(self, rows: Rows) -> Iterator[Condition]:
        self._miswirings = self._unmended(rows)
        frequency_hz = rows[self._layout.lead.rows["A"]][report.FREQUENCY]
        self._was_near_nominal |= abs(frequency_hz - self._pmu.nominal_hz) < _OWN_NOMINAL_HZ
        yield from self.mistakes(rows)
        for circuit in (each for each in self._pmu.circuit if each.kind == "voltage"):
            phases = [rows[row] for row in self._layout.circuits[circuit.name].phase_rows]
            if all(row[report.FLAGS] < report.INVALID for row in phases):
                for kind, detail in self._of_levels(circuit, phases):
                    yield Condition(kind, detail, self._pmu.station, topic=circuit.name)

    def _of_levels(self, circuit: CircuitSettings, phases: Rows) -> Iterator[tuple[ConditionKind, str]]:
        if not (live := [row[report.MAGNITUDE] for row in phases if not row[report.FLAGS]]):
            return
        ranked = sorted((row[report.MAGNITUDE], phase) for row, phase in zip(phases, "ABC", strict=False))
        is_one_empty = len(circuit.channels) == 3 and len(live) >= 2 and ranked[0][0] < _EMPTY_SHARE * ranked[1][0]
        if is_one_empty and not _is_earth_fault(circuit, phases):
            volts, phase = ranked[0]
            place = f"phase {phase} of {circuit.name}, on channel {circuit.channels['ABC'.index(phase)]},"
            yield ConditionKind.PHASE_EMPTY, f"{place} has {volts:.3g} V beside the others' {ranked[1][0]:.0f} V"
        if not circuit.rated or circuit.name in self._were_near_rated:
            return
        if all(abs(each / circuit.rated - 1) < _NEAR_RATED_SHARE for each in live):
            self._were_near_rated.add(circuit.name)
        elif not _RATED_SHARES[0] < max(live) / circuit.rated < _RATED_SHARES[1]:
            yield ConditionKind.OFF_RATING, f"{circuit.name} reads {max(live):.1f} V, but is rated {circuit.rated:g} V"

    def faults(self) -> Iterator[tuple[str, str, bool]]:
        """For each three-phase circuit and each kind of wiring fault, whether the circuit has it."""
        found = {
            each.topic: each.detail.rpartition(": ")[2] for each in self.lasting if each.kind is ConditionKind.MISWIRED
        }
        for circuit in (name for name, each in self._layout.circuits.items() if "pos" in each.rows):
            for fault, word in (("reversed_rotation", "reversed"), ("inverted_phase", "inverted")):
                yield circuit, fault, word in found.get(circuit, "")
