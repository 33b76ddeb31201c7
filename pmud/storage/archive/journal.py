"""The journal of events in an archive: one line of JSON for each."""

import json
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import TypeAdapter

from pmud.base.samples import DAY_S
from pmud.storage.archive import layout

KINDS = ("trigger", "oscillation", "condition", "start")
VERSION = 1
# Retention takes whole files, so each is small, and spans a day at most.
_FILE_BYTES = 256 << 10
_MOST_WAITING = 10_000


class JournalEntry(NamedTuple):
    time_ns: int
    kind: str
    name: str
    text: str = ""
    severity: str = "notice"
    station: str = ""
    stream: str = ""
    topic: str = ""
    phase: Literal["begins", "ends", ""] = ""
    """It is empty for an event that has no duration."""


class JournalSpool:
    """One thread appends to `waiting`, and another writes. Each run begins a file of its own."""

    def __init__(self, archive: Path, next_sequence: Callable[[], int], on_change: Callable[[Path], None]) -> None:
        self.waiting: deque[JournalEntry] = deque(maxlen=_MOST_WAITING)
        self._archive, self._next_sequence, self._on_change = archive, next_sequence, on_change
        self._path: Path | None = None
        self._size, self._begun_s = 0, 0.0

    def flush(self) -> None:
        """Write what waits now, or raise OSError."""
        if not (entries := list(self.waiting.copy())):
            return
        path, self._path = self._path, None  # after a failure, a torn line must not spoil the next
        if path is None or self._size > _FILE_BYTES or time.monotonic() - self._begun_s > DAY_S:
            path, self._size = layout.new_journal_file(self._archive, self._next_sequence()), 0
            self._begun_s = time.monotonic()
            path.parent.mkdir(exist_ok=True)
            self._on_change(path.parent)
        with path.open("a") as file:
            self._size += file.write("".join(json.dumps({"version": VERSION} | e._asdict()) + "\n" for e in entries))
        self._path = path
        self._on_change(path)
        for _ in entries:
            self.waiting.popleft()


def read_entries(path: Path) -> Iterator[JournalEntry]:
    """A line that is torn, damaged or of a later version is passed over."""
    adapter = TypeAdapter(JournalEntry)
    with suppress(FileNotFoundError):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, TypeError, AttributeError, KeyError, RecursionError):
                if (fields := json.loads(line)).pop("version") == VERSION:
                    yield adapter.validate_python({key: fields[key] for key in JournalEntry._fields})
