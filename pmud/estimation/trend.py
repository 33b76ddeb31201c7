"""Smooths SAC's estimates as much as the measured noise calls for, and carries them through a step.

The frequency and the damping each have a Kalman filter of their level, slope and bend, with time in cycles. SAC
measures level and slope. The constants were fitted to the paper's tests, the standard's ramp in noise, and
real mains.
"""

from pmud.compiler import kernel
from pmud.samples import Record

# Variances are in units of that of the measured slope. This is the measured level's.
_LEVEL_NOISE = 0.07
# The measured slope counts for less than its variance says, since tones get through to it most.
_SLOPE_NOISE = 1.8
# How far each state wanders in a quiet cycle. The level's is large, so that a faint swing still shows in the frequency.
_LEVEL_WANDER, _SLOPE_WANDER, _BEND_WANDER = 0.032, 0.0014, 0.0007
_BEND_KEPT = 0.79
# A surprise beyond this many variances is the grid moving, and its excess makes slope and bend wander more.
_GATE = 14.5
_SLOPE_PER_ACTIVITY, _BEND_PER_ACTIVITY = 0.039, 0.0086
_ACTIVITY_KEPT = 0.37
# The noise is the mean of the last few cycles' evidence. One outlier may count for this many times the mean.
_NOISE_CYCLES, _GREATEST_EVIDENCE = 30, 9.0
_FIRST_LESSONS = 3
# When the evidence has stayed this far under the mean for a few cycles, a burst of noise is over.
_LULL_RATIO, _LULL_CYCLES, _LULL_DROP = 200, 3, 10
# Noise that sets in, as of an arc, shows in the samples first. This is the ratio of the two for white noise.
_NOISE_OF_ROUGHNESS = 0.15


@kernel
def begin(trend: Record, level: float, slope: float) -> None:
    trend.level, trend.slope, trend.bend = level, slope, 0.0
    trend.p00, trend.p11, trend.p01, trend.p02, trend.p12, trend.p22 = _LEVEL_NOISE, 1.0, 0.0, 0.0, 0.0, 0.0
    trend.last_level, trend.last_slope = level, slope
    trend.noise, trend.activity, trend.run, trend.lessons = 0.0, 0.0, 1, 0


@kernel
def _learn_noise(trend: Record, level: float, slope: float, least_noise: float) -> None:
    """By Simpson's rule, three slopes give the change of level in any smooth motion. What is left over is noise."""
    if trend.run > 1:
        left_over = (level - trend.earlier_level) / 2 - (slope + 4 * trend.last_slope + trend.earlier_slope) / 6
        evidence = 2 * left_over**2
        trend.lessons += 1
        if trend.lessons > _FIRST_LESSONS:
            evidence = min(evidence, _GREATEST_EVIDENCE * max(trend.noise, least_noise))
        trend.lull = trend.lull + 1 if _LULL_RATIO * evidence < trend.noise else 0
        if trend.lull >= _LULL_CYCLES:
            trend.noise /= _LULL_DROP
        trend.noise += (evidence - trend.noise) / min(trend.lessons, _NOISE_CYCLES)
    trend.earlier_level, trend.earlier_slope = trend.last_level, trend.last_slope
    trend.last_level, trend.last_slope, trend.run = level, slope, trend.run + 1


@kernel
def _wander(trend: Record, level: float, slope: float, bend: float) -> None:
    """Add the covariance of one cycle of white noise in each state's derivative."""
    trend.p00 += level + slope / 3 + bend / 20
    trend.p01 += slope / 2 + bend / 8
    trend.p11 += slope + bend / 3
    trend.p02, trend.p12, trend.p22 = trend.p02 + bend / 6, trend.p12 + bend / 2, trend.p22 + bend


@kernel
def _advance(trend: Record) -> None:
    p00, p01, p02, p11, p12, p22 = trend.p00, trend.p01, trend.p02, trend.p11, trend.p12, trend.p22
    trend.level, trend.slope = trend.level + trend.slope + trend.bend / 2, trend.slope + trend.bend
    trend.bend *= _BEND_KEPT
    trend.p00 = p00 + 2 * p01 + p11 + p02 + p12 + p22 / 4
    trend.p01, trend.p11 = p01 + p11 + p02 + 1.5 * p12 + p22 / 2, p11 + 2 * p12 + p22
    trend.p02, trend.p12 = _BEND_KEPT * (p02 + p12 + p22 / 2), _BEND_KEPT * (p12 + p22)
    trend.p22 = _BEND_KEPT**2 * p22
    _wander(trend, _LEVEL_WANDER, _SLOPE_WANDER, _BEND_WANDER)


@kernel
def _correct(trend: Record, surprise: float, variance: float, c0: float, c1: float, c2: float) -> None:
    """Take in one measurement, given its covariance with each state."""
    g0, g1, g2 = c0 / variance, c1 / variance, c2 / variance
    trend.level += g0 * surprise
    trend.slope += g1 * surprise
    trend.bend += g2 * surprise
    trend.p00, trend.p01, trend.p02 = trend.p00 - g0 * c0, trend.p01 - g0 * c1, trend.p02 - g0 * c2
    trend.p11, trend.p12, trend.p22 = trend.p11 - g1 * c1, trend.p12 - g1 * c2, trend.p22 - g2 * c2


@kernel
def follow(
    trend: Record, level: float, slope: float, bend_in_level: float, least_noise: float, roughness: float
) -> None:
    """Go on by a cycle, to this measurement. The first-derivative filter adds a share of the bend to the level."""
    _advance(trend)
    _learn_noise(trend, level, slope, least_noise)
    trend.noise = max(trend.noise, (_NOISE_OF_ROUGHNESS * roughness) ** 2)
    surprise = level - trend.level - bend_in_level * trend.bend
    excess = surprise**2 / max(trend.noise, least_noise) - _GATE * (trend.p00 + _LEVEL_NOISE)
    trend.activity = max(_ACTIVITY_KEPT * trend.activity, excess)
    _wander(trend, 0.0, _SLOPE_PER_ACTIVITY * trend.activity, _BEND_PER_ACTIVITY * trend.activity)
    c0, c1 = trend.p00 + bend_in_level * trend.p02, trend.p01 + bend_in_level * trend.p12
    c2 = trend.p02 + bend_in_level * trend.p22
    _correct(trend, surprise, c0 + bend_in_level * c2 + _LEVEL_NOISE, c0, c1, c2)
    _correct(trend, slope - trend.slope, trend.p11 + _SLOPE_NOISE, trend.p01, trend.p11, trend.p12)


@kernel
def coast(trend: Record) -> None:
    """Go on by a cycle with no measurement."""
    _advance(trend)
    _wander(trend, 0.0, _SLOPE_PER_ACTIVITY * trend.activity, _BEND_PER_ACTIVITY * trend.activity)
    trend.run = 0
