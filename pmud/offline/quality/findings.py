"""One circuit's power quality over a span, from a recording or from an archive."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pydantic import ValidationError

from pmud.analysis.quality.model import Aggregate, Results, Setup, VoltageEvent
from pmud.analysis.quality.summary import joined
from pmud.base.errors import InputError
from pmud.formats.model import Recording
from pmud.offline.account import SampleAccount
from pmud.storage.archive import quality
from pmud.storage.archive.lines import read_lines


@dataclass
class Findings:
    """Each list is in the order of time."""

    name: str
    station: str = ""
    ten_minutes: list[Aggregate] = field(default_factory=list)
    events: list[VoltageEvent] = field(default_factory=list)
    three_seconds: list[Aggregate] = field(default_factory=list)

    @property
    def title(self) -> str:
        return f"{self.station} {self.name}".strip()

    @cached_property
    def whole(self) -> Aggregate | None:
        """The aggregate of the whole span."""
        return joined(self.ten_minutes) if self.ten_minutes else None


def by_circuit(results: Results, station: str = "", names: Iterable[str] = ()) -> list[Findings]:
    """`names` sets the order of the circuits."""
    everything: list[Aggregate | VoltageEvent] = [*results.ten_minutes, *results.events]
    found = {name: Findings(name, station) for name in [*names, *(each.circuit for each in everything)]}
    for aggregate in sorted(results.ten_minutes, key=lambda each: each.start):
        found[aggregate.circuit].ten_minutes.append(aggregate)
    for event in sorted(results.events, key=lambda each: each.start):
        found[event.circuit].events.append(event)
    for aggregate in results.three_seconds:
        found[aggregate.circuit].three_seconds.append(aggregate)
    return list(found.values())


def of_recording(
    recording: Recording, setup: Setup, with_three_seconds: bool, on_progress: Callable[[float], object]
) -> list[Findings]:
    from pmud.analysis.quality.meter import Meter

    circuits = [each.circuit for each in setup.circuits]
    meter, results, account = (
        Meter(setup, with_three_seconds),
        Results.none(),
        SampleAccount(recording, circuits, setup.nominal_hz),
    )
    for block in account.usable_blocks(on_progress):
        meter.push(block, results)
        account.add(block)
    meter.finish(results)
    if not (results.events or any(each.measured_s for each in results.ten_minutes)):
        too_short = "too short: a measurement needs about 0.22 s without a gap"
        raise InputError(f"{recording.path}: {account.rate_trouble or too_short}")
    account.note("measured")
    return by_circuit(results, names=[each.name for each in circuits])


def read_stored(folder: Path, first_s: float, end_s: float) -> tuple[Results, int]:
    """A station's values and events that touch the span, and the number of lines that could not be read."""
    results, unread = Results.none(), 0
    files = [each for each in quality.quality_files(folder) if each.may_touch(first_s, end_s)]
    for line in (line for file in reversed(files) for line in read_lines(file.path, quality.VERSION)):
        try:
            result = (VoltageEvent if line and line.get("type") == quality.EVENT else Aggregate).model_validate(line)
        except ValidationError:
            unread += 1
            continue
        if result.start >= end_s or (result.start < first_s and result.start + result.duration_s <= first_s):
            continue
        if isinstance(result, VoltageEvent):
            results.events.append(result)
        else:
            results.ten_minutes.append(result)
    return results, unread


def with_rating(findings: Findings, rated: float) -> Findings:
    """Stored values as they compare with another declared voltage. The events that were found stay the same."""
    values = [each for each in findings.ten_minutes if each.declared_v]
    if not values:
        return findings
    declared_v, starts = rated * math.sqrt(3 if "AB" in values[-1].phases else 1), [each.start for each in values]
    events = []
    for event in findings.events:
        share = (values[max(0, bisect_right(starts, event.start) - 1)].declared_v or declared_v) / declared_v
        events.append(event.model_copy(update={"extreme_percent": event.extreme_percent * share}))
    rating = {"declared_v": declared_v, "is_rated": True}
    return Findings(
        findings.name, findings.station, [each.model_copy(update=rating) for each in findings.ten_minutes], events
    )
