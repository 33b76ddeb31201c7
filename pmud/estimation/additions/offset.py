"""Takes a fault's decaying offset out of a window. The filters' zeros remove only a constant."""

import math

import numpy as np

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation.additions import steps
from pmud.estimation.paper.adaptation import SLOPE_FILTER
from pmud.estimation.paper.records import COMPLEX, INTEGER, Tools, fields
from pmud.estimation.paper.sac import adapt

OFFSET = np.dtype(
    [
        # Its last slope. Whether it has been ruled out since the last step, and the updates since that step.
        *fields(COMPLEX, "slope"),
        *fields(INTEGER, "is_ruled_out", "updates"),
    ],
    align=True,
)

# An offset that decays faster than this is gone before the window is full.
_SHORTEST_DECAY_S = 0.015
# While the frequency is still a little off, harmonics read as a slope of up to this times their size.
_SLOPE_OF_HARMONICS_PER_S = 5.0
# Tones read as up to this times what they change by from one period to the next.
_SLOPE_OF_TONES_PER_S = 50.0
# A step reads as up to this times its burst, and a modulation as this times its change.
_SLOPE_OF_STEPS_PER_S = 20.0


@kernel
def watch(signal: Struct, tuning: Struct) -> None:
    """An offset begins only with a step or a new signal. Look for one from then on, until it is ruled out."""
    if not signal.streak or steps.is_new_step(signal.steps, signal.variance, tuning):
        signal.offset.is_ruled_out = False
        signal.offset.slope = 0j
        signal.offset.updates = 0
    signal.offset.updates += 1


@kernel
def is_possible(signal: Struct, tuning: Struct) -> bool:
    """Whether an offset is still to be looked for."""
    return not (math.isinf(tuning.slope_threshold) or signal.offset.is_ruled_out)


@kernel
def _read(window: Floats, row: int, share: float, tools: Tools) -> tuple[float, float]:
    """The offset's level and slope."""
    filters = tools.filters
    below = filters[row, SLOPE_FILTER]
    above = filters[row + 1, SLOPE_FILTER]
    weights = filters[row, 0]
    slope = level = 0.0
    for m in range(window.size):
        slope += window[m] * (below[m] + share * (above[m] - below[m]))
        level += window[m] * weights[m]
    return level, slope


@kernel
def _subtract(window: Floats, level: float, slope: float, sample_s: float) -> None:
    decay_per_s = -slope / level
    if not 0 < decay_per_s < 1 / _SHORTEST_DECAY_S:
        decay_per_s = 0.0
    for m in range(window.size):
        time_s = (m - window.size // 2) * sample_s
        window[m] -= slope * time_s * (1 - 0.5 * decay_per_s * time_s)


@subroutine
def remove(window: Floats, quadrature: Floats | None, signal: Struct, tools: Tools) -> bool:
    """Subtract an offset's slope and curvature from the window, if the slope stands out. True if it did."""
    tuning = tools.tuning
    row, share = adapt(signal.rate.imag, tools)
    level, slope = _read(window, row, share, tools)
    other_level = other_slope = 0.0
    if quadrature is not None:
        other_level, other_slope = _read(quadrature, row, share, tools)
    threshold = tools.constants[row].slope_noise ** 2 * (
        signal.variance * tuning.slope_threshold**2 + signal.residual * _SLOPE_OF_HARMONICS_PER_S**2
    )
    size = slope**2 + other_slope**2
    stands_out = size > threshold
    if tuning.coasts:
        changes = signal.steps
        leakage = steps.tone_variance(window, signal.rate.imag, tools) * _SLOPE_OF_TONES_PER_S**2
        leakage += (changes.change + changes.burst**2) * _SLOPE_OF_STEPS_PER_S**2
        stands_out = size > threshold + tools.constants[row].slope_noise ** 2 * leakage
        # Once the step has left the window, an offset only decays. A slope that turns round belongs to a slow tone.
        has_turned = slope * signal.offset.slope.real + other_slope * signal.offset.slope.imag < 0
        has_faded = not stands_out and not steps.is_step(changes, signal.variance, tuning)
        signal.offset.is_ruled_out = signal.offset.updates > tuning.window_updates + 1 and (has_turned or has_faded)
        signal.offset.slope = complex(slope, other_slope) * (stands_out and not signal.offset.is_ruled_out)
    if signal.offset.is_ruled_out or not stands_out:
        return False
    _subtract(window, level, slope * (1 - threshold / size), tuning.sample_s)
    if quadrature is not None:
        _subtract(quadrature, other_level, other_slope * (1 - threshold / size), tuning.sample_s)
    return True
