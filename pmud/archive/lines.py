"""Writes lines of JSON into a folder of small files. The journal and the power quality store are kept in this way."""

import json
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pmud.archive import layout
from pmud.base.samples import DAY_S

# Retention takes whole files, so each is small, and spans a day at most.
FILE_BYTES = 256 << 10
_MOST_WAITING = 10_000

Line = dict[str, Any]


class LineSpool:
    """One thread calls `add`, and another calls `flush`. Each run begins a file of its own."""

    def __init__(
        self, folder: Path, version: int, next_sequence: Callable[[], int], on_change: Callable[[Path], None]
    ) -> None:
        self._waiting: deque[Line] = deque()
        self.folder = folder
        self._version, self._next_sequence, self._on_change = version, next_sequence, on_change
        self.path: Path | None = None
        self._size, self._begun_s = 0, 0.0

    def add(self, line: Line, is_minor: bool = False) -> None:
        """While nothing can be written, minor lines get only half of the room to wait."""
        if len(self._waiting) < (_MOST_WAITING // 2 if is_minor else _MOST_WAITING):
            self._waiting.append({"version": self._version} | line)

    def flush(self, file_bytes: float = FILE_BYTES) -> None:
        """Write what waits now, or raise OSError."""
        if not (lines := list(self._waiting.copy())):
            return
        path, self.path = self.path, None  # after a failure, a torn line must not spoil the next
        if path is None or self._size > file_bytes or time.monotonic() - self._begun_s > DAY_S:
            path, self._size = layout.new_lines_file(self.folder, self._next_sequence()), 0
            self._begun_s = time.monotonic()
            self.folder.mkdir(parents=True, exist_ok=True)
            for folder in (self.folder, *self.folder.parents[:2]):
                self._on_change(folder)
        with path.open("a") as file:
            self._size += file.write("".join(json.dumps(line) + "\n" for line in lines))
        self.path = path
        self._on_change(path)
        for _ in lines:
            self._waiting.popleft()


def read_lines(path: Path, version: int) -> Iterator[Line | None]:
    """None stands for a line that is torn, damaged or of another version."""
    with suppress(FileNotFoundError):
        for text in path.read_bytes().splitlines():
            try:
                line = json.loads(text)
            except (ValueError, RecursionError):
                line = None
            yield line if isinstance(line, dict) and line.get("version") == version else None
