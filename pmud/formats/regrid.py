"""Even blocks from samples at uneven instants: a simulator's variable step, or a relay that follows the grid."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.ndimage import maximum_filter1d

from pmud.base.samples import MIN_SAMPLES_PER_CYCLE, NS, Floats, SampleBlock
from pmud.formats.model import BLOCK_VALUES

# A longer step is a gap. The slack admits a relay at the least rate on a slow grid.
_LONGEST_STEP_S = 1.05 / (50 * MIN_SAMPLES_PER_CYCLE)
# In a cubic spline, a sample's influence falls to a quarter with each sample in between.
_REACH = 8
_LEAST_SAMPLES = 4


class Regrid:
    """Interpolates uneven samples onto an even grid. Times are rising seconds from `origin_ns`."""

    def __init__(self, origin_ns: int, mean_rate_hz: float, scales: Floats | None = None) -> None:
        self._origin_ns = origin_ns
        self._scales = scales
        self._rate_hz = 1000.0 * math.ceil(min(2 * mean_rate_hz, 2e6) / 1000)
        self._times_s = np.empty(0)
        self._samples = np.empty((0, 0))
        self._next = -math.inf
        self.unused = 0

    def push(self, times_s: Floats, samples: Floats) -> Iterator[SampleBlock]:
        if len(self._times_s):
            times_s = np.r_[self._times_s, times_s]
            samples = np.hstack([self._samples, samples])
        edges = [0, *(np.flatnonzero(np.diff(times_s) > _LONGEST_STEP_S) + 1).tolist()]
        for first, end in pairwise(edges):
            yield from self._run(times_s[first:end], samples[:, first:end], spared=0)
        times_s = times_s[edges[-1] :]
        samples = samples[:, edges[-1] :]
        if len(times_s) > 2 * _REACH:
            yield from self._run(times_s, samples, spared=_REACH)
        self._times_s = times_s[-2 * _REACH :]
        self._samples = samples[:, -2 * _REACH :]

    def flush(self) -> Iterator[SampleBlock]:
        return self._run(self._times_s, self._samples, spared=0)

    def _run(self, times_s: Floats, samples: Floats, spared: int) -> Iterator[SampleBlock]:
        if len(times_s) < _LEAST_SAMPLES:
            self.unused += len(times_s)
            return
        is_finite = np.isfinite(samples)
        spline = _spline(times_s, np.array([_bridged(times_s, row) for row in samples]))
        near_missing, near_over = (maximum_filter1d(each, _REACH) for each in (np.isnan(samples), np.isinf(samples)))
        first = int(max(self._next, math.ceil(times_s[0] * self._rate_hz)))
        self._next = end = max(first, math.floor(times_s[-1 - spared] * self._rate_hz) + 1)
        length = max(64, BLOCK_VALUES // len(samples))
        for start in range(first, end, length):
            at_s = np.arange(start, min(start + length, end)) / self._rate_hz
            values = spline(at_s)
            if not is_finite.all():
                nearest = np.minimum(np.searchsorted(times_s, at_s), len(times_s) - 1)
                values = np.where(near_over[:, nearest], np.copysign(np.inf, values), values)
                values[near_missing[:, nearest]] = np.nan
            start_ns = self._origin_ns + round(start * NS / self._rate_hz)
            yield SampleBlock(start_ns, self._rate_hz, values, scales=self._scales)


def _bridged(times_s: Floats, row: Floats) -> Floats:
    known = np.isfinite(row)
    return np.interp(times_s, times_s[known], row[known]) if known.any() else np.zeros(len(row))


def _spline(times_s: Floats, samples: Floats) -> CubicHermiteSpline:
    """Its slopes are bounded, or an edge within a tiny step would swing it wildly over the long step beside it."""
    steps_s = np.diff(times_s)
    rises = np.abs(np.diff(samples))
    longer_s = np.maximum(np.r_[steps_s[0], steps_s], np.r_[steps_s, steps_s[-1]])
    steepest = 2 * maximum_filter1d(np.hstack([rises, rises[:, -1:]]), 6) / longer_s
    slopes = CubicSpline(times_s, samples, axis=1)(times_s, 1)
    return CubicHermiteSpline(times_s, samples, np.clip(slopes, -steepest, steepest), axis=1)
