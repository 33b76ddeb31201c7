"""Keeps the event store complete, and within its share of the archive."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.archive.events import importing
from pmud.archive.events.opening import writing
from pmud.archive.events.store import EventStore, size_of
from pmud.base.events import CONDITION, RECORD, Event
from pmud.base.limiting import fitting_fairly
from pmud.base.samples import NS
from pmud.config.storage import RetentionLimits

# The timeline gets this much, which is about 25000 events, but no more than this share of max_gb.
_TIMELINE_BYTES = 8 << 20
_TIMELINE_SHARE = 0.05
# A full timeline is thinned to this share of its room, so that it need not be read again at once.
_THINNED_SHARE = 0.75
# Intervals, with the events that were measured in them, get no more than this share of max_gb.
_MEASUREMENTS_SHARE = 0.1
# Records wait while files are imported, so that is done in turns.
_FILES_IN_A_TURN = 20
# A record's event goes with its files, and a measured one with its intervals.
_THINNABLE = f"NOT is_measurement AND kind != '{RECORD}'"


class Upkeep(NamedTuple):
    """What came of one turn."""

    has_more: bool = False
    """Files are still to be imported."""
    has_salvaged: bool = False
    failure: OSError | None = None


def timeline_bytes(limits: RetentionLimits) -> float:
    """The room for the events that are neither records nor measurements."""
    return min(_TIMELINE_BYTES, _TIMELINE_SHARE * limits.total_bytes)


def thinned(events: Sequence[Event], room_bytes: float) -> list[Event]:
    """The events that fit. Conditions get only half of the room if the others need it, and each station its share."""

    def fitting(own: list[Event], room_bytes: float) -> list[Event]:
        return fitting_fairly(own, lambda each: (each.kind, each.station), size_of, room_bytes)

    conditions = [each for each in events if each.kind == CONDITION]
    others = [each for each in events if each.kind != CONDITION]
    conditions = fitting(conditions, max(room_bytes / 2, room_bytes - sum(map(size_of, others))))
    others = fitting(others, room_bytes - sum(map(size_of, conditions)))
    kept = {each.key for each in conditions + others}
    return [each for each in events if each.key in kept]


def keep_up(archive: Path, limits: RetentionLimits, last_old_file: int) -> Upkeep:
    """Import what waits, follow the records, and delete what is past the limits."""
    sources = list(importing.sources(archive))
    if not (sources or (archive / layout.EVENT_STORE).exists() or any(layout.record_files(archive))):
        return Upkeep()
    upkeep = Upkeep()
    try:
        upkeep = _import_some(archive, sources) if sources else upkeep
        with writing(archive) as store:
            importing.follow_records(archive, store)
            # The lines of a dip are joined only if its first one is still there.
            if not upkeep.has_more:
                _prune_timeline(store, last_old_file, timeline_bytes(limits))
                _prune_measurements(store, limits)
    except OSError as error:
        return upkeep._replace(failure=error)
    return upkeep


def _import_some(archive: Path, sources: list[importing.ImportSource]) -> Upkeep:
    """A file goes only after the store has it safely. One that cannot be read holds up no other."""
    failure = None
    taken = 0
    with writing(archive) as store:
        waiting = importing.waiting(archive, store)
        while waiting and taken < _FILES_IN_A_TURN:
            source = waiting.pop(0)
            try:
                importing.take_in(source, store)
                taken += 1
            except OSError as error:
                failure = OSError(error.errno, f"{source.path} cannot be read: {error.strerror or error}")
        is_whole = importing.imported(store)
        has_salvaged = store.is_damaged
    for source in sources:
        with suppress(OSError, KeyError):
            _put_away(archive, source, is_whole[source.name])
    return Upkeep(bool(waiting), has_salvaged, failure)


def _put_away(archive: Path, source: importing.ImportSource, is_whole: bool) -> None:
    """A file of which something could not be read is kept, for someone to look at."""
    if source.kind == "store":
        source.path.replace(archive / layout.DAMAGED_STORE)
    elif not is_whole:
        source.path.rename(source.path.with_suffix(layout.DAMAGED_SUFFIX))
    else:
        source.path.unlink()
        source.path.parent.rmdir()
        if source.kind == "quality":
            source.path.parent.parent.rmdir()


def _prune_timeline(store: EventStore, last_old_file: int, room_bytes: float) -> None:
    """An event is old once a file is that was begun after its end."""
    store.delete_events(f"{_THINNABLE} AND end_ns IS NOT NULL AND last_file < ?", last_old_file)
    (size,) = store.connection.execute(f"SELECT total(size) FROM events WHERE {_THINNABLE}").fetchone()
    if size > room_bytes:
        events = store.events(f"{_THINNABLE} ORDER BY id")
        for event in set(events) - set(thinned(events, _THINNED_SHARE * room_bytes)):
            store.delete_events("key = ?", event.key)


def _prune_measurements(store: EventStore, limits: RetentionLimits) -> None:
    """An interval's age is the length of its station's later ones, so no wrong clock can age it."""
    owners = store.measured()
    for owner in owners:
        newest_first = store.connection.execute(
            "SELECT id, 0, size, start_ns, end_ns FROM intervals WHERE kind = ?1 AND station = ?2 UNION ALL "
            "SELECT last_interval, id, size, NULL, NULL FROM events "
            "WHERE is_measurement AND kind = ?1 AND station = ?2 ORDER BY 1 DESC, 2 DESC",
            owner,
        ).fetchall()
        room_bytes = _MEASUREMENTS_SHARE * limits.total_bytes / len(owners)
        total_bytes = later_ns = 0
        starts_ns = set()
        for interval, event, size, start_ns, end_ns in newest_first:
            # The circuits of one interval stay or go together.
            is_earlier = not event and start_ns not in starts_ns
            is_too_large = total_bytes and total_bytes + size > room_bytes
            if (is_earlier and later_ns > limits.keep_s * NS) or ((event or is_earlier) and is_too_large):
                where = "kind = ? AND station = ? AND"
                store.connection.execute(f"DELETE FROM intervals WHERE {where} id <= ?", (*owner, interval))
                store.delete_events(
                    f"is_measurement AND {where} (last_interval, id) <= (?, ?)", *owner, interval, event
                )
                break
            total_bytes += size
            if is_earlier:
                starts_ns.add(start_ns)
                later_ns += end_ns - start_ns
