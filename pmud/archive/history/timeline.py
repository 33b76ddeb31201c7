"""One timeline of an archive's records and of its journal's events, with filters and paging."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pmud.archive import layout
from pmud.archive.journal import KINDS, JournalEntry, read_entries
from pmud.base.errors import InputError
from pmud.base.instants import read_span
from pmud.base.samples import NS
from pmud.formats.comtrade.info import Info, read_info

EVENT_KINDS = ("record", *KINDS)
MAX_EVENTS = 1000


class EventQuery(NamedTuple):
    first_ns: int
    end_ns: int
    stations: Sequence[str] = ()
    kinds: Sequence[str] = ()
    text: str = ""
    limit: int = 50
    after: str | None = None
    """The `next` of the page before."""
    with_general: bool = False
    """Whether the events that belong to no station pass the filter of `stations`."""


class _Event(NamedTuple):
    time_ns: int
    identity: str
    kind: str
    name: str
    severity: str
    station: str
    stream: str
    text: str
    end_ns: int | None
    """None if the journal has no end for it yet."""
    is_cut_off: bool = False
    """pmud stopped without noting its end, and `end_ns` is the next start of pmud."""

    def as_json(self) -> dict[str, Any]:
        fields = {key: getattr(self, key) for key in ("kind", "name", "severity", "station", "stream", "text")}
        times = {"time": self.time_ns / NS, "end": None if self.end_ns is None else self.end_ns / NS}
        return times | fields | {"cut_off": self.is_cut_off, "record": self.identity if self.kind == "record" else None}


@lru_cache(maxsize=100_000)
def _record_event(file: layout.RecordFile) -> _Event:
    """A record's name has its start and a shortened station. Its .inf has the trigger's time and the full name."""
    info = Info()
    with suppress(InputError):
        info = read_info(file.path.with_suffix(".inf"))
    moment, details = info.triggers[0][0] if info.triggers else "", "; ".join(text for _, text in info.triggers[:3])
    try:
        time_ns = read_span(moment, None)[0]
    except InputError:
        time_ns = layout.record_start_ns(file.stem)
    cause = file.cause.replace("-", " ")
    return _Event(
        time_ns, file.stem, "record", cause, "notice", info.station or file.station, "", details or cause, time_ns
    )


def _joined(entries: Iterable[JournalEntry]) -> list[_Event]:
    """A condition's beginning and its end become one event.

    Nobody knows how long a condition lasted that a crash left open. It may have been any time up to the next start.
    """
    events: list[_Event] = []
    lasting: dict[object, int] = {}
    for entry in entries:
        key = entry.name, entry.station, entry.stream, entry.topic
        ended = list(lasting) if entry.kind == "start" else [key] * (key in lasting)
        for place in map(lasting.pop, ended):
            events[place] = events[place]._replace(end_ns=entry.time_ns, is_cut_off=entry.kind == "start")
        if entry.phase == "begins":
            lasting[key] = len(events)
        if entry.phase != "ends":
            fields = entry.kind, entry.name, entry.severity, entry.station, entry.stream, entry.text
            end_ns = None if entry.phase == "begins" else entry.time_ns
            events.append(_Event(entry.time_ns, json.dumps([entry.kind, *key]), *fields, end_ns))
    return events


@lru_cache(maxsize=64)
def _entries(path: Path, size: int) -> list[JournalEntry]:
    return list(read_entries(path))


@lru_cache(maxsize=1)
def _journal(files: tuple[tuple[Path, int], ...]) -> list[_Event]:
    return _joined(entry for file in files for entry in _entries(*file))


def _stored(archive: Path) -> Iterator[_Event]:
    files = []
    for _, path in layout.journal_files(archive):
        with suppress(FileNotFoundError):
            files.append((path, path.stat().st_size))
    yield from _journal(tuple(files))
    yield from (_record_event(file) for file in layout.record_files(archive) if file.path.suffix == ".cfg")


def events(source: Path | list[JournalEntry], query: EventQuery) -> dict[str, Any]:
    """Those that touch the span, newest first. The source is an archive, or the entries that a daemon has in memory."""
    if not 1 <= query.limit <= MAX_EVENTS:
        raise InputError(f"limit: give 1 to {MAX_EVENTS}")
    for kind in set(query.kinds) - set(EVENT_KINDS):
        raise InputError(f"kind: there is no kind {kind!r:.40}; choose from {', '.join(EVENT_KINDS)}")
    time_text, _, identity = (query.after or f"{2**63}:").partition(":")
    if not (time_text.isascii() and time_text.isdigit() and len(time_text) < 30):
        raise InputError("after: give the `next` of an earlier reply")
    text, page_end = query.text.casefold(), (int(time_text), identity)
    chosen = [
        each
        for each in (_stored(source) if isinstance(source, Path) else _joined(source))
        if each.time_ns < query.end_ns
        and (each.end_ns is None or max(each.end_ns, each.time_ns) >= query.first_ns)
        and (not query.kinds or each.kind in query.kinds)
        and (not query.stations or each.station in query.stations or (query.with_general and not each.station))
        and (not text or text in f"{each.name} {each.station} {each.text}".casefold())
    ]
    chosen.sort(key=lambda each: each[:2], reverse=True)
    page = list(islice((each for each in chosen if each[:2] < page_end), query.limit + 1))
    following = "{}:{}".format(*page[-2][:2]) if len(page) > query.limit else None
    return {"total": len(chosen), "events": [each.as_json() for each in page[: query.limit]], "next": following}
