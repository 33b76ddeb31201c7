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

REJECTED_FREQUENCY = 1
REJECTED_DAMPING = 2
REJECTED_ROCOF = 4
REJECTED_ROCOD = 8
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
    half = tools.tuning.taps // 2
    sample_s = tools.tuning.sample_s
    real = tools.work[SHIFT_REAL]
    imaginary = tools.work[SHIFT_IMAGINARY]
    off_nominal = _NOMINAL_TURN - rate * sample_s
    b = -0.5 * curvature * sample_s**2
    m = _first_taps()
    earlier = later = _first_carrier() * lanes.exp(m * off_nominal + m * m * b, power(WIDTH * off_nominal))
    # The argument is small up to a ROCOF of 80 Hz/s.
    backward = lanes.small_exp(m * (-2 * WIDTH * b))
    forward = lanes.small_exp(m * (2 * WIDTH * b))
    leap = lanes.first(earlier)
    bend = lanes.first(backward)
    backward = backward * leap
    forward = forward * (bend * leap.conjugate() * (1 / power(leap)))
    for start in range(0, half, WIDTH):
        later = later * forward
        forward = forward * bend
        after = np.uint64(half + start)
        before = np.uint64(half - WIDTH - start)
        lanes.store(later, real[after:], imaginary[after:])
        lanes.store(earlier, real[before:], imaginary[before:])
        earlier = earlier * backward
        backward = backward * bend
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
    work = tools.work
    below = tools.filters[row]
    above = tools.filters[row + 1]
    real_0 = imag_0 = real_1 = imag_1 = real_2 = imag_2 = 0.0
    for m in range(window.size):
        real = window[m] * work[SHIFT_REAL, m]
        imag = window[m] * work[SHIFT_IMAGINARY, m]
        if quadrature is not None:
            real = real - quadrature[m] * work[SHIFT_IMAGINARY, m]
            imag = imag + quadrature[m] * work[SHIFT_REAL, m]
        tap_0 = below[0, m] + share * (above[0, m] - below[0, m])
        tap_1 = below[1, m] + share * (above[1, m] - below[1, m])
        tap_2 = below[2, m] + share * (above[2, m] - below[2, m])
        real_0 = real_0 + tap_0 * real
        imag_0 = imag_0 + tap_0 * imag
        real_1 = real_1 + tap_1 * real
        imag_1 = imag_1 + tap_1 * imag
        real_2 = real_2 + tap_2 * real
        imag_2 = imag_2 + tap_2 * imag
    return complex(real_0, imag_0), complex(real_1, imag_1), complex(real_2, imag_2)


@kernel
def unshift(
    rate: complex, curvature: complex, prior_rate: complex, prior_curvature: complex, tuning: Struct
) -> tuple[complex, complex, int]:
    """Keep the prior for each estimate that lies beyond its upper threshold, and say which those were."""
    rejected = 0
    if not tuning.lowest <= rate.imag <= tuning.highest:
        rate = complex(rate.real, prior_rate.imag)
        rejected = rejected | REJECTED_FREQUENCY
    if not abs(rate.real) <= tuning.upper_damping:
        rate = complex(prior_rate.real, rate.imag)
        rejected = rejected | REJECTED_DAMPING
    if not abs(curvature.imag) <= tuning.upper_curvature.imag:
        curvature = complex(curvature.real, prior_curvature.imag)
        rejected = rejected | REJECTED_ROCOF
    if not abs(curvature.real) <= tuning.upper_curvature.real:
        curvature = complex(prior_curvature.real, curvature.imag)
        rejected = rejected | REJECTED_ROCOD
    return rate, curvature, rejected


@kernel
def adapt_prior(prior: complex, estimate: complex, lower: complex) -> complex:
    """Move each part of a prior that is off by at least its lower threshold."""
    return complex(
        estimate.real if abs(estimate.real - prior.real) >= lower.real else prior.real,
        estimate.imag if abs(estimate.imag - prior.imag) >= lower.imag else prior.imag,
    )


@kernel
def predict(signal: Struct, tuning: Struct) -> None:
    """Move the last estimate on by one update, to serve as the prior."""
    rate = signal.rate + signal.curvature * tuning.update_s
    damping = min(max(rate.real, -tuning.upper_damping), tuning.upper_damping)
    signal.rate = complex(damping, min(max(rate.imag, tuning.lowest), tuning.highest))


@subroutine
def estimate(signal: Struct, window: Floats, quadrature: Floats | None, tools: Tools) -> None:
    """Algorithm 1. `quadrature` is the window's imaginary part. The signal's prediction is replaced by the estimate."""
    tuning = tools.tuning
    prior_rate = signal.rate
    prior_curvature = signal.curvature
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
        rate = prior_rate + rate_error
        curvature = prior_curvature + second * inverse - rate_error * rate_error
        rate, curvature, rejected = unshift(rate, curvature, prior_rate, prior_curvature, tuning)
        next_rate = adapt_prior(prior_rate, rate, tuning.lower_rate)
        next_curvature = adapt_prior(prior_curvature, curvature, tuning.lower_curvature)
        if (next_rate == prior_rate and next_curvature == prior_curvature) or iterations == tuning.max_iterations:
            break
        if next_rate.imag != prior_rate.imag:
            signal.adapted_to = next_rate.imag
        prior_rate = next_rate
        prior_curvature = next_curvature
        iterations += 1
    signal.phasor = value
    signal.rate = rate
    signal.curvature = curvature
    signal.rejected = rejected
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
