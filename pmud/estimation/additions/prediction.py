"""The straight line that the gate coasts on, and whether it is still safer than the measurement.

All frequencies here are in rad/s, and ROCOF is in rad/s^2. A deviation is the measured value less the predicted one.
"""

import math

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Struct
from pmud.estimation.additions import steps
from pmud.estimation.paper.records import BOOLEAN, COMPLEX, FLOAT, fields
from pmud.estimation.paper.sac import REJECTED_FREQUENCY, REJECTED_ROCOF

DEVIATION_CYCLES = 7
PREDICTION = np.dtype(
    [
        # What is expected for this update, and the greatest recent error of its frequency when there was no step.
        *fields(COMPLEX, "rate", "curvature"),
        *fields(FLOAT, "usual_miss"),
        # The time since the step, and since a measurement last confirmed the prediction.
        *fields(FLOAT, "since_step_s", "unconfirmed_s"),
        # The measured less the predicted frequency in the last cycles, newest first; and the last of ROCOF.
        ("deviations", FLOAT, (DEVIATION_CYCLES,)),
        *fields(FLOAT, "last_rocof_deviation"),
        # The greatest scatter among those deviations.
        *fields(FLOAT, "scatter"),
        # How much longer the measurements count as spoiled, whatever they show.
        *fields(FLOAT, "spoiled_s"),
        # Whether any step since the coasting began was as large as a fault's.
        *fields(BOOLEAN, "is_fault"),
        # Whether the prediction is safer than the measurement, the measurements lie to one side of it, and the
        # disturbance is over.
        *fields(BOOLEAN, "is_safer", "is_refuted", "is_over"),
        # Whether the measurements show a motion that not even a fault could imitate.
        *fields(BOOLEAN, "is_proved_wrong"),
    ],
    align=True,
)

SUDDEN_ROCOF = 2 * math.pi * 1.0
"""An event may change the grid's ROCOF by this much. So the prediction's possible error grows at this pace."""
AGREEMENT = 2 * math.pi * 0.005
"""A measurement this close to the prediction confirms it. It is the standard's limit for a steady frequency."""
REJECTED_MOTION = REJECTED_FREQUENCY | REJECTED_ROCOF

# The share of a miss that is still remembered a cycle later.
_MISS_KEPT = 0.85
# The most that a step moves the frequency, for a burst as large as the RMS value.
_DEVIATION_OF_BURST = 2 * math.pi * 4.0
# The burst of a 7 % dip, over the RMS value. After a larger one, or an estimate that SAC rejected, the measurements
# count as spoiled for this many cycles.
_LARGE_BURST = 0.3
_SPOILED_CYCLES = 2.5
# In lasting noise, the scatter from one measurement to the next is about this many times their greatest error.
_SCATTER_OF_ERROR = 1.4
# The mean deviation is taken over this many cycles.
_MEAN_CYCLES = 4
# How far measurements may be from a ramp, as a share of its change in a cycle; and from a line, as a share of their
# deviation.
_RAMP_MISFIT = 0.35
_LINE_MISFIT = 0.08
# In a fault, this many earlier cycles must lie on the ramp too.
_PROVING_CYCLES = 3
# A ramp up to this is recognised from its beginning. A steeper one must be a quarter of a cycle old.
_GENTLE_RAMP = 1.5 * SUDDEN_ROCOF
# A steady frequency this far from the prediction is real. For example, an open phase that was ringing has been closed.
_FAR = 2 * math.pi * 2.0
# In a grid's own motion, even just after a fault, ROCOF changes by less than this from one cycle to the next.
_SMOOTH_ROCOF = 2 * SUDDEN_ROCOF
DEVIATION_OF_TRANSIENT = 2 * math.pi * 25.0
"""The most that a transient after a real fault moves the frequency, for a burst as large as the RMS value."""
# A deviation that is this many times more comes from a smooth motion, which no step or transient gives. That holds
# only under this burst.
_SMOOTH_MOTION = 2.0
_SMOOTH_BURST = 0.015
# A measurement this close to the prediction, or to the frequency before a fault, was not spoiled by the fault.
_UNSPOILED = 2 * math.pi * 0.05
# A ROCOF that was measured in a fault may be an arc's. Unless it has held since the fault began, no more than this
# of it is carried through the next step.
_ROCOF_IN_FAULT = SUDDEN_ROCOF / 2
FAULT_DEVIATION = 2 * math.pi * 0.2
"""While a fault lasts, a greater deviation than this is an arc's work, unless it is proved to be the grid's."""


