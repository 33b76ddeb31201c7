"""Judges one station: the grid's state there, and apart from that the health of its data."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from pmud.base.conditions import Condition, ConditionKind, Severity
from pmud.base.instants import MonotonicNs
from pmud.base.phasor_table import DEAD_SHARE
from pmud.config.layout import CircuitLayout
from pmud.core.device.device import Device
from pmud.core.station import Station
from pmud.estimation import report
from pmud.timing.state import ClockState

LEVELS = ("good", "unknown", "warning", "critical")
# The critical limits are those of the alert rules in deploy/prometheus.
_FREQUENCY_WARNING_HZ = 0.2
_FREQUENCY_CRITICAL_HZ = 0.5
_LEAST_PERCENT = 90
_GREATEST_PERCENT = 110
# With one of these, no value says anything of the grid.
_SPOILS_ALL = (ConditionKind.WRONG_NOMINAL, ConditionKind.WRONG_SAMPLE_RATE)

Finding = tuple[str, str]
"""A level, and the reason for it."""
_NOT_MEASURED = "unknown", "not measured"


def finite(value: float) -> float | None:
    """The number, or None where JSON has none for it."""
    return float(value) if math.isfinite(value) else None


def _verdict(findings: Iterable[Finding]) -> dict[str, Any]:
    worst_first = sorted(dict.fromkeys(findings), key=lambda each: -LEVELS.index(each[0]))
    return {"level": worst_first[0][0] if worst_first else "good", "reasons": [reason for _, reason in worst_first]}


def _troubles(conditions: Iterable[Condition], has_values: bool) -> Iterator[Finding]:
    own = [each.kind for each in conditions if each.kind.severity is not Severity.NOTICE]
    yield from ((each.severity.value, each.label.replace("_", " ")) for each in own if not each.is_of_the_grid)
    if not has_values and all(each.severity is not Severity.CRITICAL for each in own):
        yield "critical", "no valid data"


class StationVerdicts:
    """A station's newest report, in the light of the conditions that concern it."""

    def __init__(self, station: Station, conditions: Sequence[Condition], now_ns: MonotonicNs) -> None:
        self.station = station
        layout = station.layout
        latest = station.recent.latest(now_ns)
        self._rows: list[list[float]] = [] if latest is None else latest.tolist()
        # A mistake becomes a condition only after some checks. The grid must not be blamed until then.
        self._conditions = [*conditions, *(station.suspected_mistakes(self._rows) if self._rows else ())]
        self._kinds = {each.kind for each in self._conditions}
        self._miswired = {each.topic for each in self._conditions if each.kind is ConditionKind.MISWIRED}
        self._has_values = latest is not None and self._is_valid(layout.lead.main_row)
        self._frequency_hz = float(layout.frequency_hz(latest)) if latest is not None and self._has_values else math.nan
        self._clock = station.input_status(now_ns).clock_state if station.is_up(now_ns) else None
        self._is_synchronised = self._clock is ClockState.LOCKED and station.recent.is_synchronised

    def _is_valid(self, row: int) -> bool:
        return self._rows[row][report.FLAGS] < report.INVALID

    @property
    def _is_dead(self) -> bool:
        """Whether the first circuit has lost its voltage."""
        lead = self.station.layout.lead
        least = 0 if lead.rated else DEAD_SHARE * self.station.trend.usual_magnitude
        rows = (self._rows[row] for row in lead.supply_rows.values())
        return all(row[report.FLAGS] == report.DEAD or row[report.MAGNITUDE] <= least for row in rows)

    @property
    def angle_obstacle(self) -> str:
        """Why its angle cannot be compared with another station's, if it cannot."""
        lead = self.station.layout.lead
        if not self._has_values:
            return "no valid data"
        # Phase B is 120 degrees from phase A or the positive sequence, and a current from either by its load.
        if lead.kind != "voltage" or lead.main_signal in ("B", "C", "neg", "zero"):
            return "no voltage of phase A"
        if lead.name in self._miswired or self._kinds.intersection(_SPOILS_ALL):
            return "wrong set-up"
        if self._is_dead or self._rows[lead.main_row][report.FLAGS]:
            return "no voltage"
        return "" if self._is_synchronised else "not synchronised"

    def _grid_findings(self) -> Iterator[Finding]:
        if self._kinds.intersection(_SPOILS_ALL) or not self._rows:
            yield _NOT_MEASURED
            return
        yield from self._frequency_findings() if self._has_values else [_NOT_MEASURED]
        for circuit in self._rated_voltages():
            yield from self._voltage_findings(circuit)
        for part in self.station.parts.values():
            yield from part.grid_findings()

    def _rated_voltages(self) -> list[CircuitLayout]:
        return [each for each in self.station.layout.circuits.values() if each.kind == "voltage" and each.rated]

    def _frequency_findings(self) -> Iterator[Finding]:
        layout = self.station.layout
        off_hz = self._frequency_hz - layout.nominal_hz
        if self._is_dead and layout.lead.kind == "voltage":
            yield "warning", "no voltage"
        elif math.isnan(off_hz) or ConditionKind.DEVICE_FREQUENCY in self._kinds:
            yield "unknown", "frequency not measured"
        elif abs(off_hz) > _FREQUENCY_WARNING_HZ:
            level = "critical" if abs(off_hz) > _FREQUENCY_CRITICAL_HZ else "warning"
            yield level, "underfrequency" if off_hz < 0 else "overfrequency"
        elif self._rows[layout.lead.main_row][report.HELD] > 0:
            yield "unknown", "frequency held at a step"

    def _voltage_findings(self, circuit: CircuitLayout) -> Iterator[Finding]:
        """Swapped or inverted phases keep their magnitudes, unless they are worked out from two VTs."""
        percents = {
            signal: 100 * self._rows[row][report.MAGNITUDE] / (circuit.rated or 1) if self._is_valid(row) else math.nan
            for signal, row in circuit.supply_rows.items()
        }
        if circuit.is_line_to_line and circuit.name in self._miswired:
            percents = dict.fromkeys(percents, math.nan)
        if self._has_values and any(map(math.isnan, percents.values())):
            yield "unknown", f"{circuit.name} not measured"
        if words := _off_rating(percents):
            yield "critical", f"{circuit.name} {words}"

    def row(self) -> dict[str, Any]:
        """The station, as /api/v1/stations gives it."""
        station = self.station
        lead = station.layout.lead
        has_volts = self._has_values and lead.kind == "voltage" and lead.name not in self._miswired
        volts = self._rows[lead.main_row][report.MAGNITUDE] if has_volts else math.nan
        return {
            "name": station.name,
            "idcode": station.identity.idcode,
            "device": station.identity.device or None,
            "nominal_hz": station.layout.nominal_hz,
            "frequency_hz": None if has_volts and self._is_dead else finite(self._frequency_hz),
            "voltage_volts": finite(volts),
            "voltage_percent": finite(100 * volts / lead.rated) if lead.rated else None,
            "clock": self._clock,
            "synchronised": self._is_synchronised,
            "grid": _verdict(self._grid_findings()) | {"has_rated_voltage": bool(self._rated_voltages())},
            "data": _verdict(_troubles(self._conditions, self._has_values)),
        }


