"""The self-adaptive contractive algorithm of Messina, Marchi, Rey Vega and Galarza: one estimate.

Around the window's centre the signal is modelled as  X exp(rate t + curvature t^2 / 2),  with
rate = -damping + j 2 pi frequency  and  curvature = -ROCOD + j 2 pi ROCOF.
The frequency is the whole one, so the shift also performs the rotation of the abc-dq transform.
"""

import cmath
import math

import numpy as np

from pmud.compiler import kernel
from pmud.estimation.adaptation import GAIN_1, GAIN_2, LEAK_T, LEAK_T2, NOISE_2, STEP_HZ
from pmud.estimation.bank import Bank
from pmud.samples import Floats, Record

TUNING = np.dtype(
    [
        *((name, "c16") for name in ("lower_rate", "lower_curvature", "upper_curvature")),
        *((name, "f8") for name in ("sample_s", "update_s", "nominal", "lowest", "highest", "upper_damping")),
        *((name, "f8") for name in ("rows_per_rad_s", "slope_threshold", "scan_step")),
        *((name, "f8") for name in ("rate_gain", "rate_knee", "curvature_gain", "curvature_knee")),
        *((name, "i8") for name in ("max_iterations", "hold_updates", "settle_updates", "stride", "follow_prior")),
    ],
    align=True,
)

REJECTED_FREQUENCY, REJECTED_DAMPING, REJECTED_ROCOF, REJECTED_ROCOD = 1, 2, 4, 8

# Rows of the work array: the complex window, and the factor that shifts it.
REAL, IMAGINARY, SHIFT_REAL, SHIFT_IMAGINARY = range(4)


def make_tuning(bank: Bank, update_hz: int) -> Record:
    """A bank's settings in the kernel's units: seconds and radians."""
    tracking, turn = bank.tracking, 2 * math.pi
    per_cycle = update_hz / bank.nominal_hz
    tuning = np.zeros(1, TUNING)
    tuning["lower_rate"] = complex(tracking.lower.damping_per_s, turn * tracking.lower.frequency_hz)
    tuning["lower_curvature"] = complex(tracking.lower.rocod_per_s2, turn * tracking.lower.rocof_hz_s)
    tuning["upper_curvature"] = complex(tracking.upper.rocod_per_s2, turn * tracking.upper.rocof_hz_s)
    tuning["upper_damping"] = tracking.upper.damping_per_s
    tuning["lowest"], tuning["highest"] = (turn * edge_hz for edge_hz in bank.frequency_range_hz)
    tuning["nominal"] = turn * bank.nominal_hz
    tuning["sample_s"], tuning["update_s"] = 1 / bank.grid_hz, 1 / update_hz
    tuning["stride"] = bank.grid_hz // update_hz
    tuning["rows_per_rad_s"] = 1 / (turn * STEP_HZ) if tracking.adapt_filters else 0
    tuning["max_iterations"] = tracking.max_iterations
    tuning["slope_threshold"] = tracking.offset_slope_per_s or math.inf
    tuning["follow_prior"] = tracking.follow_prior
    for name, smoothing in (("rate", tracking.first_order_smoothing), ("curvature", tracking.second_order_smoothing)):
        if smoothing:
            tuning[f"{name}_gain"] = 1 - (1 - smoothing.gain_per_cycle) ** (1 / per_cycle)
            tuning[f"{name}_knee"] = smoothing.knee
    # A quarter of the window's resolution starts every search well inside the contractive range.
    tuning["scan_step"] = turn / (4 * bank.window_s)
    # A step has passed through the window and the resampler by then.
    tuning["hold_updates"] = math.ceil((bank.window_cycles + 1) * per_cycle)
    tuning["settle_updates"] = math.ceil(8 * per_cycle)
    return tuning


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
def adapt(frequency: float, tuning: Record, rows: int) -> tuple[int, float]:
    """The table's row below this frequency, and the share of the next row."""
    place = (frequency - tuning.lowest) * tuning.rows_per_rad_s
    row = min(max(int(place), 0), rows - 2)
    return row, place - row


