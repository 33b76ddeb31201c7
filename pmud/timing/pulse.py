"""Finds the instant of a pulse's rising edge, between samples, from its RC-filtered shape."""

import math
from typing import NamedTuple

import numpy as np

from pmud.samples import NS, Floats, SampleBlock

# The input must rest this long before an edge, and this much after it is fitted.
_REST_S = 0.01
_RISE_S = 0.02
_SEARCH_S = 0.2
_LEAST_SIGNAL_TO_NOISE = 20


class Edge(NamedTuple):
    adc_ns: int
    uncertainty_s: float
    """Zero, unless the edge was too sharp to place between two samples."""


class EdgeFinder:
    def __init__(self, channel: int, skew_s: float) -> None:
        self._channel, self._skew_ns = channel, round(skew_s * NS)
        self._pieces: list[Floats] = []
        self._end_ns = self._count = 0

    def push(self, block: SampleBlock) -> Edge | None:
        if abs(block.start_ns - self._end_ns) > 1000:
            self._pieces, self._count = [], 0
        self._pieces.append(block.samples[self._channel])
        self._count += block.samples.shape[1]
        self._end_ns = block.end_ns
        if self._count < _SEARCH_S * block.rate_hz:
            return None
        values = np.concatenate(self._pieces)
        rest, rise = max(4, int(_REST_S * block.rate_hz)), int(_RISE_S * block.rate_hz)
        self._pieces = [values[-(2 * rest + 2 * rise) :]]
        self._count = len(self._pieces[0])
        found = _find_edge(values, rest, rise)
        if found is None:
            return None
        before_end_ns = round((len(values) - found[0]) * NS / block.rate_hz)
        return Edge(self._end_ns - before_end_ns + self._skew_ns, found[1] / block.rate_hz)


def _find_edge(values: Floats, rest: int, rise: int) -> tuple[float, float] | None:
    """The edge's place and uncertainty, in samples."""
    high = values > (values.min() + values.max()) / 2
    crossings = np.flatnonzero(high[1:] & ~high[:-1]) + 1
    crossings = crossings[(crossings >= 2 * rest) & (crossings + rise <= len(values))]
    if len(crossings) != 1:
        return None
    start = int(crossings[0]) - rest
    resting = values[start - rest : start]
    pulse = values[start : start + rest + rise] - resting.mean()
    if not pulse.max() > _LEAST_SIGNAL_TO_NOISE * resting.std():
        return None
    first = int(np.flatnonzero(pulse[:rest] <= max(0.03 * pulse.max(), 5 * resting.std())).max(initial=0)) + 1
    # A narrow pulse has begun to fall by its last high samples.
    last = int(np.flatnonzero(pulse > 0.9 * pulse.max())[-1])
    last = max(int(pulse.argmax()), last - (last - first) // 4)
    place = _fit_charge(pulse[first : last + 1] / pulse.max())
    return None if place is None else (start + first + place[0], place[1])


def _fit_charge(rising: Floats) -> tuple[float, float] | None:
    """When a capacitor began to charge, from v[k] = top (1 - ratio^(k - start))."""
    if len(rising) < 4:
        return None
    if rising[0] > 0.9:
        return -0.5, 1.0
    ratio, lift = np.polyfit(rising[:-1], rising[1:], 1)
    if not 0.02 < ratio < 1:
        return (-0.5, 1.0) if ratio < 1 else None
    remaining = 1 - rising * (1 - ratio) / lift
    used = np.flatnonzero(remaining > 0.08)
    if not len(used):
        return None
    starts = used - np.log(remaining[used]) / math.log(ratio)
    return float(np.average(starts, weights=remaining[used] ** 2)), 0.0