def _off_rating(percents: dict[str, float]) -> str:
    """The signals that are beyond the limits, like "A, B at 20.0 %, C at 85.0 %"."""
    by_value = defaultdict(list)
    for signal, percent in percents.items():
        # Rounding must not bring a value back to its limit.
        if percent < _LEAST_PERCENT:
            by_value[f"{min(percent, _LEAST_PERCENT - 0.1):.1f}"].append(signal)
        elif percent > _GREATEST_PERCENT:
            by_value[f"{max(percent, _GREATEST_PERCENT + 0.1):.1f}"].append(signal)
    phases = {value: ", ".join(each for each in own if each in ("A", "B", "C")) for value, own in by_value.items()}
    return ", ".join(f"{names} at {value} %".strip() for value, names in phases.items())


def row_of_unknown_device(device: Device, conditions: Iterable[Condition]) -> dict[str, Any]:
    """It stands for the stations of a device that has not yet said which it has."""
    unknown = ("nominal_hz", "frequency_hz", "voltage_volts", "voltage_percent", "clock", "angle_deg")
    return {
        "name": device.name,
        "idcode": device.settings.idcode,
        "device": device.name,
        **dict.fromkeys(unknown),
        "no_angle": "no valid data",
        "synchronised": False,
        "grid": _verdict([_NOT_MEASURED]) | {"has_rated_voltage": bool(device.settings.rated)},
        "data": _verdict(_troubles(conditions, has_values=False)),
    }
