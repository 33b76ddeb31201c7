"""Decides what is published: SAC's measurement, a prediction, or no frequency.

Switching moves a signal's angle or magnitude at once, although no machine has changed its speed. SAC reads such a
step as a change of frequency. So the gate coasts through it: it publishes the trend from before the step. It does so
only while that prediction is likely to be closer to the truth than the measurement is.

    STARTING --------------------+
       |                         v
    NO_SIGNAL --> ACQUIRING --> MEASURING --> COASTING <--> RECOVERING
                                 ^               |              |
                                 +---------------+--------------+

A clean signal passes through ACQUIRING at once. From any state, the gate goes to NO_SIGNAL when the signal ends or
samples are missing, and to ACQUIRING when another signal replaces it.

All frequencies here are in rad/s, and ROCOF is in rad/s^2.
"""

import math
from enum import IntEnum

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Struct
from pmud.estimation.additions import fault, prediction, smoothing, steps
from pmud.estimation.additions.prediction import (
    AGREEMENT,
    DEVIATION_OF_TRANSIENT,
    FAULT_DEVIATION,
    REJECTED_MOTION,
    SUDDEN_ROCOF,
)
from pmud.estimation.circuit import POSITIVE
from pmud.estimation.paper.records import FLOAT, INTEGER, fields
from pmud.estimation.paper.sac import REJECTED_FREQUENCY
from pmud.estimation.report import CLIPPED, DEAD, MISSING, OUT_OF_RANGE


class GateState(IntEnum):
    """What the gate does with the measurement."""

    STARTING = 0
    """Nothing is known yet. The first window that has a signal is published."""
    NO_SIGNAL = 1
    """SAC finds no sinusoid in the bank's range."""
    ACQUIRING = 2
    """A signal has come back, but the closing transient still shows. Only the old frequency is trusted."""
    MEASURING = 3
    """SAC's frequency is published as it is."""
    COASTING = 4
    """A step is in the window. The prediction is published, unless the measurement is the safer of the two."""
    RECOVERING = 5
    """The step has left the window, but a transient still moves the estimates. The frequency is as in COASTING."""


GATE = np.dtype(
    [
        # A `GateState`, the updates since it began, and the updates in a row in which SAC found no signal.
        *fields(INTEGER, "state", "updates", "lost_updates"),
        # The window's variance when the state was last MEASURING, and its greatest recent value.
        *fields(FLOAT, "variance", "peak_variance"),
        # The last frequency that was measured on a signal of about that greatest size.
        *fields(FLOAT, "live_frequency"),
    ],
    align=True,
)

# A fault and the transients after its clearing are over by then. What lasts longer is the signal's own noise.
_LONGEST_COAST_S = 0.6
# The signal has ended if its variance has fallen by the first factor; a close fault still leaves a few percent of the
# voltage. It may be a new signal if its variance has risen by the second.
_COLLAPSE = 64.0**2
_ONSET = 16.0**2
# SAC may lose the signal at both ends of a short fault, one window after the other.
_LONGEST_LOSS_WINDOWS = 2
# A signal that comes back is published once its burst is under this share of its RMS value and its ROCOF is one that a
# grid can have, or else after this many cycles.
_CLEAN_BURST = 0.03
_LONGEST_ACQUISITION_CYCLES = 3
# Until then, only a frequency this close to the one before the outage is published.
_AS_BEFORE = 5 * AGREEMENT
# An induced voltage changes from one period to the next by more than this share of its variance.
_INDUCED_CHANGE = 0.01
# The keying of ripple control moves the frequency a little, several times a second. Up to this, it counts as noise.
_KEYING_ERROR = 2 * math.pi * 0.04
_KEYING_ROCOF = 2 * math.pi * 8.0
# A fast swing leaves a burst of up to this share of the RMS value. SAC then misses its own prior by up to this many
# times what the trend usually misses.
_BURST_OF_SWING = 0.007
_OF_USUAL_MISS = 2.0
# The memory of the signal's size fades with this time constant. It then outlasts the dead time of a reclosing.
_PEAK_MEMORY_S = 0.4


