"""Makes any reader's blocks fit for the pipeline. Until here, an infinite sample stands for one that was over range."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pmud.base.samples import MAX_CHANNELS, MAX_RATE_HZ, NS, SIMILAR_RATE, Floats, SampleBlock
from pmud.formats.model import Blocks, Notes

MAX_FILE_RATE_HZ = 10_000_000
# A plain mean down to this rate costs the fundamental under 1e-6, and what folds onto it is 60 dB down.
_AVERAGED_HZ = 100_000
# Blocks this near go into one mean. It is a fifth of an averaged sample, though it may be many of the file's own.
_SLIP_NS = 2000
# Clipping is marked in stretches this long, so that a much-clipped file does not fall into single samples.
_MARKED_S = 0.002


def conditioned(blocks: Blocks, notes: Notes) -> Blocks:
    """A reader's blocks, decimated if they are too fast, and with their clipping marked."""
    return _marked(_averaged(blocks, notes), notes)


def with_infinities(block: SampleBlock) -> Floats:
    """The samples, with flat tops at the rails made infinite, since they will not survive interpolation."""
    samples = block.samples
    if block.rails is not None:
        for sign, at_rail in ((-1, samples <= block.rails[0, :, None]), (1, samples >= block.rails[1, :, None])):
            at_rail[:, 1:] &= at_rail[:, :-1].copy()
            samples = np.where(at_rail, sign * np.inf, samples)
    return samples


def _averaged(blocks: Blocks, notes: Notes) -> Blocks:
    """An oscilloscope's rate, brought down to one that the resampler takes."""
    rest = None
    factor = 0
    for block, share in blocks:
        if not 1.01 * MAX_RATE_HZ < block.rate_hz < 1.01 * MAX_FILE_RATE_HZ:
            yield block, share
            continue
        samples = with_infinities(block)
        period_ns = NS / block.rate_hz
        first_ns = 0.0
        if rest and abs(block.start_ns - rest.start_ns) < _SLIP_NS and block.has_rate(rest.rate_hz, SIMILAR_RATE):
            samples = np.hstack([rest.samples, samples])
            first_ns = -rest.samples.shape[1] * period_ns
        else:
            factor = math.ceil(block.rate_hz / _AVERAGED_HZ)
        notes["averaged"] = f"{block.rate_hz:.0f} samples a second were averaged {factor} at a time"
        whole = samples.shape[1] // factor * factor
        rest = SampleBlock(block.end_ns, block.rate_hz, samples[:, whole:])
        if whole:
            with np.errstate(invalid="ignore"):
                means = samples[:, :whole].reshape(len(samples), -1, factor).mean(axis=2)
            start_ns = block.start_ns + round(first_ns + (factor - 1) / 2 * period_ns)
            yield SampleBlock(start_ns, block.rate_hz / factor, means, scales=block.scales), share


def _marked(blocks: Blocks, notes: Notes) -> Blocks:
    count = 0
    for block, share in blocks:
        if not (is_over := np.isinf(block.samples)).any():
            yield block, share
            continue
        count += int(is_over.sum())
        notes["over range"] = f"{count} value(s) were over range, and count as clipped"
        peaks = np.abs(np.where(np.isfinite(block.samples), block.samples, 0)).max(axis=1, keepdims=True)
        samples = np.clip(block.samples, -peaks, peaks)
        length = math.ceil(_MARKED_S * block.rate_hz)
        starts = np.arange(0, samples.shape[1], length)
        stretches = np.logical_or.reduceat(is_over, starts, axis=1)
        changes = np.flatnonzero(np.diff(stretches, axis=1).any(axis=0)) + 1
        for first, end in pairwise([0, *changes.tolist(), len(starts)]):
            clipped = sum({1 << min(int(channel), MAX_CHANNELS) for channel in np.flatnonzero(stretches[:, first])})
            start_ns = block.start_ns + round(first * length * NS / block.rate_hz)
            piece = samples[:, first * length : end * length]
            yield replace(block, start_ns=start_ns, samples=piece, clipped=clipped | block.clipped), share
