"""What the console's view of power quality is drawn from."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pmud.archive.events.opening import read_store
from pmud.archive.events.store import EventStore
from pmud.base.errors import InputError
from pmud.base.events import Event
from pmud.base.samples import DAY_S, NS, TEN_MINUTES_S
from pmud.features.quality import QUALITY
from pmud.features.quality.model import Aggregate, VoltageEvent
from pmud.features.quality.report.findings import Findings, by_circuit
from pmud.features.quality.report.stored import read_stored, stored_stations

MAX_DAYS = 31
MAX_EVENTS = 200
_USUAL_SPAN_S = DAY_S
# An event is known before the 3 s that hold it have ended.
_AFTER_LATEST_S = 4


class LiveQuality(NamedTuple):
    """What the daemon has in memory of one station."""

    three_seconds: Sequence[Aggregate] = ()
    ten_minutes: Sequence[Aggregate] = ()
    events: Sequence[Event] = ()
    stopped: str = ""
    """Why no samples come, if none do."""
    mistakes: Sequence[str] = ()
    """Those of wiring or configuration that would pass for a bad supply."""


class QualityQuery(NamedTuple):
    """A request of the view. Its times are Unix seconds."""

    station: str | None
    first_s: float | None
    end_s: float | None
    now_s: float | None
    """None where no daemon runs."""
    live_stations: Sequence[str]
    live: LiveQuality


def answer(archive: Path | None, query: QualityQuery) -> dict[str, Any]:
    """The reply of /api/v1/quality.

    With no span, it is the last day, and the spectrum is that of the last 3 s if there is one. Where no daemon runs,
    that day ends with the last values.
    """
    if archive:
        return read_store(archive, partial(_answer, query))
    with closing(EventStore.in_memory(query.live.events)) as store:
        return _answer(query, store)


def _answer(query: QualityQuery, store: EventStore) -> dict[str, Any]:
    live = query.live
    stations = list(dict.fromkeys([*query.live_stations, *stored_stations(store)]))
    if not stations:
        return {"stations": [], "station": None, "circuits": []}
    if (station := query.station or stations[0]) not in stations:
        raise InputError(f"station: {station!r:.40} has no power quality; choose from {', '.join(stations[:20])}")
    first_s, end_s = _span(query, store, station)
    stored, _ = read_stored(store, station, first_s, end_s)
    stored.ten_minutes.extend(each for each in live.ten_minutes if first_s - each.duration_s < each.start < end_s)
    # An interval may have samples for only a part of its ten minutes.
    stored.ten_minutes[:] = [each for each in stored.ten_minutes if _has_samples_in(each, first_s, end_s)]
    # What is stored of an event that goes on may end before the span.
    open_events = store.events("is_measurement AND kind = ? AND station = ? AND end_ns IS NULL", QUALITY, station)
    ongoing = [each.details_as(VoltageEvent) for each in open_events if each.start_ns < end_s * NS]
    stored.events.extend(each for each in ongoing if each not in stored.events)
    latest = {each.circuit: each for each in live.three_seconds if query.end_s is None and not live.stopped}

    def described(event: VoltageEvent) -> dict[str, Any]:
        as_event = event.as_event(station, is_listed=True)
        further = {"goes_on": event in ongoing, "text": as_event.text, "record": store.record_of(as_event)}
        return event.model_dump() | further

    circuits = [_circuit(each, latest.get(each.name), described) for each in by_circuit(stored, station, latest)]
    return {
        "stations": stations,
        "station": station,
        "from": first_s,
        "to": end_s,
        "stopped": live.stopped or None,
        "mistakes": list(live.mistakes),
        "circuits": circuits,
    }


def _has_samples_in(value: Aggregate, first_s: float, end_s: float) -> bool:
    return not value.sampled or (value.sampled[0] < end_s and value.sampled[1] > first_s)


def _span(query: QualityQuery, store: EventStore, station: str) -> tuple[float, float]:
    end_s = _last_s(query, store, station) if query.end_s is None else query.end_s
    first_s = end_s - _USUAL_SPAN_S if query.first_s is None else query.first_s
    if end_s - first_s > MAX_DAYS * DAY_S:
        raise InputError(f"from: the span may be {MAX_DAYS} days at most")
    if end_s <= first_s:
        raise InputError("from: nothing has been measured after that time")
    return first_s, end_s


def _last_s(query: QualityQuery, store: EventStore, station: str) -> float:
    """The present, by the station's own clock while it runs; or else the end of what is stored."""
    if query.live.three_seconds:
        return max(each.end for each in query.live.three_seconds) + _AFTER_LATEST_S
    if query.now_s is not None:
        return query.now_s
    return (store.last_measured_ns(QUALITY, station) or 0) / NS + TEN_MINUTES_S


def _circuit(
    findings: Findings, latest: Aggregate | None, described: Callable[[VoltageEvent], dict[str, Any]]
) -> dict[str, Any]:
    values = findings.ten_minutes
    shown = latest or findings.whole
    phases = {
        name: {key: [getattr(each.phase(name), key) for each in values] for key in ("rms", "thd_percent", "pst")}
        for name in (shown.phases if shown else ())
    }
    trend = {
        key: [getattr(each, key) for each in values]
        for key in ("start", "unbalance_percent", "flagged", "missing", "clipped", "untracked")
    }
    events = sorted([*findings.events, *findings.line_events], key=lambda each: each.start)
    return {
        "name": findings.name,
        "is_live": latest is not None,
        "values": shown and shown.model_dump(),
        "trend": trend | {"phases": phases},
        "event_count": len(events),
        "events": list(map(described, reversed(events[-MAX_EVENTS:]))),
    }