@kernel
def is_riding_through(state: int) -> bool:
    """Whether a step or its transient is being ridden through."""
    return state == GateState.COASTING or state == GateState.RECOVERING


@kernel
def has_prediction(state: int) -> bool:
    """Whether the signal has a past that a prediction can be made from."""
    return state == GateState.MEASURING or is_riding_through(state)


@kernel
def _is_induced(signal: Struct) -> bool:
    """Whether this is the faint, noisy voltage that its neighbours induce in a line that was just opened."""
    is_faint = signal.variance < signal.gate.peak_variance / _COLLAPSE
    return bool(is_faint and signal.steps.change > _INDUCED_CHANGE * signal.variance)


@kernel
def _is_same_signal(signal: Struct, tuning: Struct) -> bool:
    """Whether the signal that was last measured is still there, even if SAC has lost it for a moment."""
    gate = signal.gate
    forecast = signal.prediction
    windows = 1 if signal.flags & OUT_OF_RANGE else _LONGEST_LOSS_WINDOWS
    is_lost = gate.lost_updates > windows * tuning.window_updates
    has_ended = is_lost or not signal.variance > gate.variance / _COLLAPSE or _is_induced(signal)
    # A load current that grows into a fault current is the same signal. An open line's faint voltage is not.
    is_near = abs(forecast.rate.imag - gate.live_frequency) < _AS_BEFORE and forecast.usual_miss < _AS_BEFORE
    return not has_ended and bool(is_near or signal.variance < gate.variance * _ONSET)


@kernel
def _is_plausible(signal: Struct) -> bool:
    """Whether SAC's estimate is one that a grid can have."""
    return bool(not signal.rejected and abs(signal.curvature.imag) < SUDDEN_ROCOF)


@kernel
def _has_settled(signal: Struct, tuning: Struct) -> bool:
    """Whether a signal that has come back may be published."""
    gate = signal.gate
    has_waited = (
        gate.state == GateState.ACQUIRING and gate.updates >= _LONGEST_ACQUISITION_CYCLES * tuning.cycle_updates
    )
    is_clean = signal.steps.burst**2 < _CLEAN_BURST**2 * signal.variance
    return bool((has_waited or (is_clean and _is_plausible(signal))) and not _is_induced(signal))


@kernel
def _is_as_before(signal: Struct) -> bool:
    """Whether a signal that has not yet settled is confirmed by having the frequency that it had before."""
    is_near = abs(signal.rate.imag - signal.gate.live_frequency) < _AS_BEFORE
    return bool(is_near and _is_plausible(signal) and not _is_induced(signal))


@kernel
def _next_state(signal: Struct, has_step: bool, tuning: Struct) -> GateState:
    gate = signal.gate
    forecast = signal.prediction
    is_found = signal.gate.lost_updates == 0
    if signal.flags & MISSING:
        return GateState.STARTING if gate.state == GateState.STARTING else GateState.NO_SIGNAL
    if has_prediction(gate.state):
        if not _is_same_signal(signal, tuning):
            return GateState.ACQUIRING if is_found else GateState.NO_SIGNAL
        is_useful = forecast.is_safer or not forecast.is_refuted
        may_go_on = is_useful and forecast.since_step_s < _LONGEST_COAST_S
        if signal.fault.lasted_s:
            # The fault has its own time limit.
            may_go_on = not forecast.is_proved_wrong
        may_go_on &= is_riding_through(gate.state)
        # Whatever the frequency does, a step spoils the other quantities for as long as one window lasts.
        is_one_step = gate.state != GateState.COASTING or gate.updates < tuning.window_updates
        if has_step and (is_one_step or may_go_on):
            return GateState.COASTING
        if is_found and may_go_on and not forecast.is_over:
            return GateState.RECOVERING
    if not is_found:
        return GateState.NO_SIGNAL
    is_returning = gate.state == GateState.NO_SIGNAL or gate.state == GateState.ACQUIRING
    return GateState.ACQUIRING if is_returning and not _has_settled(signal, tuning) else GateState.MEASURING


