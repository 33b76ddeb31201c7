"""What an archive holds, and what must go.

A file's age is how long pmud has recorded since, or else the length of its own stream's later frames. The date is not
used, and neither is what another stream says of itself. So no wrong clock and no wrong rate can empty the archive.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import zip_longest
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ValidationError

from pmud.archive import layout
from pmud.archive.events import importing
from pmud.archive.events.upkeep import Upkeep, keep_up
from pmud.archive.layout import Segment
from pmud.archive.segments import SegmentReader, frame_interval_s
from pmud.archive.spool import DISK_BLOCK_BYTES, segment_limits
from pmud.base.errors import os_reason
from pmud.base.limiting import fitting_fairly
from pmud.config.storage import RetentionLimits

# The readings lie this share of keep_days apart, so a file is kept that much longer than it need be.
_STEP_SHARE = 1 / 256
_LONGEST_STEP_S = 3600


class RecordedTime(BaseModel):
    """How long an archive has been recording, by pmud's own stopwatch. No date and no device's word goes into it.

    At the time of each reading, the files up to its number had been begun.
    """

    version: int = 1
    seconds: float = 0
    readings: list[tuple[float, int]] = []

    @classmethod
    def load(cls, archive: Path) -> "RecordedTime":
        """If the file is lost, everything counts as new."""
        try:
            return cls.model_validate_json((archive / layout.RECORDED_TIME).read_bytes())
        except (OSError, ValidationError):
            return cls()

    @property
    def last_sequence(self) -> int:
        return self.readings[-1][1] if self.readings else 0

    def advance(self, seconds: float, last_sequence: int, keep_s: float) -> None:
        self.seconds += seconds
        step_s = min(keep_s * _STEP_SHARE, _LONGEST_STEP_S)
        if last_sequence > self.last_sequence and (not self.readings or self.seconds - self.readings[-1][0] >= step_s):
            self.readings.append((self.seconds, last_sequence))

    def last_begun(self, ago_s: float) -> int:
        """The number of the last file that was begun at least this long ago. Older readings are forgotten."""
        older = [each for each in self.readings if self.seconds - each[0] >= ago_s]
        del self.readings[: max(0, len(older) - 1)]
        return older[-1][1] if older else 0

    def save(self, archive: Path) -> None:
        """If that fails, files are only kept longer."""
        with suppress(OSError):
            layout.replace_file(archive / layout.RECORDED_TIME, self.model_dump_json().encode())


class Item(NamedTuple):
    """A segment or a record."""

    sequence: int
    paths: tuple[Path, ...]
    size: int
    owner: tuple[str, ...]
    """A segment's stream, or a record's station and cause."""
    duration_s: float = 0.0


class Writing(NamedTuple):
    """What the writer is doing."""

    open_paths: Collection[Path] = ()
    recorded_s: float = 0.0
    """For how long it has recorded since the last pruning."""
    coming_bytes: int = 0
    """What it may write before the next pruning has ended."""


class ArchiveContents(NamedTuple):
    """What a pruning has left."""

    size: int = 0
    duration_s: float = 0.0
    records: int = 0
    failures: tuple[tuple[Path, str], ...] = ()
    """For each folder with files that could not be deleted, one of them and the reason."""
    upkeep: Upkeep = Upkeep()
    """That of the event store."""


def _on_disk(size: int) -> int:
    return -(-size // DISK_BLOCK_BYTES) * DISK_BLOCK_BYTES


def _size_of(paths: Iterable[Path]) -> int:
    size = 0
    for path in paths:
        with suppress(OSError):
            size += _on_disk(path.stat().st_size)
    return size


class _Rate(NamedTuple):
    """What a configuration says of a segment's size."""

    config_bytes: int
    bytes_per_s: float


@lru_cache(maxsize=4096)
def _rate(spare: Path, checksum: str) -> _Rate:
    """A large configuration takes long to parse, and is needed at every pruning. It raises LookupError."""
    if not (known := SegmentReader().config_of(Segment(0, 0, checksum, spare))) or not known.config.rate:
        raise LookupError
    return _Rate(known.size, known.frame_size / frame_interval_s(known.config))


def _duration_s(segment: Segment, following: Segment | None, size: int, span_s: int) -> float:
    """By its rate, unless the timestamps show that to be too long."""
    try:
        config_bytes, bytes_per_s = _rate(segment.spare, segment.checksum)
    except LookupError:
        return 0
    gap_s = following.first_s - segment.first_s if following else -1
    return min(max(0, size - config_bytes) / bytes_per_s, gap_s + 1 if gap_s >= 0 else span_s, layout.SEGMENT_S)


def _segments(archive: Path, span_s: int) -> list[Item]:
    items = []
    for name, folder in layout.streams(archive).items():
        segments = layout.segments(folder)
        for segment, following in zip_longest(segments, segments[1:]):
            with suppress(OSError):
                size = segment.path.stat().st_size
                duration_s = _duration_s(segment, following, size, span_s)
                paths = segment.path, *segment.withdrawals
                items.append(Item(segment.sequence, paths, _on_disk(size) + _size_of(paths[1:]), (name,), duration_s))
        items += [Item(each.sequence, (each.path,), _size_of([each.path]), (name,)) for each in layout.held(folder)]
    return sorted(items)


