"""The one oscillation that a series ends in, if there is one. It is cheap enough to be asked all the time."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.analysis.oscillation.cleaning import moving_mean
from pmud.base.samples import Floats

LOWEST_HZ = 0.1
# In fewer cycles, a well damped mode that noise keeps ringing can look steady.
_CYCLES = 12
_LEAST_S = 8.0
# One damped sinusoid must explain this much of what lies near its frequency.
_LEAST_SHARE = 0.85
_MOST_MISSING = 0.1
_POINTS_A_CYCLE = 10
_window = functools.lru_cache(maxsize=64)(np.hanning)


class Oscillation(NamedTuple):
    frequency_hz: float
    damping: float
    amplitude: float
    """That of a steady sinusoid with the same power."""


def _strongest_hz(values: Floats, rate_hz: float) -> float | None:
    """Each octave is sought over about as many cycles as will be fitted."""
    best, best_size, highest_hz, span_s = None, 0.0, 0.45 * rate_hz, _LEAST_S
    while (length := round(span_s * rate_hz)) <= len(values) and highest_hz > LOWEST_HZ:
        least_hz = max(LOWEST_HZ, 0.7 * _CYCLES / span_s)
        block = max(1, int(rate_hz / highest_hz / _POINTS_A_CYCLE))
        count = length // block
        last = values[-count * block :].reshape(count, block).sum(axis=1) / block
        last -= np.arange(count) * ((last[-1] - last[0]) / count)
        sizes = np.abs(np.fft.rfft((last - last.sum() / count) * _window(count), 2 * count)) / count
        bin_hz = rate_hz / (2 * count * block)
        first, end = math.floor(least_hz / bin_hz), min(math.ceil(highest_hz / bin_hz) + 1, count)
        if first < end and sizes[place := first + int(sizes[first:end].argmax())] > best_size:
            best, best_size = place * bin_hz, sizes[place]
        highest_hz, span_s = min(highest_hz, least_hz), 1.5 * span_s
    return best


def latest_oscillation(values: Floats, is_present: NDArray[np.bool_], rate_hz: float) -> Oscillation | None:
    """`values` must have no gaps. The sinusoid is shifted to 0 Hz, where its complex logarithm is a straight line."""
    if not (guess_hz := _strongest_hz(values, rate_hz)):
        return None
    length = round(max(_CYCLES / guess_hz, _LEAST_S) * rate_hz)
    if length > len(values) or is_present[-length:].mean() < 1 - _MOST_MISSING:
        return None
    # Fast oscillations are averaged over half a second at least, or the noise would count against them.
    cycles = math.ceil(0.5 * guess_hz)
    smoothing, last, times_s = round(cycles * rate_hz / guess_hz), values[-length:], np.arange(length) / rate_hz
    swing = last - moving_mean(last, smoothing)
    turned = swing * np.exp(-2j * np.pi * guess_hz * times_s)
    kept = slice(smoothing, length - smoothing, max(1, smoothing // 4))
    envelope, times_s = 2 * moving_mean(turned, smoothing)[kept], times_s[kept]
    if not (sizes := np.abs(envelope)).all():
        return None
    growth, size = np.polyfit(times_s, np.log(sizes), 1, w=sizes)
    turning, angle = np.polyfit(times_s, np.unwrap(np.angle(envelope)), 1, w=sizes)
    fit = np.exp(size + 1j * angle + (growth + 1j * turning) * times_s)
    if np.sum(np.abs(envelope - fit) ** 2) > (1 - _LEAST_SHARE) * np.sum(sizes**2):
        return None
    pole = complex(growth, turning + math.tau * guess_hz)
    return Oscillation(pole.imag / math.tau, -pole.real / abs(pole), float(np.sqrt(np.mean(np.abs(fit) ** 2))))