@kernel
def _ride_through(signal: Struct, is_whole_cycle: bool, tuning: Struct) -> None:
    """Replace what the step has spoiled by the prediction."""
    gate = signal.gate
    forecast = signal.prediction
    published = signal.published
    is_found = gate.lost_updates == 0 and not signal.rejected & REJECTED_FREQUENCY
    is_balanced = signal.role == POSITIVE and not signal.is_from_line
    is_ramp = is_found and prediction.has_ramp_begun(forecast, published, is_balanced, tuning)
    agrees = abs(published.rate.imag - forecast.rate.imag) <= AGREEMENT
    # A spoiled measurement and a doubtful prediction may agree by chance.
    is_doubtful = forecast.is_refuted or forecast.usual_miss > 2 * AGREEMENT
    agrees &= not (is_doubtful and forecast.spoiled_s > 0)
    is_measured = is_ramp or (is_found and (agrees or not forecast.is_safer))
    frequency = published.rate.imag if is_measured else forecast.rate.imag
    rocof = published.curvature.imag if is_ramp and is_balanced else forecast.curvature.imag
    if is_found and not (forecast.is_safer or signal.rejected or prediction.is_first_window(forecast, tuning)):
        rocof = prediction.confirmed_rocof(forecast, published)
    if gate.state == GateState.COASTING or signal.rejected:
        published.rate = forecast.rate
        published.curvature = forecast.curvature
    published.rate = complex(published.rate.real, frequency)
    published.curvature = complex(published.curvature.real, rocof)
    published.flags = published.flags & CLIPPED
    published.is_held = not is_measured
    if forecast.is_safer or not is_found:
        published.stale = 0
    if is_whole_cycle:
        smoothing.skip_cycle(signal.trends)


@kernel
def _learn_signal(signal: Struct, last_state: int, has_step: bool, tuning: Struct) -> None:
    """Note what is usual for a signal that is being measured: its size, its noise, and how well it is predicted."""
    gate = signal.gate
    forecast = signal.prediction
    # The tail of a step may pass for a swing, because SAC's prior was spoiled.
    is_tail = is_riding_through(last_state) and steps.is_step(signal.steps, signal.variance, tuning)
    if has_step or is_tail or not has_prediction(last_state):
        steps.accept_as_floor(signal.steps)
    if not has_prediction(last_state):
        forecast.usual_miss = 0.0
    elif is_riding_through(last_state) and (has_step or not forecast.is_over):
        # The new ROCOF was measured on a rough waveform. It must prove itself before it is carried through a step.
        change = abs(signal.published.curvature.imag - forecast.curvature.imag)
        forecast.usual_miss = max(forecast.usual_miss, change * tuning.cycle_s / 2)
        if not forecast.is_over:
            # The disturbance has outlasted the coasting, and from now on it is this signal's noise.
            forecast.usual_miss = max(forecast.usual_miss, forecast.scatter)
            smoothing.expect_noise(signal.trends, forecast.scatter, tuning)
            rocof = prediction.confirmed_rocof(forecast, signal.published)
            signal.published.curvature = complex(signal.published.curvature.real, rocof)
    steps.learn_floor(signal.steps, signal.residual, tuning)
    gate.variance = signal.variance
    if signal.variance > gate.peak_variance / 4:
        gate.live_frequency = signal.published.rate.imag


@kernel
def _burst(signal: Struct) -> float:
    """Over the RMS value."""
    return float(signal.steps.burst / math.sqrt(signal.variance))


@kernel
def _is_swing(signal: Struct) -> bool:
    """Whether a small burst comes from a swing that is so fast that the prediction cannot follow it."""
    burst = steps.burst_in_swing(signal, _OF_USUAL_MISS * signal.prediction.usual_miss)
    miss = max(abs(signal.miss.imag), _OF_USUAL_MISS * signal.prediction.usual_miss)
    return bool(burst < _BURST_OF_SWING and miss > DEVIATION_OF_TRANSIENT * burst)


