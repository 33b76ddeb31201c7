"""Sees a discontinuity in one phase's samples, before it has spoiled an estimate.

Each sample is compared with the one a period earlier, which cancels the harmonics. Two notches then take out what a
moving fundamental leaves, so ramps, swings and modulation do not show. A step leaves a burst.
"""

import math

import numpy as np

from pmud.compiler import kernel
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.state import Tools
from pmud.estimation.waveform import less_a_period_earlier
from pmud.samples import Floats, Record

# Samples before the window that the comparison may reach, at the lowest frequency of any bank.
PAST = 48
# Long enough to show a step that falls on a zero crossing. The notches' next zeros lie where the resampler stops tones.
_LAG = 3
_NOTCH_SAMPLES = 4 * _LAG
# Steady noise and tones stay under the first of these times the floor. Over the second is a step.
_ROUGH, _OVER_FLOOR = 2.0, 3.5
# A steady burst is mostly tones, of which the filters let about this share through.
_STEADY_SHARE = 0.015
# After a step that leaves the samples this much cleaner, what was learned of their noise is void.
_CALMER = 10
# In a window this long a burst also stands this far above the mean, and harmonics that a ramp drags along do not.
_LONG_SAMPLES, _OVER_MEAN = 5 * SAMPLES_PER_CYCLE, 5.0
# Both ends of a short sag may follow each other through the window, and a fault's transients this much later.
_LONGEST_WINDOWS, _TRANSIENT_CYCLES = 2, 4


@kernel
def _burst(samples: Floats, window_size: int, step_rad: float, changes: Floats) -> float:
    """The greatest change of shape in the window, which is the last of these samples."""
    period = 2 * math.pi / step_rad
    # A step in the window's first period shows one period later.
    count = window_size - min(int(period), SAMPLES_PER_CYCLE) + _NOTCH_SAMPLES // 2
    count = min(count, samples.size - int(period) - 2)
    if count <= _NOTCH_SAMPLES:
        return 0.0
    less_a_period_earlier(samples, period, changes[:count])
    outer = -4 * math.cos(step_rad * _LAG)
    middle, lag = 2 + outer * outer / 4, np.uint64(_LAG)
    peak = total = 0.0
    for m in range(np.uint64(count - _NOTCH_SAMPLES)):
        ends, sides = changes[m] + changes[m + lag + lag + lag + lag], changes[m + lag] + changes[m + lag + lag + lag]
        size = abs(ends + outer * sides + middle * changes[m + lag + lag])
        peak, total = size if size > peak else peak, total + size
    return 0.0 if count > _LONG_SAMPLES and peak < _OVER_MEAN * total / count else peak


@kernel
def longest_hold(tuning: Record) -> int:
    """In updates."""
    return int(_LONGEST_WINDOWS * tuning.window_updates + _TRANSIENT_CYCLES * tuning.cycle_updates)


@kernel
def look_for_step(signal: Record, samples: Floats, was_settled: bool, tools: Tools, spare: Floats) -> None:
    """Set `disturbed`, and how rough the samples are. What outlasts the patience is no step, and becomes the floor."""
    tuning, size = tools.tuning, math.sqrt(signal.variance)
    burst = _burst(samples, tools.work.shape[1], signal.rate.imag * tuning.sample_s, spare)
    if not signal.disturbed:
        signal.patience = longest_hold(tuning) if was_settled else tuning.window_updates
    excess = max(0.0, burst - _ROUGH * signal.floor) if signal.floor >= 0 else 0.0
    if signal.floor < 0 or signal.disturbed >= signal.patience:
        signal.floor = burst
    is_step = burst > max(_OVER_FLOOR * signal.floor, tuning.least_step * size)
    signal.has_calmed = signal.disturbed > 0 and _CALMER * burst < signal.floor
    signal.disturbed = signal.disturbed + 1 if is_step else 0
    signal.burst, signal.roughness = 0.0 if is_step else burst / size, (excess + _STEADY_SHARE * burst) / size
    if not is_step:
        signal.floor += (burst - signal.floor) * (tuning.floor_rise if burst > signal.floor else tuning.floor_fall)
        signal.floor = min(signal.floor, _OVER_FLOOR * burst)
