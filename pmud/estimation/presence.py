"""Whether a phase holds a signal that was measured, nothing, or a tone out of range."""

import math

from pmud.compiler import kernel
from pmud.estimation import waveform
from pmud.estimation.report import DEAD, OUT_OF_RANGE
from pmud.estimation.sac import REJECTED_FREQUENCY, power
from pmud.samples import Floats, Record

# The share of a window's variance that the sinusoid leaves. Noise does not fit cleanly, nor fairly well
# with every parameter in range, so one such window proves a signal. A looser fit must last to count.
_CLEAN_MISFIT = 0.02
STEADY_MISFIT = 0.2
_LOOSE_MISFIT = 0.5
# Up to 240 % of harmonics do not count against the fit, as far as they repeat in each period.
_DISTORTED_MISFIT = 0.85
# A fair fit that is this far from its own last frequency, or from the other phases', is more likely an arc.
_ODD_RAD_S = 2 * math.pi * 0.5
# No step moves a clean fit's frequency this far.
_FAR_RAD_S = 2 * math.pi * 5
# Below this share of the offset's power, a sinusoid is the offset's leakage.
_LEAKAGE = 1e-8
# What is left after the power has fallen by this much must prove itself anew.
COLLAPSE = 16
# Coloured noise passes for a stray tone now and then, so a tone must last this long, and each miss sets it back.
_STRAY_CYCLES, _SETBACK = 12, 3
# Unless the channel has just started, lost a clean signal, or grown by this much in power.
_ONSET = 100


@kernel
def _aperiodic_share(signal: Record, window: Floats, sample_s: float, spare: Floats) -> float:
    period = 2 * math.pi / (signal.rate.imag * sample_s)
    count = window.size - int(period) - 2
    if count < period / 2:
        return 1.0
    waveform.less_a_period_earlier(window, period, spare[:count])
    return float(waveform.moments(spare[:count])[1] / (2 * signal.variance))


@kernel
def is_tracked(signal: Record, window: Floats, mean: float, last_power: float, tuning: Record, spare: Floats) -> bool:
    """Judge the fit that SAC has just made, and keep the streak."""
    misfit = signal.residual / signal.variance
    if misfit < _CLEAN_MISFIT:
        signal.alert = tuning.window_updates
    elif tuning.least_step and _LOOSE_MISFIT <= misfit < _DISTORTED_MISFIT:
        misfit = min(misfit, _aperiodic_share(signal, window, tuning.sample_s, spare))
    # A frequency is held through a step, but never taken from the coarse search or kept for good.
    is_stale = not signal.streak or signal.rejections > tuning.window_updates
    is_audible = signal.variance > _LEAKAGE * mean * mean
    if not (is_audible and misfit < _LOOSE_MISFIT) or (signal.rejected & REJECTED_FREQUENCY and is_stale):
        signal.streak = 0
        return False
    signal.streak = 1 if COLLAPSE * power(signal.phasor) < last_power else signal.streak + 1
    return True


@kernel
def is_still_there(signal: Record, held_frequency: float, tuning: Record) -> bool:
    """Whether a disturbed signal has neither collapsed, nor come out of its step at some far frequency."""
    unexplained = (signal.residual - signal.distortion**2) / signal.variance
    is_far = abs(signal.rate.imag - held_frequency) > _FAR_RAD_S
    is_lost = unexplained > _LOOSE_MISFIT or (is_far and abs(unexplained) < _CLEAN_MISFIT)
    has_collapsed = COLLAPSE**2 * signal.variance <= signal.settled_variance
    return not (has_collapsed or (is_lost and signal.disturbed > tuning.window_updates))


@kernel
def is_odd(signal: Record, expected: float, tuning: Record) -> bool:
    return bool(tuning.least_step and expected and abs(signal.rate.imag - expected) > _ODD_RAD_S)


@kernel
def has_proof(signal: Record, others_frequency: float, tuning: Record) -> bool:
    """Whether this one window settles that a tracked signal is real."""
    must_be_clean = signal.rejected or is_odd(signal, others_frequency, tuning)
    return bool(signal.residual < (_CLEAN_MISFIT if must_be_clean else STEADY_MISFIT) * signal.variance)


@kernel
def name_absence(signal: Record, window: Floats, mean: float, last_variance: float, tuning: Record) -> int:
    """The flag of a phase that has no settled signal."""
    enough = _STRAY_CYCLES * tuning.cycle_updates + tuning.window_updates
    if last_variance < 0:
        signal.alert = 1
    elif signal.variance > _ONSET * last_variance:
        signal.alert = tuning.window_updates + 1
    is_stray = signal.variance > _LEAKAGE * mean * mean and waveform.is_stray_tone(window, tuning)
    if is_stray:
        signal.doubt = 2 * enough if signal.alert or signal.doubt >= enough else signal.doubt + 1
    else:
        signal.doubt = max(0, signal.doubt - _SETBACK * (1 + signal.doubt // enough))
    signal.alert = max(0, signal.alert - 1)
    return OUT_OF_RANGE if is_stray and signal.doubt >= enough else DEAD
