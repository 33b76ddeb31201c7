"""A streaming resampler from the ADC's rate to the UTC grid of 32 samples a nominal cycle."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pmud.errors import InputError
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.circuit import Channel
from pmud.estimation.compiler import entry_point, kernel
from pmud.estimation.lowpass import PASS_THROUGH, lowpass
from pmud.samples import MAX_CHANNELS, NS, Floats, SampleBlock, check_rate, continuity_ns

Marks = NDArray[np.uint8]

# Cycles taken in one step: enough to hide the call's cost, few enough to stay in the cache.
STEP_CYCLES = 8
# Block starts are whole nanoseconds, so this much is rounding and not a move of the clock.
_ROUNDING_NS = 1.01
# A clock model steers the rate by less than this; more is a new rate.
_STEERING = 1e-3
# Beyond any real quantity, and short of overflow in a square or a 32-bit float.
_LARGEST_VALUE = 1e15
_INDEX, _SCALE, _GAIN, _OFFSET, _DELAY_S, _RAIL_RUN = range(6)


@kernel
def _scale_into(counts: Floats, offset: float, scale: float, values: Floats) -> None:
    for i in range(counts.size):
        value = (counts[i] - offset) * scale
        values[i] = value if abs(value) < _LARGEST_VALUE else np.nan


@kernel
def _mark_flat_tops(counts: Floats, low: float, high: float, run: int, flat: int, marks: Marks) -> int:
    """Mark samples that end `flat` in a row at a rail. Returns the run that the block ends in."""
    touches = 0
    for i in range(counts.size):
        marks[i] = 0
        touches += (counts[i] <= low) | (counts[i] >= high)
    if touches == 0:
        return 0
    for i in range(counts.size):
        run = run + 1 if counts[i] <= low or counts[i] >= high else 0
        marks[i] = run >= flat
    return run


@kernel
def any_marked(marks: Marks) -> bool:
    seen = np.uint8(0)
    for i in range(marks.size):
        seen |= marks[i]
    return bool(seen)


@kernel
def _interpolate(values: Floats, weights: Floats, fraction: float) -> float:
    place = fraction * (len(weights) - 1)
    row = min(int(place), len(weights) - 2)
    before, after, share = weights[row], weights[row + 1], place - row
    total = 0.0
    for i in range(before.size):
        total += values[i] * (before[i] + share * (after[i] - before[i]))
    return total


@entry_point
def _resample(
    counts: Floats,
    scales: Floats,
    rails: Floats,
    clipped: int,
    inputs: Floats,
    pending: Floats,
    pending_marks: Marks,
    held: int,
    spent: int,
    weights: Floats,
    position: float,
    step: float,
    rate_hz: float,
    history: Floats,
    history_marks: Marks,
    filled: int,
    count: int,
) -> None:
    """Append `counts` to the pending samples, put `count` grid samples in the history, drop the spent."""
    taps, total = weights.shape[1], held + counts.shape[1]
    # A sinusoid that just touches the rail stays there for less than a hundredth of a cycle.
    flat = 2 + int(step * SAMPLES_PER_CYCLE / 100)
    for row in range(len(inputs)):
        settings, values, marks = inputs[row], pending[row], pending_marks[row]
        channel = int(settings[_INDEX])
        scale = scales[channel] if math.isnan(settings[_SCALE]) else settings[_SCALE]
        _scale_into(counts[channel], settings[_OFFSET], scale * settings[_GAIN], values[held:])
        settings[_RAIL_RUN] = _mark_flat_tops(
            counts[channel], rails[0, channel], rails[1, channel], int(settings[_RAIL_RUN]), flat, marks[held:]
        )
        if clipped >> min(channel, MAX_CHANNELS) & 1:
            marks[held:total] = 1
        marked = any_marked(marks[:total])
        for k in range(count):
            place = position + k * step + settings[_DELAY_S] * rate_hz
            first = min(max(int(place) + 1 - taps // 2, 0), total - taps)
            history[row, filled + k] = _interpolate(values[first:], weights, place - (first + taps // 2 - 1))
            history_marks[row, filled + k] = marked and any_marked(marks[first : first + taps])
        kept, kept_marks = values[spent:total], marks[spent:total]
        for i in range(kept.size):
            values[i], marks[i] = kept[i], kept_marks[i]


@lru_cache(maxsize=64)
def _defaults(channels: int) -> tuple[Floats, Floats]:
    """Unit scales, and rails that nothing reaches."""
    return np.ones(channels), np.array([[-np.inf] * channels, [np.inf] * channels])


class Resampler:
    """Keeps the latest grid samples of each input. Grid sample n lies n / grid_hz after the epoch."""

    def __init__(self, channels: Sequence[Channel], nominal_hz: int, prefilter: bool) -> None:
        self._nominal_hz = nominal_hz
        self._grid_hz = SAMPLES_PER_CYCLE * nominal_hz
        self.kept = 0
        self._prefilter = prefilter or any(channel.delay_s for channel in channels)
        self._channels_needed = 1 + max(channel.index for channel in channels)
        self._delays_s = min(c.delay_s for c in channels), max(c.delay_s for c in channels)
        self._inputs = np.array(
            [[c.index, np.nan if c.scale is None else c.scale, c.gain, c.offset, c.delay_s, 0] for c in channels],
            dtype=np.float64,
        )
        self.history = np.zeros((len(channels), 2 * STEP_CYCLES * SAMPLES_PER_CYCLE))
        self.marks = np.zeros(self.history.shape, np.uint8)
        self.first = 0
        """The grid number of the history's first column."""
        self.end = 0
        """The grid number of the next sample to be made."""
        self.lowpass = PASS_THROUGH
        self.step_samples = 0
        """The most ADC samples that one call of `take` may bring."""
        self._rate_hz = math.nan
        self._anchor_ns = self._since_anchor = self._held = 0

    def keep(self, samples: int) -> None:
        """Hold at least this many past grid samples from now on."""
        more = ((0, 0), (0, max(0, samples - self.kept)))
        self.history, self.marks = np.pad(self.history, more), np.pad(self.marks, more)
        self.kept = max(self.kept, samples)

    def align(self, block: SampleBlock) -> bool:
        """Follow the block's time. False if it does not continue the last one: the history starts anew."""
        if len(block.samples) < self._channels_needed:
            raise InputError(
                f"channel {self._channels_needed - 1} is configured, but there are only {len(block.samples)}"
            )
        slip_ns = abs(block.start_ns - self._anchor_ns - self._since_anchor * NS / self._rate_hz)
        if slip_ns <= _ROUNDING_NS and block.rate_hz == self._rate_hz:
            return True
        continues = (
            self.lowpass is not PASS_THROUGH
            and slip_ns <= continuity_ns(self._rate_hz)
            and abs(block.rate_hz / self._filter_rate_hz - 1) < _STEERING
        )
        if not continues:
            self._restart(block)
        self._anchor(block)
        return continues

    def take(self, counts: Floats, block: SampleBlock) -> None:
        """Take some of an aligned block's samples, as C-ordered doubles."""
        channels, length = counts.shape
        position = self._position + (self.end - self._position_of) * self._step + self._held - self._since_anchor
        total = self._held + length
        count = max(0, math.ceil((total - self._ahead - position) / self._step))
        spent = min(total, max(0, int(position + count * self._step - self._behind)))
        if self.end - self.first + count > self.history.shape[1]:
            self._forget()
        scales, rails = block.scales, block.rails
        _resample(
            counts,
            _defaults(channels)[0] if scales is None else scales,
            _defaults(channels)[1] if rails is None else rails,
            block.clipped,
            self._inputs,
            self._pending,
            self._pending_marks,
            self._held,
            spent,
            self.lowpass.weights,
            position,
            self._step,
            self._rate_hz,
            self.history,
            self.marks,
            self.end - self.first,
            count,
        )
        self._held = total - spent
        self._since_anchor += length
        self.end += count

    def _restart(self, block: SampleBlock) -> None:
        rate_hz = self._filter_rate_hz = block.rate_hz
        if reason := check_rate(rate_hz, self._nominal_hz):
            raise InputError(reason)
        nearest, remainder = divmod(block.start_ns * self._grid_hz + NS // 2, NS)
        on_grid = rate_hz == self._grid_hz and abs(remainder - NS // 2) <= self._grid_hz
        self.lowpass = PASS_THROUGH if on_grid and not self._prefilter else lowpass(rate_hz, self._nominal_hz)
        reach = self.lowpass.weights.shape[1] // 2
        # The thousandth keeps rounding from deciding which sample completes a report.
        self._ahead = reach + self._delays_s[1] * rate_hz - 1e-3
        self._behind = reach + 1 - self._delays_s[0] * rate_hz
        self.step_samples = int(STEP_CYCLES * rate_hz / self._nominal_hz)
        margin = math.ceil(abs(self._ahead) + abs(self._behind) + 2 * rate_hz / self._grid_hz) + 4
        self._pending = np.zeros((len(self._inputs), self.step_samples + margin))
        self._pending_marks = np.zeros(self._pending.shape, np.uint8)
        self._inputs[:, _RAIL_RUN] = self._held = 0
        lead_in = (self._behind - 1) * self._grid_hz / rate_hz
        self.first = self.end = nearest + math.ceil(lead_in + (remainder - NS // 2) / NS - 1e-3)

    def _anchor(self, block: SampleBlock) -> None:
        self._anchor_ns, self._rate_hz, self._since_anchor = block.start_ns, block.rate_hz, 0
        self._step = block.rate_hz / self._grid_hz
        self._position_of = self.end
        self._position = (self.end * NS - block.start_ns * self._grid_hz) / NS * self._step

    def _forget(self) -> None:
        start = self.end - self.first - self.kept
        for array in (self.history, self.marks):
            array[:, : self.kept] = array[:, start : start + self.kept]
        self.first += start
