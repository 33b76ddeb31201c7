"""The indexes of an archive's streams. A worker process keeps them from one call to the next."""

import shutil
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pmud import __version__
from pmud.archive import layout
from pmud.archive.history.index import Index, OutOfTimeError
from pmud.archive.span import frame_interval_s
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import LATEST_NS

_ORPHANED_S = 3600


class Folders(NamedTuple):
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
    index = _index(stream_folder, folders.history / stream_folder.name)
    index.refresh(patience_s)
    return index


def indexes(folders: Folders, stream: str | None, patience_s: float) -> dict[str, Index]:
    """Of the named stream, or of all; but only of those that have frames."""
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
    end_s, streams = time.monotonic() + seconds, layout.streams(folders.archive).values()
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


def catalogue(folders: Folders) -> dict[str, list[dict[str, Any]]]:
    """Each stream's span, and its stations with their columns."""
    streams = []
    for name, index in indexes(folders, None, 0).items():
        frames = index.frames
        stations: dict[str, dict[str, Any]] = {
            station: {"name": station, "idcode": idcode, "columns": []}
            for station, (_, idcode, *_) in frames.columns.keys.items()
        }
        nominals_hz = {
            key: pmu.nominal_hz
            for *_, config in frames.periods(0, LATEST_NS)
            for key, pmu in zip(frames.columns.station_keys(config), config.pmus, strict=True)
        }
        for station, key in frames.columns.keys.items():
            stations[station]["nominal_hz"] = nominals_hz[key]
        for heading, column in zip(frames.columns.headings[1:], frames.columns.all, strict=True):
            fields = {"column": heading, "channel": column.channel, "quantity": column.quantity, "unit": column.unit}
            stations[column.station]["columns"].append(fields)
        (first_s, end_s), interval_s = frames.extent_s, min(frame_interval_s(each.config) for each in frames.known)
        times = {"from": first_s, "to": end_s, "wrong_time": all(each.has_wrong_time for each in frames.segments)}
        streams.append({"name": name, **times, "interval_s": interval_s, "stations": list(stations.values())})
    return {"streams": streams}


def stations(folders: Folders) -> dict[str, Any]:
    """What /api/v1/stations says where no daemon runs.

    Two devices may give the same name and IDCODE, so a station has a row for each stream that holds it.
    """
    rows = [
        {"name": name, "idcode": idcode, "stream": stream}
        for stream, index in indexes(folders, None, 0).items()
        for name, (_, idcode, *_) in index.frames.columns.keys.items()
    ]
    return {"stations": rows, "version": __version__, "live": False, "archive": True}
