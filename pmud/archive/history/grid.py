"""The points of a reply: either intervals of one width, or one point for each frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmud.archive.history.curves import Integers
from pmud.archive.history.frames import Period, StreamFrames
from pmud.archive.history.summary import Summary
from pmud.archive.segments import frame_interval_s
from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.base.samples import NS, Floats
from pmud.c37118 import ConfigFrame
from pmud.c37118.series import Series

# Where the intervals are finer than the index, the frames themselves are read.
MAX_FRAME_BYTES = 1 << 30
# A time that went through a float of Unix seconds may be this far off.
_FLOAT_ERROR_NS = 700


@dataclass(frozen=True)
class PointGrid:
    """The points of one reply, by their starts."""

    span: TimeSpan
    starts_ns: Integers
    width_ns: int = 0
    """It is 0 if the points are the frames' own times, and the times at which a frame is missing."""
    is_each_frame: bool = False
    """No two frames share a point. They do if a clock has stepped back."""

    def summary(self, ids: Sequence[int]) -> Summary:
        first = self.span.first_ns // self.width_ns if self.width_ns else 0
        return Summary(list(dict.fromkeys(ids)), self.width_ns or 1, first, len(self.starts_ns))

    def place(self, times_ns: Integers) -> Integers:
        """What to give this grid's summary as the frames' times.

        A summary needs intervals of one width. Frames may be unevenly spaced, so it gets their points' numbers.
        """
        return times_ns if self.width_ns else np.searchsorted(self.starts_ns, times_ns, "right") - 1

    def frames_due(self, periods: Sequence[Period], longer_ns: int = 0) -> Floats:
        """The fewest frames that each interval holds if none is missing, were it longer by `longer_ns`."""
        due = np.zeros(len(self.starts_ns))
        edges_ns = np.append(self.starts_ns, self.span.end_ns)
        for first_ns, end_ns, interval_ns in _rates(periods):
            first = max(0, int(np.searchsorted(edges_ns, first_ns, "right")) - 1)
            own_ns = edges_ns[first : np.searchsorted(edges_ns, end_ns) + 1]
            widths_ns = np.diff(np.clip(own_ns, first_ns, end_ns))
            # An interval that is not whole seconds may hold a frame less, depending on how timestamps are rounded.
            rounding = np.where(widths_ns % NS, -1e-3, 1e-3)
            due[first : first + len(widths_ns)] += np.floor((widths_ns + longer_ns) / interval_ns + rounding).clip(0)
        return due


def interval_ns_of(config: ConfigFrame) -> float:
    """The time between two frames. A rate of zero counts as one a second."""
    return (frame_interval_s(config) or 1) * NS


def _rates(periods: Sequence[Period]) -> list[tuple[int, int, float]]:
    """Each rate's start, end and time between frames. The second in which a rate changes goes to the slower one."""
    rates: list[tuple[int, int, float]] = []
    for first_ns, end_ns, config in periods:
        interval_ns = interval_ns_of(config)
        start_ns = first_ns
        if rates:
            last_first_ns, last_end_ns, last_interval_ns = rates[-1]
            if interval_ns == last_interval_ns:
                start_ns = rates.pop()[0]
            else:
                start_ns = max(last_first_ns, first_ns) if interval_ns > last_interval_ns else last_end_ns
                rates[-1] = last_first_ns, start_ns, last_interval_ns
        rates.append((start_ns, end_ns, interval_ns))
    return rates


def frames_in(frames: StreamFrames, span: TimeSpan) -> Iterator[Series]:
    """The frames of a span. It raises InputError if they are too many to read."""
    pieces = frames.pieces(span)
    if (size := sum(piece.end - piece.start for piece in pieces)) > MAX_FRAME_BYTES:
        limit = f"the limit is {MAX_FRAME_BYTES >> 20}"
        raise InputError(f"points: so many need {size >> 20} MiB of frames, and {limit}; ask for fewer")
    return frames.between(span, pieces)


def _missing_ns(times_ns: Integers, intervals_ns: Floats, span: TimeSpan) -> Integers:
    """The times at which a frame was due but did not come: before, between and after these frames."""
    # Where the rate changes, the slower one says whether a frame is missing.
    steps_ns = np.maximum(intervals_ns[:-1], intervals_ns[1:])
    counts = np.round(np.diff(times_ns) / steps_ns) - 1
    runs = [(times_ns[k], steps_ns[k], counts[k]) for k in np.flatnonzero(counts > 0)]
    runs.append((times_ns[0], -intervals_ns[0], (times_ns[0] - span.first_ns) // intervals_ns[0]))
    runs.append((times_ns[-1], intervals_ns[-1], (span.end_ns - times_ns[-1]) // intervals_ns[-1]))
    return np.concatenate(
        [time + np.round(np.arange(1, count + 1) * step / 1000).astype(np.int64) * 1000 for time, step, count in runs]
    )


def _frame_grid(frames: StreamFrames, span: TimeSpan, slowest_ns: float) -> PointGrid:
    first_ns = span.first_ns - _FLOAT_ERROR_NS
    end_ns = span.end_ns - _FLOAT_ERROR_NS
    # The frames just outside the span tell whether any are missing at its ends.
    wider = TimeSpan(first_ns - round(2 * slowest_ns), end_ns + round(2 * slowest_ns))
    found = [(each.times_ns, interval_ns_of(each.config)) for each in frames_in(frames, wider) if len(each)]
    # With no frame at all, the missing ones are counted from a whole second before the span.
    found = found or [(np.array([(first_ns // NS - 1) * NS]), slowest_ns)]
    every_ns = np.concatenate([times for times, _ in found])
    times_ns, places, repeats = np.unique(every_ns, return_index=True, return_counts=True)
    intervals_ns = np.concatenate([np.full(len(times), interval) for times, interval in found])[places]
    starts_ns = np.union1d(times_ns, _missing_ns(times_ns, intervals_ns, wider))
    is_each_frame = not (repeats[(times_ns >= first_ns) & (times_ns < end_ns)] > 1).any()
    starts_ns = starts_ns[(starts_ns >= first_ns) & (starts_ns < end_ns)]
    return PointGrid(TimeSpan(first_ns, end_ns), starts_ns, 0, is_each_frame)


def choose_grid(frames: StreamFrames, span: TimeSpan, points: int) -> PointGrid:
    """The finest grid with at most so many points."""
    first_ns, end_ns = span
    rates = _rates(frames.periods(span))
    if sum((end - first) / interval for first, end, interval in rates) <= points + 1:
        grid = _frame_grid(frames, span, max(interval for *_, interval in rates))
        if len(grid.starts_ns) <= points:
            return grid
    width_ns = NS >> 9
    while (count := -(-end_ns // width_ns) - first_ns // width_ns) > points:
        width_ns *= 2
    return PointGrid(span, np.maximum((first_ns // width_ns + np.arange(count)) * width_ns, first_ns), width_ns)
