"""The symmetrical components of a three-phase circuit."""

import cmath
import math

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import measurement, presence, waveform
from pmud.estimation.additions import steps
from pmud.estimation.paper import sac
from pmud.estimation.paper.sac import power
from pmud.estimation.report import CLIPPED, DEAD
from pmud.estimation.state import SCRATCH_0, SCRATCH_1, Tools

TURN_120 = cmath.exp(2j * math.pi / 3)
_THIRD_TURN = TURN_120 / 3
# A line voltage is used if it changes, from one period to the next, by under this share of what the others do.
# The share is of the variance.
_QUIET_LINE_SHARE = 1 / 300
# It must also carry this share of the variance of the abc-dq signal's larger part.
_LIVE_LINE_SHARE = 0.1


@kernel
def combine(result: Struct, phases: Struct, turn: complex) -> float:
    """Sum the phases' published phasors, each turned by `turn` more than the last. Gives the strongest one's power.

    The sum takes the strongest phase's frequency, and is dead only if that phase is.
    """
    result.phasor, result.flags, strongest = 0j, 0, phases[0].published
    weight = 1 / 3 + 0j
    for phase in phases:
        result.phasor += weight * phase.rotation * phase.published.phasor
        result.flags |= phase.published.flags
        weight *= turn
        if power(phase.published.phasor) > power(strongest.phasor):
            strongest = phase.published
    result.flags = result.flags & ~DEAD | strongest.flags & DEAD
    result.rate, result.curvature = strongest.rate, strongest.curvature
    return power(strongest.phasor)


@kernel
def _abc_dq(a: complex, b: complex, c: complex, rows: Floats, first: int) -> tuple[float, float]:
    """Fill rows 3 and 4 with the parts of (a va + b vb e^(j120) + c vc e^(-j120)) / 3, from column `first` on.

    The rotation into the dq frame is part of SAC's shift. Gives each part's sum of squares.
    """
    a, b, c = a * (1 / 3), b * _THIRD_TURN, c * _THIRD_TURN.conjugate()
    va, vb, vc, real, imaginary = rows[0, first:], rows[1, first:], rows[2, first:], rows[3, first:], rows[4, first:]
    real_squares = imaginary_squares = 0.0
    for m in range(va.size):
        real[m] = a.real * va[m] + b.real * vb[m] + c.real * vc[m]
        imaginary[m] = a.imag * va[m] + b.imag * vb[m] + c.imag * vc[m]
        real_squares, imaginary_squares = real_squares + real[m] ** 2, imaginary_squares + imaginary[m] ** 2
    return real_squares, imaginary_squares


@subroutine
def measure_after_phases(signal: Struct, phases: Struct, rows: Floats, tools: Tools) -> None:
    """The positive sequence of a bank without `least_step`. It takes its flags and its first prior from the phases."""
    tuning = tools.tuning
    measurement.predict(signal, tuning)
    rate, curvature = signal.rate, signal.curvature
    strongest = combine(signal, phases, TURN_120)
    signal.variance = 2 * strongest
    if abs(rate.imag - signal.rate.imag) > tuning.scan_step:
        signal.streak = 0
    if power(signal.phasor) < presence.LEAST_POSITIVE_SHARE**2 * strongest:
        signal.flags |= DEAD
    if signal.flags & ~CLIPPED:
        signal.streak = 0
        return
    if not signal.streak:
        rate, curvature = signal.rate, signal.curvature
        signal.adapted_to, signal.rejections = rate.imag, 0
    signal.rate, signal.curvature = rate, curvature
    start, end = steps.PAST, steps.PAST + tuning.taps
    _abc_dq(phases[0].rotation, phases[1].rotation, phases[2].rotation, rows, start)
    sac.estimate(signal, rows[3, start:end], rows[4, start:end], tools)
    measurement.count_rejections(signal, curvature)
    signal.streak += 1


@subroutine
def transform(signal: Struct, phases: Struct, rows: Floats, first: int, tuning: Struct) -> None:
    """Fill rows 3 and 4 with the abc-dq signal, using nothing that was measured on a single phase.

    The zero sequence cancels in this sum, so the neutral's voltage does not reach the positive sequence. A little
    of it does if the channels have different angle or high-pass corrections, which hold at one frequency only.
    """
    # Phase A's calibration and high-pass are applied to the phasor. Only the others' differences belong in the sum.
    signal.calibration = phases[0].calibration
    b, c = (
        phases[1].calibration * signal.calibration.conjugate(),
        phases[2].calibration * signal.calibration.conjugate(),
    )
    signal.corner, signal.flags = phases[0].corner, phases[0].flags | phases[1].flags | phases[2].flags
    if phases[1].corner != signal.corner or phases[2].corner != signal.corner:
        rate = 1j * (signal.published.rate.imag or tuning.nominal)
        b *= (rate + phases[1].corner) / (rate + signal.corner)
        c *= (rate + phases[2].corner) / (rate + signal.corner)
    # Only the real part is examined for a signal. With one or two phases dead that part may be empty, and then the
    # signal is turned by 90 degrees.
    real_squares, imaginary_squares = _abc_dq(1 + 0j, b, c, rows, first)
    if imaginary_squares > 2 * real_squares:
        _abc_dq(-1j, -1j * b, -1j * c, rows, first)
        signal.calibration *= 1j


@kernel
def _project(real: Floats, imaginary: Floats, axis: complex, line: Floats) -> None:
    for m in range(line.size):
        line[m] = axis.real * real[m] + axis.imag * imaginary[m]


@kernel
def is_one_sided(signal: Struct, tuning: Struct) -> bool:
    """A quick check for a disturbance of one phase. That changes the abc-dq parts by 3 to 1, or more."""
    return bool(signal.steps.change > max(2 * signal.steps.lesser_change, tuning.least_step**2 * signal.variance))


@subroutine
def find_quiet_line(
    signal: Struct, phases: Struct, real: Floats, imaginary: Floats, line: Floats, tools: Tools
) -> bool:
    """Fill `line` with the line voltage that a disturbance of one phase leaves alone. False if there is none.

    A phase that is open may ring, or carry an arc, and spoil the abc-dq sum for seconds. The voltage between the
    other two phases still has the grid's frequency, and it too is free of the zero sequence.
    """
    tuning = tools.tuning
    period = 2 * math.pi / (signal.prediction.rate.imag * tuning.sample_s)
    count = min(real.size - int(period) - 2, tuning.taps)
    if count < period / 2:
        return False
    real_change, imaginary_change = tools.work[SCRATCH_0, :count], tools.work[SCRATCH_1, :count]
    waveform.less_a_period_earlier(real, period, real_change)
    waveform.less_a_period_earlier(imaginary, period, imaginary_change)
    # Each phase moves the abc-dq signal along one direction. The line voltage of the others lies across it.
    across, quietest, least, greatest = 1j / signal.calibration, 0j, math.inf, 0.0
    for phase in phases:
        _project(real_change, imaginary_change, across * phase.calibration, line[:count])
        mean, variance = waveform.moments(line[:count])
        if variance + mean**2 < least:
            quietest, least = across * phase.calibration, variance + mean**2
        across, greatest = across * TURN_120, max(greatest, variance + mean**2)
    _project(real, imaginary, quietest, line)
    is_live = waveform.moments(line)[1] > _LIVE_LINE_SHARE * signal.variance
    is_disturbed = greatest > tuning.least_step**2 * signal.variance
    return bool(is_live and is_disturbed and least < _QUIET_LINE_SHARE * greatest)
