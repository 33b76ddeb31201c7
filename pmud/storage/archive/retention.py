"""What an archive holds, and what must go.

A file's age is the length of the data that was recorded after it. The date is not used, so that a wrong clock cannot
empty the archive.
"""

from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pmud.config.storage import RetentionLimits
from pmud.storage.archive import layout
from pmud.storage.archive.quality import prune_quality
from pmud.storage.archive.reading import Configs, frame_interval_s
from pmud.storage.archive.spool import DISK_BLOCK_BYTES, segment_limits

# The journal of events gets this much, which is about 30000 of them, but no more than this share of max_gb.
_JOURNAL_BYTES, _JOURNAL_SHARE = 8 << 20, 0.05
# Power quality gets no more than this share of max_gb.
_QUALITY_SHARE = 0.1


class Item(NamedTuple):
    """A segment or a record."""

    sequence: int
    paths: tuple[Path, ...]
    size: int
    owner: tuple[str, ...]
    """A segment's stream, or a record's station and cause."""
    duration_s: float = 0.0


class Holdings(NamedTuple):
    size: int = 0
    duration_s: float = 0.0
    records: int = 0


def _on_disk(size: int) -> int:
    return -(-size // DISK_BLOCK_BYTES) * DISK_BLOCK_BYTES


def _segments(archive: Path) -> list[Item]:
    items, configs = [], Configs()
    for name, folder in layout.streams(archive).items():
        for segment in layout.segments(folder):
            with suppress(FileNotFoundError):
                size, known = segment.path.stat().st_size, configs.of(segment)
                frames = max(0, size - known.size) // known.frame_size if known else 0
                duration_s = frames * frame_interval_s(known.config) if known else 0
                items.append(Item(segment.sequence, (segment.path,), _on_disk(size), (name,), duration_s))
    return items


def _records(archive: Path) -> list[Item]:
    """The complete records. The files of incomplete ones are deleted, so call this only while none is being written."""
    parts: defaultdict[str, list[layout.RecordFile]] = defaultdict(list)
    for file in layout.record_files(archive):
        parts[file.stem].append(file)
    items = []
    for first, *others in parts.values():
        paths = tuple(sorted(each.path for each in (first, *others)))
        if any(path.suffix == ".cfg" for path in paths):
            with suppress(FileNotFoundError):
                size = sum(_on_disk(path.stat().st_size) for path in paths)
                items.append(Item(first.sequence, paths, size, (first.station, first.cause)))
        else:
            _delete(paths)
    return items


def _delete(paths: tuple[Path, ...]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


def _recent(items: list[Item], keep_s: float) -> set[int]:
    """The sequence numbers of those that are young enough."""
    recorded_s: defaultdict[tuple[str, ...], float] = defaultdict(float)
    recent, since_s = set(), 0.0
    for item in sorted(items, reverse=True):
        if since_s >= keep_s:
            break
        recent.add(item.sequence)
        recorded_s[item.owner] += item.duration_s
        since_s = max(since_s, recorded_s[item.owner])
    return recent


def _fitting_records(records: list[Item], most_bytes: float) -> list[Item]:
    """The station and cause with the most data lose their oldest, so a chattering trigger removes only its own."""
    by_owner: defaultdict[tuple[str, ...], list[Item]] = defaultdict(list)
    sizes: Counter[tuple[str, ...]] = Counter()
    for record in sorted(records, reverse=True):
        by_owner[record.owner].append(record)
        sizes[record.owner] += record.size
    newest = max(records, default=None)
    while sizes.total() > most_bytes:
        owners = [owner for owner, own in by_owner.items() if own and own[-1] is not newest] or list(+sizes)
        greediest = max(owners, key=sizes.__getitem__)
        sizes[greediest] -= by_owner[greediest].pop().size
    return [record for own in by_owner.values() for record in own]


def _fitting_segments(segments: list[Item], most_bytes: float) -> list[Item]:
    kept = []
    for segment in sorted(segments, reverse=True):
        most_bytes -= segment.size
        if most_bytes < 0:
            break
        kept.append(segment)
    return kept


def prune(archive: Path, limits: RetentionLimits, open_paths: Collection[Path]) -> Holdings:
    """Delete what is past the limits. Only files that pmud has named are touched."""
    segments, records = _segments(archive), _records(archive)
    # The writer may have moved on since it named its open segments. Keeping an old one would leave a hole after it.
    writing = {each.owner for each in segments if each.paths[0] in open_paths}
    moved_on = set({each.owner: each.paths[0] for each in sorted(segments) if each.owner in writing}.values())
    open_paths = moved_on | (set(open_paths) - {each.paths[0] for each in segments})
    span_s, segment_bytes = segment_limits(limits)
    # Another stream's later segment overlaps this one by up to a span.
    recent = _recent(segments + records, limits.keep_s + span_s)
    kept_records = [each for each in records if each.sequence in recent]
    kept_records = _fitting_records(kept_records, limits.record_bytes or limits.total_bytes / 2)
    room = limits.total_bytes - max(limits.record_bytes, sum(each.size for each in kept_records))
    other_bytes = _prune_journal(archive, min(recent, default=0), limits) + _index_bytes(archive)
    other_bytes += prune_quality(archive, limits.keep_s, _QUALITY_SHARE * limits.total_bytes)
    room -= other_bytes
    # The open segments count as full, since they grow until the next pruning.
    room = max(room - len(open_paths) * segment_bytes, room / 2)
    closed = [each for each in segments if each.paths[0] not in open_paths and each.sequence in recent]
    kept = [each for each in segments if each.paths[0] in open_paths] + _fitting_segments(closed, room)
    for item in sorted({*segments, *records} - {*kept, *kept_records}):
        _delete(item.paths)
    _delete_unused_spares(archive)
    durations_s: defaultdict[tuple[str, ...], float] = defaultdict(float)
    for segment in kept:
        durations_s[segment.owner] += segment.duration_s
    size = other_bytes + sum(each.size for each in kept + kept_records)
    return Holdings(size, max(durations_s.values(), default=0), len(kept_records))


def _prune_journal(archive: Path, oldest_sequence: int, limits: RetentionLimits) -> int:
    """A file goes when all its events are older than the frames. Gives the size of those that stay."""
    size, is_kept = 0, True
    for sequence, path in reversed(layout.journal_files(archive)):
        if not is_kept:
            path.unlink(missing_ok=True)
            continue
        with suppress(FileNotFoundError):
            size += _on_disk(path.stat().st_size)
        is_kept = sequence > oldest_sequence and size < min(_JOURNAL_BYTES, _JOURNAL_SHARE * limits.total_bytes)
    return size


def _index_bytes(archive: Path) -> int:
    size = 0
    for file in (each for folder in layout.entries(archive / layout.HISTORY) for each in layout.entries(Path(folder))):
        with suppress(FileNotFoundError):
            size += _on_disk(file.stat().st_size)
    return size


def _delete_unused_spares(archive: Path) -> None:
    for folder in layout.streams(archive).values():
        # In this order, because a segment is made before its spare.
        spares = [each.name for each in layout.entries(folder) if layout.SPARE_NAME.fullmatch(each.name)]
        used = {segment.spare.name for segment in layout.segments(folder)}
        _delete(tuple(folder / name for name in spares if name not in used))
