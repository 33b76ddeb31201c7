"""SAC from one window to the next, for every phase and sequence of every circuit.

A phase goes through these stages: predict, `sac`, `steps`, `offset`, `presence`, `trend`, report.
"""

import cmath
import math

import numpy as np

from pmud.compiler import entry_point, kernel
from pmud.estimation import presence, report, sac, steps, trend, waveform
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.offset import remove_decaying_offset
from pmud.estimation.report import CLIPPED, DEAD, MISSING
from pmud.estimation.resampler import Marks, any_marked
from pmud.estimation.sac import power
from pmud.estimation.state import IMAGINARY, NEGATIVE, PHASE, POSITIVE, REAL, ZERO, Tools
from pmud.samples import Floats, Record

_TURN_120 = cmath.exp(2j * math.pi / 3)
_CARRIER = np.exp(-2j * np.pi * np.arange(SAMPLES_PER_CYCLE) / SAMPLES_PER_CYCLE)
# A positive sequence smaller than this share of the strongest phase has no frequency of its own.
_LEAST_POSITIVE_SHARE = 0.1
# The rows of `phases` are the three of the circuit in hand, each with its past, and then two spare ones.
_SPARE = 3
_LEAST_RESIDUAL_DB = -200.0
_DB_PER_NEPER = 10 / math.log(10)


def start_afresh(signals: Record) -> None:
    for name in ("streak", "disturbed", "doubt", "burst", "distortion"):
        signals[name] = 0
    signals["floor"] = signals["variance"] = -1


@kernel
def _predict(signal: Record, tuning: Record) -> None:
    rate = signal.rate + signal.curvature * tuning.update_s
    damping = min(max(rate.real, -tuning.upper_damping), tuning.upper_damping)
    signal.rate = complex(damping, min(max(rate.imag, tuning.lowest), tuning.highest))


@kernel
def _remember(signal: Record, last_curvature: complex) -> None:
    signal.rejections = signal.rejections + 1 if signal.rejected else 0
    signal.unrest = power(signal.curvature - last_curvature) if signal.streak else 0.0


@kernel
def _hold(signal: Record, rate: complex, curvature: complex, is_whole_cycle: bool, tuning: Record) -> None:
    """Coast on the prediction."""
    if tuning.least_noise and is_whole_cycle:
        trend.coast(signal.decaying)
        trend.coast(signal.turning)
    signal.rate, signal.curvature, signal.rejected, signal.rejections, signal.is_held = rate, curvature, 0, 0, 1


@kernel
def _smooth(signal: Record, filtered_with: complex, is_first: bool, is_whole_cycle: bool, tools: Tools) -> None:
    """Replace SAC's estimate by the trend, which moves once a cycle whatever the rate of reports."""
    tuning, decaying, turning = tools.tuning, signal.decaying, signal.turning
    if not tuning.least_noise:
        return
    constants, cycle_s = tools.constants[sac.adapt(signal.adapted_to, tools)[0]], tuning.cycle_s
    level, slope = signal.rate * cycle_s, signal.curvature * cycle_s**2
    if is_first or signal.has_calmed or signal.rejected or not turning.p00:
        trend.begin(decaying, level.real, slope.real)
        trend.begin(turning, level.imag, slope.imag)
        turning.p00 *= is_whole_cycle
    elif is_whole_cycle:
        bend_in_level = constants.moment_3 / cycle_s**2
        trend.follow(decaying, level.real, slope.real, bend_in_level, tuning.least_noise, signal.roughness)
        trend.follow(turning, level.imag, slope.imag, bend_in_level, tuning.least_noise, signal.roughness)
        signal.rate = complex(decaying.level, turning.level) / cycle_s
        signal.curvature = complex(decaying.slope, turning.slope) / cycle_s**2
    else:
        signal.curvature = signal.last_curvature
    signal.phasor *= 1 + constants.moment_2 * (filtered_with - signal.curvature)


@kernel
def _fit(signal: Record, window: Floats, tools: Tools) -> complex:
    filtered_with = sac.estimate(signal, window, None, tools)
    signal.residual = waveform.residual(window, tools.work, signal.phasor)
    return filtered_with


