"""The estimator's main loop. For each window and each signal it measures, decides what to publish, and reports.

windows -> measurement (SAC) -> gate, or repair for a long window -> report
"""

import math
from typing import NamedTuple

import numpy as np

from pmud.base.compiler import entry_point, inlined, kernel
from pmud.base.samples import Floats, Struct
from pmud.estimation import measurement, report, sequences, windows
from pmud.estimation.additions import gate, prediction, quiet_line, repair, steps, tones
from pmud.estimation.additions.gate import GateState
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.circuit import PHASE, POSITIVE, ZERO
from pmud.estimation.paper import sac
from pmud.estimation.paper.abc_dq import IMAGINARY_ROW, REAL_ROW, TURN_120
from pmud.estimation.paper.adaptation import CONSTANTS
from pmud.estimation.paper.records import SCRATCH_2, Tools
from pmud.estimation.paper.sac import power
from pmud.estimation.report import CLIPPED, MISSING, OUT_OF_RANGE
from pmud.estimation.resampler import Marks
from pmud.estimation.state import SIGNAL, TUNING

_CARRIER = np.exp(-2j * np.pi * np.arange(SAMPLES_PER_CYCLE) / SAMPLES_PER_CYCLE)
_LEAST_RESIDUAL_DB = -200.0
_DB_PER_NEPER = 10 / math.log(10)


class Update(NamedTuple):
    """What the stage after SAC needs to know of one update. `log` and `weights` are those of `repair`."""

    is_whole_cycle: bool
    log: Struct
    slot: int
    weights: Floats


def start_afresh(signals: Struct, skipped_samples: int) -> None:
    """Forget what is known of these signals, as after a gap that moves the next window on by this much."""
    for name in ("streak", "stray_updates", "steps", "gate"):
        signals[name] = 0
    tones.skip(signals["tones"], skipped_samples)
    signals["published"]["rate"] = 0
    signals["variance"] = -1


@kernel
def _offer(signal: Struct, tuning: Struct) -> None:
    """Propose SAC's estimate for publishing."""
    published = signal.published
    published.phasor = signal.phasor
    published.rate = signal.rate
    published.curvature = signal.curvature
    published.flags = signal.flags
    published.residual = signal.residual
    if signal.tones.is_dominated and not signal.flags & MISSING:
        published.flags = signal.flags & CLIPPED | OUT_OF_RANGE
    # SAC keeps the prior of an estimate that is out of range. That is stale once it has outlasted a step.
    published.stale = signal.rejected if signal.rejections > tuning.window_updates else 0
    published.is_held = signal.rejected & ~published.stale & sac.REJECTED_FREQUENCY


@inlined
def _measure_line(signal: Struct, line: Floats, tools: Tools) -> None:
    """Take the positive sequence's frequency from these samples of a line voltage."""
    signal.rate = signal.prediction.rate
    signal.curvature = signal.prediction.curvature
    sac.estimate(signal, line[-tools.tuning.taps :], None, tools)
    steps.measure_burst(signal, line, None, signal.rate.imag, tools)
    signal.flags = signal.flags & CLIPPED
    signal.streak = max(signal.streak, 1)
    signal.rejections *= signal.rejected != 0


@kernel
def _decide(signal: Struct, index: int, update: Update, tools: Tools) -> bool:
    """Settle `signal.published`. True if its phasor must be filtered again, because SAC's priors were spoiled."""
    tuning = tools.tuning
    published = signal.published
    _offer(signal, tuning)
    is_spoiled = tuning.repairs != 0 and repair.repair(signal, update.log[index], update.slot, update.weights, tuning)
    if tuning.coasts or tuning.least_noise:
        constants = tools.constants[sac.adapt(signal.adapted_to, tools)[0]]
        expected = signal.prediction.rate
        expected_rocof = signal.prediction.curvature.imag
        gate.decide(signal, update.is_whole_cycle, constants, tuning)
        if tuning.coasts and update.log.size:
            repair.write_entry(update.log[index, update.slot], signal, expected, expected_rocof, tuning)
        if gate.has_prediction(signal.gate.state):
            # The curvature's prior may be off by its lower threshold, and the phasor was filtered with that prior.
            curvature = published.curvature if signal.gate.state == GateState.MEASURING else signal.curvature
            published.phasor *= 1 + constants.moment_2 * (signal.filtered_with - curvature)
        prediction.advance(signal.prediction, tuning)
    if tuning.least_tone:
        tones.observe(signal, tuning)
    return is_spoiled or signal.gate.state == GateState.COASTING or signal.is_from_line != 0


