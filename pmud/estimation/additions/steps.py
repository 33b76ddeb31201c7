"""Finds a step in the samples, as soon as it enters the window.

Each sample is compared with the one a period earlier, which cancels the harmonics. Two notch filters then remove what
a moving fundamental leaves, so ramps, swings and modulation do not show. A step leaves a short pulse, which is
called its burst. The burst is in the samples' unit, and its peak is two to four times the step.
"""

import math

import numpy as np

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.paper.records import FLOAT, INTEGER, SCRATCH_0, SCRATCH_1, Tools, fields
from pmud.estimation.waveform import less_a_period_earlier, moments

STEPS = np.dtype(
    [
        # The greatest burst in the window, and its usual size when there is no step. Both are in the samples' unit.
        *fields(FLOAT, "burst", "last_burst", "floor"),
        # The time from the window's centre to the burst, which is positive while the burst is still to come.
        *fields(FLOAT, "ahead_s"),
        # The variance of the change from one period to the next. A complex signal has one for each part.
        *fields(FLOAT, "change", "lesser_change"),
        # The RMS of the harmonics, and the noise as a share of the signal.
        *fields(FLOAT, "distortion", "roughness"),
        # The greatest recent burst of a steady tone, such as ripple control.
        *fields(FLOAT, "ripple"),
        *fields(INTEGER, "updates"),
    ],
    align=True,
)

# The samples before the window that the comparison may need, at the lowest frequency of any bank.
PAST = 48
# A lag of an eighth of a cycle shows a step that falls on a zero crossing. It also puts zeros on the 7th and 9th
# harmonics. A sum over the second lag puts a zero near the 5th.
_LAG = 4
_SUM_LAG = 3
_NOTCH_SAMPLES = 4 * _LAG
_SPAN = _NOTCH_SAMPLES + _SUM_LAG
# During a steep ramp, up to this share of the other harmonics gets through.
_OF_HARMONICS = 0.15
# In a fast swing it is this share for each rad/s of the swing. They never explain this last part of a burst.
_OF_HARMONICS_IN_SWING = 0.12
_LEAST_BESIDE_HARMONICS = 0.25
# About this share of a steady tone gets through SAC's filters.
_OF_TONES = 0.015
# Steady noise and tones stay under the first of these times the floor. A burst over the second is a step.
_ROUGH = 2.0
_OVER_FLOOR = 3.5
# Ripple is notched out with this lag, and this gain brings what is left of a step back to about its burst.
_TONE_LAG = 2
_REST_GAIN = 1.5
# The notch stays above 2.9 times nominal. A lower tone gets through SAC's filters, so its burst must show.
_LOWEST_RIPPLE_COSINES = 2 * math.cos(_TONE_LAG * 2 * math.pi * 2.9 / SAMPLES_PER_CYCLE)
# A burst is a tone's if under this share of it is left.
_PURE_TONE = 0.15
_RIPPLE_CHECK_UPDATES = 16
# The pauses in a ripple control telegram are shorter than this. Its keying gives up to this times its steady burst.
_RIPPLE_MEMORY_S = 3.0
_KEYING_OF_RIPPLE = 3.0
# The share of the way to the present burst that the floor moves in one cycle.
_FLOOR_RISE = 0.1
_FLOOR_FALL = 0.25


