"""The power quality store: for each station, lines of ten-minute values and of events."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.archive.lines import read_lines
from pmud.base.samples import TEN_MINUTES_S

VERSION = 1
TEN_MINUTES, EVENT = "ten_minutes", "event"


class QualityFile(NamedTuple):
    path: Path
    size: int
    first_s: float
    last_s: float
    """The least and the greatest start of its lines."""
    intervals: frozenset[float]
    """The starts of its ten-minute values."""

    def may_touch(self, first_s: float, end_s: float) -> bool:
        """A file with no readable line has no times, and so may belong anywhere."""
        return math.isinf(self.first_s) or (self.first_s < end_s and self.last_s + TEN_MINUTES_S > first_s)


@lru_cache(maxsize=4096)
def _describe(path: Path, size: int) -> QualityFile:
    lines = [line for line in read_lines(path, VERSION) if line and isinstance(line.get("start"), int | float)]
    starts = [line["start"] for line in lines]
    intervals = frozenset(line["start"] for line in lines if line.get("type") == TEN_MINUTES)
    return QualityFile(path, size, min(starts, default=math.inf), max(starts, default=-math.inf), intervals)


def quality_files(folder: Path) -> Iterator[QualityFile]:
    """Those of one station, newest first."""
    for _, path in reversed(layout.lines_files(folder)):
        with suppress(OSError):
            yield _describe(path, path.stat().st_size)


def prune_quality(archive: Path, keep_s: float, most_bytes: float, delete: Callable[[Path], None]) -> int:
    """A file's age is the length of its station's later values. Gives the size of the files that stay."""
    folders, total = layout.quality_stations(archive).values(), 0
    for folder in folders:
        size, later = 0, set[float]()
        for file in quality_files(folder):
            is_too_large = size > 0 and size + file.size > most_bytes / len(folders)
            if is_too_large or len(later) * TEN_MINUTES_S > keep_s:
                delete(file.path)
            else:
                total += file.size
            size, later = size + file.size, later | file.intervals
    return total
