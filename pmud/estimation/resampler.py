"""A streaming resampler from the ADC's rate to the UTC grid of 32 samples a nominal cycle."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pmud.base.compiler import entry_point, kernel
from pmud.base.errors import InputError
from pmud.base.samples import MAX_CHANNELS, NS, Floats, SampleBlock, check_rate, continuity_ns, uniform_rails
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.circuit import Channel
from pmud.estimation.lowpass import PASS_THROUGH, lowpass
from pmud.estimation.paper.lanes import WIDTH, padded_zeros

Marks = NDArray[np.uint8]

# Cycles taken in one step: enough to hide the call's cost, few enough to stay in the cache.
STEP_CYCLES = 16
_STEP_SAMPLES = STEP_CYCLES * SAMPLES_PER_CYCLE
# Block starts are whole nanoseconds, so this much is rounding and not a move of the clock.
_ROUNDING_NS = 1.01
# A clock model trims the rate by less than this. A greater change is a new rate.
_RATE_TRIM = 1e-3
# Of a sample. It keeps rounding from deciding which samples a grid sample is made of.
_NUDGE = 1e-3
# Beyond any real quantity, and short of overflow in a square or a 32-bit float.
_LARGEST_VALUE = 1e15
_INDEX, _SCALE, _GAIN, _OFFSET, _DELAY_S, _RAIL_RUN = range(6)
# The cursor, in ADC samples: the next grid sample lies at origin + made * step - dropped among those held.
# It needs samples this far ahead of it and behind it, and so more than this many new ones.
_ORIGIN, _MADE, _STEP, _DROPPED, _HELD, _AHEAD, _BEHIND, _RATE_HZ, _WANTED = range(9)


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
    """Whether any of these samples was clipped."""
    seen = np.uint8(0)
    for i in range(marks.size):
        seen = np.uint8(seen | marks[i])  # or numba widens it to 64 bits
    return bool(seen)


@kernel
def _interpolate(values: Floats, weights: Floats, fraction: float) -> float:
    place = fraction * (len(weights) - 1)
    row = min(int(place), len(weights) - 2)
    before = weights[row]
    after = weights[row + 1]
    share = place - row
    total = 0.0
    for i in range(before.size):
        total += values[i] * (before[i] + share * (after[i] - before[i]))
    return total


@kernel
def _blend(weights: Floats, fraction: float, blended: Floats) -> None:
    place = fraction * (len(weights) - 1)
    row = min(int(place), len(weights) - 2)
    before = weights[row]
    after = weights[row + 1]
    share = place - row
    for i in range(blended.size):
        blended[i] = before[i] + share * (after[i] - before[i])


@kernel
def _filter_evenly(values: Floats, weights: Floats, step: int, made: Floats) -> None:
    """Four samples at a time share each weight's load. The last four may overlap those before."""
    for start in range(0, made.size, 4):
        k = min(start, made.size - 4)
        x0 = values[k * step :]
        x1 = values[(k + 1) * step :]
        x2 = values[(k + 2) * step :]
        x3 = values[(k + 3) * step :]
        y0 = y1 = y2 = y3 = 0.0
        for i in range(weights.size):
            weight = weights[i]
            y0 = y0 + weight * x0[i]
            y1 = y1 + weight * x1[i]
            y2 = y2 + weight * x2[i]
            y3 = y3 + weight * x3[i]
        made[k] = y0
        made[k + 1] = y1
        made[k + 2] = y2
        made[k + 3] = y3


@kernel
def _drop_first(spent: int, values: Floats, marks: Marks) -> None:
    """A piece at a time, so that source and target never overlap and the copy can use SIMD."""
    for start in range(0, values.size - spent if spent else 0, max(spent, 1)):
        kept = values[start + spent : start + 2 * spent]
        kept_marks = marks[start + spent : start + 2 * spent]
        target = values[start:]
        target_marks = marks[start:]
        for i in range(kept.size):
            target[i] = kept[i]
        for i in range(kept.size):
            target_marks[i] = kept_marks[i]


