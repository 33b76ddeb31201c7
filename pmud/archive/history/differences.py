"""The least, mean and greatest difference between angles, at each point of a reply.

The index's curves bound each difference. Frames are read only where such a bound could make a point's band too wide.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.archive.history.curves import (
    COARSEST_COUNT_NS,
    ON_INSTANT_NS,
    Curves,
    Integers,
    difference_bounds,
    while_live,
)
from pmud.archive.history.grid import PointGrid, frames_in
from pmud.archive.history.index import Index
from pmud.archive.history.summary import synchronised_phasors
from pmud.archive.layout import SEGMENT_S, SLACK_S
from pmud.base.instants import TimeSpan
from pmud.base.samples import NS, Floats
from pmud.c37118 import ConfigFrame

# Each side of a band lies no further than this beyond the furthest difference.
_MOST_EXCESS_DEG = 0.9
# After this long, no more frames are read to narrow the bands.
_PATIENCE_S = 10
# The curves of so long a time are in memory together. Like every interval of the index, it is a power of two.
_BATCH_S = 2**16
# A reading takes in this much more than it is asked for, so one goes on across a shorter gap.
_BRIDGED_NS = 2 * SLACK_S * NS
# Angles that lie further apart than this may be on both sides of 180 degrees, where a plain mean is wrong.
HALF_TURN = 180

Angles = tuple[Integers, NDArray[np.float32]]
"""Times, and degrees."""


def wrapped(degrees: Any) -> Any:
    """From -180 up to 180."""
    return (degrees + 180) % 360 - 180


def pairing_tolerance_ns(configs: Sequence[ConfigFrame]) -> int:
    """How near the timestamps of two streams' frames must be, to count as one instant."""
    return 2 * ON_INSTANT_NS + min(max(NS // each.time_base for each in configs), COARSEST_COUNT_NS)


class _Stretches(NamedTuple):
    """The bounds of a difference whose frames have not been read. The degrees are wrapped as the mean is."""

    intervals: Integers
    """Those of the index."""
    points: Integers
    least: Floats
    mean: Floats
    greatest: Floats
    pairs: Integers

    def chosen(self, wanted: NDArray[np.bool_]) -> "_Stretches":
        return _Stretches._make(each[wanted] for each in self)


def _within_one_turn(least: Floats, greatest: Floats) -> tuple[Floats, Floats]:
    """What may lie on both sides of the seam may be anywhere."""
    crosses = (least < -180) | (greatest > 180)
    return np.where(crosses, -180, least), np.where(crosses, 180, greatest)


class DifferenceBand:
    """One angle's difference from the reference, at each point."""

    def __init__(self, points: int) -> None:
        # The first row has its seam at 180 degrees. The second is turned by half, and gives the mean near that seam.
        self._least = np.full((2, points), np.nan)
        self._greatest = np.full((2, points), np.nan)
        self._sums = np.zeros((2, points))
        self._counts = np.zeros(points)
        self._reached_least = np.full(points, np.inf)
        self._reached_greatest = np.full(points, -np.inf)
        self.is_narrow = True
        """False if time ran out. It then still holds every difference, but may be much wider."""

    def add(self, points: Integers, least: Floats, mean: Floats, greatest: Floats, counts: Integers | int) -> None:
        np.add.at(self._counts, points, np.asarray(counts, np.float64))
        for row, turn in enumerate(np.array([np.zeros(len(mean)), np.where(mean < 0, 180, -180)])):
            own_least, own_greatest = _within_one_turn(least + turn, greatest + turn)
            np.fmin.at(self._least[row], points, own_least)
            np.fmax.at(self._greatest[row], points, own_greatest)
            np.add.at(self._sums[row], points, (mean + turn) * counts)

    def note_reached(self, points: Integers, least: Floats, greatest: Floats) -> None:
        np.fmin.at(self._reached_least, points, least)
        np.fmax.at(self._reached_greatest, points, greatest)

    def excess(self, stretches: _Stretches) -> Floats:
        """By how much each stretch could make its point's band too wide."""
        least, greatest = _within_one_turn(stretches.least, stretches.greatest)
        points = stretches.points
        return np.asarray(np.maximum(self._reached_least[points] - least, greatest - self._reached_greatest[points]))

    def values(self) -> dict[str, Floats]:
        with np.errstate(invalid="ignore"):
            means = np.clip(self._sums / self._counts, self._least, self._greatest)
        means[self._greatest - self._least > HALF_TURN] = np.nan
        mean = np.where(np.isnan(means[0]), wrapped(means[1] + 180), means[0])
        return {"min": self._least[0], "mean": mean, "max": self._greatest[0]}


@dataclass(frozen=True)
class ComparedAngles:
    """Some angles of one stream."""

    index: Index
    dead_magnitudes: Mapping[int, float]
    """By each angle's id. At or under this, its phasor has no angle."""

    def curves(self, span: TimeSpan) -> dict[int, Curves]:
        found = self.index.curves(list(self.dead_magnitudes), span)
        return {each: while_live(curves, self.dead_magnitudes[each]) for each, curves in found.items()}

    def read(self, span: TimeSpan) -> dict[int, Angles]:
        """Each angle, where it is usable, synchronised and live."""
        frames = self.index.frames
        parts = {each: [(np.zeros(0, np.int64), np.zeros(0, np.float32))] for each in self.dead_magnitudes}
        for series in frames_in(frames, span):
            for place, ids in enumerate(frames.ids(series.config)):
                if wanted := [k for k, each in enumerate(ids) if each in parts]:
                    phasors = synchronised_phasors(series.pmu(place), wanted)
                    for k, degrees, magnitudes in zip(wanted, *phasors, strict=True):
                        is_there = ~np.isnan(degrees) & (magnitudes > self.dead_magnitudes[ids[k]])
                        parts[ids[k]].append((series.times_ns[is_there], degrees[is_there]))
        return {
            each: (np.concatenate([times_ns for times_ns, _ in own]), np.concatenate([values for _, values in own]))
            for each, own in parts.items()
        }


class Comparison:
    """Some angles of one stream, less one angle of that stream or of another."""

    def __init__(self, angles: ComparedAngles, base: ComparedAngles, grid: PointGrid, tolerance_ns: int) -> None:
        self._angles = angles
        self._index = angles.index
        self._base = base
        self._grid = grid
        self._tolerance_ns = tolerance_ns
        self._deadline_s = time.monotonic() + _PATIENCE_S
        self._bands = {each: DifferenceBand(len(grid.starts_ns)) for each in angles.dead_magnitudes}

    def bands(self) -> dict[int, DifferenceBand]:
        """By the angles' ids."""
        for span in self._batches():
            if self._grid.width_ns < self._index.finest_ns:
                self._read(span)
            else:
                self._bound(span)
        return self._bands

    def _batches(self) -> Iterator[TimeSpan]:
        """Those that may have frames. Years may lie between two segments."""
        first_ns, end_ns = self._grid.span
        segments = self._index.frames.beginning_in(first_ns // NS - SEGMENT_S, end_ns // NS + SLACK_S + 1)
        numbers = {(each.first_s + reach_s) // _BATCH_S for each in segments for reach_s in (-SLACK_S, SEGMENT_S)}
        for number in sorted(numbers):
            span = TimeSpan(max(first_ns, number * _BATCH_S * NS), min(end_ns, (number + 1) * _BATCH_S * NS))
            if span.first_ns < span.end_ns:
                yield span

    def _points(self, times_ns: Integers) -> Integers:
        return np.asarray((np.searchsorted(self._grid.starts_ns, times_ns, "right") - 1).clip(0))

    def _bound(self, span: TimeSpan) -> None:
        """Each round reads the frames of each point's furthest stretches, which mostly makes the others harmless."""
        unread = dict(self._stretches(span))
        most_in_a_point = 1
        while wanted := self._furthest(unread, most_in_a_point):
            if not self._read_intervals(np.unique(np.concatenate(wanted)), span, unread):
                break
            most_in_a_point *= 4
        for own_id, rest in unread.items():
            band = self._bands[own_id]
            band.is_narrow &= not (band.excess(rest) > _MOST_EXCESS_DEG).any()
            band.add(rest.points, rest.least, rest.mean, rest.greatest, rest.pairs)

    def _stretches(self, span: TimeSpan) -> Iterator[tuple[int, _Stretches]]:
        (base,) = self._base.curves(span).values()
        for own_id, curves in self._angles.curves(span).items():
            bounds = difference_bounds(curves, base)
            points = self._points(bounds.times_ns)
            turns = wrapped(bounds.mean) - bounds.mean
            least = bounds.least + turns
            greatest = bounds.greatest + turns
            is_whole = (least >= -180) & (greatest < 180)
            reached = (each[is_whole] + turns[is_whole] for each in (bounds.reached_least, bounds.reached_greatest))
            self._bands[own_id].note_reached(points[is_whole], *reached)
            intervals = bounds.times_ns // self._index.finest_ns
            yield own_id, _Stretches(intervals, points, least, bounds.mean + turns, greatest, bounds.pairs)

    def _furthest(self, unread: dict[int, _Stretches], most_in_a_point: int) -> list[Integers]:
        """The intervals that should be read next, for each angle that has any."""
        found = []
        for own_id, stretches in unread.items():
            excess = self._bands[own_id].excess(stretches)
            places = np.flatnonzero(excess > _MOST_EXCESS_DEG)
            places = places[np.lexsort((-excess[places], stretches.points[places]))]
            points = stretches.points[places]
            ranks = np.arange(len(places)) - np.searchsorted(points, points)
            if len(places):
                found.append(stretches.intervals[places[ranks < most_in_a_point]])
        return found

    def _read_intervals(self, intervals: Integers, span: TimeSpan, unread: dict[int, _Stretches]) -> bool:
        """Put their frames in the place of their stretches. False if the time has run out."""
        width_ns = self._index.finest_ns
        # A long run is cut, so that the time is checked.
        is_new_run = (np.diff(intervals) > 1 + _BRIDGED_NS // width_ns) | (
            np.diff(intervals * width_ns // (SEGMENT_S * NS)) > 0
        )
        read = [intervals[:0]]
        for run in np.split(intervals, 1 + np.flatnonzero(is_new_run)):
            if time.monotonic() > self._deadline_s:
                break
            first_ns = max(span.first_ns, int(run[0]) * width_ns)
            end_ns = min(span.end_ns, (int(run[-1]) + 1) * width_ns)
            # A frame that is stamped a little early is in the curve of its instant.
            self._read(TimeSpan(max(self._grid.span.first_ns, first_ns - self._tolerance_ns), end_ns))
            read.append(np.arange(run[0], run[-1] + 1))
        for own_id, stretches in unread.items():
            unread[own_id] = stretches.chosen(~np.isin(stretches.intervals, np.concatenate(read)))
        return time.monotonic() <= self._deadline_s

    def _read(self, span: TimeSpan) -> None:
        tolerance_ns = self._tolerance_ns
        wider = TimeSpan(span.first_ns - tolerance_ns, span.end_ns + tolerance_ns)
        (base,) = self._base.read(wider).values()
        for own_id, (times_ns, degrees) in self._angles.read(span).items():
            differences = wrapped(degrees - _at_instants(base, times_ns, tolerance_ns))
            is_paired = ~np.isnan(differences)
            points = self._points(times_ns[is_paired])
            differences = differences[is_paired]
            self._bands[own_id].add(points, differences, differences, differences, 1)
            self._bands[own_id].note_reached(points, differences, differences)


def _at_instants(angles: Angles, wanted_ns: Integers, tolerance_ns: int) -> Floats:
    """The angle at each wanted time. It is NaN if there is none, or if a clock step has left several that differ."""
    times_ns, degrees = angles
    order = np.argsort(times_ns, kind="stable")
    padded = np.append(degrees[order], np.nan)
    first, end = np.searchsorted(times_ns[order], [wanted_ns - tolerance_ns, wanted_ns + tolerance_ns + 1])
    return np.where((first < end) & (padded[first] == padded[end - 1]), padded[first], np.nan)