@kernel
def _track_phase(
    signal: Record, samples: Floats, spare: Floats, fallback: float, is_whole_cycle: bool, tools: Tools
) -> None:
    """`samples` end in the window. `fallback` is another phase's frequency, or 0; a phase with none is read at it."""
    tuning, window = tools.tuning, samples[samples.size - tools.tuning.taps :]
    last_power, last_variance, was_settled = (
        power(signal.phasor),
        signal.variance,
        signal.streak >= tuning.settle_updates,
    )
    mean, signal.variance = waveform.moments(window)
    if math.isnan(signal.variance):
        signal.flags, signal.streak, signal.phasor = signal.flags | MISSING, 0, complex(np.nan, np.nan)
        signal.variance, signal.residual, signal.disturbed = 0.0, np.nan, 0
        return
    _predict(signal, tuning)
    if not signal.streak:
        signal.rate, signal.curvature = 1j * waveform.strongest_frequency(window, mean, tools), 0j
        signal.adapted_to, signal.rejections = signal.rate.imag, 0
    rate, curvature = signal.rate, signal.curvature
    signal.last_curvature = curvature
    filtered_with = _fit(signal, window, tools)

    if tuning.least_step:
        steps.look_for_step(signal, samples, was_settled, tools, spare)
    if signal.disturbed and was_settled and presence.is_still_there(signal, rate.imag, tuning):
        remove_decaying_offset(window, rate.imag, signal, tools)
        _hold(signal, rate, curvature, is_whole_cycle, tuning)
        signal.phasor = sac.phasor_alone(window, None, rate, curvature, tools)
        return

    # Read at a wrong frequency, the sinusoid itself would pass for a slope.
    fits = signal.residual < presence.STEADY_MISFIT * signal.variance and not signal.rejected & sac.REJECTED_FREQUENCY
    if fits and remove_decaying_offset(window, signal.rate.imag, signal, tools):
        signal.rate, signal.curvature, signal.variance = rate, curvature, waveform.moments(window)[1]
        filtered_with = _fit(signal, window, tools)
    _remember(signal, curvature)
    if not presence.is_tracked(signal, window, mean, last_power, tuning, spare[0]):
        signal.rate, signal.curvature = 1j * (fallback or tuning.nominal), 0j
    elif presence.has_proof(signal, fallback, tuning):
        signal.streak = max(signal.streak, tuning.settle_updates)
    elif not was_settled and presence.is_odd(signal, rate.imag, tuning):
        signal.streak = 1
    if signal.disturbed:  # a window that a signal only partly fills gives no frequency
        signal.streak = min(signal.streak, 1)
    if signal.streak < tuning.settle_updates:
        signal.flags |= presence.name_absence(signal, window, mean, last_variance, tuning)
        signal.phasor = sac.phasor_alone(window, None, 1j * signal.rate.imag, 0j, tools)
    else:
        signal.settled_variance = signal.variance
        _smooth(signal, filtered_with, not was_settled, is_whole_cycle, tools)


@kernel
def _combine(signal: Record, phases: Record, turn: complex) -> None:
    """A symmetrical component from the three phases' phasors, with no frequency of its own."""
    signal.phasor, signal.flags, strongest = 0j, 0, phases[0]
    weight = 1 / 3 + 0j
    for phase in phases:
        signal.phasor += weight * phase.rotation * phase.phasor
        signal.flags |= phase.flags
        weight *= turn
        if power(phase.phasor) > power(strongest.phasor):
            strongest = phase
    signal.flags = signal.flags & ~DEAD | strongest.flags & DEAD
    signal.rate, signal.curvature = strongest.rate, strongest.curvature


@kernel
def _is_in_dq(phase: Record, strongest: float, tuning: Record) -> bool:
    """An open phase carries an arc, or the line's own ringing, and says nothing of the grid's frequency."""
    return not tuning.least_step or (not phase.flags & DEAD and presence.COLLAPSE * power(phase.phasor) > strongest)


