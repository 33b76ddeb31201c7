"""Reads power quality from an archive."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from pmud.analysis.quality.model import Aggregate, Results, VoltageEvent
from pmud.archive import layout, quality
from pmud.archive.lines import read_lines
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import LATEST_NS, read_span
from pmud.base.samples import DAY_S, NS, TEN_MINUTES_S
from pmud.offline.quality.choices import PerCircuit, fitting_ratings
from pmud.offline.quality.findings import Findings, by_circuit
from pmud.offline.quality.judging import WEEK_S
from pmud.offline.quality.migration import migrated

Say = Callable[[str], None]


def read_stored(folder: Path, first_s: float, end_s: float) -> tuple[Results, int]:
    """A station's values and events that touch the span, and the number of lines that could not be read."""
    results, unread = Results.none(), 0
    files = [each for each in quality.quality_files(folder) if each.may_touch(first_s, end_s)]
    for line in (line for file in reversed(files) for line in read_lines(file.path, quality.VERSION)):
        try:
            if line and line.get("type") == quality.EVENT:
                results.events.append(VoltageEvent.model_validate(line))
            else:
                results.ten_minutes.append(Aggregate.model_validate(line))
        except ValidationError:
            unread += 1

    def touches(each: Aggregate | VoltageEvent) -> bool:
        return each.start < end_s and (each.start >= first_s or each.end > first_s)

    results = migrated(results)
    return Results([], list(filter(touches, results.ten_minutes)), list(filter(touches, results.events)), []), unread


def read_archive(
    archive: Path, station: str | None, first: str | None, end: str | None, wants_week: bool, now_s: float, say: Say
) -> list[Findings]:
    """Without `first`, the span is the last week if `wants_week`, and otherwise everything."""
    layout.check(archive)
    if not (folders := layout.quality_stations(archive)):
        raise InputError(f"{archive}: it has no power quality; add the table [pmu.power_quality] to the configuration")
    if station is not None and station not in folders:
        raise InputError(f"--station: {archive} has no power quality of {station!r}; {suggest(station, list(folders))}")
    first_ns, end_ns = read_span(first, end)
    circuits = []
    for name in folders if station is None else [station]:
        first_s, end_s = first_ns / NS, end_ns / NS
        starts = [
            each for file in quality.quality_files(folders[name]) for each in file.intervals if first_s <= each < end_s
        ]
        past = [each for each in starts if each < now_s + DAY_S]
        if end_ns == LATEST_NS and 0 < len(past) < len(starts):
            say(f"{name}: {len(starts) - len(past)} interval(s) dated in the future are left out; --to takes them")
            starts = past
            end_s = now_s + DAY_S
        if wants_week and first is None and starts:
            first_s = max(starts) + TEN_MINUTES_S - WEEK_S
        results, unread = read_stored(folders[name], first_s, end_s)
        if unread:
            say(f"{name}: {unread} line(s) are damaged or of a later release, and were left out")
        circuits += by_circuit(results, name)
    if not circuits:
        raise InputError(f"{archive}: it has no power quality in this span")
    return circuits


def with_ratings(circuits: Sequence[Findings], rated: PerCircuit[float], say: Say) -> Iterator[Findings]:
    """A circuit is named alone, or after its station."""
    voltages = [each for each in circuits if each.is_voltage]
    rated.check_names(list(dict.fromkeys(name for each in voltages for name in (each.name, each.title))))
    levels_v = {each.title: _star_level_v(each) for each in voltages if not rated.by_name(each.title, each.name)}
    fitting = fitting_ratings(rated.usual, levels_v, say) if rated.usual else {}
    for each in circuits:
        rated_v = rated.by_name(each.title, each.name) or fitting.get(each.title)
        yield _with_rating(each, rated_v) if rated_v else each


def _line_ratio(value: Aggregate) -> float:
    """That of its declared voltage to one from phase to neutral."""
    return math.sqrt(3 if "AB" in value.phases else 1)


def _star_level_v(findings: Findings) -> float | None:
    return next((each.declared_v / _line_ratio(each) for each in findings.ten_minutes[::-1] if each.declared_v), None)


def _with_rating(findings: Findings, rated_v: float) -> Findings:
    """Stored values as they compare with another declared voltage. The events that were found stay the same."""
    values = [each for each in findings.ten_minutes if each.declared_v]
    if not values:
        return findings
    declared_v = rated_v * _line_ratio(values[-1])
    starts = [each.start for each in values]

    def rescaled(event: VoltageEvent) -> VoltageEvent:
        share = (values[max(0, bisect_right(starts, event.start) - 1)].declared_v or declared_v) / declared_v
        return event.model_copy(update={"extreme_percent": event.extreme_percent * share})

    rating = {"declared_v": declared_v, "is_rated": True}
    return replace(
        findings,
        ten_minutes=[each.model_copy(update=rating) for each in findings.ten_minutes],
        events=list(map(rescaled, findings.events)),
        line_events=list(map(rescaled, findings.line_events)),
    )
