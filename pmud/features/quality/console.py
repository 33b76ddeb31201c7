"""What the console's view of power quality is drawn from."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pmud.archive.events.opening import read_store
from pmud.archive.events.store import EventStore
from pmud.base.errors import InputError
from pmud.base.samples import DAY_S, NS, TEN_MINUTES_S
from pmud.features.quality import QUALITY
from pmud.features.quality.model import Aggregate, Results
from pmud.features.quality.report.findings import Findings, by_circuit
from pmud.features.quality.report.stored import read_stored, stored_stations

MAX_DAYS = 31
MAX_EVENTS = 200
_USUAL_SPAN_S = DAY_S


class QualityQuery(NamedTuple):
    """A request of the view. Its times are Unix seconds."""

    station: str | None
    first_s: float | None
    end_s: float | None
    live_stations: Sequence[str]
    live: Results
    """What the daemon has in memory of that station."""


def answer(archive: Path | None, query: QualityQuery) -> dict[str, Any]:
    """The reply of /api/v1/quality.

    With no span, it is the last day that has values, and the spectrum is that of the last 3 s if there is one.
    """
    return read_store(archive, partial(_answer, query)) if archive else _answer(query, EventStore.in_memory([]))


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
    stored.events.extend(each for each in live.events if first_s - each.duration_s <= each.start < end_s)
    latest = {each.circuit: each for each in live.three_seconds if query.end_s is None}
    circuits = [_circuit(each, latest.get(each.name)) for each in by_circuit(stored, station, latest)]
    return {"stations": stations, "station": station, "from": first_s, "to": end_s, "circuits": circuits}


def _span(query: QualityQuery, store: EventStore, station: str) -> tuple[float, float]:
    ends_s = [each.start + each.duration_s for own in query.live[:2] for each in own]
    if not ends_s and (last_ns := store.last_measured_ns(QUALITY, station)) is not None:
        ends_s = [last_ns / NS + TEN_MINUTES_S]
    end_s = max(ends_s, default=0) if query.end_s is None else query.end_s
    first_s = end_s - _USUAL_SPAN_S if query.first_s is None else query.first_s
    if end_s - first_s > MAX_DAYS * DAY_S:
        raise InputError(f"from: the span may be {MAX_DAYS} days at most")
    return first_s, end_s


def _circuit(findings: Findings, latest: Aggregate | None) -> dict[str, Any]:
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
        "events": [each.model_dump() for each in reversed(events[-MAX_EVENTS:])],
    }
