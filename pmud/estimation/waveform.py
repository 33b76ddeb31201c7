"""What one phase's window holds besides the modelled sinusoid: noise, harmonics, or another tone."""

import cmath
import math

import numpy as np

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.paper.records import SHIFT_IMAGINARY, SHIFT_REAL, Tools
from pmud.estimation.paper.sac import adapt, shift

# Eight samples a cycle separate every tone below the fourth harmonic.
_TONE_LAG = 4
# Tones out of range are looked for between these, in sixteenths of nominal; below them, down to the slowest.
_STRAY_SIXTEENTHS = (8, 31)
_SLOW_TONES = (0.1, 0.55)
# The share of the variance that such a tone must explain, and that a slow one may leave.
_STRAY_SHARE = 0.9
_SLOW_MISFIT = 0.05


@kernel
def moments(window: Floats) -> tuple[float, float]:
    """The mean and the variance."""
    total = squares = 0.0
    for m in range(window.size):
        total += window[m]
        squares += window[m] * window[m]
    mean = total / window.size
    return mean, squares / window.size - mean * mean


@subroutine
def strongest_frequency(window: Floats, mean: float, tools: Tools) -> float:
    """A coarse search of the whole range, for a prior to start from."""
    tuning = tools.tuning
    work = tools.work
    weights = tools.filters[adapt(tuning.nominal, tools)[0], 0]
    best = tuning.nominal
    best_power = 0.0
    first = math.ceil((tuning.lowest - tuning.nominal) / tuning.scan_step)
    for step in range(first, int((tuning.highest - tuning.nominal) / tuning.scan_step) + 1):
        frequency = tuning.nominal + step * tuning.scan_step
        shift(1j * frequency, 0j, tools)
        real = imaginary = 0.0
        for m in range(window.size):
            weighted = weights[m] * (window[m] - mean)
            real += weighted * work[SHIFT_REAL, m]
            imaginary += weighted * work[SHIFT_IMAGINARY, m]
        if real**2 + imaginary**2 > best_power:
            best = frequency
            best_power = real**2 + imaginary**2
    return float(best)


@kernel
def residual(window: Floats, work: Floats, phasor: complex) -> float:
    """The variance that is left when the sinusoid of the last shift is taken out of a real window."""
    total = squares = 0.0
    for m in range(window.size):
        real = work[SHIFT_REAL, m]
        imaginary = work[SHIFT_IMAGINARY, m]
        model = 2 * (phasor.real * real + phasor.imag * imaginary) / (real * real + imaginary * imaginary)
        total += window[m] - model
        squares += (window[m] - model) ** 2
    return float(squares / window.size - (total / window.size) ** 2)


@kernel
def _cubic_weights(u: float) -> tuple[float, float, float, float]:
    """Of the samples at -1, 0, 1 and 2, for the value at u."""
    outer = u * (u - 1) / 6
    inner = (u + 1) * (u - 2) / 2
    return -outer * (u - 2), inner * (u - 1), -inner * u, outer * (u + 1)


@kernel
def gain_less_a_period(exponent: complex, period: float) -> complex:
    """What `less_a_period_earlier` makes of exp(exponent * m)."""
    lag = int(period)
    back = cmath.exp(-exponent)
    w0, w1, w2, w3 = _cubic_weights(period - lag)
    return 1 - cmath.exp(-exponent * (lag - 1)) * (w0 + back * (w1 + back * (w2 + back * w3)))


@kernel
def less_a_period_earlier(samples: Floats, period: float, changes: Floats) -> float:
    """Fill `changes` with the last samples, each less the one a period before it. Gives their variance.

    A steady fundamental and its harmonics leave nothing.
    """
    lag = int(period)
    first = samples.size - changes.size
    w0, w1, w2, w3 = _cubic_weights(period - lag)
    now = samples[first:]
    then = samples[first - lag - 2 :]
    total = squares = 0.0
    for m in range(np.uint64(changes.size)):
        change = now[m] - (
            w3 * then[m] + w2 * then[m + np.uint64(1)] + w1 * then[m + np.uint64(2)] + w0 * then[m + np.uint64(3)]
        )
        changes[m] = change
        total = total + change
        squares = squares + change * change
    return squares / changes.size - (total / changes.size) ** 2


@kernel
def is_stray_tone(window: Floats, tuning: Struct) -> bool:
    """Whether a window that could not be tracked holds a sinusoid all the same, at a frequency out of range."""
    centre = window.size // 2
    reach = min(centre, SAMPLES_PER_CYCLE)
    middle = window[centre - reach : centre + reach + 1]
    for sixteenths in range(_STRAY_SIXTEENTHS[0], _STRAY_SIXTEENTHS[1]):
        frequency = sixteenths / 16 * tuning.nominal
        is_outside = not tuning.lowest + tuning.nominal / 32 < frequency < tuning.highest - tuning.nominal / 32
        if is_outside and _tone_share(middle, frequency * tuning.sample_s) > _STRAY_SHARE:
            return True
    return _is_slow_tone(window)


@kernel
def _tone_share(window: Floats, step_rad: float) -> float:
    """The share of the variance that a sinusoid of this frequency explains."""
    mean, variance = moments(window)
    turn = cmath.exp(-1j * step_rad * (window.size // 2))
    step = cmath.exp(1j * step_rad)
    match = 0j
    cosines = 0.0
    cosine_squares = 0.0
    for m in range(window.size):
        match += (window[m] - mean) * turn
        cosines = cosines + turn.real
        cosine_squares = cosine_squares + turn.real**2
        turn = turn * step
    even = match.real**2 / (cosine_squares - cosines**2 / window.size)
    return float((even + match.imag**2 / (window.size - cosine_squares)) / (variance * window.size))


@kernel
def _is_slow_tone(window: Floats) -> bool:
    """Whether the window is one clean tone that is too slow to fit.

    A tone obeys x[m - k] + x[m + k] = 2 cos(w k) x[m]. Differences are used, to be rid of any offset.
    """
    centres = sides = products = 0.0
    for m in range(window.size - 3 * _TONE_LAG):
        a = window[m]
        b = window[m + _TONE_LAG]
        c = window[m + 2 * _TONE_LAG]
        d = window[m + 3 * _TONE_LAG]
        centre = c - b
        side = (b - a) + (d - c)
        centres = centres + centre**2
        sides = sides + side**2
        products = products + centre * side
    cosine = products / (2 * centres)
    unexplained = (sides - products**2 / centres) / centres
    turn = 2 * math.pi * _TONE_LAG / SAMPLES_PER_CYCLE
    return unexplained < _SLOW_MISFIT and math.cos(_SLOW_TONES[1] * turn) < cosine < math.cos(_SLOW_TONES[0] * turn)
