"""SAC from one window to the next, for every phase and sequence of every circuit."""

import cmath
import math

import numpy as np

from pmud.compiler import entry_point, kernel
from pmud.estimation import waveform
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.report import (
    ANGLE,
    CLIPPED,
    DAMPING,
    DEAD,
    FLAGS,
    FREQUENCY,
    MAGNITUDE,
    MISSING,
    OUT_OF_RANGE,
    ROCOD,
    ROCOF,
)
from pmud.estimation.resampler import Marks, any_marked
from pmud.estimation.sac import (
    IMAGINARY,
    REAL,
    REJECTED_DAMPING,
    REJECTED_FREQUENCY,
    REJECTED_ROCOD,
    REJECTED_ROCOF,
    estimate,
)
from pmud.estimation.waveform import remove_decaying_offset
from pmud.samples import Floats, Record

SIGNAL = np.dtype(
    [
        # What the signal is. A phase is the weighted sum of two rows of the history.
        *((name, "i8") for name in ("role", "phase", "row", "other_row")),
        *((name, "f8") for name in ("weight", "other_weight")),
        ("rotation", "c16"),
        # What is known of it. `streak` counts the updates in a row that fitted; 0 means no prior.
        *((name, "c16") for name in ("phasor", "rate", "curvature")),
        *((name, "f8") for name in ("adapted_to", "unrest")),
        *((name, "i8") for name in ("flags", "streak", "rejected", "held", "iterations")),
    ],
    align=True,
)
PHASE, POSITIVE, NEGATIVE, ZERO, UNKNOWABLE = range(5)
# The work array's rows after SAC's own hold the three phases of the circuit in hand.
FIRST_PHASE_ROW = 4
WORK_ROWS = 7

_TURN_120 = cmath.exp(2j * math.pi / 3)
_CARRIER = np.exp(-2j * np.pi * np.arange(SAMPLES_PER_CYCLE) / SAMPLES_PER_CYCLE)
# The share of a window's variance that the sinusoid leaves. Noise does not fit cleanly, nor fairly well
# with every parameter in range, so one such window proves a signal. A looser fit must last to count.
_CLEAN_MISFIT = 0.02
_STEADY_MISFIT = 0.2
_LOOSE_MISFIT = 0.5
# While the frequency is still a little off, harmonics read as a slope of up to this times their size.
_FALSE_SLOPE_PER_S = 5.0
# Below this share of the offset's power, a sinusoid is the offset's leakage.
_LEAKAGE = 1e-8
# A positive sequence smaller than this share of the strongest phase has no frequency of its own.
_LEAST_POSITIVE_SHARE = 0.1


@kernel
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@kernel
def _predict(signal: Record, tuning: Record) -> complex:
    rate = signal.rate + signal.curvature * tuning.update_s
    damping = min(max(rate.real, -tuning.upper_damping), tuning.upper_damping)
    return complex(damping, min(max(rate.imag, tuning.lowest), tuning.highest))


@kernel
def _run(signal: Record, rate: complex, work: Floats, tuning: Record, filters: Floats, constants: Floats) -> complex:
    has_history = signal.streak > 0 and not signal.held
    phasor, signal.rate, signal.curvature, signal.adapted_to, signal.rejected, iterations = estimate(
        work,
        signal.role == PHASE,
        has_history,
        signal.unrest * has_history,
        rate,
        signal.curvature,
        signal.adapted_to,
        tuning,
        filters,
        constants,
    )
    signal.iterations += iterations
    return phasor


@kernel
def _remember(signal: Record, last_curvature: complex) -> None:
    signal.held = signal.held + 1 if signal.rejected else 0
    signal.unrest = _power(signal.curvature - last_curvature) if signal.streak else 0.0


@kernel
def _load(window: Floats, work: Floats) -> None:
    for m in range(window.size):
        work[REAL, m], work[IMAGINARY, m] = window[m], 0.0