class _Deleter:
    """A file that cannot be deleted holds up no other, and takes no room from them."""

    def __init__(self) -> None:
        self.failures: dict[Path, tuple[Path, str]] = {}

    def delete(self, *paths: Path) -> None:
        """In this order, and no further than the first that fails."""
        for path in paths:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                self.failures.setdefault(path.parent, (path, os_reason(error)))
                return

    def delete_items(self, items: Iterable[Item]) -> None:
        for item in sorted(items):
            self.delete(*item.paths)


def _records(archive: Path, deleter: _Deleter) -> list[Item]:
    """The complete records. The files of incomplete ones are deleted, so call this only while none is being written."""
    parts: defaultdict[str, list[layout.RecordFile]] = defaultdict(list)
    for file in layout.record_files(archive):
        parts[file.stem].append(file)
    items = []
    for first, *others in parts.values():
        paths = tuple(sorted(each.path for each in (first, *others)))
        if any(path.suffix == ".cfg" for path in paths):
            items.append(Item(first.sequence, paths, _size_of(paths), (first.station, first.cause)))
        else:
            deleter.delete(*paths)
    return sorted(items)


def _young(items: list[Item], last_old_sequence: int, keep_s: float) -> list[Item]:
    later_s: defaultdict[tuple[str, ...], float] = defaultdict(float)
    young = []
    for item in reversed(items):
        if item.sequence > last_old_sequence and later_s[item.owner] < keep_s:
            young.append(item)
        later_s[item.owner] += item.duration_s
    return young[::-1]


def _fitting(items: list[Item], room: float, spared: Collection[Item]) -> list[Item]:
    return fitting_fairly(items, attrgetter("owner"), attrgetter("size"), room, spared)


def _fitting_records(records: list[Item], limits: RetentionLimits) -> list[Item]:
    room = limits.record_bytes or limits.total_bytes / 2
    return _fitting(records, room, spared=[newest for newest in records[-1:] if newest.size <= room])


def _growing(segments: list[Item], open_paths: Collection[Path]) -> set[Item]:
    """The writer may have moved on since it named its open segments. Keeping an old one would leave a hole after it."""
    folders = {path.parent for path in open_paths}
    newest = {each.owner: each for each in segments if each.paths[0].suffix == layout.SEGMENT_SUFFIX}
    return {each for each in newest.values() if each.paths[0].parent in folders}


def prune(archive: Path, limits: RetentionLimits, writing: Writing) -> ArchiveContents:
    """Delete what is past the limits. Only files that pmud has named are touched."""
    deleter = _Deleter()
    span_s, segment_bytes = segment_limits(limits, len(writing.open_paths))
    segments = _segments(archive, span_s)
    records = _records(archive, deleter)

    stopwatch = RecordedTime.load(archive)
    sequences = [each.sequence for each in segments[-1:] + records[-1:]]
    stopwatch.advance(writing.recorded_s, max(sequences, default=0), limits.keep_s)
    last_old_sequence = stopwatch.last_begun(ago_s=limits.keep_s + span_s)
    stopwatch.save(archive)

    kept_records = _fitting_records(_young(records, last_old_sequence, limits.keep_s), limits)
    record_bytes = sum(each.size for each in kept_records)
    deleter.delete_items(set(records) - set(kept_records))
    upkeep = keep_up(archive, limits, last_old_sequence)
    other_bytes = _size_of(_other_files(archive))

    growing = _growing(segments, writing.open_paths)
    room = limits.total_bytes - max(limits.record_bytes, record_bytes) - other_bytes
    growth_bytes = max(sum(max(0, segment_bytes - each.size) for each in growing), writing.coming_bytes)
    young = sorted({*_young(segments, last_old_sequence, limits.keep_s), *growing})
    kept = _fitting(young, max(room - growth_bytes, room / 2), spared=growing)
    deleter.delete_items(set(segments) - set(kept))
    for path in _orphans(archive):
        deleter.delete(path)

    durations_s: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for segment in kept:
        durations_s[segment.owner] += segment.duration_s
    size = other_bytes + record_bytes + sum(each.size for each in kept)
    longest_s = max(durations_s.values(), default=0)
    return ArchiveContents(size, longest_s, len(kept_records), tuple(deleter.failures.values()), upkeep)


def _other_files(archive: Path) -> Iterator[Path]:
    """The event store, the index and the spare configurations."""
    yield archive / layout.EVENT_STORE
    yield from (each.path for each in importing.sources(archive))
    for folder in layout.entries(archive / layout.HISTORY):
        yield from map(Path, layout.entries(Path(folder)))
    for stream_folder in layout.streams(archive).values():
        yield from layout.spares(stream_folder)


def _orphans(archive: Path) -> Iterator[Path]:
    """The files that belong to segments which have gone."""
    for folder in layout.streams(archive).values():
        # In this order, because a segment is made before the files that belong to it.
        companions = layout.spares(folder)
        files = layout.stream_files(folder)
        companions += [each.path for each in files if not isinstance(each, Segment)]
        segments = layout.held(folder) + [each for each in files if isinstance(each, Segment)]
        used = {path for segment in segments for path in (segment.spare, *segment.withdrawals)}
        yield from (path for path in companions if path not in used)