@entry_point
def _resample(
    counts: Floats,
    scales: Floats,
    rails: Floats,
    clipped: int,
    inputs: Floats,
    cursor: Floats,
    pending: Floats,
    pending_marks: Marks,
    weights: Floats,
    history: Floats,
    history_marks: Marks,
    filled: int,
) -> int:
    """Append `counts` to the pending samples, and make every grid sample that they complete. Gives how many."""
    held = int(cursor[_HELD])
    step = cursor[_STEP]
    taps = weights.shape[1]
    total = held + counts.shape[1]
    blended = pending[-1, :taps]
    position = cursor[_ORIGIN] + (cursor[_MADE] * step - cursor[_DROPPED])
    count = max(0, math.ceil((total - cursor[_AHEAD] - position) / step))
    # One cache line more is kept, so that the next filter begins on a line.
    spent = min(total, max(0, math.ceil(position + count * step - cursor[_BEHIND] - _NUDGE) - WIDTH))
    # A sinusoid that just touches the rail stays there for less than a hundredth of a cycle.
    flat = 2 + int(step * SAMPLES_PER_CYCLE / 100)
    for row in range(len(inputs)):
        settings = inputs[row]
        values = pending[row, :total]
        marks = pending_marks[row, :total]
        channel = int(settings[_INDEX])
        scale = scales[channel] if math.isnan(settings[_SCALE]) else settings[_SCALE]
        _scale_into(counts[channel], settings[_OFFSET], scale * settings[_GAIN], values[held:])
        settings[_RAIL_RUN] = _mark_flat_tops(
            counts[channel], rails[0, channel], rails[1, channel], int(settings[_RAIL_RUN]), flat, marks[held:]
        )
        if clipped >> min(channel, MAX_CHANNELS) & 1:
            marks[held:] = 1
        marked = any_marked(marks)
        start = position + settings[_DELAY_S] * cursor[_RATE_HZ]
        made = history[row, filled:]
        made_marks = history_marks[row, filled:]
        first = math.ceil(start - _NUDGE) - taps // 2
        # A GNSS-timed ADC is often a whole multiple of the grid, and then all grid samples have the same weights.
        if (
            step == int(step)
            and count >= 4
            and first >= 0
            and first + (count - 1) * step + taps <= total
            and not marked
        ):
            _blend(weights, start - (first + taps // 2 - 1), blended)
            _filter_evenly(values[first:], blended, int(step), made[:count])
            made_marks[:count] = 0
        else:
            for k in range(count):
                place = start + k * step
                first = min(max(math.ceil(place - _NUDGE) - taps // 2, 0), total - taps)
                made[k] = _interpolate(values[first:], weights, place - (first + taps // 2 - 1))
                made_marks[k] = marked and any_marked(marks[first : first + taps])
        _drop_first(spent, values, marks)
    cursor[_HELD] = total - spent
    cursor[_MADE] = cursor[_MADE] + count
    cursor[_DROPPED] = cursor[_DROPPED] + spent
    cursor[_WANTED] = position + count * step + cursor[_AHEAD] - total
    return count


@lru_cache(maxsize=64)
def _unit_scales(channels: int) -> Floats:
    return np.ones(channels)


class Resampler:
    """Keeps the latest grid samples of each input. Grid sample n lies n / grid_hz after the epoch."""

    __slots__ = (
        "_anchor_ns", "_channels_needed", "_cursor", "_delays_s", "_filter_rate_hz", "_grid_hz", "_inputs",
        "_nominal_hz", "_pending", "_pending_marks", "_prefilter", "_rails", "_rate_hz", "_scales", "_since_anchor",
        "end", "first", "history", "kept", "lowpass", "marks", "step_samples",
    )  # fmt: skip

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
        self.history = np.zeros((len(channels), 2 * _STEP_SAMPLES + SAMPLES_PER_CYCLE))
        self.marks = np.zeros(self.history.shape, np.uint8)
        self.first = 0
        """The grid number of the history's first column."""
        self.end = 0
        """The grid number of the next sample to be made."""
        self.lowpass = PASS_THROUGH
        self.step_samples = 0
        """The most ADC samples that one call of `take` may bring."""
        self._rate_hz = math.nan
        self._anchor_ns = self._since_anchor = 0
        self._cursor = np.zeros(9)
        self._scales: Floats | None = None
        self._rails: Floats | None = None

    def keep(self, samples: int) -> None:
        """Hold at least this many past grid samples from now on."""
        more = ((0, 0), (0, max(0, samples - self.kept)))
        self.history = np.pad(self.history, more)
        self.marks = np.pad(self.marks, more)
        self.kept = max(self.kept, samples)

    def align(self, block: SampleBlock) -> bool:
        """Follow the block's time. False if it does not continue the last one: the history starts anew."""
        if len(block.samples) < self._channels_needed:
            raise InputError(
                f"channel {self._channels_needed - 1} is configured, but there are only {len(block.samples)}"
            )
        if block.scales is not self._scales or block.rails is not self._rails:
            self._check_lengths(block)
        slip_ns = block.start_ns - self._anchor_ns - self._since_anchor * 1e9 / self._rate_hz
        if -_ROUNDING_NS <= slip_ns <= _ROUNDING_NS and block.rate_hz == self._rate_hz:
            return True
        continues = (
            self.lowpass is not PASS_THROUGH
            and abs(slip_ns) <= continuity_ns(self._rate_hz)
            and abs(block.rate_hz / self._filter_rate_hz - 1) < _RATE_TRIM
        )
        if not continues:
            self._restart(block)
        self._anchor(block)
        return continues

    def take(self, counts: Floats, block: SampleBlock) -> None:
        """Take some of an aligned block's samples, as C-ordered doubles."""
        if self.end - self.first > self.kept + _STEP_SAMPLES:
            self._forget()
        scales = block.scales
        rails = block.rails
        self._since_anchor += counts.shape[1]
        self.end += _resample(
            counts,
            _unit_scales(len(counts)) if scales is None else scales,
            uniform_rails(math.inf, len(counts)) if rails is None else rails,
            block.clipped,
            self._inputs,
            self._cursor,
            self._pending,
            self._pending_marks,
            self.lowpass.weights,
            self.history,
            self.marks,
            self.end - self.first,
        )

    def missing_ns(self, grid_sample: int) -> float:
        """Samples that last less than this will not complete that grid sample, on any crystal's own clock."""
        duration_s = self._cursor.item(_WANTED) / self._rate_hz + (grid_sample - self.end) / self._grid_hz
        return float(duration_s * (1 - _RATE_TRIM / 2) * 1e9)

    def gain_at(self, frequency_hz: float) -> float:
        """The gain of its low-pass."""
        weights = self.lowpass.weights[0]
        return float(abs(weights @ np.exp(2j * np.pi * frequency_hz / self._rate_hz * np.arange(len(weights)))))

    def _check_lengths(self, block: SampleBlock) -> None:
        """The kernel checks no bounds."""
        scales = block.scales
        rails = block.rails
        if (scales is not None and len(scales) < self._channels_needed) or (
            rails is not None and (len(rails) != 2 or rails.shape[1] < self._channels_needed)
        ):
            raise InputError("a block's scales and rails need an entry for each channel")
        self._scales = scales
        self._rails = rails

    def _restart(self, block: SampleBlock) -> None:
        if reason := check_rate(block.rate_hz, self._nominal_hz):
            raise InputError(reason)
        rate_hz = self._filter_rate_hz = block.rate_hz
        nearest, remainder = divmod(block.start_ns * self._grid_hz + NS // 2, NS)
        on_grid = rate_hz == self._grid_hz and abs(remainder - NS // 2) <= self._grid_hz
        self.lowpass = PASS_THROUGH if on_grid and not self._prefilter else lowpass(rate_hz, self._nominal_hz)
        reach = self.lowpass.weights.shape[1] // 2
        ahead = self._cursor[_AHEAD] = reach + self._delays_s[1] * rate_hz - _NUDGE
        behind = self._cursor[_BEHIND] = reach - self._delays_s[0] * rate_hz
        self.step_samples = int(STEP_CYCLES * rate_hz / self._nominal_hz)
        margin = math.ceil(abs(ahead) + abs(behind) + 2 * rate_hz / self._grid_hz) + 5 + WIDTH
        self._pending = padded_zeros(len(self._inputs) + 1, self.step_samples + margin)  # the last row is scratch
        self._pending_marks = np.zeros(self._pending.shape, np.uint8)
        self._inputs[:, _RAIL_RUN] = self._cursor[_HELD] = 0
        lead_in = behind * self._grid_hz / rate_hz
        self.first = self.end = nearest + math.ceil(lead_in + (remainder - NS // 2) / NS - _NUDGE)

    def _anchor(self, block: SampleBlock) -> None:
        self._anchor_ns = block.start_ns
        self._rate_hz = block.rate_hz
        self._since_anchor = 0
        cursor = self._cursor
        step = block.rate_hz / self._grid_hz
        cursor[_ORIGIN] = cursor[_HELD] + (self.end * NS - block.start_ns * self._grid_hz) / NS * step
        cursor[_MADE] = 0
        cursor[_DROPPED] = 0
        cursor[_STEP] = step
        cursor[_RATE_HZ] = block.rate_hz

    def _forget(self) -> None:
        start = self.end - self.first - self.kept
        for array in (self.history, self.marks):
            array[:, : self.kept] = array[:, start : start + self.kept]
        self.first += start


def warm_up() -> None:
    """Call the kernel with arguments of the real types."""
    resampler = Resampler([Channel(0)], 50, prefilter=False)
    block = SampleBlock(0, 3200.0, np.zeros((1, 1)))
    resampler.align(block)
    resampler.take(block.samples, block)
