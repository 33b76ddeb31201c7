"""Whether a phase holds a signal that was measured, nothing, or a tone out of range."""

import math

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import waveform
from pmud.estimation.paper.records import SCRATCH_0, Tools
from pmud.estimation.paper.sac import REJECTED_FREQUENCY, power
from pmud.estimation.report import DEAD, OUT_OF_RANGE

# The share of a window's variance that the sinusoid leaves. Noise does not fit cleanly, nor fairly well
# with every parameter in range, so one such window proves a signal. A looser fit must last to count.
_CLEAN_MISFIT = 0.02
STEADY_MISFIT = 0.2
_LOOSE_MISFIT = 0.5
# Up to 240 % of harmonics do not count against the fit, as far as they repeat in each period.
_DISTORTED_MISFIT = 0.85
# Below this share of the offset's power, a sinusoid is the offset's leakage.
_LEAKAGE = 1e-8
# What is left after the power has fallen by this much must prove itself anew.
_COLLAPSE = 16
# A positive sequence smaller than this share of the phases has no frequency of its own.
LEAST_POSITIVE_SHARE = 0.1
# Coloured noise passes for a stray tone now and then, so a tone must last this long, and each miss sets it back.
_STRAY_CYCLES = 12
_SETBACK = 3
# Unless the channel has just started, lost a clean signal, or grown by this much in power.
_ONSET = 100


@kernel
def _aperiodic_share(signal: Struct, window: Floats, sample_s: float, spare: Floats) -> float:
    period = 2 * math.pi / (signal.rate.imag * sample_s)
    count = window.size - int(period) - 2
    if count < period / 2:
        return 1.0
    return float(waveform.less_a_period_earlier(window, period, spare[:count]) / (2 * signal.variance))


@kernel
def update_streak(signal: Struct, window: Floats, mean: float, last_power: float, tools: Tools) -> bool:
    """Check the fit that SAC has just made, and count the fits in a row. False if this one is no fit at all."""
    tuning = tools.tuning
    misfit = signal.residual / signal.variance
    if misfit < _CLEAN_MISFIT:
        signal.alert = tuning.window_updates
    is_fair = misfit < _LOOSE_MISFIT
    if tuning.least_step and _LOOSE_MISFIT <= misfit < _DISTORTED_MISFIT:
        is_fair = _aperiodic_share(signal, window, tuning.sample_s, tools.work[SCRATCH_0]) < STEADY_MISFIT
    # A rejected frequency may keep its prior through a step. It may not keep it for good, or keep the coarse search's.
    is_stale = signal.rejected & REJECTED_FREQUENCY and (not signal.streak or signal.rejections > tuning.window_updates)
    is_audible = signal.variance > _LEAKAGE * mean * mean
    is_reversed = power(signal.phasor) < (2 * LEAST_POSITIVE_SHARE) ** 2 * signal.window_power
    if not (is_audible and is_fair) or is_stale or is_reversed:
        signal.streak = 0
        return False
    signal.streak = 1 if _COLLAPSE * power(signal.phasor) < last_power else signal.streak + 1
    if misfit < (_CLEAN_MISFIT if signal.rejected else STEADY_MISFIT):
        signal.streak = max(signal.streak, tuning.settle_updates)
    return True


@subroutine
def name_absence(signal: Struct, window: Floats, mean: float, last_variance: float, tuning: Struct) -> int:
    """The flag of a phase that has no settled signal."""
    enough = _STRAY_CYCLES * tuning.cycle_updates + tuning.window_updates
    if last_variance < 0:
        signal.alert = 1
    elif signal.variance > _ONSET * last_variance:
        signal.alert = tuning.window_updates + 1
    is_stray = signal.variance > _LEAKAGE * mean * mean and waveform.is_stray_tone(window, tuning)
    if is_stray:
        signal.stray_updates = (
            2 * enough if signal.alert or signal.stray_updates >= enough else signal.stray_updates + 1
        )
    else:
        signal.stray_updates = max(0, signal.stray_updates - _SETBACK * (1 + signal.stray_updates // enough))
    signal.alert = max(0, signal.alert - 1)
    return OUT_OF_RANGE if is_stray and signal.stray_updates >= enough else DEAD