@kernel
def advance(forecast: Struct, tuning: Struct) -> None:
    """Move on to the next update."""
    rate = forecast.rate + forecast.curvature * tuning.update_s
    forecast.rate = complex(rate.real, min(max(rate.imag, tuning.lowest), tuning.highest))
    forecast.since_step_s += tuning.update_s
    forecast.unconfirmed_s += tuning.update_s
    forecast.spoiled_s -= tuning.update_s


@kernel
def learn_miss(forecast: Struct, frequency: float, rocof: float, tuning: Struct) -> None:
    """Note how well a cycle with no step was predicted."""
    miss = max(abs(frequency - forecast.rate.imag), abs(rocof - forecast.curvature.imag) * tuning.cycle_s / 2)
    forecast.usual_miss = max(miss, _MISS_KEPT * forecast.usual_miss)


@kernel
def _beyond_noise(slope: float, noise: float) -> float:
    return slope - noise**2 / slope if abs(slope) > noise else 0.0


@kernel
def begin_coasting(forecast: Struct, step_ahead_s: float, fault: Struct, tuning: Struct) -> None:
    """A step has entered the window, this far ahead of its centre."""
    forecast.since_step_s = forecast.unconfirmed_s = -step_ahead_s
    forecast.deviations[:] = forecast.last_rocof_deviation = 0.0
    forecast.is_safer = True
    forecast.is_over = False
    forecast.is_fault = False
    forecast.spoiled_s = 0.0
    # A slope that may be only noise is not carried forward.
    last = forecast.curvature
    noise = 2 * forecast.usual_miss / tuning.cycle_s
    rocof = _beyond_noise(last.imag, noise)
    if fault.lasted_s > tuning.cycle_s:
        # The magnitude shows a fault within a cycle of its start.
        rise = forecast.rate.imag - fault.frequency_before
        if abs(rise - rocof * fault.lasted_s) > abs(rocof) * tuning.cycle_s + _RAMP_MISFIT * abs(rise):
            rocof = min(max(rocof, -_ROCOF_IN_FAULT), _ROCOF_IN_FAULT)
    forecast.curvature = complex(_beyond_noise(last.real, noise), rocof)
    forecast.is_proved_wrong = False
    forecast.rate += (forecast.curvature - last) * tuning.update_s


@kernel
def place_step_again(forecast: Struct, step_ahead_s: float) -> None:
    """The first glimpse of a step, at the window's very end, makes it seem earlier than it is."""
    forecast.since_step_s = min(forecast.since_step_s, -step_ahead_s)
    forecast.unconfirmed_s = min(forecast.unconfirmed_s, forecast.since_step_s)


@kernel
def is_first_window(forecast: Struct, tuning: Struct) -> bool:
    """Whether the step that began the coasting is still in the window."""
    return bool(forecast.since_step_s < tuning.window_updates * tuning.update_s / 2)


@kernel
def _scatter(deviation: float, last: float, earlier: float) -> float:
    """How far a measurement is from the ones before it. A true ramp has no second difference, and no scatter."""
    return min(abs(deviation - last), abs(deviation - 2 * last + earlier))


@kernel
def _has_truly_moved(forecast: Struct, deviation: float, rocof: float, is_rejected: bool, tuning: Struct) -> bool:
    """Whether the last measurements show a motion that no step or transient would give, however rough the waveform."""
    past = forecast.deviations
    size = abs(deviation)
    # They lie on a ramp that began with the step.
    change = deviation * tuning.cycle_s / forecast.since_step_s
    misfit = max(abs(deviation - past[0] - change), abs(past[0] - past[1] - change))
    is_ramp = misfit < _RAMP_MISFIT * abs(change) and abs(change) > AGREEMENT and not is_rejected
    # Or four of them lie on some straight line, well away from the prediction.
    bend = max(abs(deviation - 2 * past[0] + past[1]), abs(past[0] - 2 * past[1] + past[2]))
    # Or they have stayed on one side of it for longer than a fault's transient swings.
    is_one_sided = True
    for k in range(DEVIATION_CYCLES - 1):
        is_one_sided &= past[k] * deviation > 0 and abs(past[k]) > max(AGREEMENT, size / 10)
    is_far = size > _FAR and abs(rocof) < _SMOOTH_ROCOF and not is_rejected
    return bool(is_ramp or bend < _LINE_MISFIT * size or is_one_sided or is_far)


