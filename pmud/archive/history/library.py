"""The indexes of an archive's streams. A worker process keeps them from one call to the next."""

import shutil
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.archive.history.index import Index, OutOfTimeError
from pmud.base.errors import InputError
from pmud.base.files import suggest

_ORPHANED_S = 3600


class Folders(NamedTuple):
    """Where an archive and its index lie."""

    archive: Path
    history: Path
    """The indexes. It lies in the archive, unless that cannot be written."""

    @classmethod
    def of(cls, archive: Path) -> "Folders":
        return cls(archive, archive / layout.HISTORY)


@lru_cache(maxsize=2048)
def _index(stream_folder: Path, folder: Path) -> Index:
    return Index(stream_folder, folder)


def open_index(folders: Folders, stream_folder: Path, patience_s: float) -> Index:
    """One stream's index, refreshed. It may build what it lacks for so long."""
    index = _index(stream_folder, folders.history / stream_folder.name)
    index.refresh(patience_s)
    return index


def indexes(folders: Folders, stream: str | None, patience_s: float) -> dict[str, Index]:
    """The index of the named stream, or those of all; but only of streams that have frames."""
    streams = layout.streams(folders.archive)
    if stream is not None and stream not in streams:
        advice = suggest(stream, list(streams)) if streams else "the archive holds no frames yet"
        raise InputError(f"stream: there is no stream {stream!r:.80}; {advice}")
    if stream is not None:
        layout.check_readable(streams[stream])
    found = {name: open_index(folders, path, patience_s) for name, path in streams.items() if stream in (None, name)}
    return {name: index for name, index in found.items() if index.frames.known}


def build_some(folders: Folders, seconds: float) -> bool:
    """Work on the indexes for about this long. True if they are then up to date."""
    end_s = time.monotonic() + seconds
    streams = layout.streams(folders.archive).values()
    try:
        for folder in streams:
            with suppress(OSError):  # a query of that stream tells the reason
                open_index(folders, folder, end_s - time.monotonic()).build()
    except OutOfTimeError:
        return False
    kept = {folder.name for folder in streams}
    for entry in layout.entries(folders.history):
        # A download may be at work in a folder of its own.
        with suppress(OSError):
            if entry.name not in kept and time.time() - entry.stat().st_mtime > _ORPHANED_S:
                shutil.rmtree(entry.path)
    return True
