"""The timeline of events, with filters and paging."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pmud.archive.events.opening import read_store
from pmud.archive.events.store import EventStore
from pmud.archive.history.catalogue import station_devices
from pmud.archive.history.library import Folders
from pmud.base.errors import InputError
from pmud.base.events import CONDITION, Event, title_of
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


def station_events(source: Path | Sequence[Event], query: EventQuery, devices: Mapping[str, str]) -> dict[str, Any]:
    """Like `events`, but a station's events include its device's.

    `devices` has the stations that a daemon runs now, each with its device or an empty name.
    """
    if isinstance(source, Path) and not devices.keys() >= set(query.stations):
        devices = station_devices(Folders.of(source)) | dict(devices)
    owners = [*query.stations, *filter(None, map(devices.get, query.stations))]
    found = events(source, query._replace(stations=list(dict.fromkeys(owners))))
    known = {*devices, *devices.values()}
    return found | {"unknown_stations": [each for each in found["unknown_stations"] if each not in known]}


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
        yield "instr(searched_text(kind, name, stations, stream, text), ?)", [" ".join(query.text.casefold().split())]


def _searched_text(kind: str, name: str, stations: str, stream: str, text: str) -> str:
    """All the words that the console shows of an event, and its name in the API."""
    owners = json.loads(stations) + ([f"stream {stream}"] if stream else [])
    return " ".join(" ".join([name, *owners, title_of(kind, name), text]).casefold().split())


def _page(query: EventQuery, store: EventStore) -> dict[str, Any]:
    store.connection.create_function("searched_text", 5, _searched_text)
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
    named = "SELECT 1 FROM event_stations WHERE station = ?"
    return {
        "total": total,
        "events": [as_json(each, store) for each in page],
        "next": following,
        "damaged": store.is_damaged,
        "unknown_stations": [each for each in query.stations if not store.connection.execute(named, [each]).fetchone()],
    }


def as_json(event: Event, store: EventStore) -> dict[str, Any]:
    """An event as the API gives it."""
    details: dict[str, Any] = {}
    with suppress(ValueError, TypeError):
        details = dict(json.loads(event.details))
    may_have_record = event.station and event.kind != CONDITION
    return {
        "time": event.start_ns / NS,
        "end": None if event.end_ns is None else event.end_ns / NS,
        "kind": event.kind,
        "name": event.name,
        "title": title_of(event.kind, event.name),
        "severity": event.severity,
        "station": event.station,
        "stations": list(event.stations),
        "stream": event.stream,
        "text": event.text,
        "cut_off": event.is_cut_off,
        "record": details.get("record") or (store.record_of(event) if may_have_record else None),
        "details": details,
    }
