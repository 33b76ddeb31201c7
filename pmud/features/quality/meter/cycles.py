"""Follows the cycles of a circuit's fundamental through one chunk, and finds the offset that they share."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from pmud.base.samples import Floats

# The fundamental is filtered out every half cycle, by a Hann window of four cycles.
_HOPS = 8
# With less than this share of its power in the fundamental, a phase is dead or is noise.
_LEAST_SHARE = 0.1
# With this share, it is surely a mains voltage, and not by chance a piece of noise.
_CLEAN_SHARE = 0.7
# The period is the median of so many half cycles' periods, so that a step of the voltage does not disturb it.
_MEDIAN_HOPS = 31
# No frequency is further than this share from the nominal one.
_FREQUENCY_SHARE = 0.3
# One cycle in so many may lie beyond the offset on either side, as those do in which the voltage steps.
_OUTLIER_CYCLES = 10


@lru_cache(maxsize=16)
def _kernel(hop: int, turn: float) -> Floats:
    """For each sample of a hop: the filter's real parts at each of its places, then its imaginary parts, then 1."""
    places = np.arange(_HOPS * hop) - (_HOPS * hop - 1) / 2
    taper = np.cos(np.pi * places / len(places)) ** 2
    taps = (taper / taper.sum() * np.exp(-1j * turn * places)).reshape(_HOPS, hop).T
    return np.hstack([taps.real, taps.imag, np.ones((hop, 1))])


