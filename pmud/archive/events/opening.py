"""Opens the event store to write or to read it, past any damage.

It has a rollback journal and no write-ahead log. So it is one file to copy, and a reader needs no right to write.
"""

import errno
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from pmud.archive import layout
from pmud.archive.events import importing
from pmud.archive.events.salvage import copy_readable, read_only
from pmud.archive.events.store import VERSION, DamagedRowError, EventStore
from pmud.base.errors import InputError, RunError

Result = TypeVar("Result")

_WRITER_WAITS_S = 2
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def _is_damage(error: Exception) -> bool:
    """The statements are fixed. So if one names an unknown column, or breaks a constraint, the file is at fault."""
    return isinstance(error, DamagedRowError | UnicodeDecodeError) or _code(error) in _DAMAGE


def _later_version(version: int) -> str:
    return f"its version is {version}, and this pmud knows {VERSION}; use a later pmud"


@contextmanager
def writing(archive: Path) -> Iterator[EventStore]:
    """One transaction, for the pmud that holds the archive. It raises OSError.

    A damaged file is set aside for `importing` to salvage, so the next transaction begins a new one.
    """
    path = archive / layout.EVENT_STORE
    inode = _inode(path)
    try:
        with closing(EventStore(sqlite3.connect(path, _WRITER_WAITS_S, isolation_level=None))) as store:
            if store.version > VERSION:
                raise OSError(_later_version(store.version))
            if not store.version:
                store.create_tables()
            store.connection.execute("BEGIN IMMEDIATE")
            yield store
            store.connection.commit()
    except (sqlite3.Error, UnicodeDecodeError) as error:
        # Another process may have met the same damage first.
        if _is_damage(error) and inode and _inode(path) == inode:
            path.rename(layout.new_unsalvaged_store(archive))
        raise OSError(errno.ENOSPC if _code(error) == sqlite3.SQLITE_FULL else errno.EIO, str(error)) from None


def _inode(path: Path) -> int | None:
    with suppress(FileNotFoundError):
        return path.stat().st_ino
    return None


def read_store(archive: Path, reader: Callable[[EventStore], Result]) -> Result:
    """Give the store to a function, perhaps twice. Nothing in the archive is changed.

    If the archive is of release 0.1.0, or its store is damaged, the function gets a private copy of all that is there.
    """
    path = archive / layout.EVENT_STORE
    try:
        if os.path.exists(path):
            try:
                with closing(read_only(path)) as store:
                    if store.version > VERSION:
                        raise InputError(f"{path}: {_later_version(store.version)}")
                    if store.version and not importing.waiting(archive, store):
                        return reader(store)
            except (sqlite3.Error, UnicodeDecodeError) as error:
                # After a crash, only a writer may roll the last transaction back.
                if not (_is_damage(error) or _code(error) == sqlite3.SQLITE_READONLY):
                    raise
        return reader(_private_copy(archive, _state_of(archive)))
    except sqlite3.Error as error:
        raise RunError(f"{path}: cannot be read: {error}") from None


def _state_of(archive: Path) -> tuple[object, ...]:
    """It differs whenever a private copy would."""
    state: list[object] = [frozenset(layout.record_files(archive))]
    for path in (archive / layout.EVENT_STORE, *(each.path for each in importing.sources(archive))):
        with suppress(OSError):
            found = path.stat()
            state.append((path, found.st_size, found.st_mtime_ns))
    return tuple(state)


@lru_cache(maxsize=1)
def _private_copy(archive: Path, state: object) -> EventStore:
    """SQLite keeps a database with no name in memory, and moves it to a temporary file if it grows."""
    store = EventStore(sqlite3.connect("", check_same_thread=False))
    store.create_tables()
    if os.path.exists(path := archive / layout.EVENT_STORE):
        copy_readable(path, store)
    for source in importing.waiting(archive, store):
        try:
            importing.take_in(source, store)
        except FileNotFoundError:
            raise RunError(f"{source.path}: pmud has just moved it into {path.name}; try again") from None
    importing.follow_records(archive, store)
    store.connection.commit()
    return store