@kernel
def _abc_dq(phases: Record, strongest: float, samples: Floats, tools: Tools) -> None:
    """(va + a vb + a^2 vc) / 3. The rotation into the dq frame is part of SAC's shift."""
    tuning, work = tools.tuning, tools.work
    a = phases[0].rotation / 3 * _is_in_dq(phases[0], strongest, tuning)
    b = phases[1].rotation * _TURN_120 / 3 * _is_in_dq(phases[1], strongest, tuning)
    c = phases[2].rotation * _TURN_120.conjugate() / 3 * _is_in_dq(phases[2], strongest, tuning)
    va, vb, vc = samples[0, steps.PAST :], samples[1, steps.PAST :], samples[2, steps.PAST :]
    for m in range(tuning.taps):
        work[REAL, m] = a.real * va[m] + b.real * vb[m] + c.real * vc[m]
        work[IMAGINARY, m] = a.imag * va[m] + b.imag * vb[m] + c.imag * vc[m]


@kernel
def _sum_up(signal: Record, phases: Record, strongest: float, tuning: Record) -> tuple[bool, complex]:
    """Whether a phase in the dq transform has a step, and what the phases outside it add to the positive sequence."""
    has_step, left_out, weight = False, 0j, 1 / 3 + 0j
    signal.residual, signal.roughness, signal.has_calmed = 0.0, 0.0, 0
    for phase in phases:
        signal.residual += phase.residual / 3
        if _is_in_dq(phase, strongest, tuning):
            has_step, signal.roughness = has_step or phase.disturbed > 0, max(signal.roughness, phase.roughness)
            signal.has_calmed |= phase.has_calmed
        else:
            left_out += weight * phase.rotation * phase.phasor
        weight *= _TURN_120
    return has_step, left_out


@kernel
def _track_positive(signal: Record, phases: Record, samples: Floats, is_whole_cycle: bool, tools: Tools) -> None:
    tuning = tools.tuning
    _predict(signal, tuning)
    rate, curvature = signal.rate, signal.curvature
    _combine(signal, phases, _TURN_120)
    strongest = max(power(phases[0].phasor), power(phases[1].phasor), power(phases[2].phasor))
    has_step, left_out = _sum_up(signal, phases, strongest, tuning)
    signal.disturbed = signal.disturbed + 1 if has_step else 0
    is_disturbed = 0 < signal.disturbed <= steps.longest_hold(tuning)
    if abs(rate.imag - signal.rate.imag) > tuning.scan_step:  # it has lost its phases
        signal.streak = 0
    if not signal.streak if is_disturbed else power(signal.phasor) < _LEAST_POSITIVE_SHARE**2 * strongest:
        signal.flags |= DEAD
    if signal.flags & ~CLIPPED:
        signal.streak = 0
        return
    _abc_dq(phases, strongest, samples, tools)
    window, quadrature = tools.work[REAL, : tuning.taps], tools.work[IMAGINARY, : tuning.taps]
    if is_disturbed:
        _hold(signal, rate, curvature, is_whole_cycle, tuning)
        signal.phasor = sac.phasor_alone(window, quadrature, rate, curvature, tools)
    else:
        if not signal.streak:
            rate, curvature = signal.rate, signal.curvature
            signal.adapted_to, signal.rejections = rate.imag, 0
        signal.rate, signal.curvature, signal.last_curvature = rate, curvature, curvature
        filtered_with = sac.estimate(signal, window, quadrature, tools)
        _remember(signal, curvature)
        _smooth(signal, filtered_with, not signal.streak, is_whole_cycle, tools)
        signal.streak += 1
    signal.phasor += left_out


@kernel
def _gather(signal: Record, history: Floats, marks: Marks, start: int, past: int, samples: Floats) -> None:
    """One phase's window and its past, times sqrt(2) so that the filters give RMS."""
    end = start - past + samples.size
    own, other = history[signal.row, start - past : end], history[signal.other_row, start - past : end]
    weight, other_weight = math.sqrt(2) * signal.weight, math.sqrt(2) * signal.other_weight
    for m in range(samples.size):
        samples[m] = weight * own[m] + other_weight * other[m]
    clipped = any_marked(marks[signal.row, start:end]) or any_marked(marks[signal.other_row, start:end])
    signal.flags = CLIPPED if clipped else 0


