"""Sees a discontinuity in one phase's samples, before it has spoiled an estimate.

Each sample is compared with the one a period earlier, which cancels the harmonics. Two notches then take out what a
moving fundamental leaves, so ramps, swings and modulation do not show. A step leaves a burst.
"""

import math

from pmud.compiler import kernel
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.state import Tools
from pmud.estimation.waveform import less_a_period_earlier, moments
from pmud.samples import Floats, Record

# Samples before the window that the comparison may reach, at the lowest frequency of any bank.
PAST = 48
# An eighth of a cycle shows a step that falls on a zero crossing. It also puts zeros on the 7th and 9th harmonics,
# and a sum over the second lag puts one near the 5th, for what the comparison leaves of them.
_LAG, _SUM_LAG = 4, 3
_NOTCH_SAMPLES = 4 * _LAG
_SPAN = _NOTCH_SAMPLES + _SUM_LAG
# A steep ramp leaves up to this share of the other harmonics.
_OF_HARMONICS = 0.15
# Steady noise and tones stay under the first of these times the floor. Over the second is a step.
_ROUGH, _OVER_FLOOR = 2.0, 3.5
# Of steady tones, about this share gets through the filters.
_OF_TONES = 0.015
# After a step that leaves the samples this much cleaner, what was learned of their noise is void.
_CALMER = 10
# In a window this long a burst also stands this far above the mean, and harmonics that a ramp drags along do not.
_LONG_SAMPLES, _OVER_MEAN = 5 * SAMPLES_PER_CYCLE, 5.0
# Both ends of a short sag may follow each other through the window, and a fault's transients this much later.
_LONGEST_WINDOWS, _TRANSIENT_CYCLES = 2, 4


@kernel
def _burst(signal: Record, samples: Floats, tools: Tools, spare: Floats) -> tuple[float, float]:
    """The greatest change of shape in the window, which ends these samples; and the RMS of the notches' output."""
    step_rad = signal.rate.imag * tools.tuning.sample_s
    period = 2 * math.pi / step_rad
    # A step in the window's first period shows one period later.
    count = tools.tuning.taps - min(int(period), SAMPLES_PER_CYCLE) + _SPAN // 2
    count = min(count, samples.size - int(period) - 2)
    if count <= _SPAN:
        return 0.0, 0.0
    changes, notched = spare[0, :count], spare[1, : count - _NOTCH_SAMPLES]
    less_a_period_earlier(samples, period, changes)
    # A short notch is blind to no tone, and its mean is all that a decaying offset leaves.
    inner, x1, x2 = 2 * math.cos(2 * step_rad), changes[2:], changes[4:]
    for m in range(notched.size):
        notched[m] = changes[m] - inner * x1[m] + x2[m]
    signal.aperiodic = moments(notched)[1]
    outer = 4 - 2 * inner * inner  # -4 cos(_LAG steps), by the double angle
    middle, squares = 2 + outer * outer / 4, 0.0
    x0, x1, x2, x3, x4 = changes, changes[_LAG:], changes[2 * _LAG :], changes[3 * _LAG :], changes[4 * _LAG :]
    for m in range(notched.size):
        notched[m] = x0[m] + x4[m] + outer * (x1[m] + x3[m]) + middle * x2[m]
        squares += notched[m] ** 2
    later, peak, total = notched[_SUM_LAG:], 0.0, 0.0
    for m in range(later.size):
        size = abs(notched[m] + later[m])
        peak, total = size if size > peak else peak, total + size
    is_smooth = count > _LONG_SAMPLES and peak < _OVER_MEAN * total / count
    return 0.0 if is_smooth else peak, math.sqrt(squares / notched.size) if squares > 0 else 0.0


@kernel
def longest_hold(tuning: Record) -> int:
    """In updates."""
    return int(_LONGEST_WINDOWS * tuning.window_updates + _TRANSIENT_CYCLES * tuning.cycle_updates)


@kernel
def look_for_step(signal: Record, samples: Floats, was_settled: bool, tools: Tools, spare: Floats) -> None:
    """Set `disturbed`, and how rough the samples are. What outlasts the patience is no step, and becomes the floor."""
    tuning, size = tools.tuning, math.sqrt(signal.variance)
    burst, tones = _burst(signal, samples, tools, spare)
    if not signal.disturbed:
        signal.patience = longest_hold(tuning) if was_settled else tuning.window_updates
    excess = max(0.0, burst - _ROUGH * signal.floor) if signal.floor >= 0 else 0.0
    if signal.floor < 0 or signal.disturbed >= signal.patience:
        signal.floor = burst
    is_step = burst > max(_OVER_FLOOR * signal.floor, tuning.least_step * size, _OF_HARMONICS * signal.distortion)
    signal.has_calmed = signal.disturbed > 0 and _CALMER * burst < signal.floor
    signal.disturbed = signal.disturbed + 1 if is_step else 0
    signal.burst, signal.roughness = 0.0 if is_step else burst / size, (excess + _OF_TONES * tones) / size
    if not is_step:
        signal.distortion = math.sqrt(abs(signal.residual)) * was_settled
        signal.floor += (burst - signal.floor) * (tuning.floor_rise if burst > signal.floor else tuning.floor_fall)
        signal.floor = min(signal.floor, _OVER_FLOOR * burst)
