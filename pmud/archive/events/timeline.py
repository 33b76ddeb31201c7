"""The timeline of events, with filters and paging."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pmud.archive.events.opening import read_store
from pmud.archive.events.store import EventStore
from pmud.base.errors import InputError
from pmud.base.events import Event
from pmud.base.instants import LATEST_NS, TimeSpan
from pmud.base.samples import NS

MAX_EVENTS = 1000


class EventQuery(NamedTuple):
    """Which events are asked for. An empty filter lets all pass."""

    span: TimeSpan = TimeSpan()
    stations: Sequence[str] = ()
    kinds: Sequence[str] = ()
    text: str = ""
    limit: int = 50
    after: str | None = None
    """The `next` of the page before."""
    with_general: bool = False
    """Whether the events that belong to no station pass the filter of `stations`."""


def events(source: Path | Sequence[Event], query: EventQuery) -> dict[str, Any]:
    """One page of those that touch the span, newest first. The source is an archive, or what a daemon remembers."""
    if not 1 <= query.limit <= MAX_EVENTS:
        raise InputError(f"limit: give 1 to {MAX_EVENTS}")
    if isinstance(source, Path):
        return read_store(source, partial(_page, query))
    with closing(EventStore.in_memory(source)) as store:
        return _page(query, store)


def _page_end(after: str | None) -> tuple[int, str]:
    time_text, _, key = (after or f"{LATEST_NS}:").partition(":")
    with suppress(ValueError):
        if abs(time_ns := int(time_text)) <= LATEST_NS:
            return time_ns, key
    raise InputError("after: give the `next` of an earlier reply")


def _filters(query: EventQuery) -> Iterator[tuple[str, Sequence[object]]]:
    """Each is a condition in SQL, with the values for its question marks."""

    def places(values: Sequence[str]) -> str:
        return ", ".join("?" for _ in values)

    yield "is_listed AND (end_ns IS NULL OR max(start_ns, end_ns) >= ?) AND start_ns < ?", query.span
    if query.kinds:
        yield f"kind IN ({places(query.kinds)})", query.kinds
    if query.stations:
        own = f"id IN (SELECT event FROM event_stations WHERE station IN ({places(query.stations)}))"
        yield f"({own} OR station = '')" if query.with_general else own, query.stations
    if query.text:
        yield "instr(searched_text(name, stations, text), ?)", [query.text.casefold()]


def _searched_text(name: str, stations: str, text: str) -> str:
    return " ".join([name, *json.loads(stations), text]).casefold()


def _page(query: EventQuery, store: EventStore) -> dict[str, Any]:
    store.connection.create_function("searched_text", 3, _searched_text)
    filters = list(_filters(query))
    where = " AND ".join(condition for condition, _ in filters)
    values = [value for _, own in filters for value in own]
    (total,) = store.connection.execute(f"SELECT count(*) FROM events WHERE {where}", values).fetchone()
    found = store.events(
        f"{where} AND (start_ns, key) < (?, ?) ORDER BY start_ns DESC, key DESC LIMIT ?",
        *values,
        *_page_end(query.after),
        query.limit + 1,
    )
    page = found[: query.limit]
    following = f"{page[-1].start_ns}:{page[-1].key}" if len(found) > query.limit else None
    return {"total": total, "events": list(map(as_json, page)), "next": following, "damaged": store.is_damaged}


def as_json(event: Event) -> dict[str, Any]:
    """An event as the API gives it."""
    details: dict[str, Any] = {}
    with suppress(ValueError, TypeError):
        details = dict(json.loads(event.details))
    return {
        "time": event.start_ns / NS,
        "end": None if event.end_ns is None else event.end_ns / NS,
        "kind": event.kind,
        "name": event.name,
        "severity": event.severity,
        "station": event.station,
        "stations": list(event.stations),
        "stream": event.stream,
        "text": event.text,
        "cut_off": event.is_cut_off,
        "record": details.get("record"),
        "details": details,
    }