@kernel
def filter_bank(work: Floats, filters: Floats, row: int, share: float) -> tuple[complex, complex, complex]:
    """The shifted window's value and first two derivatives at its centre."""
    below, above = filters[row], filters[row + 1]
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
def cancel_image(
    value: complex, first: complex, second: complex, rocof: float, constants: Floats
) -> tuple[complex, complex, complex, float]:
    """Take a real signal's image out of the filters' outputs, and say how much noisier `second` became.

    The image is exp(-2jwt) (value* + first* t + (second* - 2j rocof value*) t^2 / 2). The filters null its
    first term; the other two are linear in the unknowns, which fall into two pairs of real equations.
    Only `second` is taken from their solution, which is ill-conditioned far below nominal.
    """
    chirp = -2j * rocof * value.conjugate()
    first -= 1j * constants[LEAK_T2 + 1] * chirp
    second -= constants[LEAK_T2 + 2] * chirp
    per_first, per_second = 1 / constants[GAIN_1], 1 / constants[GAIN_2]
    own_1, cross_1 = constants[LEAK_T + 1] * per_first, constants[LEAK_T2 + 1] * per_second
    own_2, cross_2 = constants[LEAK_T2 + 2] * per_second, constants[LEAK_T + 2] * per_first
    real_scale = 1 / ((1 - own_1) * (1 + own_2) - cross_1 * cross_2)
    imag_scale = 1 / ((1 + own_1) * (1 - own_2) - cross_1 * cross_2)
    second = complex(
        ((1 - own_1) * second.real - cross_2 * first.imag) * real_scale,
        ((1 + own_1) * second.imag - cross_2 * first.real) * imag_scale,
    )
    first = complex(first.real / (1 + own_1), first.imag / (1 - own_1))
    value -= 1j * constants[LEAK_T] * per_first * first.conjugate() + constants[LEAK_T2] * chirp
    return value, first, second, max(abs(real_scale), abs(imag_scale))


@kernel
def smooth(measured: complex, trend: complex, knee: float) -> complex:
    """The quiet trend while the measurement is within the knee of it; the prompt measurement far from it."""
    real, imag = measured.real - trend.real, measured.imag - trend.imag
    if knee == 0:
        return measured
    return measured - complex(real / (1 + (real / knee) ** 8), imag / (1 + (imag / knee) ** 8))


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
def estimate(
    work: Floats,
    is_real: bool,
    has_history: bool,
    unrest: float,
    prior_rate: complex,
    prior_curvature: complex,
    adapted_to: float,
    tuning: Record,
    filters: Floats,
    constants: Floats,
) -> tuple[complex, complex, complex, float, int, int]:
    """Algorithm 1 for one window.

    `unrest` is the square of the curvature's last change. Gives phasor, rate, curvature,
    the frequency that the filters end up adapted to, what was rejected, and the number of iterations.
    """
    predicted_rate, predicted_curvature = prior_rate, prior_curvature
    if tuning.follow_prior:
        adapted_to = prior_rate.imag
    iterations = 0
    while True:
        shift(prior_rate, prior_curvature, tuning.sample_s, work)
        row, share = adapt(adapted_to, tuning, len(filters))
        value, first, second = filter_bank(work, filters, row, share)
        noisier = 1.0
        if is_real:
            value, first, second, noisier = cancel_image(value, first, second, prior_curvature.imag, constants[row])
        inverse = value.conjugate() * (1 / (value.real**2 + value.imag**2))
        rate_error = first * inverse
        curvature = prior_curvature + second * inverse - rate_error * rate_error
        rate = prior_rate + rate_error
        # An alpha-beta tracker of the rate is several times quieter than the second-derivative filter.
        surprise = rate - predicted_rate
        trend = predicted_curvature + surprise * (tuning.curvature_gain / tuning.update_s) if has_history else 0j
        knee = noisier * constants[row, NOISE_2] * tuning.curvature_knee
        # The trend lags a curvature that is on the move, so it is trusted less then.
        curvature = smooth(curvature, trend, knee and knee**3 / (knee**2 + 4 * unrest))
        rate = smooth(rate, predicted_rate + surprise * tuning.rate_gain, tuning.rate_knee)
        rate, curvature, rejected = unshift(rate, curvature, prior_rate, prior_curvature, tuning)
        next_rate = adapt_prior(prior_rate, rate, tuning.lower_rate)
        next_curvature = adapt_prior(prior_curvature, curvature, tuning.lower_curvature)
        if (next_rate == prior_rate and next_curvature == prior_curvature) or iterations == tuning.max_iterations:
            return value, rate, curvature, adapted_to, rejected, iterations
        if next_rate.imag != prior_rate.imag:
            adapted_to = next_rate.imag
        prior_rate, prior_curvature = next_rate, next_curvature
        iterations += 1
