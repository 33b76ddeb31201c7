"""Reads power quality from an archive."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from pmud.archive import layout
from pmud.archive.events.opening import read_store
from pmud.archive.events.store import EventStore
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import LATEST_NS, TimeSpan, read_span
from pmud.base.samples import DAY_S, NS, TEN_MINUTES_S
from pmud.features.quality import QUALITY
from pmud.features.quality.model import Aggregate, Results, VoltageEvent
from pmud.features.quality.report.choices import PerCircuit, fitting_ratings
from pmud.features.quality.report.findings import Findings, by_circuit
from pmud.features.quality.report.judging import WEEK_S
from pmud.features.quality.report.migration import migrated

Say = Callable[[str], None]


def stored_stations(store: EventStore) -> list[str]:
    """The stations that have power quality in the store."""
    return [station for kind, station in store.measured() if kind == QUALITY]


def read_stored(store: EventStore, station: str, first_s: float, end_s: float) -> tuple[Results, int]:
    """A station's values and events that touch the span, and the number of those that could not be read."""
    results = Results.none()
    unread = store.unread_lines[station]
    for interval in store.intervals(QUALITY, station, TimeSpan.of_seconds(first_s - 1, end_s + 1)):
        try:
            results.ten_minutes.append(Aggregate.model_validate_json(interval.details))
        except ValidationError:
            unread += 1
    # What became of a long dip of release 0.1.0 depends on the events around it.
    for event in store.measured_events(QUALITY, station, TimeSpan.of_seconds(first_s - DAY_S, end_s + DAY_S)):
        try:
            results.events.append(event.details_as(VoltageEvent))
        except ValidationError:
            unread += 1

    def touches(each: Aggregate | VoltageEvent) -> bool:
        return each.start < end_s and (each.start >= first_s or each.end > first_s)

    results = migrated(results)
    return Results([], list(filter(touches, results.ten_minutes)), list(filter(touches, results.events)), []), unread


def read_archive(
    archive: Path, station: str | None, first: str | None, end: str | None, wants_week: bool, now_s: float, say: Say
) -> list[Findings]:
    """The circuits of one station, or of all.

    Without `first`, the span is the last week if `wants_week`, and otherwise everything.
    """
    layout.check(archive)
    reader = partial(_read_stations, archive, station, read_span(first, end), wants_week and first is None, now_s)
    circuits, remarks = read_store(archive, reader)
    for remark in remarks:
        say(remark)
    if not circuits:
        raise InputError(f"{archive}: it has no power quality in this span")
    return circuits


def _read_stations(
    archive: Path, station: str | None, span: TimeSpan, wants_last_week: bool, now_s: float, store: EventStore
) -> tuple[list[Findings], list[str]]:
    """Each circuit, and what must be said of them."""
    damage = f"{archive / layout.EVENT_STORE} is damaged, so values and events may be missing"
    if not (stations := stored_stations(store)):
        reason = damage if store.is_damaged else "add the table [pmu.power_quality] to the configuration"
        raise InputError(f"{archive}: it has no power quality; {reason}")
    if station is not None and station not in stations:
        raise InputError(f"--station: {archive} has no power quality of {station!r}; {suggest(station, stations)}")
    circuits = []
    remarks = [damage] if store.is_damaged else []
    for name in stations if station is None else [station]:
        first_s = span.first_ns / NS
        end_s = span.end_ns / NS
        starts = [each / NS for each in store.interval_starts_ns(QUALITY, name) if first_s <= each / NS < end_s]
        past = [each for each in starts if each < now_s + DAY_S]
        if span.end_ns == LATEST_NS and 0 < len(past) < len(starts):
            future = len(starts) - len(past)
            remarks.append(f"{name}: {future} interval(s) dated in the future are left out; --to takes them")
            starts = past
            end_s = now_s + DAY_S
        if wants_last_week and starts:
            first_s = max(starts) + TEN_MINUTES_S - WEEK_S
        results, unread = read_stored(store, name, first_s, end_s)
        if unread:
            remarks.append(f"{name}: {unread} value(s) or event(s) are damaged, and were left out")
        circuits += by_circuit(results, name)
    return circuits, remarks


def with_ratings(circuits: Sequence[Findings], rated: PerCircuit[float], say: Say) -> Iterator[Findings]:
    """The circuits as they compare with --rated. A circuit is named alone, or after its station."""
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
