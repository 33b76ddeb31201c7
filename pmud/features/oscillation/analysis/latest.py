"""The oscillations that a series ends in. The search is cheap enough to run all the time."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.cleaning import moving_mean

LOWEST_HZ = 0.1
# In fewer cycles, a well damped mode that noise keeps ringing can look steady.
_CYCLES = 12
_LEAST_S = 8.0
# One damped sinusoid must explain this much of what lies near its frequency.
_LEAST_SHARE = 0.85
_MOST_MISSING = 0.1
_POINTS_A_CYCLE = 10
_MOST_TRIED = 5
# Two frequencies within this share are one line.
_SAME_LINE = 0.06
_window = functools.lru_cache(maxsize=64)(np.hanning)


class Oscillation(NamedTuple):
    """One oscillation at the end of a series."""

    frequency_hz: float
    damping: float
    amplitude: float
    """That of a steady sinusoid with the same power. For a swing that grows fast, its present size."""


def _lines_hz(values: Floats, rate_hz: float, least_amplitude: Callable[[float], float]) -> list[float]:
    """The spectrum's peaks that may be large enough to matter, the largest first.

    Each octave is sought over about as many cycles as will be fitted.
    """
    peaks = list[tuple[float, float]]()
    highest_hz = 0.45 * rate_hz
    span_s = _LEAST_S
    while (length := round(span_s * rate_hz)) <= len(values) and highest_hz > LOWEST_HZ:
        least_hz = max(LOWEST_HZ, 0.7 * _CYCLES / span_s)
        block = max(1, int(rate_hz / highest_hz / _POINTS_A_CYCLE))
        count = length // block
        last = values[-count * block :].reshape(count, block).sum(axis=1) / block
        last -= np.arange(count) * ((last[-1] - last[0]) / count)
        sizes = 4 * np.abs(np.fft.rfft((last - last.sum() / count) * _window(count), 2 * count)) / count
        bin_hz = rate_hz / (2 * count * block)
        places = 1 + np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
        for place in places[sizes[places] > least_amplitude(least_hz) / 4].tolist():
            if least_hz - bin_hz <= (hz := place * bin_hz) <= highest_hz + bin_hz:
                peaks.append((sizes[place] / least_amplitude(hz), hz))
        highest_hz = min(highest_hz, least_hz)
        span_s = 1.5 * span_s
    lines_hz: list[float] = []
    for size, hz in sorted(peaks, reverse=True):
        # The window weighs the middle most, where a ringdown may have a quarter of its mean size.
        if size > 1 / 4 and all(abs(hz / each - 1) > _SAME_LINE for each in lines_hz):
            lines_hz.append(hz)
    return lines_hz[:_MOST_TRIED]


def latest_oscillations(
    values: Floats, is_present: NDArray[np.bool_], rate_hz: float, least_amplitude: Callable[[float], float]
) -> list[Oscillation]:
    """The oscillations at a series' end.

    `values` must have no gaps. `least_amplitude` gives the size that matters at a frequency.
    """
    fits = (_fit(values, is_present, rate_hz, hz) for hz in _lines_hz(values, rate_hz, least_amplitude))
    return [each for each in fits if each]


def _fit(values: Floats, is_present: NDArray[np.bool_], rate_hz: float, guess_hz: float) -> Oscillation | None:
    """The sinusoid is shifted to 0 Hz, where its complex logarithm is a straight line."""
    length = round(max(_CYCLES / guess_hz, _LEAST_S) * rate_hz)
    if length > len(values) or is_present[-length:].mean() < 1 - _MOST_MISSING:
        return None
    # Fast oscillations are averaged over half a second at least, or the noise would count against them.
    cycles = math.ceil(0.5 * guess_hz)
    smoothing = round(cycles * rate_hz / guess_hz)
    last = values[-length:]
    times_s = np.arange(length) / rate_hz
    swing = last - moving_mean(last, smoothing)
    turned = swing * np.exp(-2j * np.pi * guess_hz * times_s)
    kept = slice(smoothing, length - smoothing, max(1, smoothing // 4))
    envelope = 2 * moving_mean(turned, smoothing)[kept]
    times_s = times_s[kept]
    if not (sizes := np.abs(envelope)).all():
        return None
    growth, size = np.polyfit(times_s, np.log(sizes), 1, w=sizes)
    turning, angle = np.polyfit(times_s, np.unwrap(np.angle(envelope)), 1, w=sizes)
    fit = np.exp(size + 1j * angle + (growth + 1j * turning) * times_s)
    if np.sum(np.abs(envelope - fit) ** 2) > (1 - _LEAST_SHARE) * np.sum(sizes**2):
        return None
    if abs(turning) > 2 * _SAME_LINE * math.tau * guess_hz:  # another line, which leaks into this one
        return None
    pole = complex(growth, turning + math.tau * guess_hz)
    return Oscillation(pole.imag / math.tau, -pole.real / abs(pole), float(np.sqrt(np.mean(np.abs(fit) ** 2))))
