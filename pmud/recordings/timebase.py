"""Evenly spaced blocks from samples that each carry a rounded timestamp."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pmud.samples import NS, Floats

# Shorter runs cannot give a rate, and are left out as part of a gap.
_LEAST_RUN = 4


class Timebase:
    """Times are seconds from the first sample, rising. `tick_s` is their resolution, if that is known."""

    def __init__(self, tick_s: float = 0.0) -> None:
        self._tick_s = tick_s
        self._next_s = self._period_s = np.nan

    def runs(self, times_s: Floats) -> Iterator[tuple[slice, int, float]]:
        """Each run's samples, its first instant in nanoseconds, and its rate."""
        steps_s = np.diff(times_s)
        tolerance_s = max(self._tick_s, 1e-6)
        edges = [0, len(times_s)]
        if len(times_s) >= _LEAST_RUN:
            tolerance_s = max(tolerance_s, float(np.percentile(np.abs(np.diff(steps_s)), 90)))
            neighbours_s = np.maximum(np.r_[steps_s[1], steps_s[:-1]], np.r_[steps_s[1:], steps_s[-2]])
            edges[1:1] = (np.flatnonzero(steps_s > 1.5 * neighbours_s + tolerance_s / 2) + 1).tolist()
        todo = list(pairwise(edges))[::-1]
        while todo:
            first, end = todo.pop()
            run_s = times_s[first:end]
            line = self._continued(run_s, tolerance_s) or _fitted(run_s, tolerance_s)
            if line:
                self._next_s, self._period_s = line[0] + len(run_s) * line[1], line[1]
                yield slice(first, end), round(line[0] * NS), 1 / line[1]
            elif len(run_s) >= _LEAST_RUN:
                # The point farthest from the chord is where the rate changes.
                bend = int(np.abs(run_s - np.linspace(run_s[0], run_s[-1], len(run_s)))[1:-1].argmax()) + 1
                todo += [(first + bend, end), (first, first + bend)]

    def _continued(self, run_s: Floats, tolerance_s: float) -> tuple[float, float] | None:
        misses_s = run_s - self._next_s - np.arange(len(run_s)) * self._period_s
        return (self._next_s, self._period_s) if np.abs(misses_s).max() <= tolerance_s else None


def _fitted(run_s: Floats, tolerance_s: float) -> tuple[float, float] | None:
    """The first time and the period. A whole rate is preferred where it fits as well."""
    if len(run_s) < _LEAST_RUN:
        return None
    places = np.arange(len(run_s)) - (len(run_s) - 1) / 2
    centred_s = run_s - run_s.mean()
    period_s = float(places @ centred_s / (places @ places))
    worst_s = np.abs(centred_s - places * period_s).max()
    if worst_s > tolerance_s or period_s <= 0:
        return None
    whole_s = 1 / max(1, round(1 / period_s))
    if np.abs(centred_s - places * whole_s).max() <= 1.05 * worst_s + 1e-12:
        period_s = whole_s
    return float(run_s.mean() + places[0] * period_s), period_s
