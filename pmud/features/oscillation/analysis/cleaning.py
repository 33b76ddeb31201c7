"""Takes gaps, spikes and steps out of a series, since each of them rings in any spectrum."""

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats

# A change is compared with the others of a few seconds, and with the slope of a longer stretch.
_NEAR_S = 2.0
_FAR_S = 20.0
_LEAST_BLOCK = 20
# Neither noise nor a swing changes by this many times its 85th percentile.
_OUTLIER = 4.0


def runs(marks: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each run of True starts, and where it ends."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return edges[::2], edges[1::2]


def moving_mean(values: Floats, length: int) -> Floats:
    """The mean of each run of so many values."""
    sums = np.cumsum(np.pad(values, (length // 2 + 1, length - length // 2 - 1), "edge"))
    return np.asarray((sums[length:] - sums[:-length]) / length)


def _block_quantiles(values: Floats, size: int, share: float) -> Floats:
    """Of what is not NaN in each block. A short last block reaches back, and an empty one gives 0."""
    size = min(size, len(values))
    whole = len(values) // size * size
    blocks = np.sort(np.r_[values[:whole], values[len(values) - size * (whole < len(values)) :]].reshape(-1, size))
    counts = np.count_nonzero(~np.isnan(blocks), axis=1)
    places = (share * np.maximum(counts - 1, 0) + 0.5).astype(int)
    return np.asarray(np.nan_to_num(blocks[np.arange(len(blocks)), places]))


def _resolution(values: Floats, steps: Floats) -> float:
    """The step that the values are rounded to. On a steep slope, only the changes of the changes show it."""
    bends = np.abs(np.diff(steps))
    least_bend = bends.min(initial=np.inf, where=bends > 1e-6 * np.fmax.reduce(np.abs(values)))
    return float(np.abs(steps).min(initial=least_bend, where=np.abs(steps) > 0))


class CleanSeries:
    """A series without its gaps, spikes and steps.

    `values` may have NaN, but not only that.

    A bad stretch is bridged by a line. Where that would be a jump, the rest of the series is moved to meet it.
    """

    def __init__(self, values: Floats, rate_hz: float) -> None:
        self.is_present = ~np.isnan(values)
        steps = np.diff(values)
        near, far = (max(_LEAST_BLOCK, round(span_s * rate_hz)) for span_s in (_NEAR_S, _FAR_S))
        slopes = _block_quantiles(steps, far, 0.5)
        slope = np.interp(np.arange(len(steps)), (np.arange(len(slopes)) + 0.5) * far, slopes)
        sizes = np.abs(steps - slope)
        usual = np.pad(_block_quantiles(sizes, near, 0.85), 1, "edge")
        self.resolution = _resolution(values, steps)
        limits = _OUTLIER * np.maximum(np.maximum(usual[:-2], usual[2:]), usual[1:-1])
        limit = np.maximum(np.repeat(limits, near)[: len(steps)], 1.5 * self.resolution)
        is_outlier = sizes > limit
        self._is_bad = np.isnan(steps) | is_outlier | np.r_[is_outlier[1:], False] | np.r_[False, is_outlier[:-1]]
        self._starts, self._ends = runs(self._is_bad)
        self._lengths = self._ends - self._starts
        surplus = values[self._ends] - values[self._starts] - slope[self._starts] * self._lengths
        self._is_bridged = np.abs(surplus) <= 2 * limit[self._starts]
        self.values = self._mend(values, slope)
        """Less the first."""

    def alike(self, rows: Floats) -> Floats:
        """Do to a model's terms what was done to the series."""
        return self._mend(rows, None) if len(self._starts) else rows

    def _mend(self, rows: Floats, slope: Floats | None) -> Floats:
        steps = np.diff(rows)
        even = (rows[..., self._ends] - rows[..., self._starts]) / self._lengths
        is_bridged = np.repeat(self._is_bridged, self._lengths)
        drift = 0 if slope is None else slope[self._is_bad]
        steps[..., self._is_bad] = np.where(is_bridged, np.repeat(even, self._lengths, axis=-1), drift)
        return np.concatenate([np.zeros((*rows.shape[:-1], 1)), np.cumsum(steps, axis=-1)], axis=-1)
