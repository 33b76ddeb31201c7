"""Brings into the store what lies beside it: the lines of release 0.1.0, a damaged store, and the records."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from pmud.archive import layout
from pmud.archive.events.salvage import copy_readable
from pmud.archive.events.store import IMPORTED_IDS, EventStore, RecordDetails
from pmud.base.conditions import Severity
from pmud.base.errors import InputError
from pmud.base.events import RECORD, START, Event, Interval, event_key
from pmud.base.files import read_text
from pmud.base.instants import EARLIEST_NS, LATEST_NS, UtcNs, read_instant, start_and_end_ns
from pmud.base.samples import NS
from pmud.formats.comtrade.header import parse_header
from pmud.formats.comtrade.info import Info, read_info

_QUALITY = "quality"
_LISTED_TRIGGERS = 3
# The key of an event from the journal begins with this, and then says which condition it is.
_LINE_KEY = "line "
_LASTING_LINES = "key >= ?1 AND key < ?1 || '~' AND end_ns IS NULL"
_Seconds = Annotated[float, Field(ge=EARLIEST_NS // NS // 2, le=LATEST_NS // NS // 2)]


class ImportSource(NamedTuple):
    """A file whose content belongs in the store."""

    path: Path
    kind: Literal["journal", "quality", "store"]
    station: str = ""
    last_file: int = 0
    """The number of the archive's newest file when this one's last line was written."""
    is_last: bool = False
    """No later file of the journal can end what this one leaves open."""

    @property
    def name(self) -> str:
        """How the store remembers that it has been imported."""
        size = None
        with suppress(OSError):
            size = self.path.stat().st_size
        return event_key(self.kind, self.station, self.path.name, size)


class _JournalLine(BaseModel):
    version: Literal[1]
    time_ns: UtcNs = Field(ge=EARLIEST_NS, le=LATEST_NS)
    kind: str
    name: str
    text: str
    severity: Severity
    station: str
    stream: str
    topic: str
    phase: Literal["begins", "ends", ""]


class _QualityLine(BaseModel):
    """The fields that say where a line goes. All its fields become the details."""

    version: Literal[1]
    type: str = "ten_minutes"
    circuit: str
    kind: str
    start: _Seconds
    duration_s: _Seconds


def sources(archive: Path) -> Iterator[ImportSource]:
    """The files that belong in the store, in the order in which they must be imported."""
    yield from (ImportSource(path, "store") for path in layout.unsalvaged_stores(archive))
    if journal := layout.lines_files(archive / layout.OLD_JOURNAL):
        last_files = [sequence - 1 for sequence, _ in journal[1:]] + [layout.last_sequence(archive)]
        for (_, path), last_file in zip(journal, last_files, strict=True):
            yield ImportSource(path, "journal", "", last_file, is_last=path == journal[-1][1])
    for station, folder in layout.old_quality_folders(archive).items():
        yield from (ImportSource(path, "quality", station) for _, path in layout.lines_files(folder))


def imported(store: EventStore) -> dict[str, bool]:
    """The names of the sources that the store has, and whether all of each could be read."""
    return dict(store.connection.execute("SELECT name, is_whole FROM imported"))


def waiting(archive: Path, store: EventStore) -> list[ImportSource]:
    """The sources that the store lacks."""
    done = imported(store)
    return [each for each in sources(archive) if each.name not in done]


def take_in(source: ImportSource, store: EventStore) -> None:
    """Import one file, or raise OSError. A line that is torn or damaged costs only itself."""
    store.ids = IMPORTED_IDS
    name = source.name
    unread = 0
    if source.kind == "store":
        present = {each.key for each in store.events("end_ns IS NULL")}
        copy_readable(source.path, store)
        for event in store.events("end_ns IS NULL"):
            if event.key not in present:
                _end_at_next_start(store, event)
        store.is_damaged = True
    else:
        take_line = _take_journal_line if source.kind == "journal" else _take_quality_line
        for line in source.path.read_bytes().splitlines():
            try:
                take_line(line, source, store)
            except (ValidationError, ValueError, RecursionError):
                unread += 1
        store.unread_lines[source.station] += unread
        for event in store.events(_LASTING_LINES, _LINE_KEY) if source.is_last else ():
            _end_at_next_start(store, event)
    store.connection.execute("INSERT OR REPLACE INTO imported VALUES (?, ?)", (name, not unread))


def _end_at_next_start(store: EventStore, event: Event) -> None:
    """pmud may have noted its start before an open event of an earlier run was imported."""
    for start in store.events("kind = ? AND start_ns > ? ORDER BY start_ns LIMIT 1", START, event.start_ns):
        cut_off = "UPDATE events SET end_ns = ?, is_cut_off = 1 WHERE key = ?"
        store.connection.execute(cut_off, (start.start_ns, event.key))


def _take_journal_line(text: bytes, source: ImportSource, store: EventStore) -> None:
    """A condition had a line for its beginning and another for its end."""
    line = _JournalLine.model_validate(json.loads(text))
    stem = f"{_LINE_KEY}{event_key(line.name, line.station, line.stream, line.topic)} "
    for event in store.events(_LASTING_LINES, _LINE_KEY if line.kind == START else stem):
        store.put(replace(event, end_ns=line.time_ns, is_cut_off=line.kind == START), source.last_file)
    if line.phase != "ends":
        end_ns = None if line.phase == "begins" else line.time_ns
        stations = (line.station,) if line.station else ()
        event = Event(line.kind, line.name, line.time_ns, end_ns, stations, line.text, line.severity, line.stream)
        store.put(replace(event, key=stem + event.key), source.last_file)


def _take_quality_line(text: bytes, source: ImportSource, store: EventStore) -> None:
    """The journal had a dip too, with its sentence. The two become one event."""
    fields = json.loads(text)
    line = _QualityLine.model_validate(fields)
    details = json.dumps({key: fields[key] for key in fields if key not in ("version", "type")}, allow_nan=False)
    start_ns, end_ns = start_and_end_ns(line.start, line.duration_s)
    if line.type != "event":
        store.put_interval(Interval(_QUALITY, source.station, start_ns, end_ns, details))
        return
    event = Event(_QUALITY, line.kind, start_ns, end_ns, (source.station,), details=details, is_listed=False)
    where = "is_listed AND start_ns = ? AND NOT is_measurement AND kind = ? AND name = ? AND station = ?"
    for noted in store.events(where, start_ns, _QUALITY, line.kind, source.station):
        if not fields.get("line_to_line") and noted.text.startswith(f"{line.circuit} "):
            event = replace(noted, end_ns=end_ns, details=details)
            break
    store.put(replace(event, is_measurement=True))


def follow_records(archive: Path, store: EventStore) -> None:
    """Give each disturbance record its event, and delete the events of the records that have gone."""
    files = {event_key(each.stem): each for each in layout.record_files(archive) if each.path.suffix == ".cfg"}
    known = {key for (key,) in store.connection.execute("SELECT key FROM events WHERE kind = ?", [RECORD])}
    for key in known - files.keys():
        store.delete_events("key = ?", key)
    for key in files.keys() - known:
        store.put(_record_event(files[key], key))


def _record_event(file: layout.RecordFile, key: str) -> Event:
    """A record's name has its start and a shortened station. Its .inf has the trigger's time and the full name."""
    info = Info()
    first_ns = last_ns = time_ns = UtcNs(layout.record_start_ns(file.stem))
    with suppress(InputError, IndexError):
        info = read_info(file.path.with_suffix(".inf"))
        time_ns = read_instant("its trigger", info.triggers[0][0])
    with suppress(InputError, IndexError, ArithmeticError):
        rate_hz, count = parse_header(file.path, read_text(file.path), None).sections[-1]
        last_ns = UtcNs(first_ns + round(count / rate_hz * NS))
    cause = file.cause.replace("-", " ")
    text = "; ".join(text for _, text in info.triggers[:_LISTED_TRIGGERS]) or cause
    if len(info.triggers) > _LISTED_TRIGGERS:
        text += f"; and {len(info.triggers) - _LISTED_TRIGGERS} more, which the record lists"
    details = RecordDetails(record=file.stem, first=first_ns / NS, last=last_ns / NS).model_dump_json()
    return Event(RECORD, cause, time_ns, time_ns, (info.station or file.station,), text, details=details, key=key)
