"""The RMS of a series in the usual bands."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats


class Band(NamedTuple):
    """A band of frequencies, and the window over which its RMS is taken."""

    label: str
    least_hz: float
    greatest_hz: float
    window_s: float


BANDS = (
    Band("0.01-0.15", 0.01, 0.15, 200),
    Band("0.15-1", 0.15, 1, 40),
    Band("1-5", 1, 5, 10),
    Band("5+", 5, math.inf, 4),
)


@lru_cache(maxsize=16)
def _window(length: int) -> tuple[Floats, Floats]:
    """A Hann window, scaled so that the bins' powers add up to the mean square; and a ramp, to remove the trend."""
    window = np.hanning(length)
    return window * math.sqrt(2 / length / (window @ window)), np.linspace(-1, 1, length)


def band_rms(values: Floats, rate_hz: float, band: Band) -> float:
    """A series' RMS in one band.

    Over the series' last stretch. NaN until half of that is there, and for a band beyond the rate.
    """
    last = values[-round(band.window_s * rate_hz) :]
    if 2 * len(last) < band.window_s * rate_hz or band.least_hz >= rate_hz / 2:
        return math.nan
    window, ramp = _window(len(last))
    spectrum = np.fft.rfft((last - last.mean() - ramp * (ramp @ last) / (ramp @ ramp)) * window)
    first, end = (math.ceil(min(hz, rate_hz) * len(last) / rate_hz) for hz in (band.least_hz, band.greatest_hz))
    return float(np.linalg.norm(spectrum[first:end]))