@kernel
def _is_keying(signal: Struct, deviation: float) -> bool:
    """Whether a burst is only that of a known ripple that is switched on or off, and does little harm."""
    rocof_deviation = abs(signal.published.curvature.imag - signal.prediction.curvature.imag)
    is_slight = deviation < _KEYING_ERROR and rocof_deviation < _KEYING_ROCOF and not signal.rejected
    return bool(is_slight and steps.may_be_keying(signal.steps))


@kernel
def _has_step(signal: Struct, tuning: Struct) -> bool:
    if signal.was_from_line > signal.is_from_line:
        return True  # going back from a line voltage to the three phases is a step too
    deviation = abs(signal.published.rate.imag - signal.prediction.rate.imag)
    if not steps.is_step(signal.steps, signal.variance, tuning):
        is_leap = deviation > FAULT_DEVIATION and signal.gate.state == GateState.MEASURING
        return bool(is_leap and signal.fault.lasted_s > 0 and deviation < DEVIATION_OF_TRANSIENT * _burst(signal))
    return not _is_swing(signal) and not _is_keying(signal, deviation)


@kernel
def _observe(signal: Struct, has_step: bool, is_whole_cycle: bool, tuning: Struct) -> None:
    """Gather what the next state depends on."""
    gate = signal.gate
    forecast = signal.prediction
    is_new_step = has_step and steps.is_new_step(signal.steps, signal.variance, tuning)
    if gate.state == GateState.ACQUIRING and is_new_step:
        gate.updates = 0  # the wait begins again
    if gate.state == GateState.MEASURING and has_step:
        prediction.begin_coasting(forecast, signal.steps.ahead_s, signal.fault, tuning)
    elif not is_riding_through(gate.state):
        return
    elif is_new_step and forecast.since_step_s < tuning.cycle_s / 2:
        prediction.place_step_again(forecast, signal.steps.ahead_s)
    burst = _burst(signal)
    if has_step:
        prediction.note_step(forecast, burst, signal.rejected & REJECTED_MOTION != 0, gate.lost_updates > 0, tuning)
    if gate.lost_updates == 0:
        prediction.compare(signal, burst, is_whole_cycle, tuning)


@kernel
def decide(signal: Struct, is_whole_cycle: bool, constants: Struct, tuning: Struct) -> None:
    """Go on by one update. `signal.published` holds the measurement, and is changed to what is to be published."""
    gate = signal.gate
    last_state = signal.gate.state
    gate.updates += 1
    gate.peak_variance = max(signal.variance, gate.peak_variance * (1 - tuning.update_s / _PEAK_MEMORY_S))
    gate.lost_updates = gate.lost_updates + 1 if signal.published.flags & ~CLIPPED else 0
    if has_prediction(last_state):
        has_stepped = is_riding_through(last_state) or steps.is_step(signal.steps, signal.variance, tuning)
        fault.watch(signal.fault, signal.power, signal.prediction.rate.imag, has_stepped or signal.is_from_line, tuning)
    else:
        fault.begin(signal.fault, signal.power, last_state == GateState.STARTING)
    has_step = _has_step(signal, tuning)
    _observe(signal, has_step, is_whole_cycle, tuning)

    gate.state = _next_state(signal, has_step, tuning)
    if gate.state != last_state:
        gate.updates = 0

    if is_riding_through(gate.state):
        _ride_through(signal, is_whole_cycle, tuning)
    elif gate.state == GateState.MEASURING:
        _learn_signal(signal, last_state, has_step, tuning)
        if last_state != GateState.MEASURING:
            smoothing.resume(signal, not has_prediction(last_state))
        smoothing.smooth(signal, last_state == GateState.MEASURING, is_whole_cycle, constants, tuning)
    elif gate.state == GateState.ACQUIRING and not _is_as_before(signal):
        signal.published.flags |= DEAD
