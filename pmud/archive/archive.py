"""An archive that is being written. Those who give it data only append to queues."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from errno import EDQUOT, ENOSPC, EROFS
from functools import partial
from itertools import count, pairwise
from pathlib import Path
from typing import Any

from pmud.archive import layout, retention
from pmud.archive.events.spool import EventSpool
from pmud.archive.events.upkeep import timeline_bytes
from pmud.archive.ratings import Ratings
from pmud.archive.record import DisturbanceRecord, write_record
from pmud.archive.retention import RecordedTime
from pmud.archive.spool import FrameDescription
from pmud.archive.stream_writer import StreamWriter
from pmud.base.conditions import LINGER_NS, Condition, ConditionKind
from pmud.base.errors import os_reason
from pmud.base.events import Event, Interval
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.config.storage import RetentionLimits, state_folder_advice

# What may wait for the disk: 50 minutes of one PMU's frames, and a few long records.
MAX_WAITING_BYTES = 32 << 20
_MAX_RECORD_BYTES = 128 << 20
_MOST_TROUBLES_SHOWN = 10
# The event store is pruned when it has grown by this share of the timeline's room.
_UNPRUNED_SHARE = 1 / 8

Troubles = dict[Path, str]
"""What is wrong, by the folder that it concerns."""


class Archive:
    """An archive that is being written.

    Call `write` often, and `write_events` and `keep_house` beside it. Each may have a thread of its own.

    It raises RunError or InputError if another writer has the folder. Trouble with the disk is only a condition, and
    stays with the folder that has it.
    """

    def __init__(self, folder: Path, limits: RetentionLimits, clock: Callable[[], MonotonicNs] = monotonic_ns) -> None:
        self.folder = folder
        self.limits = limits
        self.contents = retention.ArchiveContents()
        self.frames_lost = self.records_lost = self._records_written = 0
        self._clock = clock
        self._advice = f"; {advice}" if (advice := state_folder_advice(folder)) else ""
        self._streams: dict[str, StreamWriter] = {}
        self._records: deque[tuple[DisturbanceRecord, Callable[[], None]]] = deque()
        self._ratings: deque[Ratings] = deque(maxlen=1)
        self._unsynced: set[Path] = set()
        self._events = EventSpool(folder)
        self._claim: layout.Claim | None = None
        self._sequence = count()
        self._last_sequence = 0
        self._write_troubles: Troubles = {}
        self._event_troubles: Troubles = {}
        self._house_troubles: Troubles = {}
        self._given_bytes = self._taken_bytes = self._blocked_bytes = self._bytes_at_pruning = 0
        self._bytes_at_writes = deque([0] * 4, maxlen=4)
        self._written_ns = clock()
        self._recorded_ns = self._recorded_at_pruning_ns = 0
        self._lost_until_ns = self._salvaged_until_ns = -LINGER_NS
        self._pruned_for: object = None
        with suppress(OSError):
            self._hold_claim()

    def stream_writer(self, name: str) -> StreamWriter:
        if name not in self._streams:
            folder = layout.stream_folder(self.folder, name)
            self._streams[name] = StreamWriter(folder, self._next_sequence, self._unsynced.add)
        return self._streams[name]

    def stream(self, name: str, config_frame: bytes, has_wrong_time: bool = False) -> Callable[[bytes], None]:
        """A function that takes the data frames which this configuration describes."""
        config = FrameDescription(config_frame, layout.config_checksum(config_frame), has_wrong_time)
        return partial(self._add_frame, self.stream_writer(name), config)

    def _add_frame(self, stream: StreamWriter, config: FrameDescription, frame: bytes) -> None:
        if self._given_bytes - self._taken_bytes < MAX_WAITING_BYTES or self._has_room_of_its_own(stream):
            self._given_bytes += stream.add(config, frame)
        else:
            self.frames_lost += 1
            self._lost_until_ns = self._clock() + LINGER_NS

    def _has_room_of_its_own(self, stream: StreamWriter) -> bool:
        """Neither a larger stream nor one whose folder cannot be written takes a stream's room."""
        flowing_bytes = self._given_bytes - self._taken_bytes - self._blocked_bytes
        if flowing_bytes < MAX_WAITING_BYTES and not stream.has_failed:
            return True
        return stream.waiting_bytes < MAX_WAITING_BYTES / len(self._streams)

    def _next_sequence(self) -> int:
        sequence = self._last_sequence = next(self._sequence)
        return sequence

    def add_event(self, event: Event) -> None:
        """Store an event, in the place of any earlier one with its key."""
        self._events.add(event)

    def note_ratings(self, ratings: Ratings) -> None:
        self._ratings.append(ratings)

    def add_interval(self, interval: Interval) -> None:
        self._events.add(interval)

    def add_record(self, record: DisturbanceRecord, on_written: Callable[[], None]) -> None:
        has_room = sum(each.memory_bytes for each, _ in list(self._records)) < _MAX_RECORD_BYTES
        if has_room and record.memory_bytes / 2 < self.limits.record_bytes:
            self._records.append((record, on_written))
        else:
            self._lose_record()

    def _lose_record(self) -> None:
        self.records_lost += 1
        self._lost_until_ns = self._clock() + LINGER_NS

    @property
    def frames_written(self) -> int:
        return sum(each.spool.frames_written for each in list(self._streams.values()))

    @property
    def frames_unwritten(self) -> int:
        return self.frames_lost + sum(len(each.spool.waiting) for each in list(self._streams.values()))

    @property
    def size(self) -> int:
        return self.contents.size + self._bytes_at_writes[-1] - self._bytes_at_pruning

    def conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]:
        troubles = {path.parent: f"cannot delete {path}: {reason}" for path, reason in self.contents.failures}
        troubles |= self._house_troubles | self._event_troubles | self._write_troubles
        for folder in sorted(troubles)[:_MOST_TROUBLES_SHOWN]:
            yield Condition(ConditionKind.ARCHIVE_FAILED, troubles[folder], topic=str(folder))
        if now_ns < self._lost_until_ns:
            lost = f"{self.frames_lost} frame(s) and {self.records_lost} waveform record(s)"
            yield Condition(ConditionKind.ARCHIVE_LOSS, f"{lost} found no room, in memory or within max_gb")
        if now_ns < self._salvaged_until_ns:
            damaged = self.folder / layout.DAMAGED_STORE
            detail = f"the event store was damaged; pmud has copied what it could read, and left the file as {damaged}"
            yield Condition(ConditionKind.ARCHIVE_LOSS, detail, topic=layout.EVENT_STORE)
        removals = [removal for each in list(self._streams.values()) if (removal := each.spool.removal)]
        for removed_ns, path in sorted(removals)[-1:]:
            if now_ns - removed_ns < LINGER_NS:
                detail = f"{path} was deleted, moved or changed while pmud wrote it; later frames go to a new file"
                yield Condition(ConditionKind.ARCHIVE_FILE_GONE, detail)

    def _attempt(self, folder: Path, work: Callable[[], None], troubles: Troubles) -> bool:
        """False if it has failed."""
        try:
            work()
        except OSError as error:
            self._note_trouble(folder, error, troubles)
            return False
        return True

    def _note_trouble(self, folder: Path, error: OSError, troubles: Troubles) -> None:
        """Trouble of the whole disk is told once, of the archive's own folder."""
        place = self.folder if error.errno in (ENOSPC, EDQUOT, EROFS) else folder
        troubles[place] = f"cannot write in {place}: {os_reason(error)}{self._advice}"

    def _hold_claim(self) -> None:
        if self._claim and self._claim.is_held():
            return
        self.release()
        self._claim = layout.Claim(self.folder)
        # Retention takes a file for old if its number is low, so no number may be given twice.
        last = max(layout.last_sequence(self.folder), RecordedTime.load(self.folder).last_sequence)
        self._last_sequence = max(last, next(self._sequence) - 1)
        self._sequence = count(self._last_sequence + 1)
        self._unsynced |= {self.folder / layout.MARKER, self.folder, self.folder.parent}

    def release(self) -> None:
        """Close the files, and let go of the folder."""
        for stream in list(self._streams.values()):
            stream.close()
        claim = self._claim
        self._claim = None
        if claim:
            claim.close()

    def write(self) -> None:
        """Write the frames that wait."""
        troubles: Troubles = {}
        now_ns = self._clock()
        streams = list(self._streams.values())
        if self._attempt(self.folder, self._hold_claim, troubles):
            for stream in streams:
                flush = partial(stream.flush, self.limits, len(streams), now_ns)
                stream.has_failed = not self._attempt(stream.folder, flush, troubles)
        self._write_troubles = troubles
        self._taken_bytes = self._given_bytes - sum(each.waiting_bytes for each in streams)
        self._blocked_bytes = sum(each.waiting_bytes for each in streams if each.has_failed)
        self._bytes_at_writes.append(sum(each.spool.bytes_written for each in streams))
        if any(each.spool.segment for each in streams):
            self._recorded_ns += now_ns - self._written_ns
        self._written_ns = now_ns

    def write_events(self) -> None:
        """Write the events, intervals and ratings that wait. A store that is locked or damaged holds up no frame."""
        troubles: Troubles = {}
        if self._claim:
            self._attempt(self.folder / layout.EVENT_STORE, partial(self._events.flush, self._last_sequence), troubles)
            self._attempt(self.folder / layout.RATINGS, self._write_ratings, troubles)
        self._event_troubles = troubles

    def _write_ratings(self) -> None:
        for ratings in list(self._ratings):
            ratings.save(self.folder)
            # A reload may have given newer ones meanwhile.
            with suppress(ValueError):
                self._ratings.remove(ratings)

    def keep_house(self, call: Callable[..., Any]) -> None:
        """Write the records and apply the retention. `call` runs a function with its arguments, which may take long."""
        troubles: Troubles = {}
        try:
            while self._claim:
                self._attempt(self.folder, partial(self._prune, call), troubles)
                write = partial(self._write_record, call)
                if not (self._records and self._attempt(self.folder / layout.RECORDS, write, troubles)):
                    break
        finally:
            if failure := self.contents.upkeep.failure:
                self._note_trouble(self.folder / layout.EVENT_STORE, failure, troubles)
            self._house_troubles = troubles

    def _write_record(self, call: Callable[..., Any]) -> None:
        record, on_written = self._records[0]
        try:
            call(write_record, self.folder, self._next_sequence(), record)
        except Exception as error:
            if not isinstance(error, OSError):  # it would fail again, and hold up the rest
                self._records.popleft()
                self._lose_record()
            raise
        self._records.popleft()
        self._records_written += 1
        on_written()

    def _prune(self, call: Callable[..., Any]) -> None:
        spools = [each.spool for each in list(self._streams.values())]
        open_paths = {segment.path for spool in spools if (segment := spool.segment)}
        growth = self._events.bytes_written // (_UNPRUNED_SHARE * timeline_bytes(self.limits))
        # While a file cannot be deleted, or the event store cannot be pruned, it is tried again now and then.
        retry = self._clock() // LINGER_NS if self.contents.failures or self.contents.upkeep.failure else None
        unsalvaged = layout.unsalvaged_stores(self.folder)
        occasion = open_paths, growth, unsalvaged, self.limits, self._records_written, retry
        if occasion == self._pruned_for:
            return
        totals = list(self._bytes_at_writes)
        recorded_ns = self._recorded_ns
        # A pruning takes up to two writes. The least of the last few leaves a single burst out.
        coming_bytes = 2 * min((later - earlier for earlier, later in pairwise(totals)))
        writing = retention.Writing(open_paths, (recorded_ns - self._recorded_at_pruning_ns) / NS, coming_bytes)
        self._recorded_at_pruning_ns = recorded_ns
        self.contents = call(retention.prune, self.folder, self.limits, writing)
        self._pruned_for = None if self.contents.upkeep.has_more else occasion
        if self.contents.upkeep.has_salvaged:
            self._salvaged_until_ns = self._clock() + LINGER_NS
        self._bytes_at_pruning = totals[-1]

    def sync(self) -> None:
        """Have what is written survive a power cut. It raises OSError, after it has tried every file."""
        failures = []
        for path in list(self._unsynced):
            self._unsynced.discard(path)
            try:
                with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                    layout.sync(path)
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]
