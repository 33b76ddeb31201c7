"""Smooths SAC's second derivatives, and its damping, as much as the measured noise calls for.

The frequency and the damping each have a Kalman filter. Its states are their level, slope and bend (the second
derivative), with time in cycles. SAC measures the level and the slope. The constants were fitted to the paper's tests,
the standard's ramp in noise, and real mains.
"""

import math

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Struct
from pmud.estimation.paper.records import FLOAT, INTEGER, fields

TREND = np.dtype(
    [
        # The estimate and its first two derivatives, with time in cycles. Their covariances are in units of `noise`.
        *fields(FLOAT, "level", "slope", "bend", "p00", "p01", "p02", "p11", "p12", "p22"),
        # The variance of SAC's second derivative, and how much faster than usual the grid is moving.
        *fields(FLOAT, "noise", "activity"),
        # The slope that is published, and the variance of the measured one about the filter's.
        *fields(FLOAT, "smoothed_slope", "slope_scatter"),
        # The last two measurements, of which `run` came without a break.
        *fields(FLOAT, "last_level", "last_slope", "earlier_level", "earlier_slope"),
        *fields(INTEGER, "run", "noise_samples", "quiet_cycles"),
    ],
    align=True,
)

# Variances are in units of that of the measured slope. This is the measured level's.
_LEVEL_NOISE = 0.07
# The measured slope counts for less than its variance says, because tones get through to it most.
_SLOPE_NOISE = 1.8
# The variance that each state gains in a quiet cycle, and the share of the bend that is kept.
_LEVEL_WANDER = 0.032
_SLOPE_WANDER = 0.0014
_BEND_WANDER = 0.0007
_BEND_KEPT = 0.79
# A surprise of more than this many variances means that the grid is moving. The excess is the activity, which adds
# variance to the states until it has faded.
_MOTION = 20.0
_SLOPE_PER_ACTIVITY = 0.039
_BEND_PER_ACTIVITY = 0.0086
_ACTIVITY_KEPT = 0.37
# The noise is the mean of its samples over this many cycles. After the first few, one sample counts for at most this
# many times the mean.
_NOISE_CYCLES = 30
_FIRST_SAMPLES = 3
_GREATEST_SAMPLE = 9.0
_SAMPLE_SHARES = 1 / np.maximum(np.arange(_NOISE_CYCLES + 1), 1)
# When the samples have stayed this far under the mean for a few cycles, a burst of noise is over, and the mean drops.
_QUIET_RATIO = 200
_QUIET_CYCLES = 3
_QUIET_DROP = 10
# Noise that sets in, as of an arc, shows first in the waveform's roughness. This is their ratio for white noise.
_NOISE_OF_ROUGHNESS = 0.15
# The most that the slope's scatter may raise the noise by.
_GREATEST_SCATTER = 2.0
# The smoothed slope stays within this many standard deviations of the measured one.
_GREATEST_LAG = 6.0
# A first slope within this many standard deviations of zero is taken for a steady grid, with this variance.
_STEADY = 5.0
_STEADY_SLOPE_VARIANCE = 0.02


@kernel
def restart(trend: Struct, level: float, slope: float, least_noise: float) -> None:
    """Begin again from this measurement. What is known of the noise is kept."""
    is_steady = slope**2 < _STEADY**2 * least_noise
    trend.level = level
    trend.slope = 0.0 if is_steady else slope
    trend.bend = 0.0
    # Any other first slope is a surprise, and shows that the grid is moving.
    trend.activity = slope**2 / max(trend.noise, least_noise) if least_noise and not is_steady else 0.0
    trend.p00 = _LEVEL_NOISE
    trend.p11 = _STEADY_SLOPE_VARIANCE if is_steady else 1.0
    trend.p01 = trend.p02 = trend.p12 = trend.p22 = 0.0
    # This measurement may still hold the end of a step, so it is not used to learn the noise.
    trend.last_level = level
    trend.last_slope = slope
    trend.run = 0
    trend.smoothed_slope = trend.slope


@kernel
def forget_noise(trend: Struct) -> None:
    """Learn the noise anew, as for another signal."""
    trend.noise = 0.0
    trend.slope_scatter = 0.0
    trend.noise_samples = 0


@kernel
def _learn_noise(trend: Struct, level: float, slope: float, least_noise: float) -> None:
    """By Simpson's rule, three slopes give the change of level in any smooth motion. What is left over is noise."""
    if trend.run > 1:
        left_over = (level - trend.earlier_level) / 2 - (slope + 4 * trend.last_slope + trend.earlier_slope) / 6
        sample = 2 * left_over**2
        trend.noise_samples = min(trend.noise_samples + 1, _NOISE_CYCLES)
        if trend.noise_samples > _FIRST_SAMPLES:
            sample = min(sample, _GREATEST_SAMPLE * max(trend.noise, least_noise))
        trend.quiet_cycles = trend.quiet_cycles + 1 if _QUIET_RATIO * sample < trend.noise else 0
        if trend.quiet_cycles >= _QUIET_CYCLES:
            trend.noise /= _QUIET_DROP
        trend.noise += (sample - trend.noise) * _SAMPLE_SHARES[trend.noise_samples]
    trend.earlier_level = trend.last_level
    trend.earlier_slope = trend.last_slope
    trend.last_level = level
    trend.last_slope = slope
    trend.run = trend.run + 1


