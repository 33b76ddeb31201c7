"""The line voltage that a disturbance of one phase leaves alone. It can give the positive sequence its frequency."""

import math

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import waveform
from pmud.estimation.paper.abc_dq import TURN_120
from pmud.estimation.paper.records import SCRATCH_0, SCRATCH_1, Tools

# A line voltage is used if it changes, from one period to the next, by under this share of what the others do.
# The share is of the variance.
_QUIET_LINE_SHARE = 1 / 300
# It must also carry this share of the variance of the abc-dq signal's larger part.
_LIVE_LINE_SHARE = 0.1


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
    real_change = tools.work[SCRATCH_0, :count]
    imaginary_change = tools.work[SCRATCH_1, :count]
    waveform.less_a_period_earlier(real, period, real_change)
    waveform.less_a_period_earlier(imaginary, period, imaginary_change)
    # Each phase moves the abc-dq signal along one direction. The line voltage of the others lies across it.
    across = 1j / signal.calibration
    quietest = 0j
    least = math.inf
    greatest = 0.0
    for phase in phases:
        _project(real_change, imaginary_change, across * phase.calibration, line[:count])
        mean, variance = waveform.moments(line[:count])
        if variance + mean**2 < least:
            quietest = across * phase.calibration
            least = variance + mean**2
        across = across * TURN_120
        greatest = max(greatest, variance + mean**2)
    _project(real, imaginary, quietest, line)
    is_live = waveform.moments(line)[1] > _LIVE_LINE_SHARE * signal.variance
    is_disturbed = greatest > tuning.least_step**2 * signal.variance
    return bool(is_live and is_disturbed and least < _QUIET_LINE_SHARE * greatest)
