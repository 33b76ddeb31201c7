"""Takes a fault's decaying offset out of one phase's window. The filters' zeros remove only a constant."""

import math

from pmud.compiler import kernel
from pmud.estimation.adaptation import SLOPE_FILTER
from pmud.estimation.sac import adapt
from pmud.estimation.state import Tools
from pmud.samples import Floats, Record

# An offset that decays faster than this is gone before the window is full.
_SHORTEST_DECAY_S = 0.015
# While the frequency is still a little off, harmonics read as a slope of up to this times their size.
_SLOPE_OF_HARMONICS_PER_S = 5.0
# And tones between the harmonics, as this times what they change by from one period to the next.
_SLOPE_OF_TONES_PER_S = 50.0


@kernel
def remove_decaying_offset(window: Floats, frequency: float, signal: Record, tools: Tools) -> bool:
    """Subtract an offset's slope and curvature, if the slope stands out."""
    tuning, filters = tools.tuning, tools.filters
    if math.isinf(tuning.slope_threshold):
        return False
    row, share = adapt(frequency, tools)
    below, above, weights = filters[row, SLOPE_FILTER], filters[row + 1, SLOPE_FILTER], filters[row, 0]
    slope = level = 0.0
    for m in range(window.size):
        slope += window[m] * (below[m] + share * (above[m] - below[m]))
        level += window[m] * weights[m]
    threshold = tools.constants[row].slope_noise ** 2 * (
        signal.variance * tuning.slope_threshold**2
        + signal.residual * _SLOPE_OF_HARMONICS_PER_S**2
        + signal.aperiodic * _SLOPE_OF_TONES_PER_S**2
    )
    if not slope * slope > threshold:
        return False
    slope -= threshold / slope
    decay_per_s = -slope / level
    if not 0 < decay_per_s < 1 / _SHORTEST_DECAY_S:
        decay_per_s = 0.0
    for m in range(window.size):
        time_s = (m - window.size // 2) * tuning.sample_s
        window[m] -= slope * time_s * (1 - 0.5 * decay_per_s * time_s)
    return True