@kernel
def is_smooth_motion(deviation: float, signal: Struct) -> bool:
    """Whether a deviation is far more than a step or a transient could give, with the burst that the signal has."""
    burst = steps.burst_in_swing(signal, deviation)
    return burst < _SMOOTH_BURST and abs(deviation) > _SMOOTH_MOTION * DEVIATION_OF_TRANSIENT * burst


@kernel
def _is_on_long_ramp(forecast: Struct, deviation: float, rocof_deviation: float, tuning: Struct) -> bool:
    """Whether the deviations have long been steady, or on one ramp that began with the step. An arc gives neither."""
    change = deviation * tuning.cycle_s / forecast.since_step_s
    from_ramp = from_level = 0.0
    for k in range(_PROVING_CYCLES):
        from_ramp = max(from_ramp, abs(forecast.deviations[k] - deviation + (k + 1) * change))
        from_level = max(from_level, abs(forecast.deviations[k] - deviation))
    is_ramp = from_ramp < _RAMP_MISFIT * abs(change) and forecast.since_step_s > _PROVING_CYCLES * tuning.cycle_s
    is_ramp &= abs(rocof_deviation * tuning.cycle_s - change) < abs(change)
    is_steady = abs(deviation) > _FAR and from_level < _LINE_MISFIT * abs(deviation)
    is_steady |= forecast.scatter < _LINE_MISFIT / 2 * abs(deviation)
    return bool(abs(deviation) > 2 * AGREEMENT and (is_ramp or is_steady))


@kernel
def _weigh(forecast: Struct, deviation: float, burst: float, tuning: Struct) -> None:
    """Set `is_safer` if the measurements scatter by more than the prediction can be wrong, and `is_refuted`."""
    past = forecast.deviations
    forecast.scatter = _scatter(deviation, past[0], past[1])
    total = deviation
    for k in range(DEVIATION_CYCLES - 2):
        forecast.scatter = max(forecast.scatter, _scatter(past[k], past[k + 1], past[k + 2]))
    for k in range(_MEAN_CYCLES - 1):
        total += past[k]
    mean = abs(total) / _MEAN_CYCLES
    # Measurements that lie around the prediction confirm it, as it was in the middle of their span.
    confirmed_s = mean / SUDDEN_ROCOF + (_MEAN_CYCLES - 1) / 2 * tuning.cycle_s
    forecast.unconfirmed_s = min(forecast.unconfirmed_s, confirmed_s)
    drift = (SUDDEN_ROCOF + abs(forecast.curvature.imag) / 2) * max(forecast.unconfirmed_s, 0.0)
    noise = forecast.usual_miss * (2 + forecast.since_step_s / tuning.cycle_s / 2)
    if is_first_window(forecast, tuning):
        # There are too few measurements yet to show a scatter, but the step's size says what it can explain.
        forecast.scatter = max(forecast.scatter, min(abs(deviation), _DEVIATION_OF_BURST * burst))
    else:
        drift *= _SCATTER_OF_ERROR
    forecast.is_safer = forecast.spoiled_s > 0 or abs(deviation) <= AGREEMENT or forecast.scatter > drift + noise
    forecast.is_refuted = mean > AGREEMENT + forecast.scatter / 3


@kernel
def note_step(forecast: Struct, burst: float, is_rejected: bool, is_lost: bool, tuning: Struct) -> None:
    """A window has a step, whose `burst` is given over the RMS value. SAC may have rejected it, or lost the signal."""
    if burst > _LARGE_BURST or is_rejected or is_lost:
        forecast.spoiled_s = _SPOILED_CYCLES * tuning.cycle_s
    forecast.is_fault |= burst > _LARGE_BURST
    if is_lost:
        # The deviations before and after the loss are not neighbours, and must not be taken for a line.
        forecast.deviations[:] = 0.0


@kernel
def _distrust_fault(forecast: Struct, deviation: float) -> None:
    """An arc turns the angle, smoothly enough to pass for a motion. The next prediction must not start from that."""
    extrapolated = abs(forecast.curvature.imag) * max(forecast.since_step_s, 0.0)
    forecast.is_safer |= abs(deviation) > FAULT_DEVIATION + extrapolated
    forecast.is_over &= abs(deviation) < _UNSPOILED + extrapolated


