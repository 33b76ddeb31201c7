"""Copies every row that can still be read from one event store into another."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from pmud.archive.events.store import (
    EVENT_COLUMNS,
    IMPORTED_IDS,
    INTERVAL_COLUMNS,
    OWN_IDS,
    EventStore,
    as_event,
    as_interval,
)

_READER_WAITS_S = 20
_UNREADABLE = (sqlite3.DatabaseError, UnicodeDecodeError)


def read_only(path: Path) -> EventStore:
    """Open a store in such a way that nothing can change it."""
    return EventStore(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", _READER_WAITS_S, uri=True))


def copy_readable(path: Path, target: EventStore) -> None:
    """Add a file's rows to the target, and mark that as damaged if any are lost."""
    with ExitStack() as stack:
        source = stack.enter_context(closing(read_only(path)))
        if _needs_rollback(source):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pmud-")))
            for name in (path.name, f"{path.name}-journal"):
                shutil.copyfile(path.with_name(name), folder / name)
            source = stack.enter_context(closing(EventStore(sqlite3.connect(folder / path.name))))
        try:
            # With this, SQLite also opens a file that is cut short.
            source.connection.execute("PRAGMA writable_schema = ON")
            if source.version:
                _copy(source, target)
        except _UNREADABLE:
            target.is_damaged = True


def _needs_rollback(store: EventStore) -> bool:
    """Whether its writer was killed in a transaction."""
    try:
        store.connection.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_READONLY_ROLLBACK
    return False


def _copy(source: EventStore, target: EventStore) -> None:
    """Intervals and events go in the order of their writing, which retention follows."""
    events = list(_rows(source, "events", f"last_interval, last_file, {EVENT_COLUMNS}", OWN_IDS, target))[::-1]

    def copy_events(before_interval: float) -> None:
        while events and not (isinstance(events[-1][1], int) and events[-1][1] >= before_interval):
            _, _, last_file, *row = events.pop()
            try:
                event = as_event(row)
            except sqlite3.DatabaseError:
                target.is_damaged = True
                continue
            # The target may have it already, with its end.
            if not target.events("key = ?", event.key):
                target.put(event, last_file)

    intervals = (_rows(source, "intervals", INTERVAL_COLUMNS, ids, target) for ids in (IMPORTED_IDS, OWN_IDS))
    for number, *row in chain(*intervals):
        copy_events(number)
        try:
            interval = as_interval(row)
        except sqlite3.DatabaseError:
            target.is_damaged = True
            continue
        target.put_interval(interval)
    copy_events(OWN_IDS.stop)
    with suppress(*_UNREADABLE):
        imported = source.connection.execute("SELECT name, is_whole FROM imported").fetchall()
        target.connection.executemany("INSERT OR IGNORE INTO imported VALUES (?, ?)", imported)


def _rows(source: EventStore, table: str, columns: str, ids: range, target: EventStore) -> Iterator[tuple[Any, ...]]:
    """Each row with its id first. At damage it tries further and further ahead, until rows can be read again."""
    first = ids.start
    step = 1
    while first < ids.stop:
        try:
            row = source.connection.execute(
                f"SELECT id, {columns} FROM {table} WHERE id >= ? AND id < ? ORDER BY id LIMIT 1", (first, ids.stop)
            ).fetchone()
        except _UNREADABLE as error:
            if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_BUSY:
                raise OSError(str(error)) from None
            target.is_damaged = True
            first += step
            step += 1 + step // 8
            continue
        if row is None:
            return
        yield row
        first = max(first, row[0]) + 1
        step = 1
