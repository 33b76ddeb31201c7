"""What one phase's window holds besides the modelled sinusoid: an offset, noise, or another tone."""

import cmath
import math

from pmud.compiler import kernel
from pmud.estimation.adaptation import SLOPE_FILTER, SLOPE_NOISE
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.sac import REAL, SHIFT_IMAGINARY, SHIFT_REAL, adapt, filter_bank, shift
from pmud.samples import Floats, Record

# An offset that decays faster than this is gone before the window is full.
_SHORTEST_DECAY_S = 0.015
# Eight samples a cycle separate every tone below the fourth harmonic.
_TONE_LAG = 4


@kernel
def moments(window: Floats) -> tuple[float, float]:
    """The mean and the variance."""
    total = squares = 0.0
    for m in range(window.size):
        total += window[m]
        squares += window[m] * window[m]
    mean = total / window.size
    return mean, squares / window.size - mean * mean


@kernel
def remove_decaying_offset(
    window: Floats, frequency: float, least_slope: float, tuning: Record, filters: Floats, constants: Floats
) -> bool:
    """Subtract an offset's slope and curvature, if the slope stands out. The filters null its level."""
    row, share = adapt(frequency, tuning, len(filters))
    below, above, weights = filters[row, SLOPE_FILTER], filters[row + 1, SLOPE_FILTER], filters[row, 0]
    slope = level = 0.0
    for m in range(window.size):
        slope += window[m] * (below[m] + share * (above[m] - below[m]))
        level += window[m] * weights[m]
    threshold = (least_slope * constants[row, SLOPE_NOISE]) ** 2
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


@kernel
def strongest_frequency(work: Floats, mean: float, tuning: Record, filters: Floats) -> float:
    """A coarse search of the whole range, for a prior to start from."""
    weights = filters[adapt(tuning.nominal, tuning, len(filters))[0], 0]
    best, best_power = tuning.nominal, 0.0
    first = math.ceil((tuning.lowest - tuning.nominal) / tuning.scan_step)
    for step in range(first, int((tuning.highest - tuning.nominal) / tuning.scan_step) + 1):
        frequency = tuning.nominal + step * tuning.scan_step
        shift(1j * frequency, 0j, tuning.sample_s, work)
        real = imaginary = 0.0
        for m in range(weights.size):
            weighted = weights[m] * (work[REAL, m] - mean)
            real += weighted * work[SHIFT_REAL, m]
            imaginary += weighted * work[SHIFT_IMAGINARY, m]
        if real**2 + imaginary**2 > best_power:
            best, best_power = frequency, real**2 + imaginary**2
    return float(best)


@kernel
def fixed_phasor(work: Floats, frequency: float, tuning: Record, filters: Floats) -> complex:
    """The phasor filter alone, at a given frequency."""
    shift(1j * frequency, 0j, tuning.sample_s, work)
    row, share = adapt(frequency, tuning, len(filters))
    return filter_bank(work, filters, row, share)[0]


@kernel
def misfit(work: Floats, phasor: complex) -> float:
    """The variance that is left when the sinusoid of the last shift is taken out of a real window."""
    total = squares = 0.0
    for m in range(work.shape[1]):
        real, imaginary = work[SHIFT_REAL, m], work[SHIFT_IMAGINARY, m]
        model = 2 * (phasor.real * real + phasor.imag * imaginary) / (real * real + imaginary * imaginary)
        total += work[REAL, m] - model
        squares += (work[REAL, m] - model) ** 2
    return float(squares / work.shape[1] - (total / work.shape[1]) ** 2)


@kernel
def is_stray_tone(window: Floats, tuning: Record) -> bool:
    """Whether a window that could not be tracked holds a sinusoid all the same, at a frequency out of range."""
    centre = window.size // 2
    reach = min(centre, SAMPLES_PER_CYCLE)
    for sixteenths in range(8, 31):
        frequency = sixteenths / 16 * tuning.nominal
        is_outside = not tuning.lowest + tuning.nominal / 32 < frequency < tuning.highest - tuning.nominal / 32
        if is_outside and _tone_share(window[centre - reach : centre + reach + 1], frequency * tuning.sample_s) > 0.9:
            return True
    return _is_slow_tone(window)


@kernel
def _tone_share(window: Floats, step_rad: float) -> float:
    """The share of the variance that a sinusoid of this frequency explains."""
    mean, variance = moments(window)
    turn, step = cmath.exp(-1j * step_rad * (window.size // 2)), cmath.exp(1j * step_rad)
    match, cosines, cosine_squares = 0j, 0.0, 0.0
    for m in range(window.size):
        match += (window[m] - mean) * turn
        cosines, cosine_squares, turn = cosines + turn.real, cosine_squares + turn.real**2, turn * step
    even = match.real**2 / (cosine_squares - cosines**2 / window.size)
    return float((even + match.imag**2 / (window.size - cosine_squares)) / (variance * window.size))


@kernel
def _is_slow_tone(window: Floats) -> bool:
    """Whether the window is one clean tone between 0.1 and 0.55 times nominal, too slow to fit.

    A tone obeys x[m - k] + x[m + k] = 2 cos(w k) x[m]. Differences are used, to be rid of any offset.
    """
    centres = sides = products = 0.0
    for m in range(window.size - 3 * _TONE_LAG):
        a, b, c, d = window[m], window[m + _TONE_LAG], window[m + 2 * _TONE_LAG], window[m + 3 * _TONE_LAG]
        centre, side = c - b, (b - a) + (d - c)
        centres, sides, products = centres + centre**2, sides + side**2, products + centre * side
    cosine = products / (2 * centres)
    unexplained = (sides - products**2 / centres) / centres
    return unexplained < 0.05 and math.cos(0.55 * math.pi / 4) < cosine < math.cos(0.1 * math.pi / 4)
