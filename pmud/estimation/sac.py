"""The self-adaptive contractive algorithm of Messina, Marchi, Rey Vega and Galarza: one estimate.

Around the window's centre the signal is modelled as  X exp(rate t + curvature t^2 / 2),  with
rate = -damping + j 2 pi frequency  and  curvature = -ROCOD + j 2 pi ROCOF.
The frequency is the whole one, so the shift also performs the rotation of the abc-dq transform.
"""

import cmath

import numpy as np

from pmud.compiler import kernel
from pmud.estimation import knee
from pmud.estimation.adaptation import NOISE_2
from pmud.estimation.image import cancel_image
from pmud.estimation.state import IMAGINARY, PHASE, REAL, SHIFT_IMAGINARY, SHIFT_REAL, Tools
from pmud.samples import Floats, Record

REJECTED_FREQUENCY, REJECTED_DAMPING, REJECTED_ROCOF, REJECTED_ROCOD = 1, 2, 4, 8
# Far below nominal the second derivative is many times noisier. Past this, its gain is lowered instead,
# unless the samples are clean enough to bear it.
_NOISIEST, _CLEAN_BURST = 1.5, 1e-3


@kernel
def power(value: complex) -> float:
    return value.real**2 + value.imag**2


@kernel
def shift(rate: complex, curvature: complex, sample_s: float, work: Floats) -> None:
    """Fill in exp(-rate t - curvature t^2 / 2), by recurrence outward from the centre."""
    half = work.shape[1] // 2
    real, imaginary = work[SHIFT_REAL], work[SHIFT_IMAGINARY]
    step = cmath.exp(-rate * sample_s)
    # The exponent is below 1e-4, so three terms are exact to rounding.
    exponent = -0.5 * curvature * sample_s**2
    bend = 1 + exponent * (1 + 0.5 * exponent)
    later_step = step * bend
    earlier_step = step.conjugate() * bend * (1 / (step.real**2 + step.imag**2))
    bend *= bend
    later = earlier = 1 + 0j
    for m in range(half + 1):
        after, before = np.uint64(half + m), np.uint64(half - m)
        real[after], imaginary[after] = later.real, later.imag
        real[before], imaginary[before] = earlier.real, earlier.imag
        later, later_step = later * later_step, later_step * bend
        earlier, earlier_step = earlier * earlier_step, earlier_step * bend


@kernel
def adapt(frequency: float, tools: Tools) -> tuple[int, float]:
    """The table's row below this frequency, and the share of the next row."""
    place = (frequency - tools.tuning.lowest) * tools.tuning.rows_per_rad_s
    row = min(max(int(place), 0), len(tools.filters) - 2)
    return row, place - row


@kernel
def filter_bank(row: int, share: float, tools: Tools) -> tuple[complex, complex, complex]:
    """The shifted window's value and first two derivatives at its centre."""
    work, below, above = tools.work, tools.filters[row], tools.filters[row + 1]
    real_0 = imag_0 = real_1 = imag_1 = real_2 = imag_2 = 0.0
    for m in range(work.shape[1]):
        real = work[REAL, m] * work[SHIFT_REAL, m] - work[IMAGINARY, m] * work[SHIFT_IMAGINARY, m]
        imag = work[REAL, m] * work[SHIFT_IMAGINARY, m] + work[IMAGINARY, m] * work[SHIFT_REAL, m]
        tap_0 = below[0, m] + share * (above[0, m] - below[0, m])
        tap_1 = below[1, m] + share * (above[1, m] - below[1, m])
        tap_2 = below[2, m] + share * (above[2, m] - below[2, m])
        real_0, imag_0 = real_0 + tap_0 * real, imag_0 + tap_0 * imag
        real_1, imag_1 = real_1 + tap_1 * real, imag_1 + tap_1 * imag
        real_2, imag_2 = real_2 + tap_2 * real, imag_2 + tap_2 * imag
    return complex(real_0, imag_0), complex(real_1, imag_1), complex(real_2, imag_2)