@kernel
def _span(samples: Floats, step_rad: float, tuning: Struct) -> int:
    """How many of the last samples are compared. A step in the window's first period shows again one period later."""
    period = int(2 * math.pi / step_rad)
    return int(min(tuning.taps - min(period, SAMPLES_PER_CYCLE) + _SPAN // 2, samples.size - period - 2))


@subroutine
def _notch_ripple(steps: Struct, notched: Floats, size: float, least: float, pulses: Floats) -> tuple[float, int]:
    """The burst that is left beneath a known ripple, and how many samples before the last pulse it lies.

    A tone obeys x[m - k] + x[m + k] = 2 cos(w k) x[m], so it can be notched out with no memory of its frequency.
    """
    for m in range(pulses.size):
        pulses[m] = notched[m] + notched[m + _SUM_LAG]
    middle = pulses[_TONE_LAG:]
    later = pulses[2 * _TONE_LAG :]
    squares = 0.0
    products = 0.0
    for m in range(later.size):
        squares += middle[m] ** 2
        products += middle[m] * (pulses[m] + later[m])
    twice_cosine = min(max(products / squares, -2.0), _LOWEST_RIPPLE_COSINES)
    rest = 0.0
    place = 0
    for m in range(later.size):
        left = _REST_GAIN * abs(pulses[m] + later[m] - twice_cosine * middle[m])
        if left > rest:
            rest = left
            place = m
    if rest < _PURE_TONE * size:
        steps.ripple = max(steps.ripple, size)
    return rest if steps.ripple > least else math.inf, later.size - 1 - place + _TONE_LAG


@kernel
def _add_burst(steps: Struct, changes: Floats, outer: float, least: float, tools: Tools) -> float:
    """Take these changes from one period to the next into `steps`. Gives the mean square of the notches' output.

    A burst under `least` is not examined for ripple.
    """
    notched = tools.work[SCRATCH_1, : changes.size - _NOTCH_SAMPLES]
    middle = 2 + outer * outer / 4
    squares = 0.0
    x0 = changes
    x1 = changes[_LAG:]
    x2 = changes[2 * _LAG :]
    x3 = changes[3 * _LAG :]
    x4 = changes[4 * _LAG :]
    for m in range(notched.size):
        notched[m] = x0[m] + x4[m] + outer * (x1[m] + x3[m]) + middle * x2[m]
        squares += notched[m] ** 2
    later = notched[_SUM_LAG:]
    peak = 0.0
    for m in range(later.size):
        size = abs(notched[m] + later[m])
        peak = size if size > peak else peak
    rest = math.inf
    age = 0
    if peak > least and later.size > 4 * _TONE_LAG:
        rest, age = _notch_ripple(steps, notched, peak, least, changes[: later.size])
    burst = min(peak, rest)
    is_greatest = burst > steps.burst
    steps.burst = max(burst, steps.burst)
    if is_greatest and burst > _OVER_FLOOR * steps.floor:
        if not rest < peak:
            age = later.size - 1
            while abs(notched[later.size - 1 - age] + later[later.size - 1 - age]) < peak:
                age -= 1
        steps.ahead_s = (tools.tuning.taps // 2 - age - _SPAN / 2) * tools.tuning.sample_s
    return squares / notched.size


@kernel
def _least_ripple(steps: Struct, variance: float, tuning: Struct) -> float:
    """The burst that is worth examining for ripple. Mere noise is examined only now and then, to save the time."""
    least = tuning.least_step * math.sqrt(variance)
    steps.ripple *= 1 - tuning.update_s * (1 / _RIPPLE_MEMORY_S)
    steps.updates += 1
    if steps.ripple > least or steps.updates % _RIPPLE_CHECK_UPDATES == 0:
        return float(least)
    return float(max(least, _ROUGH * steps.floor))


@kernel
def measure_burst(signal: Struct, samples: Floats, quadrature: Floats | None, frequency: float, tools: Tools) -> None:
    """Find the greatest burst in the window that ends these samples, which have this frequency in rad/s."""
    steps = signal.steps
    least = _least_ripple(steps, signal.variance, tools.tuning)
    step_rad = frequency * tools.tuning.sample_s
    changes = tools.work[SCRATCH_0, : max(_span(samples, step_rad, tools.tuning), 0)]
    steps.last_burst = steps.burst
    steps.burst = 0.0
    steps.change = 0.0
    steps.roughness = 0.0
    if changes.size <= _SPAN:
        return
    period = 2 * math.pi / step_rad
    outer = -4 * math.cos(_LAG * step_rad)
    steps.change = less_a_period_earlier(samples, period, changes)
    tones = _add_burst(steps, changes, outer, least, tools)
    if quadrature is not None:
        other = less_a_period_earlier(quadrature, period, changes)
        steps.lesser_change = min(steps.change, other)
        steps.change = max(steps.change, other)
        tones = max(tones, _add_burst(steps, changes, outer, least, tools))
    steps.roughness = max(0.0, steps.burst - _ROUGH * steps.floor) + _OF_TONES * math.sqrt(tones)


@kernel
def tone_variance(window: Floats, frequency: float, tools: Tools) -> float:
    """How much the tones between the harmonics change from one period to the next."""
    step_rad = frequency * tools.tuning.sample_s
    changes = tools.work[SCRATCH_0, : max(_span(window, step_rad, tools.tuning), 0)]
    if changes.size <= _SPAN:
        return 0.0
    less_a_period_earlier(window, 2 * math.pi / step_rad, changes)
    # A short notch removes the fundamental but no tone, and a decaying offset changes only its mean.
    inner = 2 * math.cos(2 * step_rad)
    notched = tools.work[SCRATCH_1, : changes.size - 4]
    for m in range(notched.size):
        notched[m] = changes[m] - inner * changes[m + 2] + changes[m + 4]
    return moments(notched)[1]


@kernel
def is_step(steps: Struct, variance: float, tuning: Struct) -> bool:
    """Whether the burst stands out from the noise, the harmonics, and the bank's least step."""
    least = max(_OVER_FLOOR * steps.floor, _OF_HARMONICS * steps.distortion)
    return bool(steps.burst > least and steps.burst**2 > tuning.least_step**2 * variance)


@kernel
def burst_in_swing(signal: Struct, swing: float) -> float:
    """The burst over the RMS value, less what the harmonics add to it while the frequency swings by this, in rad/s."""
    steps = signal.steps
    # In a fault, the harmonics are an arc's.
    of_harmonics = 0.0 if signal.fault.lasted_s else _OF_HARMONICS_IN_SWING * abs(swing) * steps.distortion
    return float(max(steps.burst - of_harmonics, _LEAST_BESIDE_HARMONICS * steps.burst) / math.sqrt(signal.variance))


@kernel
def may_be_keying(steps: Struct) -> bool:
    """Whether the burst is no more than a known ripple gives when it is switched."""
    return bool(steps.burst < _KEYING_OF_RIPPLE * steps.ripple)


@kernel
def is_new_step(steps: Struct, variance: float, tuning: Struct) -> bool:
    """Whether a step has just entered the window, even if an earlier one is still there."""
    return bool(steps.burst > _OVER_FLOOR * steps.last_burst and is_step(steps, variance, tuning))


@kernel
def learn_floor(steps: Struct, residual: float, tuning: Struct) -> None:
    """Follow the noise and the harmonics of a window that has no step."""
    share = (_FLOOR_RISE if steps.burst > steps.floor else _FLOOR_FALL) / tuning.cycle_updates
    steps.floor = min(steps.floor + share * (steps.burst - steps.floor), _OVER_FLOOR * steps.burst)
    steps.distortion = math.sqrt(abs(residual))


@kernel
def accept_as_floor(steps: Struct) -> None:
    """Take the present burst for the signal's usual noise."""
    steps.floor = steps.burst
    steps.roughness = 0.0