@kernel
def _gather(signal: Record, history: Floats, marks: Marks, start: int, window: Floats) -> None:
    """One phase's samples, times sqrt(2) so that the filters give RMS."""
    end = start + window.size
    own, other = history[signal.row, start:end], history[signal.other_row, start:end]
    weight, other_weight = math.sqrt(2) * signal.weight, math.sqrt(2) * signal.other_weight
    for m in range(window.size):
        window[m] = weight * own[m] + other_weight * other[m]
    clipped = any_marked(marks[signal.row, start:end]) or any_marked(marks[signal.other_row, start:end])
    signal.flags = CLIPPED if clipped else 0


@kernel
def _track_phase(
    signal: Record, window: Floats, work: Floats, fallback: float, tuning: Record, filters: Floats, constants: Floats
) -> None:
    mean, variance = waveform.moments(window)
    if math.isnan(variance):
        signal.flags, signal.streak, signal.phasor = signal.flags | MISSING, 0, complex(np.nan, np.nan)
        return
    rate = _predict(signal, tuning)
    _load(window, work)
    if not signal.streak:
        rate = 1j * waveform.strongest_frequency(work, mean, tuning, filters)
        signal.curvature, signal.adapted_to, signal.held = 0j, rate.imag, 0

    curvature = signal.curvature
    phasor = _run(signal, rate, work, tuning, filters, constants)
    misfit = waveform.misfit(work, phasor) / variance
    least_slope = math.sqrt(variance * (tuning.slope_threshold**2 + _FALSE_SLOPE_PER_S**2 * misfit))
    # Read at a wrong frequency, the sinusoid itself would pass for a slope.
    fits = misfit < _STEADY_MISFIT and not signal.rejected & REJECTED_FREQUENCY
    if fits and remove_decaying_offset(window, signal.rate.imag, least_slope, tuning, filters, constants):
        _load(window, work)
        signal.curvature = curvature
        phasor = _run(signal, rate, work, tuning, filters, constants)
        variance = waveform.moments(window)[1]
        misfit = waveform.misfit(work, phasor) / variance
    _remember(signal, curvature)
    audible = variance > _LEAKAGE * mean * mean
    # A frequency is held through a step, but never taken from the coarse search or kept for good.
    lost = signal.rejected & REJECTED_FREQUENCY and (not signal.streak or signal.held > tuning.hold_updates)
    if audible and misfit < _LOOSE_MISFIT and not lost:
        # What is left after a collapse must prove itself anew.
        signal.streak = 1 if 16 * _power(phasor) < _power(signal.phasor) else signal.streak + 1
        if misfit < (_CLEAN_MISFIT if signal.rejected else _STEADY_MISFIT):
            signal.streak = max(signal.streak, tuning.settle_updates)
    else:
        signal.streak, signal.rate, signal.curvature = 0, 1j * fallback, 0j
    if signal.streak < tuning.settle_updates:
        signal.flags |= OUT_OF_RANGE if audible and waveform.is_stray_tone(window, tuning) else DEAD
        phasor = waveform.fixed_phasor(work, signal.rate.imag, tuning, filters)
    signal.phasor = phasor


@kernel
def _combine(signal: Record, phases: Record, turn: complex) -> None:
    """A symmetrical component from the three phases' phasors, with no frequency of its own."""
    signal.phasor, signal.flags, strongest = 0j, 0, phases[0]
    weight = 1 / 3 + 0j
    for phase in phases:
        signal.phasor += weight * phase.rotation * phase.phasor
        signal.flags |= phase.flags
        weight *= turn
        if _power(phase.phasor) > _power(strongest.phasor):
            strongest = phase
    signal.flags = signal.flags & ~DEAD | strongest.flags & DEAD
    signal.rate, signal.curvature = strongest.rate, strongest.curvature


