"""The journal of events in an archive: one line of JSON for each."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

from pydantic import TypeAdapter

from pmud.archive import layout
from pmud.archive.lines import FILE_BYTES, read_lines
from pmud.base.fairness import fitting_fairly
from pmud.config.storage import RetentionLimits

KINDS = ("trigger", "oscillation", "quality", "condition", "start")
VERSION = 1
# The journal gets this much, which is about 30000 events, but no more than this share of max_gb.
_MOST_BYTES, _SHARE = 8 << 20, 0.05
# A full journal is thinned to this share of its room, so that it need not be read again at once.
_THINNED_SHARE = 0.75

Event = TypeVar("Event")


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


def read_entries(path: Path) -> Iterator[JournalEntry]:
    """A line that is torn, damaged or of a later version is passed over."""
    adapter = TypeAdapter(JournalEntry)
    for line in filter(None, read_lines(path, VERSION)):
        with suppress(ValueError, KeyError):
            yield adapter.validate_python({key: line[key] for key in JournalEntry._fields})


def most_bytes(limits: RetentionLimits) -> float:
    return min(_MOST_BYTES, _SHARE * limits.total_bytes)


def file_bytes(limits: RetentionLimits) -> float:
    """The open file cannot be thinned, so it is a small part of the room."""
    return min(FILE_BYTES, most_bytes(limits) / 8)


def thinned(
    events: Sequence[Event], entry: Callable[[Event], JournalEntry], size: Callable[[Event], int], room: float
) -> list[Event]:
    """Those that fit. Conditions get only half of the room if the others need it, and each station gets its share."""

    def fitting(places: list[int], room: float) -> list[int]:
        return fitting_fairly(places, lambda k: (entries[k].kind, entries[k].station), sizes.__getitem__, room)

    entries = list(map(entry, events))
    sizes = list(map(size, events))
    conditions = [k for k, each in enumerate(entries) if each.kind == "condition"]
    others = [k for k, each in enumerate(entries) if each.kind != "condition"]
    conditions = fitting(conditions, max(room / 2, room - sum(sizes[k] for k in others)))
    others = fitting(others, room - sum(sizes[k] for k in conditions))
    return [events[k] for k in sorted(conditions + others)]


class _StoredEntry(NamedTuple):
    path: Path
    entry: JournalEntry
    line: bytes


def prune_journal(archive: Path, last_old_sequence: int, room: float, delete: Callable[[Path], None]) -> None:
    """The newest file may be open, and is left alone. Another is old once its successor is."""
    sizes: dict[Path, int] = {}
    for (_, path), (successor, _) in pairwise(layout.journal_files(archive)):
        if successor <= last_old_sequence:
            delete(path)
        else:
            with suppress(OSError):
                sizes[path] = path.stat().st_size
    if sum(sizes.values()) <= room:
        return
    stored: list[_StoredEntry] = []
    kept: dict[Path, list[bytes]] = {}
    for path in sizes:
        with suppress(OSError):
            stored += [_StoredEntry(path, each, _as_line(each)) for each in read_entries(path)]
            kept[path] = []
    for path, _, line in thinned(stored, lambda each: each.entry, lambda each: len(each.line), _THINNED_SHARE * room):
        kept[path].append(line)
    for path, lines in kept.items():
        if not lines:
            delete(path)
        elif len(content := b"".join(lines)) < sizes[path]:
            with suppress(OSError):  # the journal's own writing tells of such trouble
                layout.replace_file(path, content)


def _as_line(entry: JournalEntry) -> bytes:
    return json.dumps({"version": VERSION} | entry._asdict()).encode() + b"\n"