@kernel
def compare(signal: Struct, burst: float, is_whole_cycle: bool, tuning: Struct) -> None:
    """Weigh a measurement that was made since the step against the prediction. `burst` is over the RMS value."""
    forecast = signal.prediction
    measured = signal.published
    deviation = measured.rate.imag - forecast.rate.imag
    rocof = measured.curvature.imag
    rocof_deviation = measured.curvature.imag - forecast.curvature.imag
    _weigh(forecast, deviation, burst, tuning)

    # The disturbance is over when the measurement is back on the line, or follows smoothly from the last cycle's.
    past = forecast.deviations
    tolerance = AGREEMENT + forecast.usual_miss
    last_rocof = forecast.last_rocof_deviation
    is_back = abs(deviation) < tolerance and abs(rocof_deviation) < SUDDEN_ROCOF
    fits_rocof = abs(deviation - past[0] - (rocof_deviation + last_rocof) / 2 * tuning.cycle_s) < tolerance
    forecast.is_over = is_back or (is_whole_cycle and fits_rocof and abs(rocof_deviation - last_rocof) < _SMOOTH_ROCOF)

    is_judged = is_whole_cycle and not is_first_window(forecast, tuning)
    is_rejected = signal.rejected & REJECTED_MOTION != 0
    if is_judged and _has_truly_moved(forecast, deviation, rocof, is_rejected, tuning):
        forecast.is_safer = False
        forecast.is_refuted = True
        forecast.is_over = True
    is_in_fault = signal.fault.lasted_s > 0
    from_before = abs(measured.rate.imag - signal.fault.frequency_before)
    if is_in_fault and from_before > _UNSPOILED:
        _distrust_fault(forecast, deviation)

    is_smooth = is_smooth_motion(deviation, signal) and abs(deviation) > 2 * AGREEMENT
    forecast.is_proved_wrong = is_smooth and not signal.rejected & REJECTED_FREQUENCY
    forecast.is_proved_wrong |= (
        is_in_fault and is_judged and _is_on_long_ramp(forecast, deviation, rocof_deviation, tuning)
    )
    # The prediction has followed an open phase's ringing, and the grid is back.
    has_grid_returned = from_before < _FAR / 2 and abs(deviation) > _FAR and not is_rejected
    forecast.is_proved_wrong |= is_in_fault and has_grid_returned
    if forecast.is_proved_wrong:
        forecast.is_safer = False
        forecast.is_refuted = True
        forecast.is_over = True
    if is_whole_cycle:
        for k in range(DEVIATION_CYCLES - 1, 0, -1):
            past[k] = past[k - 1]
        past[0] = deviation
        forecast.last_rocof_deviation = rocof_deviation


@kernel
def has_ramp_begun(forecast: Struct, measured: Struct, is_balanced: bool, tuning: Struct) -> bool:
    """Whether the deviations are those of a ramp that began with a small step, as when a generator trips.

    A balanced change of magnitude does not disturb the positive sequence's frequency. A jump of its angle does. But
    once the jump has passed the window's centre, its errors of frequency and ROCOF have opposite signs, and a ramp's
    have not. One phase's errors can have any signs, so it must fit closely, with the step near the window's end.
    """
    deviation = measured.rate.imag - forecast.rate.imag
    rocof = measured.curvature.imag - forecast.curvature.imag
    if forecast.spoiled_s > 0 or forecast.since_step_s > tuning.window_updates * tuning.update_s:
        return False
    misfit = abs(deviation - rocof * forecast.since_step_s)
    if is_balanced and abs(rocof) < _GENTLE_RAMP:
        return bool(forecast.since_step_s > -tuning.cycle_s / 4 and misfit < AGREEMENT)
    if is_balanced:
        # The step's place is known only to within a third of a cycle.
        return bool(forecast.since_step_s > tuning.cycle_s / 4 and misfit < abs(rocof) * tuning.cycle_s / 3)
    return bool(forecast.since_step_s > tuning.cycle_s and misfit < _RAMP_MISFIT * abs(deviation))


@kernel
def confirmed_rocof(forecast: Struct, measured: Struct) -> float:
    """SAC's ROCOF, as far as the mean slope since the step confirms it."""
    mean = (measured.rate.imag - forecast.rate.imag) / forecast.since_step_s
    own = measured.curvature.imag - forecast.curvature.imag
    return float(forecast.curvature.imag + min(max(own, min(mean, 0.0)), max(mean, 0.0)))
