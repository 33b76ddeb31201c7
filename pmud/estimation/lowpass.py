"""The resampler's low-pass filter, tabulated for one ADC rate."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pmud.base.samples import Floats

# About 85 dB of rejection from the twelfth harmonic up, where the banks have no zeros.
_KAISER_BETA = 8.6
_CUTOFF_HARMONIC = 6.0
_LENGTH_CYCLES = 0.5
# A slow ADC needs a longer, lower filter, or the fundamental's first image would pass.
_MIN_TAPS = 8
_MAX_CUTOFF_OF_RATE = 0.47
# Interpolating between rows this close leaves an error of 3e-7.
_ROWS_PER_CYCLE = 4096
_DROOP_DEGREE = 6


@dataclass(frozen=True)
class Lowpass:
    """The filter's weights, and its gain near the nominal frequency."""

    weights: Floats
    """Row r of R + 1 gives the value r/R of a sample after tap `taps/2 - 1`."""
    droop: Floats
    """The log of the gain, as a polynomial in (f - nominal) / nominal, highest power first."""


PASS_THROUGH = Lowpass(np.eye(2), np.zeros(1))


def length_s(rate_hz: float, nominal_hz: int) -> float:
    """The time that the filter spans."""
    return max(_LENGTH_CYCLES / nominal_hz, _MIN_TAPS / rate_hz)


@lru_cache(maxsize=16)
def lowpass(rate_hz: float, nominal_hz: int) -> Lowpass:
    """The filter for this ADC rate."""
    per_cycle = rate_hz / nominal_hz
    half_samples = length_s(rate_hz, nominal_hz) * rate_hz / 2
    reach = math.ceil(half_samples - 1e-9)
    cutoff = min(_CUTOFF_HARMONIC / per_cycle, _MAX_CUTOFF_OF_RATE)

    def response(offsets: Floats) -> Floats:
        inside = np.sqrt(np.maximum(0, 1 - (offsets / half_samples) ** 2))
        # Lowered to end at zero, so that the table has no step in it.
        shape = np.sinc(2 * cutoff * offsets) * (np.i0(_KAISER_BETA * inside) - 1)
        return np.asarray(shape / shape.sum(axis=-1, keepdims=True))

    fractions = np.linspace(0, 1, math.ceil(_ROWS_PER_CYCLE / per_cycle) + 1)
    weights = response(np.arange(1 - reach, reach + 1) - fractions[:, None])

    offsets = np.linspace(-half_samples, half_samples, 1025)
    deviations = np.linspace(-0.5, 0.9, 57)
    gains = np.cos(2 * np.pi * np.outer(1 + deviations, offsets) / per_cycle) @ response(offsets)
    return Lowpass(weights, np.polyfit(deviations, np.log(gains), _DROOP_DEGREE))