@kernel
def _undo_highpass(signal: Struct) -> None:
    rate = signal.published.rate
    signal.rotation = signal.calibration * (1 + signal.corner / rate if signal.corner and rate.imag > 0 else 1)


@kernel
def _fallback_frequency(signals: Struct, tuning: Struct) -> float:
    """The frequency at which a dead signal is read: that of the first live phase, or else the nominal one."""
    for signal in signals:
        if signal.role == PHASE and signal.streak >= tuning.settle_updates:
            return float(signal.rate.imag)
    return float(tuning.nominal)


@inlined
def _track_phase(signal: Struct, index: int, samples: Floats, fallback: float, update: Update, tools: Tools) -> None:
    measurement.measure(signal, samples, None, None, fallback, tools)
    if _decide(signal, index, update, tools):
        published = signal.published
        window = samples[-tools.tuning.taps :]
        published.phasor = sac.phasor_alone(window, None, published.rate, published.curvature, tools)
    _undo_highpass(signal)


@inlined
def _track_positive(
    signal: Struct, index: int, phases: Struct, rows: Floats, first: int, update: Update, tools: Tools
) -> None:
    tuning = tools.tuning
    published = signal.published
    end = steps.PAST + tuning.taps
    real = rows[REAL_ROW, first:end]
    imaginary = rows[IMAGINARY_ROW, first:end]
    if tuning.least_step:
        measurement.measure(
            signal, real, imaginary, imaginary[-tuning.taps :], _fallback_frequency(phases, tuning), tools
        )
        signal.was_from_line = signal.is_from_line
        signal.is_from_line = False
        is_disturbed = signal.was_from_line != 0 or gate.is_riding_through(signal.gate.state)
        is_disturbed |= signal.gate.state == GateState.MEASURING and quiet_line.is_one_sided(signal, tuning)
        if tuning.coasts and is_disturbed and not signal.flags & MISSING:
            line = tools.work[SCRATCH_2, : real.size]
            if quiet_line.find_quiet_line(signal, phases, real, imaginary, line, tools):
                _measure_line(signal, line, tools)
                signal.is_from_line = True
    else:
        sequences.measure_after_phases(signal, phases, rows, tools)
    if _decide(signal, index, update, tools):
        real = real[-tuning.taps :]
        imaginary = imaginary[-tuning.taps :]
        published.phasor = sac.phasor_alone(real, imaginary, published.rate, published.curvature, tools)
    published.residual = phases[0].residual / 3 + phases[1].residual / 3 + phases[2].residual / 3
    _undo_highpass(signal)


@kernel
def _report(signal: Struct, carrier: complex, droop: Floats, tuning: Struct, out: Floats) -> None:
    """Undo the resampler's response to this signal, and refer the angle to the UTC second."""
    published = signal.published
    curvature = published.curvature
    stale = published.stale
    per_nominal = tuning.cycle_s / (2 * math.pi)
    deviation = published.rate.imag * per_nominal - 1
    log_gain = slope = bend = 0.0
    for coefficient in droop:
        bend = bend * deviation + slope
        slope = slope * deviation + log_gain
        log_gain = log_gain * deviation + coefficient
    slope = slope * per_nominal
    bend = bend * per_nominal**2
    rate = published.rate + 1j * slope * curvature
    phasor = published.phasor * signal.rotation * carrier * (1 + 1j * slope * rate.real + bend * curvature)
    out[report.MAGNITUDE] = math.sqrt(power(phasor)) * math.exp(-log_gain)
    out[report.ANGLE] = math.atan2(phasor.imag, phasor.real)
    out[report.FLAGS] = published.flags

    if published.flags & ~CLIPPED or signal.role > POSITIVE:
        out[report.FREQUENCY : report.FLAGS] = np.nan
        out[report.RESIDUAL] = np.nan
        out[report.HELD] = 0
        return
    out[report.FREQUENCY] = np.nan if stale & sac.REJECTED_FREQUENCY else rate.imag / (2 * math.pi)
    out[report.ROCOF] = np.nan if stale & sac.REJECTED_ROCOF else curvature.imag / (2 * math.pi)
    out[report.DAMPING] = np.nan if stale & sac.REJECTED_DAMPING else -rate.real
    out[report.ROCOD] = np.nan if stale & sac.REJECTED_ROCOD else -curvature.real
    residual_share = abs(published.residual) / (2 * power(published.phasor))
    out[report.RESIDUAL] = max(_LEAST_RESIDUAL_DB, _DB_PER_NEPER * math.log(residual_share))
    out[report.HELD] = published.is_held
    signal.holds += published.is_held


