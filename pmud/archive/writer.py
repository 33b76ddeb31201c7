"""An archive with the threads that write it.

One thread writes the frames, and one the events. A third syncs the frames, and has a worker process write the records
and apply the retention.
"""

import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from pmud.archive.archive import Archive
from pmud.base.conditions import Condition, ConditionKind
from pmud.base.errors import InputError, RunError, os_reason
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.base.worker import Worker
from pmud.config.storage import RetentionLimits

_WRITE_S = 0.25
_SYNC_NS = 4 * NS
_SLOW_NS = 3 * NS
_CLOSING_S = 5


class _DiskThread:
    """Does its job again and again, and once more at the end."""

    def __init__(self, job: Callable[[], None]) -> None:
        self.trouble = ""
        self.busy_since_ns: int | None = None
        self._job = job
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._ending.wait(_WRITE_S)
            self.busy_since_ns = monotonic_ns()
            try:
                self._job()
                self.trouble = ""
            except OSError as error:
                self.trouble = os_reason(error)
            except Exception as error:
                self.trouble = str(error) if isinstance(error, InputError | RunError) else f"internal error: {error!r}"
            self.busy_since_ns = None

    def end(self, patience_s: float) -> bool:
        """False if the disk holds it up."""
        self._ending.set()
        self._thread.join(patience_s)
        return not self._thread.is_alive()


class ArchiveWriter(Archive):
    """An archive that writes itself, until it is closed."""

    def __init__(self, folder: Path, limits: RetentionLimits) -> None:
        super().__init__(folder, limits)
        self._worker = Worker()
        self._sync_due_ns = 0
        self._writer = _DiskThread(self.write)
        self._event_writer = _DiskThread(self.write_events)
        self._housekeeper = _DiskThread(self._sync_and_keep_house)

    def conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]:
        threads = self._writer, self._event_writer, self._housekeeper
        waited_ns = now_ns - min(thread.busy_since_ns or now_ns for thread in threads)
        if trouble := next((thread.trouble for thread in threads if thread.trouble), ""):
            yield Condition(ConditionKind.ARCHIVE_FAILED, f"cannot write in {self.folder}: {trouble}")
        elif waited_ns > _SLOW_NS:
            detail = f"the disk of {self.folder} has been busy for {waited_ns // NS} s"
            yield Condition(ConditionKind.ARCHIVE_SLOW, detail)
        yield from super().conditions(now_ns)

    def _sync_and_keep_house(self) -> None:
        try:
            if (now_ns := monotonic_ns()) >= self._sync_due_ns:
                self._sync_due_ns = now_ns + _SYNC_NS
                self.sync()
        finally:
            self.keep_house(self._worker.call)

    def close(self, patience_s: float = _CLOSING_S) -> None:
        """It waits this long for the frames to be written, and as long again for the events, and for the records."""
        has_written = self._writer.end(patience_s)
        has_written &= self._event_writer.end(patience_s)
        self._sync_due_ns = 0
        self._pruned_for = None  # the last pruning saves the time that was recorded
        self._housekeeper.end(patience_s)
        self._worker.close()
        # If the worker process was what held the housekeeper up, that thread now ends at once.
        if self._housekeeper.end(_WRITE_S) and has_written:
            self.release()
