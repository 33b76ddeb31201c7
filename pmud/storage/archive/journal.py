"""The journal of events in an archive: one line of JSON for each."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import TypeAdapter

from pmud.storage.archive.lines import read_lines

KINDS = ("trigger", "oscillation", "quality", "condition", "start")
VERSION = 1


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
