"""The symmetrical components of a three-phase circuit."""

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import measurement, presence
from pmud.estimation.additions import steps
from pmud.estimation.paper import sac
from pmud.estimation.paper.abc_dq import IMAGINARY_ROW, REAL_ROW, TURN_120, abc_dq
from pmud.estimation.paper.records import Tools
from pmud.estimation.paper.sac import power
from pmud.estimation.report import CLIPPED, DEAD


@kernel
def combine(result: Struct, phases: Struct, turn: complex) -> float:
    """Sum the phases' published phasors, each turned by `turn` more than the last. Gives the strongest one's power.

    The sum takes the strongest phase's frequency, and is dead only if that phase is.
    """
    result.phasor = 0j
    result.flags = 0
    strongest = phases[0].published
    weight = 1 / 3 + 0j
    for phase in phases:
        result.phasor += weight * phase.rotation * phase.published.phasor
        result.flags |= phase.published.flags
        weight *= turn
        if power(phase.published.phasor) > power(strongest.phasor):
            strongest = phase.published
    result.flags = result.flags & ~DEAD | strongest.flags & DEAD
    result.rate = strongest.rate
    result.curvature = strongest.curvature
    return power(strongest.phasor)


@subroutine
def measure_after_phases(signal: Struct, phases: Struct, rows: Floats, tools: Tools) -> None:
    """The positive sequence of a bank without `least_step`. It takes its flags and its first prior from the phases."""
    tuning = tools.tuning
    sac.predict(signal, tuning)
    rate = signal.rate
    curvature = signal.curvature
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
        rate = signal.rate
        curvature = signal.curvature
        signal.adapted_to = rate.imag
        signal.rejections = 0
    signal.rate = rate
    signal.curvature = curvature
    start = steps.PAST
    end = steps.PAST + tuning.taps
    abc_dq(phases[0].rotation, phases[1].rotation, phases[2].rotation, rows, start)
    sac.estimate(signal, rows[REAL_ROW, start:end], rows[IMAGINARY_ROW, start:end], tools)
    measurement.count_rejections(signal)
    signal.streak += 1


@subroutine
def transform(signal: Struct, phases: Struct, rows: Floats, first: int, tuning: Struct) -> bool:
    """Fill in the abc-dq signal, using nothing that was measured on a single phase. True if it must be turned.

    The zero sequence cancels in this sum, so the neutral's voltage does not reach the positive sequence. A little
    of it does if the channels have different angle or high-pass corrections, which hold at one frequency only.
    """
    # Phase A's calibration and high-pass are applied to the phasor. Only the others' differences belong in the sum.
    signal.calibration = phases[0].calibration
    signal.corner = phases[0].corner
    signal.weight_b = phases[1].calibration * signal.calibration.conjugate()
    signal.weight_c = phases[2].calibration * signal.calibration.conjugate()
    signal.flags = phases[0].flags | phases[1].flags | phases[2].flags
    if phases[1].corner != signal.corner or phases[2].corner != signal.corner:
        rate = 1j * (signal.published.rate.imag or tuning.nominal)
        signal.weight_b *= (rate + phases[1].corner) / (rate + signal.corner)
        signal.weight_c *= (rate + phases[2].corner) / (rate + signal.corner)
    real_squares, imaginary_squares = abc_dq(1 + 0j, signal.weight_b, signal.weight_c, rows, first)
    return imaginary_squares > 2 * real_squares


@kernel
def turn(signal: Struct, real: Floats, imaginary: Floats) -> None:
    """Turn the abc-dq signal by 90 degrees.

    Only the real part is examined for a signal, and with one or two phases dead that part may be empty.
    """
    for m in range(real.size):
        real[m], imaginary[m] = imaginary[m], -real[m]
    signal.calibration *= 1j
