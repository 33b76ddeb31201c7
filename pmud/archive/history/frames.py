"""One stream's segments, and their frames for a short span."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.archive.columns import Columns, pmu_values
from pmud.archive.history.curves import fit_curves
from pmud.archive.history.summary import Summary, column_id, is_synchronised, synchronised_phasors, usable_values
from pmud.archive.layout import SEGMENT_S, SLACK_S, Segment
from pmud.archive.segments import SegmentConfig, SegmentReader
from pmud.base.instants import TimeSpan
from pmud.base.samples import DAY_S, NS
from pmud.c37118 import ConfigFrame
from pmud.c37118.series import Series
from pmud.c37118.status import DO_NOT_USE

# A folder's time of change is coarse, so a listing is trusted only if the last change was this long before it.
_SETTLED_NS = 2 * NS
# Segments that lie further apart than this come from clocks that disagree.
_SAME_ERA_S = 100 * DAY_S


class Piece(NamedTuple):
    """Some bytes of a segment."""

    segment: Segment
    start: int
    end: int


class Period(NamedTuple):
    """A time in which a stream had one configuration.

    Segments' names give only whole seconds, so the second of a change belongs to the periods on both sides of it.
    """

    first_ns: int
    end_ns: int
    config: ConfigFrame


class StreamFrames:
    """One stream's segments and configurations, as they were at the last `refresh`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._listed_at = -1
        self._reader = SegmentReader()
        self._ids = dict[int, list[list[int]]]()
        self.segments: list[Segment] = []
        """In the order of their first seconds, as is `firsts_s`."""
        self.firsts_s: list[int] = []
        self.newest: Segment | None = None
        """The only one that may still grow."""
        self.known: list[SegmentConfig] = []
        self.columns = Columns([])
        self._changes: list[tuple[int, SegmentConfig]] = []  # each configuration, and the second in which it took over

    def refresh(self) -> None:
        try:
            changed_ns = self._folder.stat().st_mtime_ns
        except OSError:
            changed_ns = 0
        if changed_ns == self._listed_at:
            return
        listed = layout.segments(self._folder)
        self._listed_at = changed_ns if abs(time.time_ns() - changed_ns) > _SETTLED_NS else -1
        self.newest = max(listed, default=None)
        self.segments = sorted(listed, key=lambda each: each.first_s)
        self.firsts_s = [each.first_s for each in self.segments]
        self._changes = []
        for segment in self.segments:
            if (own := self._reader.config_of(segment)) and not (self._changes and self._changes[-1][1] is own):
                self._changes.append((segment.first_s, own))
        known = list({id(each): each for _, each in self._changes}.values())
        if list(map(id, known)) != list(map(id, self.known)):
            self.known = known
            self.columns = Columns([each.config for each in known])
            self._ids.clear()

    @property
    def extent_s(self) -> tuple[int, int]:
        """The first second, and the end of what was stored last.

        A wrong time counts only as the end, and only while the stream still has it. An older archive does not say
        which times were wrong, but those of the future and of years ago must be.
        """
        assert self.newest
        present_s = time.time() + SEGMENT_S
        right = [each for each in self.segments if not each.has_wrong_time]
        segments = [each for each in right if each.first_s < present_s] or right
        if not segments:
            segments = [each for each in self.segments if abs(each.first_s - self.newest.first_s) < _SAME_ERA_S]
        newest = max(each for each in segments if segments[-1].first_s - each.first_s < _SAME_ERA_S)
        last = [each for each in segments if abs(each.first_s - newest.first_s) <= SLACK_S][-8:]
        if self.newest.first_s < present_s:
            last.append(self.newest)
        return segments[0].first_s, 1 + max(self._reader.last_second(each) for each in last)

    def beginning_in(self, first_s: int, end_s: int) -> list[Segment]:
        return self.segments[bisect_left(self.firsts_s, first_s) : bisect_left(self.firsts_s, end_s)]

    def ids(self, config: ConfigFrame) -> list[list[int]]:
        """For each PMU of a configuration, the ids under which the index keeps its columns."""
        if id(config) not in self._ids:
            empty = Series(config, b"")
            self._ids[id(config)] = [
                [column_id(key, column) for column, _ in pmu_values("", empty.pmu(place))]
                for place, key in enumerate(self.columns.station_keys(config))
            ]
        return self._ids[id(config)]

    def ids_of(self, segments: Sequence[Segment]) -> list[int]:
        configs = {id(known): known.config for known in map(self._reader.config_of, segments) if known}.values()
        return list(dict.fromkeys(each for config in configs for own in self.ids(config) for each in own))

    def periods(self, span: TimeSpan) -> list[Period]:
        """They cover the whole span. A time with no frames has the configuration before it, or else the first."""
        first_ns, end_ns = span
        changes = self._changes
        first = max(0, bisect_left(changes, first_ns // NS, key=lambda each: each[0]) - 1)
        end = max(first + 1, bisect_right(changes, (end_ns - 1) // NS, key=lambda each: each[0]))
        seconds = [second for second, _ in changes[first + 1 : end]]
        firsts_ns = [first_ns, *(max(first_ns, second * NS) for second in seconds)]
        ends_ns = [*(min(end_ns, (second + 1) * NS) for second in seconds), end_ns]
        return list(map(Period, firsts_ns, ends_ns, (known.config for _, known in changes[first:end])))

    def between(self, span: TimeSpan, pieces: Sequence[Piece]) -> Iterator[Series]:
        """The frames of these pieces that lie in a span."""
        for piece in pieces:
            for series, _ in self.read(piece):
                series.keep((series.times_ns >= span.first_ns) & (series.times_ns < span.end_ns))
                yield series

    def bytes_in(self, span: TimeSpan, enough: int) -> int:
        """About how many bytes of frames a span has. The count stops when it is past `enough`."""
        size = 0
        first_s = max(span.first_ns // NS, self.firsts_s[0] - SLACK_S)
        for segment in self.beginning_in(first_s, span.end_ns // NS - SEGMENT_S):
            with suppress(FileNotFoundError):
                size += segment.path.stat().st_size
            if size > enough:
                return size
        return sum(piece.end - piece.start for piece in self.pieces(span))

    def pieces(self, span: TimeSpan) -> list[Piece]:
        """Where the frames of a span lie, with some more on either side."""
        first_s = span.first_ns // NS
        last_s = (span.end_ns - 1) // NS
        pieces = []
        for segment in self.beginning_in(first_s - SEGMENT_S + 1, last_s + SLACK_S + 1):
            with suppress(FileNotFoundError):  # retention came first
                start, end = self._reader.offsets(segment, first_s - SLACK_S, last_s + SLACK_S + 1)
                if start < end:
                    pieces.append(Piece(segment, start, end))
        return pieces

    def read(self, piece: Piece) -> Iterator[tuple[Series, int]]:
        """The intact frames, some at a time, and up to where the segment has then been read."""
        with suppress(FileNotFoundError):
            yield from ((each.series, each.position) for each in self._reader.read(*piece))

    def summarise(self, series: Series, summary: Summary) -> None:
        for place, ids in enumerate(self.ids(series.config) if len(series) else ()):
            wanted = [k for k, each in enumerate(ids) if each in summary.rows]
            angles = [k for k, each in enumerate(ids) if each in summary.curve_parts]
            if not (wanted or angles):
                continue
            pmu = series.pmu(place)
            if wanted:
                is_unsynchronised = ~is_synchronised(pmu) & (pmu.stat & DO_NOT_USE == 0)
                values = usable_values(pmu, wanted)
                summary.add_frames([ids[k] for k in wanted], series.times_ns, values, is_unsynchronised)
            if angles:
                fitted = fit_curves(series, *synchronised_phasors(pmu, angles), summary.width_ns)
                for k, curves in zip(angles, fitted, strict=True):
                    summary.curve_parts[ids[k]].append(curves)
