"""Events and intervals on their way into the store."""

from collections import deque
from pathlib import Path

from pmud.archive import layout
from pmud.archive.events.opening import writing
from pmud.archive.events.store import size_of
from pmud.base.events import CONDITION, START, Event, Interval

# While nothing can be written, so many wait for each station's measurements, and as many for the other events.
_MOST_WAITING = 10_000


class EventSpool:
    """The rows that wait for the store. One thread calls `add`, and another calls `flush`."""

    def __init__(self, archive: Path) -> None:
        self.bytes_written = 0
        self._archive = archive
        self._last_written_ns = layout.last_written_ns(archive)
        self._waiting: dict[str | None, deque[Event | Interval]] = {}

    def add(self, row: Event | Interval) -> None:
        """Conditions get only half of the room to wait."""
        is_measured = isinstance(row, Interval) or row.is_measurement
        queue = self._waiting.setdefault(row.station if is_measured else None, deque())
        if len(queue) < (_MOST_WAITING // 2 if row.kind == CONDITION else _MOST_WAITING):
            queue.append(row)

    def flush(self, last_file: int) -> None:
        """Write what waits now, or raise OSError. `last_file` is the number of the archive's newest file."""
        batches = [(queue, queue.copy()) for queue in list(self._waiting.values()) if queue]
        if not batches:
            return
        with writing(self._archive) as store:
            for _, rows in batches:
                for row in rows:
                    if row.kind == START:
                        store.end_last_run(row.start_ns, self._last_written_ns, last_file)
                    store.add(row, last_file)
        for queue, rows in batches:
            for _ in rows:
                self.bytes_written += size_of(queue.popleft())
