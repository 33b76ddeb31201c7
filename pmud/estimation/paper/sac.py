"""The self-adaptive contractive algorithm of Messina, Marchi, Rey Vega and Galarza: one estimate.

Around the window's centre the signal is modelled as  X exp(rate t + curvature t^2 / 2),  with
rate = -damping + j 2 pi frequency  and  curvature = -ROCOD + j 2 pi ROCOF.
The frequency is the whole one, so the shift also performs the rotation of the abc-dq transform.
"""

import math

import numpy as np

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.paper import lanes
from pmud.estimation.paper.image import cancel_image
from pmud.estimation.paper.lanes import WIDTH
from pmud.estimation.paper.records import SHIFT_IMAGINARY, SHIFT_REAL, Tools

REJECTED_FREQUENCY, REJECTED_DAMPING, REJECTED_ROCOF, REJECTED_ROCOD = 1, 2, 4, 8
_NOMINAL_TURN = 2j * math.pi / SAMPLES_PER_CYCLE
# The shift begins with the taps just before the centre.
_first_taps = lanes.constant(np.arange(-WIDTH, 0))
_first_carrier = lanes.constant(np.exp(-_NOMINAL_TURN * np.arange(-WIDTH, 0)))


@kernel
def power(value: complex) -> float:
    """The square of the magnitude."""
    return value.real**2 + value.imag**2


@kernel
def shift(rate: complex, curvature: complex, tools: Tools) -> None:
    """Fill in exp(-rate t - curvature t^2 / 2), by recurrence outward from the centre.

    At tap m that is exp(a m + b m^2). It gains exp(+-8a + 64b) exp(+-16 b m) on the way to tap m +- 8.
    """
    half, sample_s = tools.tuning.taps // 2, tools.tuning.sample_s
    real, imaginary = tools.work[SHIFT_REAL], tools.work[SHIFT_IMAGINARY]
    off_nominal, b, m = _NOMINAL_TURN - rate * sample_s, -0.5 * curvature * sample_s**2, _first_taps()
    earlier = later = _first_carrier() * lanes.exp(m * off_nominal + m * m * b, power(WIDTH * off_nominal))
    # The argument is small up to a ROCOF of 80 Hz/s.
    backward, forward = lanes.small_exp(m * (-2 * WIDTH * b)), lanes.small_exp(m * (2 * WIDTH * b))
    leap, bend = lanes.first(earlier), lanes.first(backward)
    backward, forward = backward * leap, forward * (bend * leap.conjugate() * (1 / power(leap)))
    for start in range(0, half, WIDTH):
        later, forward = later * forward, forward * bend
        after, before = np.uint64(half + start), np.uint64(half - WIDTH - start)
        lanes.store(later, real[after:], imaginary[after:])
        lanes.store(earlier, real[before:], imaginary[before:])
        earlier, backward = earlier * backward, backward * bend
    lanes.store(later * forward, real[2 * half :], imaginary[2 * half :])


@kernel
def adapt(frequency: float, tools: Tools) -> tuple[int, float]:
    """The table's row below this frequency, and the share of the next row."""
    place = (frequency - tools.tuning.lowest) * tools.tuning.rows_per_rad_s
    row = min(max(int(place), 0), len(tools.filters) - 2)
    return row, place - row


@kernel
def filter_bank(
    window: Floats, quadrature: Floats | None, row: int, share: float, tools: Tools
) -> tuple[complex, complex, complex]:
    """The shifted window's value and first two derivatives at its centre."""
    work, below, above = tools.work, tools.filters[row], tools.filters[row + 1]
    real_0 = imag_0 = real_1 = imag_1 = real_2 = imag_2 = 0.0
    for m in range(window.size):
        real, imag = window[m] * work[SHIFT_REAL, m], window[m] * work[SHIFT_IMAGINARY, m]
        if quadrature is not None:
            real, imag = real - quadrature[m] * work[SHIFT_IMAGINARY, m], imag + quadrature[m] * work[SHIFT_REAL, m]
        tap_0 = below[0, m] + share * (above[0, m] - below[0, m])
        tap_1 = below[1, m] + share * (above[1, m] - below[1, m])
        tap_2 = below[2, m] + share * (above[2, m] - below[2, m])
        real_0, imag_0 = real_0 + tap_0 * real, imag_0 + tap_0 * imag
        real_1, imag_1 = real_1 + tap_1 * real, imag_1 + tap_1 * imag
        real_2, imag_2 = real_2 + tap_2 * real, imag_2 + tap_2 * imag
    return complex(real_0, imag_0), complex(real_1, imag_1), complex(real_2, imag_2)


@kernel
def unshift(
    rate: complex, curvature: complex, prior_rate: complex, prior_curvature: complex, tuning: Struct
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


@subroutine
def estimate(signal: Struct, window: Floats, quadrature: Floats | None, tools: Tools) -> None:
    """Algorithm 1. `quadrature` is the window's imaginary part. The signal's prediction is replaced by the estimate."""
    tuning, prior_rate, prior_curvature = tools.tuning, signal.rate, signal.curvature
    if tuning.follow_prior:
        signal.adapted_to = prior_rate.imag
    iterations = 0
    while True:
        shift(prior_rate, prior_curvature, tools)
        row, share = adapt(signal.adapted_to, tools)
        value, first, second = filter_bank(window, quadrature, row, share, tools)
        if quadrature is None:
            value, first, second = cancel_image(value, first, second, prior_curvature.imag, tools.constants[row].image)
        inverse = value.conjugate() * (1 / power(value))
        rate_error = first * inverse
        rate, curvature = prior_rate + rate_error, prior_curvature + second * inverse - rate_error * rate_error
        rate, curvature, rejected = unshift(rate, curvature, prior_rate, prior_curvature, tuning)
        next_rate = adapt_prior(prior_rate, rate, tuning.lower_rate)
        next_curvature = adapt_prior(prior_curvature, curvature, tuning.lower_curvature)
        if (next_rate == prior_rate and next_curvature == prior_curvature) or iterations == tuning.max_iterations:
            break
        if next_rate.imag != prior_rate.imag:
            signal.adapted_to = next_rate.imag
        prior_rate, prior_curvature = next_rate, next_curvature
        iterations += 1
    signal.phasor, signal.rate, signal.curvature, signal.rejected = value, rate, curvature, rejected
    signal.filtered_with = prior_curvature
    signal.iterations += iterations


@kernel
def filter_phasor(window: Floats, quadrature: Floats | None, frequency: float, tools: Tools) -> complex:
    """The phasor filter alone, adapted to this frequency, with the last shift."""
    row, share = adapt(frequency, tools)
    return filter_bank(window, quadrature, row, share, tools)[0]


@subroutine
def phasor_alone(window: Floats, quadrature: Floats | None, rate: complex, curvature: complex, tools: Tools) -> complex:
    """The phasor for priors that are not to move."""
    shift(rate, curvature, tools)
    return filter_phasor(window, quadrature, rate.imag, tools)
