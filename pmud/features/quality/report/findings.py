"""One circuit's power quality over a span, from a recording or from an archive."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmud.features.quality.meter.summary import joined
from pmud.features.quality.model import POWER_FIELDS, Aggregate, Results, VoltageEvent

_HOUR_S = 3600


@dataclass
class Findings:
    """Each list is in the order of time."""

    name: str
    station: str = ""
    ten_minutes: list[Aggregate] = field(default_factory=list)
    events: list[VoltageEvent] = field(default_factory=list)
    three_seconds: list[Aggregate] = field(default_factory=list)
    line_events: list[VoltageEvent] = field(default_factory=list)
    """Those of the line-to-line voltages, where they are measured beside phases A, B and C."""

    @property
    def title(self) -> str:
        return f"{self.station} {self.name}".strip()

    @property
    def is_voltage(self) -> bool:
        return not self.ten_minutes or self.ten_minutes[-1].kind == "voltage"

    @cached_property
    def whole(self) -> Aggregate | None:
        """The aggregate of the whole span."""
        return joined(self.ten_minutes) if self.ten_minutes else None


def by_circuit(results: Results, station: str = "", names: Iterable[str] = ()) -> list[Findings]:
    """Results, sorted by circuit and by time. `names` sets the order of the circuits."""
    everything: list[Aggregate | VoltageEvent] = [*results.ten_minutes, *results.events]
    found = {name: Findings(name, station) for name in [*names, *(each.circuit for each in everything)]}
    for aggregate in sorted(results.ten_minutes, key=lambda each: each.start):
        found[aggregate.circuit].ten_minutes.append(aggregate)
    for event in sorted(results.events, key=lambda each: each.start):
        own = found[event.circuit]
        (own.line_events if event.line_to_line else own.events).append(event)
    for aggregate in results.three_seconds:
        found[aggregate.circuit].three_seconds.append(aggregate)
    return list(found.values())


class Energy(NamedTuple):
    """Each window counts by the sign of its power. Time without samples adds nothing."""

    imported_wh: float
    exported_wh: float
    inductive_varh: float
    capacitive_varh: float

    @classmethod
    def of(cls, values: Sequence[Aggregate]) -> "Energy | None":
        """None if no power was measured."""
        measured = [each for each in values if each.active_power_w is not None]
        if not measured:
            return None
        powers = np.array([[getattr(each, name) or 0 for name in POWER_FIELDS] for each in measured])
        hours = np.array([_hours(each) for each in measured])
        net_wh, net_varh, exported_wh, capacitive_varh = (hours @ powers).tolist()
        return cls(max(0, net_wh + exported_wh), exported_wh, max(0, net_varh + capacitive_varh), capacitive_varh)


def _hours(value: Aggregate) -> float:
    """The windows of an interval reach a little beyond it, and do not fill a record to its very end."""
    first_s, last_s = value.sampled or (value.start, value.end)
    return (value.measured_s if value.has_gap else last_s - first_s) / _HOUR_S