def _fundamentals(samples: Floats, hop: int, turn: float) -> tuple[NDArray[np.complex128], Floats]:
    """Phases x hops: the fundamental as a turning phasor, and its share of the power."""
    hops = samples[:, : samples.shape[1] // hop * hop].reshape(len(samples), -1, hop)
    parts = hops @ _kernel(hop, turn)
    count = hops.shape[1] - _HOPS + 1
    phasors = np.asarray(
        sum(parts[:, k : k + count, k] + 1j * parts[:, k : k + count, _HOPS + k] for k in range(_HOPS))
    )
    moments = np.stack([parts[..., -1], np.einsum("ijk,ijk->ij", hops, hops)]) / (hop * _HOPS)
    mean, square = sliding_window_view(moments, _HOPS, axis=-1).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.nan_to_num(2 * np.abs(phasors) ** 2 / (square - mean**2 + 1e-11 * square))
    return np.where(shares > _LEAST_SHARE, phasors, 0), shares


class Cycles:
    """The cycles of a fundamental in one chunk.

    Places count samples, and turns are radians for each sample. While every phase is dead, the last turn holds.
    """

    def __init__(self, samples: Floats, nominal_turn: float, last_turn: float) -> None:
        hop = round(math.pi / nominal_turn)
        count = samples.shape[1]
        if count < (_HOPS + 1) * hop:
            samples = np.zeros((len(samples), (_HOPS + 1) * hop))
        self._phasors, self._shares = _fundamentals(samples, hop, nominal_turn)
        self._centres = (np.arange(self._phasors.shape[1]) + _HOPS / 2) * hop - 0.5
        steps = (self._phasors[:, 1:] * self._phasors[:, :-1].conj()).sum(axis=0) * np.exp(-1j * nominal_turn * hop)
        turns = nominal_turn + np.angle(steps) / hop
        self._is_measured = (steps != 0) & (np.abs(turns / nominal_turn - 1) < _FREQUENCY_SHARE)
        self._steady_turns = np.full(len(turns), last_turn)
        if len(measured := np.flatnonzero(self._is_measured)):
            medians = median_filter(turns[measured], min(_MEDIAN_HOPS, len(measured)), mode="reflect")
            self._steady_turns = np.interp(np.arange(len(turns)), measured, medians)
        self.last_turn = float(self._steady_turns[-1])
        # The filter leaves out two cycles at either end, so the angle is carried on to the ends, and beyond.
        self._places = np.concatenate([[-hop], self._centres, [max(count, self._centres[-1]) + 40 * hop]])
        turns = np.where(self._is_measured, turns, self._steady_turns)
        turns = np.concatenate([self._steady_turns[:1], turns, self._steady_turns[-1:]])
        self._angles = np.concatenate([[0], np.cumsum(turns * np.diff(self._places))])

    def count(self, place: float) -> float:
        """The cycles up to a place, from some origin."""
        return float(np.interp(place, self._places, self._angles)) / math.tau

    def later(self, place: float, cycles: int) -> float:
        return float(np.interp((self.count(place) + cycles) * math.tau, self._angles, self._places))

    def is_measured(self, first: float, end: float) -> bool:
        """Whether the frequency was measured, not held, all the way between two places."""
        start, stop = np.searchsorted(self._centres, (first, end))
        return bool(self._is_measured[min(max(0, start - 1), len(self._is_measured) - 1) : max(1, stop)].all())

    def is_clean(self, phase: int, places: Floats) -> NDArray[np.bool_]:
        return np.asarray(np.interp(places, self._centres, self._shares[phase]) > _CLEAN_SHARE)

    def periods(self, places: Floats) -> Floats:
        return np.asarray(
            math.tau / np.interp(places, (self._centres[1:] + self._centres[:-1]) / 2, self._steady_turns)
        )

    def crossings(self, phase: int) -> Floats:
        """Where one phase's fundamental crosses zero. A dead phase goes on in step with the others."""
        angles = self._angles
        if (is_live := self._shares[phase] > _LEAST_SHARE).any():
            leads = np.unwrap(np.angle(self._phasors[phase, is_live]) - angles[1:-1][is_live])
            angles = np.maximum.accumulate(angles + np.interp(self._places, self._centres[is_live], leads))
        halves = np.arange(math.ceil(angles[0] / math.pi - 0.5), math.floor(angles[-1] / math.pi - 0.5) + 1)
        return np.asarray(np.interp((halves + 0.5) * math.pi, angles, self._places))


def half_cycle_rms(samples: Floats, starts: Floats, periods: Floats) -> Floats:
    """The RMS of one period from each start, or NaN if a sample in it is missing."""
    squares = samples * samples
    is_missing = np.isnan(squares)
    has_missing = is_missing.any()

    def integral(values: Floats) -> Floats:
        # Each sample stands for the half step on either side of it.
        total = np.concatenate([[0], np.cumsum(values)])
        edges = np.concatenate([starts, starts + periods]) + 0.5
        whole = np.clip(edges.astype(int), 0, len(values) - 1)
        at_edges = total[whole] + (edges - whole) * values[whole]
        return np.asarray(at_edges[len(starts) :] - at_edges[: len(starts)])

    rms = np.sqrt(np.maximum(integral(np.nan_to_num(squares) if has_missing else squares), 0) / periods)
    return np.where(integral(is_missing * 1.0) > 0, np.nan, rms) if has_missing else np.asarray(rms)


def steady_offsets(samples: Floats, period: float) -> Floats:
    """Each channel's steady DC offset, such as an ADC's bias. Left in the RMS values, it would hide dips.

    It is what nearly all the cycles' means have in common. A fault's decaying offset, or a trapped charge, is not that.
    """
    edges = np.arange(0, samples.shape[1] - 1, period)
    if len(edges) < 3:
        return np.zeros(len(samples))
    whole = edges.astype(int)
    sums = np.add.reduceat(samples, whole, axis=1)[:, :-1] + np.diff((edges - whole) * samples[:, whole])
    means = np.sort(sums / period)  # those with a missing sample go last
    counts = np.isfinite(means).sum(axis=1)
    rows = np.arange(len(means))
    least = means[rows, counts // _OUTLIER_CYCLES]
    greatest = means[rows, counts - 1 - counts // _OUTLIER_CYCLES]
    return np.where(counts > 0, np.minimum(np.maximum(least, 0), greatest), 0)