@kernel
def _wander(trend: Struct, level: float, slope: float, bend: float) -> None:
    """Add the covariance of one cycle of white noise in each state's derivative."""
    trend.p00 += level + slope / 3 + bend / 20
    trend.p01 += slope / 2 + bend / 8
    trend.p11 += slope + bend / 3
    trend.p02 = trend.p02 + bend / 6
    trend.p12 = trend.p12 + bend / 2
    trend.p22 = trend.p22 + bend


@kernel
def _advance(trend: Struct) -> None:
    p00 = trend.p00
    p01 = trend.p01
    p02 = trend.p02
    p11 = trend.p11
    p12 = trend.p12
    p22 = trend.p22
    trend.level = trend.level + trend.slope + trend.bend / 2
    trend.slope = trend.slope + trend.bend
    trend.bend *= _BEND_KEPT
    trend.p00 = p00 + 2 * p01 + p11 + p02 + p12 + p22 / 4
    trend.p01 = p01 + p11 + p02 + 1.5 * p12 + p22 / 2
    trend.p11 = p11 + 2 * p12 + p22
    trend.p02 = _BEND_KEPT * (p02 + p12 + p22 / 2)
    trend.p12 = _BEND_KEPT * (p12 + p22)
    trend.p22 = _BEND_KEPT**2 * p22
    _wander(trend, _LEVEL_WANDER, _SLOPE_WANDER, _BEND_WANDER)


@kernel
def _correct(trend: Struct, surprise: float, variance: float, c0: float, c1: float, c2: float) -> None:
    """Take in one measurement, given its covariance with each state."""
    g0 = c0 / variance
    g1 = c1 / variance
    g2 = c2 / variance
    trend.level += g0 * surprise
    trend.slope += g1 * surprise
    trend.bend += g2 * surprise
    trend.p00 = trend.p00 - g0 * c0
    trend.p01 = trend.p01 - g0 * c1
    trend.p02 = trend.p02 - g0 * c2
    trend.p11 = trend.p11 - g1 * c1
    trend.p12 = trend.p12 - g1 * c2
    trend.p22 = trend.p22 - g2 * c2


@kernel
def _limit_smoothing(trend: Struct, slope: float, least_noise: float) -> None:
    """Keep the smoothed slope from being worse than the measured one, where the filter's model does not fit."""
    # The level shows a sudden ramp only a cycle later than the slope does.
    lag = slope - trend.slope
    usual = max(trend.slope_scatter, trend.noise, least_noise)
    if lag**2 > _GREATEST_LAG**2 * usual:
        trend.slope = slope - math.copysign(_GREATEST_LAG * math.sqrt(usual), lag)
    trend.slope_scatter += (lag**2 - trend.slope_scatter) * _SAMPLE_SHARES[trend.noise_samples]
    # The filter overshoots when noise sets in, because it takes that for motion.
    least = min(0.0, slope, trend.smoothed_slope)
    greatest = max(0.0, slope, trend.smoothed_slope)
    margin = math.sqrt(least_noise) / 4
    trend.smoothed_slope = min(max(trend.slope, least - margin), greatest + margin)


@kernel
def follow(
    trend: Struct, level: float, slope: float, bend_in_level: float, least_noise: float, roughness: float
) -> None:
    """Go on by a cycle, to this measurement. The first-derivative filter adds a share of the bend to the level."""
    _advance(trend)
    _learn_noise(trend, level, slope, least_noise)
    trend.noise = max(trend.noise, (_NOISE_OF_ROUGHNESS * roughness) ** 2)
    surprise = level - trend.level - bend_in_level * trend.bend
    # The learned noise is too low now and then, by chance. The slope's scatter is a second estimate of it, but one
    # that a real motion raises too, so it counts only up to a limit.
    noise = max(trend.noise, min(trend.slope_scatter, _GREATEST_SCATTER * trend.noise), least_noise)
    excess = surprise**2 / noise - _MOTION * (trend.p00 + _LEVEL_NOISE)
    trend.activity = max(_ACTIVITY_KEPT * trend.activity, excess)
    _wander(trend, 0.0, _SLOPE_PER_ACTIVITY * trend.activity, _BEND_PER_ACTIVITY * trend.activity)
    c0 = trend.p00 + bend_in_level * trend.p02
    c1 = trend.p01 + bend_in_level * trend.p12
    c2 = trend.p02 + bend_in_level * trend.p22
    _correct(trend, surprise, c0 + bend_in_level * c2 + _LEVEL_NOISE, c0, c1, c2)
    _correct(trend, slope - trend.slope, trend.p11 + _SLOPE_NOISE, trend.p01, trend.p11, trend.p12)
    _limit_smoothing(trend, slope, least_noise)


@kernel
def coast(trend: Struct) -> None:
    """Go on by a cycle with no measurement."""
    _advance(trend)
    _wander(trend, 0.0, _SLOPE_PER_ACTIVITY * trend.activity, _BEND_PER_ACTIVITY * trend.activity)
    trend.run = 0
