"""Recognises a swing that grows fast, from its last few cycles. It cannot wait for the twelve that others need."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.latest import LOWEST_HZ, Oscillation

# The end of the series is averaged down to this many points, over spans that are an octave apart. So one set of
# patterns serves every frequency.
_POINTS = 40
_LEAST_CYCLES = 4.0
_MOST_CYCLES = 10.0
# As negative damping ratios. Slower growth is found over twelve cycles, in good time.
_LEAST_GROWTH = 0.025
_MOST_GROWTH = 0.3
# The pattern must explain this much of the span, and of each of its last cycles. A sudden event fits the last cycle
# of a growing swing too, but not those before it.
_LEAST_SHARE = 0.95
_LEAST_SHARE_OF_A_CYCLE = 0.75
_CHECKED_CYCLES = 3
_MOST_MISSING = 0.1
_TIMES = (np.arange(_POINTS) + 0.5) / _POINTS - 1
_TREND = np.linalg.qr(np.vander(_TIMES, 4))[0]


def _without_trend(rows: Floats) -> Floats:
    return np.asarray(rows - rows @ _TREND @ _TREND.T)


def _pair(cycles: Floats | float, growths: Floats | float) -> Floats:
    """The cosine and the sine of each growing swing, with a size of 1 at the end."""
    waves = np.exp(np.multiply.outer(math.tau * np.asarray(cycles) * (growths + 1j), _TIMES))
    return np.stack([waves.real, waves.imag], axis=-2)


@functools.cache
def _patterns() -> tuple[Floats, Floats, Floats]:
    """Cycles in the span, growth, and an orthonormal pair of columns for each."""
    grid = np.meshgrid(np.arange(_LEAST_CYCLES, _MOST_CYCLES, 0.05), np.geomspace(0.01, _MOST_GROWTH, 24))
    cycles, growths = (each.ravel() for each in grid)
    return cycles, growths, np.linalg.qr(_without_trend(_pair(cycles, growths)).swapaxes(1, 2))[0].swapaxes(1, 2)


def _fit(points: Floats, span_s: float) -> Oscillation | None:
    swing = _without_trend(points)
    all_cycles, growths, patterns = _patterns()
    explained = ((patterns @ swing) ** 2).sum(axis=1)
    best = int(explained.argmax())
    cycles = float(all_cycles[best])
    growth = float(growths[best])
    if explained[best] < _LEAST_SHARE * (swing @ swing) or growth < _LEAST_GROWTH:
        return None
    pair = _pair(cycles, growth)
    weights = np.linalg.lstsq(_without_trend(pair).T, swing, rcond=None)[0]
    wave = weights @ pair
    misses = swing - _without_trend(wave)
    for back in range(_CHECKED_CYCLES):
        is_inside = np.floor(-_TIMES * cycles) == back
        if np.sum(misses[is_inside] ** 2) > (1 - _LEAST_SHARE_OF_A_CYCLE) * np.sum(wave[is_inside] ** 2):
            return None
    return Oscillation(cycles / span_s, -growth / math.hypot(1, growth), float(np.hypot(*weights)))


def growing_swing(
    values: Floats, is_present: NDArray[np.bool_], rate_hz: float, least_amplitude: float
) -> Oscillation | None:
    """The swing that grows fast at a series' end, if there is one.

    `values` must have no gaps. The amplitude is the swing's present size.
    """
    block = 1
    while (length := block * _POINTS) <= len(values) and _MOST_CYCLES * rate_hz / length > LOWEST_HZ:
        points = values[-length:].reshape(_POINTS, block).mean(axis=1)
        is_large = np.abs(_without_trend(points)).max() > least_amplitude / 3
        if is_large and is_present[-length:].mean() >= 1 - _MOST_MISSING and (found := _fit(points, length / rate_hz)):
            return found
        block *= 2
    return None
