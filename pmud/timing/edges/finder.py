"""Finds the instants of a pulse's edges, between samples, from the shape that a filter has given them."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pmud.base.samples import NS, Floats, SampleBlock
from pmud.timing.edges.ringing import find_edges
from pmud.timing.rules import TimeRules
from pmud.timing.thresholds import THRESHOLDS

# The input must rest this long before an edge, and this much after it is fitted.
_REST_S = 0.01
_RISE_S = 0.02
# Samples are searched in stretches of this length.
_SEARCH_S = 0.2
_LEAST_SIGNAL_TO_NOISE = 20
# The line's level is noted this often, to tell which way it rests.
_LEVEL_EVERY_S = 0.005
# Two standard deviations of the fit in simulation, for unit noise and a time constant of one sample.
_NOISE_SAMPLES = 7
_TOO_SHARP = (-0.5, 1.0)


class Edge(NamedTuple):
    """One edge of a pulse, on the ADC's own count."""

    adc_ns: int
    uncertainty_s: float
    height: float
    """Negative for a falling edge."""
    duty: float
    """The share of the last second that the line spent at the level which this edge leads to."""


class EdgeFinder:
    """Finds the edges in one channel's blocks."""

    def __init__(self, rules: TimeRules) -> None:
        self._rules = rules
        self._channel = rules.pps_channel or 0
        self._skew_ns = round(rules.pps_skew_s * NS)
        self._last_ns = {False: -2 * NS, True: -2 * NS}  # of a falling and a rising edge that rang
        self._pieces: list[Floats] = []
        self._levels: deque[float] = deque(maxlen=round(1 / _LEVEL_EVERY_S))
        self._end_ns = self._count = self._overlap = 0

    def push(self, block: SampleBlock) -> list[Edge]:
        if abs(block.start_ns - self._end_ns) > THRESHOLDS.same_count_ns:
            self._pieces = []
            self._count = 0
            self._overlap = 0
        self._pieces.append(block.samples[self._channel])
        self._count += block.samples.shape[1]
        self._end_ns = block.end_ns
        if self._count < _SEARCH_S * block.rate_hz:
            return []
        values = np.concatenate(self._pieces)
        rest = max(4, int(_REST_S * block.rate_hz))
        rise = int(_RISE_S * block.rate_hz)
        self._levels.extend(values[self._overlap :: max(1, round(_LEVEL_EVERY_S * block.rate_hz))].tolist())
        self._pieces = [values[-(2 * rest + 2 * rise) :]]
        self._count = self._overlap = len(self._pieces[0])
        # A missing or absurd sample hides every edge.
        if not np.abs(values).max() < 1e15:
            return []
        return self._ringing(values, block.rate_hz) or self._charging(values, block.rate_hz, rest, rise)

    def _adc_ns(self, before_end: float, rate_hz: float) -> int:
        return self._end_ns - round(before_end * NS / rate_hz) + self._skew_ns

    def _ringing(self, values: Floats, rate_hz: float) -> list[Edge]:
        """Behind a coupling capacitor the level says nothing, so the duty comes from the last edge the other way."""
        rules = self._rules
        edges = []
        width = rules.pps_width_s and rules.pps_width_s * rate_hz
        for place, uncertainty, height in find_edges(values, rate_hz, width, must_ring=not rules.is_band_limited):
            adc_ns = self._last_ns[height > 0] = self._adc_ns(len(values) - place, rate_hz)
            duty = (self._last_ns[height < 0] - adc_ns) % NS / NS if abs(adc_ns - self._last_ns[height < 0]) < NS else 0
            edges.append(Edge(adc_ns, uncertainty / rate_hz, height, duty))
        return edges

    def _charging(self, values: Floats, rate_hz: float, rest: int, rise: int) -> list[Edge]:
        """Edges behind an RC filter."""
        edges = []
        for start in _crossings(values, rest, rise) - rest:
            resting = values[start - rest : start]
            after = values[start : start + rest + rise]
            level = float(resting.mean())
            sign = math.copysign(1, after[rest] - resting.mean())
            pulse = sign * (after - level)
            if place := _place_edge(pulse, rest, float(resting.std())):
                duty = float(np.mean(sign * (np.array(self._levels) - level) > pulse.max() / 2))
                adc_ns = self._adc_ns(len(values) - start - place[0], rate_hz)
                edges.append(Edge(adc_ns, place[1] / rate_hz, sign * float(pulse.max()), duty))
        return edges


def _crossings(values: Floats, rest: int, rise: int) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
    """Where the line passes half-way after a rest, with room for a fit."""
    high = values > (values.min() + values.max()) / 2
    crossings = np.flatnonzero(high[1:] != high[:-1]) + 1
    return crossings[(np.diff(crossings, prepend=0) >= 2 * rest) & (crossings + rise <= len(values))]


def _place_edge(pulse: Floats, crossing: int, noise: float) -> tuple[float, float] | None:
    """The place and uncertainty, in samples, of the edge of a pulse that rises from zero."""
    top = pulse.max()
    if not top > _LEAST_SIGNAL_TO_NOISE * noise:
        return None
    first = int(np.flatnonzero(pulse[:crossing] <= max(0.03 * top, 5 * noise)).max(initial=0)) + 1
    # A narrow pulse has begun to fall by its last high samples.
    last = int(np.flatnonzero(pulse > 0.9 * top)[-1])
    last = max(int(pulse.argmax()), last - (last - first) // 4)
    place = _fit_charge(pulse[first : last + 1] / top, noise / top)
    return None if place is None else (first + place[0], place[1])


def _fit_charge(rising: Floats, noise: float) -> tuple[float, float] | None:
    """When a capacitor began to charge, from v[k] = top (1 - ratio^(k - start))."""
    if len(rising) < 4:
        return None
    if rising[0] > 0.9:
        return _TOO_SHARP
    # Samples are compared about a time constant apart, since between neighbours noise would flatten the slope.
    lag = max(1, int((rising < 0.6).sum()))
    before = rising[:-lag]
    after = rising[lag:]
    if len(before) < 3 or not before.var() > 0:
        return None
    ratio = float(np.mean((before - before.mean()) * after) / before.var())
    lift = after.mean() - ratio * before.mean()
    if not (ratio < 1 and lift > 0):
        return None
    if ratio <= 0.02:
        return _TOO_SHARP
    remaining = 1 - rising * (1 - ratio) / lift
    used = np.flatnonzero(remaining > 0.08)
    if not len(used):
        return None
    time_constant = -lag / math.log(ratio)
    weights = remaining[used] ** 2
    starts = used + np.log(remaining[used]) * time_constant
    start = float(np.average(starts, weights=weights))
    # Each sample gives the start anew. A spread beyond the noise's shows a shape that is no charging curve.
    spread = float(np.average((starts - start) ** 2, weights=weights))
    misfit = math.sqrt(max(0.0, spread - 2 * (noise * time_constant) ** 2 / weights.mean()))
    return start, 2 * misfit + _NOISE_SAMPLES * noise * math.sqrt(time_constant)
