"""The tables of the event store, and their rows as events and intervals."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ValidationError

from pmud.base.conditions import Severity
from pmud.base.events import RECORD, START, STOP, Event, Interval
from pmud.base.instants import TimeSpan, UtcNs
from pmud.base.samples import NS

VERSION = 1
# Small pages, because an archive may be given under a megabyte. A long column comes last, so that it is seldom read.
_SCHEMA = f"""
PRAGMA page_size = 1024;
PRAGMA auto_vacuum = FULL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS events (
  id INTEGER PRIMARY KEY, last_file INTEGER, last_interval INTEGER, size INTEGER,
  kind TEXT, name TEXT, start_ns INTEGER, end_ns INTEGER, station TEXT, stations TEXT, severity TEXT, stream TEXT,
  is_cut_off INTEGER, is_listed INTEGER, is_measurement INTEGER, key TEXT UNIQUE, text TEXT, details TEXT);
CREATE INDEX IF NOT EXISTS timeline ON events (start_ns, key) WHERE is_listed;
CREATE INDEX IF NOT EXISTS measurements ON events (kind, station, start_ns) WHERE is_measurement;
CREATE TABLE IF NOT EXISTS event_stations (station TEXT, event INTEGER, PRIMARY KEY (station, event)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS intervals (
  id INTEGER PRIMARY KEY, size INTEGER, kind TEXT, station TEXT, start_ns INTEGER, end_ns INTEGER, details TEXT);
CREATE INDEX IF NOT EXISTS spans ON intervals (kind, station, start_ns, end_ns, size);
CREATE TABLE IF NOT EXISTS imported (name TEXT PRIMARY KEY, is_whole INTEGER) WITHOUT ROWID;
PRAGMA user_version = {VERSION};
COMMIT;
"""
EVENT_COLUMNS = (
    "kind, name, start_ns, end_ns, stations, text, severity, stream, details, "
    "is_cut_off, is_listed, is_measurement, key"
)
INTERVAL_COLUMNS = "kind, station, start_ns, end_ns, details"
# Intervals are numbered in the order of their writing, which retention follows. Those that are imported are older than
# any that a running pmud has written meanwhile, so they have the numbers below 0.
IMPORTED_IDS = range(-(2**48), 0)
OWN_IDS = range(2**48)
# What a row takes beside its texts, with its indexes.
_ROW_BYTES = 200
# No record is longer than this.
_LONGEST_RECORD_NS = 600 * NS


class DamagedRowError(sqlite3.DatabaseError):
    """A row whose values pmud cannot have written. SQLite has no checksums, and does not notice that."""


class RecordDetails(BaseModel):
    """The details of a disturbance record's event."""

    record: str
    """The name of its files, without their ending."""
    first: float
    last: float
    """The times of its first and its last sample, in Unix seconds."""


def size_of(row: Event | Interval) -> int:
    """About how many bytes it takes in the store."""
    if isinstance(row, Interval):
        return _ROW_BYTES + len(row.details)
    return _ROW_BYTES + len(row.name) + len(row.text) + len(row.details) + 3 * sum(map(len, row.stations))


def as_event(row: Sequence[Any]) -> Event:
    """The event in a row of EVENT_COLUMNS."""
    kind, name, start_ns, end_ns, stations, text, severity, stream, details, *flags, key = row
    try:
        _check_types((start_ns, end_ns or 0), (kind, name, text, stream, details, key))
        names = tuple(map(str, json.loads(stations)))
        is_cut_off, is_listed, is_measurement = map(bool, flags)
        grade = Severity(severity)
    except (ValueError, TypeError):
        raise DamagedRowError("an event is malformed") from None
    return Event(
        kind, name, start_ns, end_ns, names, text, grade, stream, details, is_cut_off, is_listed, is_measurement, key
    )


def as_interval(row: Sequence[Any]) -> Interval:
    """The interval in a row of INTERVAL_COLUMNS."""
    interval = Interval(*row)
    _check_types((interval.start_ns, interval.end_ns), (interval.kind, interval.station, interval.details))
    return interval


def _check_types(numbers: Iterable[object], texts: Iterable[object]) -> None:
    if not (all(isinstance(each, int) for each in numbers) and all(isinstance(each, str) for each in texts)):
        raise DamagedRowError("a value has the wrong type")


def _storable(text: str) -> str:
    """A path in a message may have bytes that are no text."""
    return text.encode(errors="backslashreplace").decode()


class EventStore:
    """An open store. Its methods raise sqlite3.Error, and a change counts only once the connection commits."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection
        connection.text_factory = lambda data: data.decode(errors="replace")
        self.unread_lines: Counter[str] = Counter()
        """By station, the damaged lines of power quality in the files of release 0.1.0 that were imported."""
        self.is_damaged = False
        """Whether it holds only what could be read from a damaged file."""
        self.ids = OWN_IDS
        """Those from which new intervals take theirs."""

    @classmethod
    def in_memory(cls, events: Iterable[Event]) -> "EventStore":
        store = cls(sqlite3.connect(":memory:"))
        store.create_tables()
        for event in events:
            store.put(event)
        return store

    @property
    def version(self) -> int:
        """It is 0 while there are no tables."""
        return int(self.connection.execute("PRAGMA user_version").fetchone()[0])

    def create_tables(self) -> None:
        self.connection.executescript(_SCHEMA)

    def close(self) -> None:
        self.connection.close()

    def add(self, row: Event | Interval, last_file: int) -> None:
        """Store what a running pmud has noted."""
        if isinstance(row, Interval):
            self.put_interval(row)
        else:
            self.put(row, last_file)

    def end_last_run(self, start_ns: UtcNs, last_written_ns: int, last_file: int) -> None:
        """A start ends all that the run before left open. If that run noted no stop, its last writing dates one."""
        for last in self.events("kind IN (?, ?) ORDER BY id DESC LIMIT 1", START, STOP):
            if last.kind == START:
                stop_ns = UtcNs(min(start_ns, max(last.start_ns, last_written_ns)))
                text = "it wrote its last frame then, and noted no stop; it was killed, crashed, or lost its power"
                self.put(Event(STOP, "pmud ended without notice", stop_ns, None, (), text, Severity.WARNING), last_file)
        ending = "UPDATE events SET end_ns = max(start_ns, ?), is_cut_off = kind != ? WHERE end_ns IS NULL"
        self.connection.execute(ending, (start_ns, STOP))

    def put(self, event: Event, last_file: int = 0) -> None:
        """Add an event, or replace the one with its key. `last_file` is the number of the archive's newest file."""
        self.delete_events("key = ?", event.key)
        stations = list(map(_storable, event.stations))
        texts = map(_storable, (event.text, event.severity, event.stream, event.details))
        flags = event.is_cut_off, event.is_listed, event.is_measurement
        values = event.kind, _storable(event.name), event.start_ns, event.end_ns, json.dumps(stations), *texts, *flags
        cursor = self.connection.execute(
            f"INSERT INTO events (last_interval, last_file, size, station, {EVENT_COLUMNS}) VALUES (?{', ?' * 16})",
            (self._last_interval(), last_file, size_of(event), _storable(event.station), *values, _storable(event.key)),
        )
        pairs = [(each, cursor.lastrowid) for each in dict.fromkeys(stations)]
        self.connection.executemany("INSERT OR IGNORE INTO event_stations VALUES (?, ?)", pairs)

    def put_interval(self, interval: Interval) -> None:
        self.connection.execute(
            f"INSERT INTO intervals (id, size, {INTERVAL_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)",
            (self._last_interval() + 1, size_of(interval), *interval._replace(station=_storable(interval.station))),
        )

    def _last_interval(self) -> int:
        (last,) = self.connection.execute("SELECT max(id) FROM intervals WHERE id < ?", [self.ids.stop]).fetchone()
        return self.ids.start if last is None else max(int(last), self.ids.start)

    def events(self, where: str, *values: object) -> list[Event]:
        """Those that meet a condition in SQL, which may end in an order and a limit."""
        return list(map(as_event, self.connection.execute(f"SELECT {EVENT_COLUMNS} FROM events WHERE {where}", values)))

    def delete_events(self, where: str, *values: object) -> None:
        for number, stations in self.connection.execute(
            f"SELECT id, stations FROM events WHERE {where}", values
        ).fetchall():
            self.connection.execute("DELETE FROM events WHERE id = ?", [number])
            try:
                pairs = [(each, number) for each in json.loads(stations)]
            except (ValueError, TypeError):
                raise DamagedRowError("an event is malformed") from None
            self.connection.executemany("DELETE FROM event_stations WHERE station = ? AND event = ?", pairs)

    def record_of(self, event: Event) -> str | None:
        """The name of a record of its station that shows its start."""
        near = event.start_ns - _LONGEST_RECORD_NS, event.start_ns + _LONGEST_RECORD_NS
        where = "is_listed AND start_ns BETWEEN ? AND ? AND kind = ? AND station = ? ORDER BY abs(start_ns - ?)"
        for record in self.events(where, *near, RECORD, event.station, event.start_ns):
            with suppress(ValidationError):
                details = record.details_as(RecordDetails)
                if details.first <= event.start_ns / NS <= details.last:
                    return details.record
        return None

    def measured(self) -> list[tuple[str, str]]:
        """Each kind and station that has intervals or measured events, in the order of their names."""
        return self.connection.execute(
            "SELECT kind, station FROM intervals "
            "UNION SELECT kind, station FROM events WHERE is_measurement ORDER BY 1, 2"
        ).fetchall()

    def measured_events(self, kind: str, station: str, span: TimeSpan) -> list[Event]:
        """A station's measurements that touch the span, in the order of their writing."""
        where = "is_measurement AND kind = ? AND station = ? AND coalesce(end_ns >= ?, 1) AND start_ns < ? ORDER BY id"
        return self.events(where, kind, station, *span)

    def intervals(self, kind: str, station: str, span: TimeSpan) -> list[Interval]:
        """Those that touch the span, in the order of their writing."""
        rows = self.connection.execute(
            f"SELECT {INTERVAL_COLUMNS} FROM intervals "
            "WHERE kind = ? AND station = ? AND end_ns >= ? AND start_ns < ? ORDER BY id",
            (kind, station, *span),
        )
        return list(map(as_interval, rows))

    def interval_starts_ns(self, kind: str, station: str) -> list[int]:
        """Each start once."""
        rows = self.connection.execute(
            "SELECT DISTINCT start_ns FROM intervals WHERE kind = ? AND station = ?", (kind, station)
        )
        return [start_ns for (start_ns,) in rows]

    def last_measured_ns(self, kind: str, station: str) -> int | None:
        """The later start of the interval and of the event that were written last."""
        last = "WHERE kind = ?1 AND station = ?2 ORDER BY id DESC LIMIT 1"
        starts_ns = self.connection.execute(
            f"SELECT (SELECT start_ns FROM intervals {last}), "
            f"(SELECT start_ns FROM (SELECT * FROM events WHERE is_measurement) {last})",
            (kind, station),
        ).fetchone()
        return max((each for each in starts_ns if each is not None), default=None)