@kernel
def _abc_dq(phases: Record, work: Floats) -> None:
    """(va + a vb + a^2 vc) / 3. The rotation into the dq frame is part of SAC's shift."""
    a, b = phases[0].rotation / 3, phases[1].rotation * _TURN_120 / 3
    c = phases[2].rotation * _TURN_120.conjugate() / 3
    va, vb, vc = work[FIRST_PHASE_ROW], work[FIRST_PHASE_ROW + 1], work[FIRST_PHASE_ROW + 2]
    for m in range(va.size):
        work[REAL, m] = a.real * va[m] + b.real * vb[m] + c.real * vc[m]
        work[IMAGINARY, m] = a.imag * va[m] + b.imag * vb[m] + c.imag * vc[m]


@kernel
def _track_positive(
    signal: Record, phases: Record, work: Floats, tuning: Record, filters: Floats, constants: Floats
) -> None:
    rate, curvature = _predict(signal, tuning), signal.curvature
    _combine(signal, phases, _TURN_120)
    strongest = max(_power(phases[0].phasor), _power(phases[1].phasor), _power(phases[2].phasor))
    if _power(signal.phasor) < _LEAST_POSITIVE_SHARE**2 * strongest:
        signal.flags |= DEAD
    if signal.flags & ~CLIPPED:
        signal.streak = 0
        return
    if not signal.streak or abs(rate.imag - signal.rate.imag) > tuning.scan_step:
        rate, curvature = signal.rate, signal.curvature
        signal.adapted_to, signal.held, signal.streak = rate.imag, 0, 0
    signal.curvature = curvature
    _abc_dq(phases, work)
    signal.phasor = _run(signal, rate, work, tuning, filters, constants)
    _remember(signal, curvature)
    signal.streak += 1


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
    out[MAGNITUDE] = math.sqrt(_power(phasor)) * math.exp(-log_gain)
    out[ANGLE] = math.atan2(phasor.imag, phasor.real)

    unknown = signal.rejected if signal.held > tuning.hold_updates else 0
    if signal.flags & ~CLIPPED or signal.role > POSITIVE:
        unknown = -1
    out[FREQUENCY] = np.nan if unknown & REJECTED_FREQUENCY else rate.imag / (2 * math.pi)
    out[ROCOF] = np.nan if unknown & REJECTED_ROCOF else signal.curvature.imag / (2 * math.pi)
    out[DAMPING] = np.nan if unknown & REJECTED_DAMPING else -rate.real
    out[ROCOD] = np.nan if unknown & REJECTED_ROCOD else -signal.curvature.real
    out[FLAGS] = signal.flags
    # A prior that was held for longer than a step lasts is stale.
    if unknown > 0:
        signal.curvature = complex(
            0.0 if unknown & REJECTED_ROCOD else signal.curvature.real,
            0.0 if unknown & REJECTED_ROCOF else signal.curvature.imag,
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
    constants: Floats,
    droop: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Fill `out` with consecutive updates. The first window begins at column `start` of the history."""
    tuning = tunings[0]
    for update in range(len(out)):
        offset = update * tuning.stride
        carrier = _CARRIER[(cycle_position + offset) % SAMPLES_PER_CYCLE]
        # A channel with no sinusoid of its own is read at the frequency of one that has.
        fallback = tuning.nominal
        for index in range(len(signals) - 1, -1, -1):
            if signals[index].role == PHASE and signals[index].streak >= tuning.settle_updates:
                fallback = signals[index].rate.imag
        for index in range(len(signals)):
            signal = signals[index]
            if signal.role == PHASE:
                window = work[FIRST_PHASE_ROW + signal.phase]
                _gather(signal, history, marks, start + offset, window)
                _track_phase(signal, window, work, fallback, tuning, filters, constants)
            elif signal.role == POSITIVE:
                _track_positive(signal, signals[index - 3 : index], work, tuning, filters, constants)
            elif signal.role == NEGATIVE:
                _combine(signal, signals[index - 4 : index - 1], _TURN_120.conjugate())
            elif signal.role == ZERO:
                _combine(signal, signals[index - 5 : index - 2], 1 + 0j)
            _report(signal, carrier, droop, tuning, out[update, index])