@kernel
def unshift(
    rate: complex, curvature: complex, prior_rate: complex, prior_curvature: complex, tuning: Record
) -> tuple[complex, complex, int]:
    """Keep the prior for each estimate that lies beyond its upper threshold, and say which those were."""
    rejected = 0
    if not tuning.lowest <= rate.imag <= tuning.highest:
        rate, rejected = complex(rate.real, prior_rate.imag), rejected | REJECTED_FREQUENCY
    if not abs(rate.real) <= tuning.upper_damping:
        rate, rejected = complex(prior_rate.real, rate.imag), rejected | REJECTED_DAMPING
    if not abs(curvature.imag) <= tuning.upper_curvature.imag:
        curvature, rejected = complex(curvature.real, prior_curvature.imag), rejected | REJECTED_ROCOF
    if not abs(curvature.real) <= tuning.upper_curvature.real:
        curvature, rejected = complex(prior_curvature.real, curvature.imag), rejected | REJECTED_ROCOD
    return rate, curvature, rejected


@kernel
def adapt_prior(prior: complex, estimate: complex, lower: complex) -> complex:
    """Move each part of a prior that is off by at least its lower threshold."""
    return complex(
        estimate.real if abs(estimate.real - prior.real) >= lower.real else prior.real,
        estimate.imag if abs(estimate.imag - prior.imag) >= lower.imag else prior.imag,
    )


@kernel
def estimate(signal: Record, tools: Tools) -> complex:
    """Algorithm 1 for the window in the work array. The signal's prediction is replaced by the estimate.

    Gives the curvature that the phasor was filtered with.
    """
    tuning, prior_rate, prior_curvature = tools.tuning, signal.rate, signal.curvature
    if tuning.follow_prior:
        signal.adapted_to = prior_rate.imag
    iterations = 0
    while True:
        shift(prior_rate, prior_curvature, tuning.sample_s, tools.work)
        row, share = adapt(signal.adapted_to, tools)
        value, first, second = filter_bank(row, share, tools)
        constants, noisier = tools.constants[row], 1.0
        if signal.role == PHASE:
            value, first, second, noisier = cancel_image(value, first, second, prior_curvature.imag, constants)
        inverse = value.conjugate() * (1 / power(value))
        rate_error = first * inverse
        rate, curvature = prior_rate + rate_error, prior_curvature + second * inverse - rate_error * rate_error
        noisier *= constants[NOISE_2]
        lower_curvature = tuning.lower_curvature
        if tuning.least_noise and noisier > _NOISIEST:
            gain = min(1.0, max(_NOISIEST, _CLEAN_BURST / signal.burst) / noisier)
            curvature, lower_curvature = (
                prior_curvature + (curvature - prior_curvature) * gain,
                lower_curvature * (0.1 if gain == 1 else 1.0),
            )
        if tuning.rate_knee or tuning.curvature_knee:
            rate, curvature = knee.smooth(rate, curvature, noisier, signal, tuning)
        rate, curvature, rejected = unshift(rate, curvature, prior_rate, prior_curvature, tuning)
        next_rate = adapt_prior(prior_rate, rate, tuning.lower_rate)
        next_curvature = adapt_prior(prior_curvature, curvature, lower_curvature)
        if (next_rate == prior_rate and next_curvature == prior_curvature) or iterations == tuning.max_iterations:
            break
        if next_rate.imag != prior_rate.imag:
            signal.adapted_to = next_rate.imag
        prior_rate, prior_curvature = next_rate, next_curvature
        iterations += 1
    signal.phasor, signal.rate, signal.curvature, signal.rejected = value, rate, curvature, rejected
    signal.iterations += iterations
    return complex(prior_curvature)


@kernel
def phasor_alone(rate: complex, curvature: complex, tools: Tools) -> complex:
    """The phasor filter with priors that are not to move."""
    shift(rate, curvature, tools.tuning.sample_s, tools.work)
    row, share = adapt(rate.imag, tools)
    return filter_bank(row, share, tools)[0]