@kernel
def _forget_stale_curvature(signal: Struct) -> None:
    """A curvature that has long been out of range must not move the next prior."""
    published = signal.published
    stale = signal.published.stale
    if stale and not published.flags & ~CLIPPED:
        signal.curvature = published.curvature = complex(
            0.0 if stale & sac.REJECTED_ROCOD else published.curvature.real,
            0.0 if stale & sac.REJECTED_ROCOF else published.curvature.imag,
        )


@entry_point
def track(
    history: Floats,
    marks: Marks,
    start: int,
    cycle_position: int,
    signals: Struct,
    tunings: Struct,
    filters: Floats,
    constants: Struct,
    droop: Floats,
    work: Floats,
    rows: Floats,
    fits: Struct,
    search_rows: Floats,
    room: Floats,
    log: Struct,
    first_slot: int,
    weights: Floats,
    out: Floats,
) -> None:
    """Fill `out` with consecutive updates. The first window begins at column `start` of the history.

    The short estimator of a long bank only writes its log, and its `out` has no signals.
    """
    tuning = tunings[0]
    tools = Tools(tuning, filters, constants, work)
    search = windows.ToneSearch(fits, search_rows, room)
    for number in range(len(out)):
        offset = number * tuning.stride
        position = (cycle_position + offset) % SAMPLES_PER_CYCLE
        update = Update(position < tuning.stride, log, (first_slot + number) % log.shape[1] if log.size else 0, weights)
        past = min(start + offset, steps.PAST if tuning.coasts else 0)
        first = steps.PAST - past
        end = steps.PAST + tuning.taps
        newest = start + offset + tuning.taps
        fallback = _fallback_frequency(signals, tuning)
        index = 0
        while index < len(signals):
            is_three_phase = index + 3 < len(signals) and signals[index + 3].role == POSITIVE
            circuit = signals[index : index + (6 if is_three_phase else 1)]
            phases = circuit[:3]
            windows.prepare(circuit, history, marks, newest, rows, first, search, tuning)
            for k in range(len(circuit)):
                signal = circuit[k]
                if signal.role == PHASE:
                    _track_phase(signal, index + k, rows[k, first:end], fallback, update, tools)
                elif signal.role == POSITIVE:
                    _track_positive(signal, index + k, phases, rows, first, update, tools)
                elif signal.role <= ZERO:
                    turn = 1 + 0j if signal.role == ZERO else TURN_120.conjugate()
                    sequences.combine(signal.published, phases, turn)
                if out.shape[1]:
                    _report(signal, _CARRIER[position], droop, tuning, out[number, index + k])
                _forget_stale_curvature(signal)
            index += len(circuit)


def warm_up() -> None:
    """Call `track` with arguments of the real types, and nothing to do."""
    row = np.zeros(0)
    table = np.zeros((0, 0))
    cube = np.zeros((0, 0, 0))
    signals = np.zeros(0, SIGNAL)
    tunings = np.zeros(1, TUNING)
    constants = np.zeros(0, CONSTANTS)
    marks = np.zeros((0, 0), np.uint8)
    log = np.zeros((0, 0), repair.ENTRY)
    scratch = table, table, *windows.TONE_SEARCH
    track(table, marks, 0, 0, signals, tunings, cube, constants, row, *scratch, log, 0, table, cube)
