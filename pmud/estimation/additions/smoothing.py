"""Feeds a signal's measurements to its two trends. They make the prediction, and smooth all but the frequency.

The frequency is published as SAC measured it. Any smoothing that follows the noise would give two PMUs with different
ADCs different delays, and the phase of a swing between them would be wrong.
"""

import math

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Struct
from pmud.estimation.additions import prediction, trend
from pmud.estimation.paper.records import BOOLEAN
from pmud.estimation.paper.sac import REJECTED_ROCOD, REJECTED_ROCOF

TRENDS = np.dtype([("damping", trend.TREND), ("frequency", trend.TREND), ("must_restart", BOOLEAN)], align=True)


@kernel
def skip_cycle(trends: Struct) -> None:
    """Go on by a cycle with no measurement."""
    trend.coast(trends.damping)
    trend.coast(trends.frequency)


@kernel
def expect_noise(trends: Struct, scatter_rad_s: float, tuning: Struct) -> None:
    """Raise the frequency's noise to this scatter."""
    trends.frequency.noise = max(trends.frequency.noise, (scatter_rad_s * tuning.cycle_s) ** 2)


@kernel
def resume(signal: Struct, is_new_signal: bool) -> None:
    """Measuring begins again. The trends go on only if the signal is where they expect it."""
    trends = signal.trends
    if is_new_signal:
        trend.forget_noise(trends.damping)
        trend.forget_noise(trends.frequency)
        signal.prediction.curvature = signal.published.curvature
    miss = abs(signal.published.rate.imag - signal.prediction.rate.imag)
    trends.must_restart |= is_new_signal or miss > 2 * prediction.AGREEMENT


@kernel
def smooth(signal: Struct, was_measuring: bool, is_whole_cycle: bool, constants: Struct, tuning: Struct) -> None:
    """Take in the measurement in `signal.published`, and replace its damping, ROCOF and ROCOD by the trends'."""
    trends = signal.trends
    forecast = signal.prediction
    published = signal.published
    cycle_s = tuning.cycle_s
    # In place of an estimate that is out of range SAC keeps its prior, which is as likely to be a step's error.
    curvature = complex(
        forecast.curvature.real if signal.rejected & REJECTED_ROCOD else published.curvature.real,
        forecast.curvature.imag if signal.rejected & REJECTED_ROCOF else published.curvature.imag,
    )
    level = published.rate * cycle_s
    slope = curvature * cycle_s**2
    least_noise = tuning.least_noise * max(1.0, constants.second_noise) ** 2
    trends.must_restart |= signal.rejected != 0
    if trends.must_restart:
        trend.restart(trends.damping, level.real, slope.real, least_noise)
        trend.restart(trends.frequency, level.imag, slope.imag, least_noise)
    elif is_whole_cycle:
        bend_in_level = constants.moment_3 / cycle_s**2
        roughness = signal.steps.roughness / math.sqrt(signal.variance)
        trend.follow(trends.damping, level.real, slope.real, bend_in_level, least_noise, roughness)
        trend.follow(trends.frequency, level.imag, slope.imag, bend_in_level, least_noise, roughness)

    rate = complex(trends.damping.level, trends.frequency.level) * (1 / cycle_s)
    curvature = complex(trends.damping.smoothed_slope, trends.frequency.smoothed_slope) * (1 / cycle_s**2)
    if is_whole_cycle and was_measuring:
        prediction.learn_miss(forecast, published.rate.imag, curvature.imag, tuning)
    if is_whole_cycle or trends.must_restart:
        forecast.rate = rate
        forecast.curvature = curvature
    # The trends move on by whole cycles, so they must also start on one.
    trends.must_restart &= not is_whole_cycle
    if tuning.least_noise:
        published.rate = complex(rate.real if is_whole_cycle else published.rate.real, published.rate.imag)
        published.curvature = forecast.curvature
