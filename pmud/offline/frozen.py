"""Marks a recorder's frozen samples as missing.

The live screen first learns each channel's noise, for some seconds. A record may be shorter than that, and may have no
noise. But it can be surveyed beforehand, and no waveform stands still away from its centre.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import MAX_CHANNELS, Floats, SampleBlock
from pmud.formats.model import Blocks, Notes
from pmud.offline.survey import Survey

# A flat top lasts under half a cycle. A rectifier's three currents are flat together for a sixth of one.
_FLAT_S = 0.012
_JOINTLY_FLAT_S = 0.004
_LEAST_FLAT_SAMPLES = 4
# A channel that stands nearer to zero or to its centre than this share of its RMS may be dead.
_AT_REST = 0.05

Mask = NDArray[np.bool_]


def _long_runs(repeats: Mask, least: int) -> Mask:
    """The places that lie in a run of at least so many repeats."""
    found = np.zeros(len(repeats), bool)
    if np.count_nonzero(repeats) >= least:
        edges = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2)
        for first, end in edges[edges[:, 1] - edges[:, 0] >= least]:
            found[first:end] = True
    return found


def _length(seconds: float, rate_hz: float) -> int:
    return max(_LEAST_FLAT_SAMPLES, math.ceil(seconds * rate_hz))


class FrozenScreen:
    """Screens the blocks of one recording."""

    def __init__(self, survey: Survey, rows: Sequence[int], notes: Notes) -> None:
        self._survey = survey
        self._rows = list(rows)
        self._notes = notes
        self._centre_and_rms = cache(survey.centre_and_rms)

    def screened(self, blocks: Blocks) -> Blocks:
        """Each block is held until the next has come, since a run may begin at its end."""
        held: tuple[SampleBlock, float] | None = None
        tail = np.zeros((len(self._rows), 0))
        count = 0
        for block, share in blocks:
            samples = np.hstack([tail, block.samples[self._rows]])
            frozen = self._frozen(samples, block)
            if frozen.any():
                block = self._marked(block, frozen[:, tail.shape[1] :])
                held = held and (self._marked(held[0], frozen[:, : tail.shape[1]]), held[1])
                count += int(frozen[:, tail.shape[1] :].any(axis=0).sum())
                self._notes["frozen"] = f"about {count} sample(s) are frozen at one value, and count as missing"
            if held:
                yield held
            held = block, share
            tail = samples[:, -_length(_FLAT_S, block.rate_hz) - 1 :]
        if held:
            yield held

    def _marked(self, block: SampleBlock, frozen: Mask) -> SampleBlock:
        """The mask ends where the block does."""
        samples = block.samples.copy()
        count = min(samples.shape[1], frozen.shape[1])
        samples[self._rows, -count:] = np.where(frozen[:, -count:], np.nan, samples[self._rows, -count:])
        return replace(block, samples=samples)

    def _frozen(self, samples: Floats, block: SampleBlock) -> Mask:
        """While one channel is stuck away from its centre, every flat one is frozen."""
        repeats = np.zeros(samples.shape, bool)
        np.equal(samples[:, 1:], samples[:, :-1], out=repeats[:, 1:])
        flat = np.array([_long_runs(own, _length(_FLAT_S, block.rate_hz)) for own in repeats])
        if len(samples) >= 3:
            flat |= _long_runs(np.logical_and.reduce(repeats), _length(_JOINTLY_FLAT_S, block.rate_hz))
        is_stuck = np.zeros(samples.shape[1], bool)
        for place in np.flatnonzero(flat.any(axis=1)):
            is_stuck |= flat[place] & self._is_away(samples[place], self._rows[place], block)
        return np.asarray(flat & is_stuck)

    def _is_away(self, values: Floats, row: int, block: SampleBlock) -> Mask:
        """Which values are neither at rest nor clipped."""
        if not self._survey.is_mains(row) or block.clipped >> min(row, MAX_CHANNELS) & 1:
            return np.zeros(len(values), bool)
        centre, rms = self._centre_and_rms(row)
        scale = 1 if block.scales is None else block.scales[row]
        is_away = np.minimum(np.abs(scale * values), np.abs(scale * values - centre)) > _AT_REST * rms
        if block.rails is not None:
            is_away &= (values > block.rails[0, row]) & (values < block.rails[1, row])
        return np.asarray(is_away)
