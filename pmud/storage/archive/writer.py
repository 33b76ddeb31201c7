"""An archive that is being written. Its callers only append to queues.

One thread writes the frames. Another syncs them, and has a worker process write the records and apply the retention.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

from pmud.base.conditions import LINGER_NS, Condition, ConditionKind
from pmud.base.errors import InputError, RunError, os_reason
from pmud.base.samples import NS
from pmud.base.worker import Worker
from pmud.config.storage import RetentionLimits, state_folder_advice
from pmud.storage.archive import journal, layout, quality, retention
from pmud.storage.archive.lines import Line, LineSpool
from pmud.storage.archive.record import DisturbanceRecord, write_record
from pmud.storage.archive.spool import Described, Spool

_WRITE_S = 0.25
_SYNC_NS = 4 * NS
_SLOW_NS = 3 * NS
# What may wait for the disk: 50 minutes of one PMU's frames, and a few long records.
MAX_WAITING_BYTES = 32 << 20
_MAX_RECORD_BYTES = 128 << 20
# Python's own cost for each frame that waits.
_OVERHEAD_BYTES = 100
_CLOSING_S = 5


class _DiskThread:
    """Does its job again and again, and once more at the end."""

    def __init__(self, job: Callable[[], None]) -> None:
        self.trouble = ""
        self.busy_since_ns: int | None = None
        self._job, self._ending = job, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        is_last = False
        while not is_last:
            is_last = self._ending.wait(_WRITE_S)
            self.busy_since_ns = time.monotonic_ns()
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


class ArchiveWriter:
    """It raises RunError or InputError if another writer has the folder. Disk trouble is only a condition."""

    def __init__(self, folder: Path, limits: RetentionLimits) -> None:
        self.folder, self.limits = folder, limits
        self.holdings = retention.Holdings()
        self._advice = f"; {advice}" if (advice := state_folder_advice(folder)) else ""
        self.frames_lost = self.records_lost = self._records_written = 0
        self._spools: dict[str, Spool] = {}
        self._records: deque[DisturbanceRecord] = deque()
        self._unsynced: set[Path] = set()
        self._journal = self._line_spool(folder / layout.EVENTS, journal.VERSION)
        self._quality: dict[str, LineSpool] = {}
        self._worker = Worker()
        self._claim: layout.Claim | None = None
        self._sequence = count()
        self._given_bytes = self._taken_bytes = self._sync_due_ns = self._bytes_at_pruning = 0
        self._lost_until_ns = -LINGER_NS
        self._pruned_for: object = None
        with suppress(OSError):
            self._hold_claim()
        self._writer, self._housekeeper = _DiskThread(self._write), _DiskThread(self._keep_house)

    def stream(self, name: str, config_frame: bytes) -> Callable[[bytes], None]:
        """A function that takes the data frames which this configuration describes."""
        if name not in self._spools:
            folder = layout.stream_folder(self.folder, name)
            self._spools[name] = Spool(folder, lambda: next(self._sequence), self._unsynced.add)
        return partial(
            self._add_frame, self._spools[name], Described(config_frame, layout.config_checksum(config_frame))
        )

    def _add_frame(self, spool: Spool, config: Described, frame: bytes) -> None:
        if self._given_bytes - self._taken_bytes < MAX_WAITING_BYTES:
            self._given_bytes += len(frame) + _OVERHEAD_BYTES
            spool.waiting.append((config, frame))
        else:
            self.frames_lost += 1
            self._lost_until_ns = time.monotonic_ns() + LINGER_NS

    def _line_spool(self, folder: Path, version: int) -> LineSpool:
        return LineSpool(folder, version, lambda: next(self._sequence), self._unsynced.add)

    def add_event(self, entry: journal.JournalEntry) -> None:
        self._journal.add(entry._asdict())

    def add_quality(self, station: str, kind: str, fields: Line) -> None:
        if station not in self._quality:
            self._quality[station] = self._line_spool(layout.quality_folder(self.folder, station), quality.VERSION)
        self._quality[station].add({"type": kind} | fields)

    def add_record(self, record: DisturbanceRecord) -> None:
        has_room = sum(each.memory_bytes for each in list(self._records)) < _MAX_RECORD_BYTES
        if has_room and record.memory_bytes / 2 < self.limits.record_bytes:
            self._records.append(record)
        else:
            self._lose_record()

    @property
    def frames_written(self) -> int:
        return sum(spool.frames_written for spool in list(self._spools.values()))

    @property
    def frames_unwritten(self) -> int:
        return self.frames_lost + sum(len(spool.waiting) for spool in list(self._spools.values()))

    @property
    def size(self) -> int:
        return self.holdings.size + self._bytes_written - self._bytes_at_pruning

    @property
    def _bytes_written(self) -> int:
        return sum(spool.bytes_written for spool in list(self._spools.values()))

    def conditions(self, now_ns: int) -> Iterator[Condition]:
        threads = self._writer, self._housekeeper
        waited_ns = now_ns - min(thread.busy_since_ns or now_ns for thread in threads)
        if trouble := self._writer.trouble or self._housekeeper.trouble:
            yield Condition(ConditionKind.ARCHIVE_FAILED, f"cannot write in {self.folder}: {trouble}{self._advice}")
        elif waited_ns > _SLOW_NS:
            yield Condition(
                ConditionKind.ARCHIVE_SLOW, f"the disk of {self.folder} has been busy for {waited_ns // NS} s"
            )
        if now_ns < self._lost_until_ns:
            lost = f"{self.frames_lost} frame(s) and {self.records_lost} waveform record(s)"
            yield Condition(ConditionKind.ARCHIVE_LOSS, f"{lost} found no room, in memory or within max_gb")

    def _hold_claim(self) -> None:
        if self._claim and self._claim.is_held():
            return
        self._release()
        claim = layout.Claim(self.folder)
        try:
            folders = layout.streams(self.folder).values()
            numbers = [each.sequence for folder in folders for each in layout.segments(folder)]
            line_folders = [self.folder / layout.EVENTS, *layout.quality_stations(self.folder).values()]
            numbers += [sequence for folder in line_folders for sequence, _ in layout.lines_files(folder)]
            last = max([0, *numbers, *(each.sequence for each in layout.record_files(self.folder))])
        except OSError:
            claim.close()
            raise
        self._sequence, self._claim = count(max(last + 1, next(self._sequence))), claim
        self._unsynced |= {self.folder / layout.MARKER, self.folder, self.folder.parent}

    def _release(self) -> None:
        for spool in list(self._spools.values()):
            spool.close()
        claim, self._claim = self._claim, None
        if claim:
            claim.close()

    def _write(self) -> None:
        self._hold_claim()
        failures = []
        for spool in list(self._spools.values()):
            try:
                spool.flush(self.limits)
            except OSError as error:
                failures.append(error)
        self._taken_bytes = self._bytes_written + _OVERHEAD_BYTES * self.frames_written
        if failures:
            raise failures[0]
        for lines in [self._journal, *self._quality.values()]:
            lines.flush()

    def _keep_house(self) -> None:
        """The work that may take long, and so must not hold up the frames."""
        if not self._claim:
            return
        if time.monotonic_ns() >= self._sync_due_ns:
            self._sync()
        self._prune()
        while self._records:
            try:
                self._worker.call(write_record, self.folder, next(self._sequence), self._records[0])
            except Exception as error:
                if not isinstance(error, OSError):  # it would fail again, and hold up the rest
                    self._records.popleft()
                    self._lose_record()
                raise
            self._records.popleft()
            self._records_written += 1
            self._prune()

    def _lose_record(self) -> None:
        self.records_lost += 1
        self._lost_until_ns = time.monotonic_ns() + LINGER_NS

    def _prune(self) -> None:
        open_paths = {segment.path for spool in list(self._spools.values()) if (segment := spool.segment)}
        line_paths = [each.path for each in list(self._quality.values())]
        if (occasion := (open_paths, line_paths, self.limits, self._records_written)) != self._pruned_for:
            written = self._bytes_written
            self.holdings = self._worker.call(retention.prune, self.folder, self.limits, open_paths)
            self._pruned_for, self._bytes_at_pruning = occasion, written

    def _sync(self) -> None:
        self._sync_due_ns = time.monotonic_ns() + _SYNC_NS
        for path in list(self._unsynced):
            self._unsynced.discard(path)
            with suppress(FileNotFoundError, PermissionError):
                layout.sync(path)

    def close(self, patience_s: float = _CLOSING_S) -> None:
        """It waits this long for the frames to be written, and as long again for the records and the retention."""
        has_written = self._writer.end(patience_s)
        self._sync_due_ns = 0
        self._housekeeper.end(patience_s)
        self._worker.close()
        # If the worker process was what held the second thread up, that thread now ends at once.
        if self._housekeeper.end(_WRITE_S) and has_written:
            self._release()
