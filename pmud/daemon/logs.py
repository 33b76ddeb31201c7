"""Where the log goes: one line for each record, on standard error."""

import json
import logging
import os
import queue
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime

from pmud.base.errors import printable
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.core.log import log

_STDERR = 2
_QUEUED_LINES = 2000
_BLOCKED_NS = 5 * NS
_LAST_WORDS_S = 1.0
_END = (-1, b"")
_JOURNAL_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._to_journal = "JOURNAL_STREAM" in os.environ
        self._clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        if record.exc_info:
            message += f": {self.formatException(record.exc_info)}"
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._as_json:
            return json.dumps({"time": moment, "level": record.levelname.lower(), "message": message})
        if self._to_journal:
            return f"<{_JOURNAL_PRIORITIES.get(record.levelno, 7)}>{printable(message)}"
        return f"{self._clear_line}{moment[:-6]}Z {record.levelname.lower():7} {printable(message)}"


class Writer:
    """Writes the log from its own thread. If nobody reads the log, lines are dropped and no frame is delayed."""

    def __init__(self) -> None:
        self.dropped = 0
        self._queue: queue.Queue[tuple[int, bytes]] = queue.Queue(_QUEUED_LINES)
        self._busy_since_ns: int | None = None
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def write(self, descriptor: int, text: str) -> None:
        try:
            self._queue.put_nowait((descriptor, text.encode(errors="backslashreplace")))
        except queue.Full:
            self.dropped += 1

    def is_blocked(self, now_ns: MonotonicNs) -> bool:
        since_ns = self._busy_since_ns
        return since_ns is not None and now_ns - since_ns > _BLOCKED_NS

    def _run(self) -> None:
        while (line := self._queue.get()) is not _END:
            descriptor, data = line
            self._busy_since_ns = monotonic_ns()
            with suppress(OSError):  # the reader or the terminal may be gone
                while data:
                    select.select([], [descriptor], [])
                    data = data[os.write(descriptor, data) :]
            self._busy_since_ns = None

    def close(self) -> None:
        with suppress(queue.Full):
            self._queue.put(_END, timeout=_LAST_WORDS_S)
            self._thread.join(_LAST_WORDS_S)


class _Handler(logging.Handler):
    def __init__(self, writer: Writer) -> None:
        super().__init__()
        self._writer = writer

    def emit(self, record: logging.LogRecord) -> None:
        self._writer.write(_STDERR, self.format(record) + "\n")


@contextmanager
def logging_to_stderr(as_json: bool) -> Iterator[Writer]:
    """Send the log to standard error, through a thread of its own, until the block ends."""
    with closing(Writer()) as writer:
        handler = _Handler(writer)
        handler.setFormatter(_Formatter(as_json))
        logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
        logging.captureWarnings(True)
        log.setLevel(logging.INFO)
        yield writer
