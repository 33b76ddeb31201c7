"""Takes a step out of a long window, such as class M's, without ceasing to measure.

A step stays in a long window for up to 0.8 s, which is too long to coast. But it spoils only three cycles of class P's
short window. So class P's estimator runs beside the long one, and keeps a log. Its frequencies, bridged across the
step and weighted as the long filter weights them, give the frequency that the window would have had with no step.
That value is published only if it differs from SAC's by more than its own possible error. Where that error
may be large, the report is held.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Floats, Struct
from pmud.estimation.additions.gate import GateState, is_riding_through
from pmud.estimation.additions.prediction import FAULT_DEVIATION, SUDDEN_ROCOF, is_smooth_motion
from pmud.estimation.bank import Bank
from pmud.estimation.paper import sac
from pmud.estimation.report import CLIPPED, DEAD, MISSING


class EntrySource(IntEnum):
    """Where an entry of the log has its frequency from."""

    NOTHING = 0
    MEASUREMENT = 1
    LINE_VOLTAGE = 2
    PREDICTION = 3


# One update of the short estimator. `miss` and `rocof_miss` are the measurement less the prediction. `noise` and
# `drift` are the likely errors of a measured and a predicted frequency, and `worst_drift` the greatest, in rad/s.
ENTRY = np.dtype(
    [
        *((name, "c16") for name in ("rate", "miss")),
        *((name, "f8") for name in ("rocof_miss", "since_step_s", "noise", "drift", "worst_drift", "variance")),
        *((name, "i8") for name in ("source", "is_in_fault")),
    ]
)
# The second derivative of the frequency in a strong swing, in rad/s^3. It bounds the error of a straight bridge.
_SWING_BEND = 2 * math.pi * 3.0
# The ROCOF of a fast swing, such as an inverter's. The prediction knows nothing of one that began with the step.
_SWING_ROCOF = 2 * math.pi * 15.0
# A frequency that may be more wrong than this counts as held.
_GREATEST_DOUBT = 2 * math.pi * 0.035
# If the short estimator rejects its estimates for longer than this, the cause is no step, but a tone that the long
# filter removes.
_LONGEST_REJECTION_CYCLES = 8
# A fault surely spoils the long window. So there the prediction's drift is taken at a likely pace, not the worst.
_FAULT_ROCOF = SUDDEN_ROCOF / 2
# The noise and ROCOF's error are only estimates. They are given this margin.
_MARGIN = 1.5
# A repair that may be more wrong than this is of no use, even where SAC has lost the signal.
_GREATEST_ERROR = 2 * math.pi * 0.5
# A prediction from values that jump by more than this, as while a neutral rings, is no better than SAC's value.
_GREATEST_START_ERROR = 2 * math.pi * 2.0
# A repaired frequency counts as held if more than this share of its weight is on entries that were not measured.
_HELD_SHARE = 0.5
# A window is only partly filled with signal if some part of it has under this share of its variance.
_EMPTY_SHARE = 1 / 16


def log_weights(bank: Bank, short: Bank, update_hz: int) -> Floats:
    """The weights of the log's entries in one window, oldest first: for the frequency, and for ROCOF."""
    margin = short.half_window_samples
    derivative = bank.filters()[1]
    places = slice(margin, -margin, bank.grid_hz // update_hz)
    # A filter that differentiates the angle is the same as its running sum applied to the frequency.
    level = (np.cumsum(derivative) - derivative / 2)[places]
    slope = derivative[places]
    return np.array([level / level.sum(), slope / (slope @ bank.tap_times_s[places])])


@kernel
def write_entry(entry: Struct, signal: Struct, expected: complex, expected_rocof: float, tuning: Struct) -> None:
    """Log the short estimator's update."""
    gate = signal.gate
    forecast = signal.prediction
    entry.variance = signal.variance
    entry.since_step_s = max(forecast.since_step_s, 0.0)
    is_measured = gate.state == GateState.MEASURING
    miss = max(forecast.usual_miss, abs(signal.published.rate.imag - expected.imag) * is_measured)
    is_smooth = is_smooth_motion(miss, signal)
    entry.noise = max(math.sqrt(signal.trends.frequency.noise) / tuning.cycle_s, 0.0 if is_smooth else miss)
    is_in_fault = signal.fault.lasted_s > 2 * tuning.cycle_s
    entry.is_in_fault = is_in_fault
    if signal.rejections > _LONGEST_REJECTION_CYCLES * tuning.cycle_updates and not is_in_fault:
        entry.source = EntrySource.NOTHING
    elif is_riding_through(gate.state):
        entry.source = EntrySource.PREDICTION
        entry.rate = forecast.rate
        entry.drift = (_FAULT_ROCOF if forecast.is_fault else SUDDEN_ROCOF) * max(forecast.unconfirmed_s, 0.0)
        entry.worst_drift = min(_SWING_ROCOF * entry.since_step_s, _GREATEST_ERROR)
        if not signal.published.is_held:
            entry.worst_drift = abs(signal.published.rate.imag - forecast.rate.imag)
    elif is_measured and not signal.rejected & (sac.REJECTED_FREQUENCY if is_smooth or is_in_fault else ~0):
        entry.source = EntrySource.LINE_VOLTAGE if signal.is_from_line else EntrySource.MEASUREMENT
        entry.rate = signal.published.rate
        entry.miss = signal.published.rate - expected
        entry.rocof_miss = signal.curvature.imag - expected_rocof
    else:
        entry.source = EntrySource.NOTHING


@kernel
def _choose(measured: float, repaired: float, error: float) -> float:
    return repaired if abs(measured - repaired) > error else measured


class Bridged(NamedTuple):
    """A window's rate and curvature from the log, and the likely error of each."""

    rate: complex
    curvature: complex
    rate_error: float
    curvature_error: float
    doubt: float
    """The most that the grid's motion during the steps may add to the frequency's error."""
    predicted_share: float
    start_error: float
    """The likely error of the measurements that a prediction started from."""


@kernel
def _bridge(log: Struct, newest: int, weights: Floats) -> Bridged:
    rate = curvature = miss = 0j
    rate_error = curvature_error = doubt = bent = gap_s = noise = predicted = rocof_miss = start_error = 0.0
    for age in range(weights.shape[1]):
        entry = log[newest - age]
        level = weights[0, -1 - age]
        slope = weights[1, -1 - age]
        value = entry.rate
        error = 0.0
        worst = 0.0
        noise = max(noise, entry.noise)
        if entry.source != EntrySource.PREDICTION:
            miss = entry.miss
            rocof_miss = entry.rocof_miss
            gap_s = entry.since_step_s
        elif gap_s > 0:
            # The measurement that ended the gap shows how far the prediction had drifted. Its ROCOF shows whether
            # the way there was straight.
            value += miss * (entry.since_step_s / gap_s)
            arch_s2 = entry.since_step_s * abs(gap_s - entry.since_step_s)
            worst = abs(rocof_miss - miss.imag / gap_s) * arch_s2 / gap_s
            error = min(_SWING_BEND / 2 * arch_s2, entry.drift)
        else:
            error = entry.drift
            worst = entry.worst_drift
        if entry.source == EntrySource.PREDICTION:
            predicted += level
            start_error = max(start_error, entry.noise)
        rate += level * value
        curvature += slope * value
        rate_error += abs(level) * error
        curvature_error += abs(slope) * error
        doubt += abs(level) * worst
        bent += abs(slope) * worst * (gap_s > 0)
    curvature_error = min(curvature_error, SUDDEN_ROCOF) + bent
    for slope in weights[1]:
        curvature_error += abs(slope) * noise
    return Bridged(
        rate, curvature, rate_error + _MARGIN * noise, _MARGIN * curvature_error, doubt, predicted, start_error
    )


@kernel
def repair(signal: Struct, log: Struct, newest: int, weights: Floats, tuning: Struct) -> bool:
    """Repair `signal.published` if its window holds a step, and say whether it did. `log` is a ring."""
    published = signal.published
    has_step = has_hole = has_prediction = has_fault = False
    least_variance = math.inf
    for age in range(weights.shape[1]):
        entry = log[newest - age]
        has_step |= entry.source != EntrySource.MEASUREMENT
        has_hole |= entry.source == EntrySource.NOTHING
        has_prediction |= entry.source == EntrySource.PREDICTION
        has_fault |= entry.is_in_fault != 0
        least_variance = min(least_variance, entry.variance)
    if has_hole and least_variance < _EMPTY_SHARE * signal.variance and not published.flags & ~CLIPPED:
        published.flags |= DEAD
    # Where a step cannot be repaired, SAC's value is the best guess. But it is no measurement.
    published.is_held |= has_prediction
    if has_hole or not has_step or published.flags & MISSING:
        return False
    bridged = _bridge(log, newest, weights)
    has_sac = not (published.flags & ~CLIPPED or signal.rejected & sac.REJECTED_FREQUENCY or published.stale)
    # SAC's value may be off by hertz in a fault, so it is kept only if it is near the repaired one.
    is_preferred = has_fault and bridged.start_error < _GREATEST_START_ERROR
    rate_error = min(bridged.rate_error, FAULT_DEVIATION) if is_preferred else bridged.rate_error
    if rate_error > _GREATEST_ERROR or (published.flags & ~CLIPPED and bridged.rate_error > _GREATEST_ERROR):
        return False
    rate = bridged.rate
    curvature = bridged.curvature
    if has_sac:
        rate = complex(rate.real, _choose(published.rate.imag, rate.imag, rate_error))
        rocof = _choose(published.curvature.imag, curvature.imag, bridged.curvature_error)
        curvature = complex(curvature.real, rocof)
    if abs(curvature.imag) > tuning.upper_curvature.imag:
        # The frequency itself has jumped, as when a bus changes its supply. SAC would reject this too.
        curvature = complex(curvature.real, published.curvature.imag)
    is_predicted = rate.imag != published.rate.imag and bridged.predicted_share > _HELD_SHARE
    published.is_held = is_predicted or bridged.doubt + abs(rate.imag - bridged.rate.imag) > _GREATEST_DOUBT
    published.rate = rate
    published.curvature = curvature
    published.flags = published.flags & CLIPPED
    published.stale = 0
    return True