@kernel
def _report(signal: Record, carrier: complex, droop: Floats, tuning: Record, out: Floats) -> None:
    """Undo the resampler's response to this signal, and refer the angle to the UTC second."""
    deviation = signal.rate.imag / tuning.nominal - 1
    log_gain = slope = bend = 0.0
    for coefficient in droop:
        bend, slope = bend * deviation + slope, slope * deviation + log_gain
        log_gain = log_gain * deviation + coefficient
    slope, bend = slope / tuning.nominal, bend / tuning.nominal**2
    rate = signal.rate + 1j * slope * signal.curvature
    phasor = signal.phasor * signal.rotation * carrier * (1 + 1j * slope * rate.real + bend * signal.curvature)
    out[report.MAGNITUDE] = math.sqrt(power(phasor)) * math.exp(-log_gain)
    out[report.ANGLE] = math.atan2(phasor.imag, phasor.real)
    out[report.FLAGS] = signal.flags

    if signal.flags & ~CLIPPED or signal.role > POSITIVE:
        out[report.FREQUENCY : report.FLAGS], out[report.RESIDUAL], out[report.HELD] = np.nan, np.nan, 0
        return
    # A prior that was kept for longer than a step lasts is stale.
    stale = signal.rejected if signal.rejections > tuning.window_updates else 0
    out[report.FREQUENCY] = np.nan if stale & sac.REJECTED_FREQUENCY else rate.imag / (2 * math.pi)
    out[report.ROCOF] = np.nan if stale & sac.REJECTED_ROCOF else signal.curvature.imag / (2 * math.pi)
    out[report.DAMPING] = np.nan if stale & sac.REJECTED_DAMPING else -rate.real
    out[report.ROCOD] = np.nan if stale & sac.REJECTED_ROCOD else -signal.curvature.real
    out[report.RESIDUAL] = max(
        _LEAST_RESIDUAL_DB, _DB_PER_NEPER * math.log(abs(signal.residual) / (2 * power(signal.phasor)))
    )
    is_held = signal.is_held != 0 or (signal.rejected != 0 and not stale)
    out[report.HELD], signal.holds = is_held, signal.holds + is_held
    signal.curvature = complex(
        0.0 if stale & sac.REJECTED_ROCOD else signal.curvature.real,
        0.0 if stale & sac.REJECTED_ROCOF else signal.curvature.imag,
    )


@entry_point
def track(
    history: Floats,
    marks: Marks,
    start: int,
    cycle_position: int,
    signals: Record,
    tunings: Record,
    filters: Floats,
    constants: Record,
    droop: Floats,
    work: Floats,
    phases: Floats,
    out: Floats,
) -> None:
    """Fill `out` with consecutive updates. The first window begins at column `start` of the history."""
    tuning = tunings[0]
    tools = Tools(tuning, filters, constants, work)
    for update in range(len(out)):
        offset = update * tuning.stride
        position = (cycle_position + offset) % SAMPLES_PER_CYCLE
        past, fallback = min(start + offset, steps.PAST if tuning.least_step else 0), 0.0
        for index in range(len(signals) - 1, -1, -1):
            if signals[index].role == PHASE and signals[index].streak >= tuning.settle_updates:
                fallback = signals[index].rate.imag
        for index in range(len(signals)):
            signal = signals[index]
            signal.is_held = 0
            if signal.role == PHASE:
                samples = phases[signal.phase, steps.PAST - past : steps.PAST + tuning.taps]
                _gather(signal, history, marks, start + offset, past, samples)
                _track_phase(signal, samples, phases[_SPARE:], fallback, position == 0, tools)
                if signal.corner and signal.rate.imag > 0:
                    signal.rotation = signal.calibration * (1 + signal.corner / signal.rate)
            elif signal.role == POSITIVE:
                _track_positive(signal, signals[index - 3 : index], phases, position == 0, tools)
            elif signal.role == NEGATIVE:
                _combine(signal, signals[index - 4 : index - 1], _TURN_120.conjugate())
            elif signal.role == ZERO:
                _combine(signal, signals[index - 5 : index - 2], 1 + 0j)
            _report(signal, _CARRIER[position], droop, tuning, out[update, index])
