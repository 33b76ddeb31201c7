"""Smoothing within a fixed knee, which banks of version 1 may ask for. The shipped banks use `trend` instead."""

from pmud.base.compiler import kernel
from pmud.base.samples import Struct


@kernel
def _blend(measured: complex, trend: complex, knee: float) -> complex:
    """The quiet trend while the measurement is within the knee of it; the prompt measurement far from it."""
    real, imag = measured.real - trend.real, measured.imag - trend.imag
    if knee == 0:
        return measured
    return measured - complex(real / (1 + (real / knee) ** 8), imag / (1 + (imag / knee) ** 8))


@kernel
def smooth(
    rate: complex, curvature: complex, noisier: float, signal: Struct, tuning: Struct
) -> tuple[complex, complex]:
    """An alpha-beta tracker of the rate. The signal holds the prediction."""
    has_history = signal.streak > 0 and not signal.rejections
    surprise = rate - signal.rate
    trend = signal.curvature + surprise * (tuning.curvature_gain / tuning.update_s) if has_history else 0j
    knee = noisier * tuning.curvature_knee
    # The trend lags a curvature that is on the move, so it is trusted less then.
    knee = knee and knee**3 / (knee**2 + 4 * signal.unrest * has_history)
    return _blend(rate, signal.rate + surprise * tuning.rate_gain, tuning.rate_knee), _blend(curvature, trend, knee)
