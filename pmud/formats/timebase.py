"""Evenly spaced blocks from samples that each carry a rounded timestamp."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from pmud.base.samples import NS, Floats, SampleBlock
from pmud.formats.conditioning import with_infinities
from pmud.formats.model import Notes

if TYPE_CHECKING:
    from pmud.formats.regrid import Regrid

# Shorter runs cannot give a rate, and are left out as part of a gap.
_LEAST_RUN = 4
# Neither rounding nor a lost row makes a step this much shorter than the usual one.
_SHORT_STEP = 0.45
# Rounding moves a stamp by half its resolution; the rest is slack for the fit.
_ROUNDING = 0.6
# A solver's extra point cuts a step in two, and one of the parts is under this share of it.
_CUT_STEP = 0.55
# A recorder that steers its sampling changes the step by under this share at a time, and its rate by under a tenth.
_SMOOTH_CHANGE = 0.05
_STEERED_RATE = 0.1


class Timebase:
    """Turns samples with times of their own into even blocks.

    Times are rising seconds from `origin_ns`. `tick_s` is their resolution, if that is known.
    """

    def __init__(self, origin_ns: int, notes: Notes, tick_s: float = 0.0) -> None:
        self._origin_ns = origin_ns
        self._notes = notes
        self._tick_s = tick_s
        self._next_s = self._period_s = self._tolerance_s = np.nan
        self._regrid: Regrid | None = None
        self._unused = 0

    def blocks(self, times_s: Floats, block: SampleBlock) -> Iterator[SampleBlock]:
        """`block` brings the samples, their scales and their rails."""
        if not self._regrid and (line := self._continued(times_s, self._tolerance_s)):
            runs = [self._run(0, len(times_s), line)]
        elif self._regrid or _is_uneven(times_s, block.samples):
            return self.interpolate(times_s, block)
        else:
            runs = list(self._runs(times_s))
            if _is_steered(times_s, runs, self._tick_s):
                return self.interpolate(times_s, block)
        self._unused += len(times_s) - sum(run.stop - run.start for run, _, _ in runs)
        return (
            replace(block, start_ns=self._origin_ns + start_ns, rate_hz=rate_hz, samples=block.samples[:, run])
            for run, start_ns, rate_hz in runs
        )

    def interpolate(self, times_s: Floats, block: SampleBlock) -> Iterator[SampleBlock]:
        """For times that are exact, but uneven."""
        from pmud.formats.regrid import Regrid

        if not self._regrid:
            mean_step_s = np.minimum(np.diff(times_s), 1e-3).mean() if len(times_s) > 1 else 1e-3
            self._regrid = Regrid(self._origin_ns, 1 / float(mean_step_s), block.scales)
            self._notes["uneven"] = "the samples are unevenly spaced, so they were interpolated"
        return self._regrid.push(times_s, with_infinities(block))

    def flush(self) -> Iterator[SampleBlock]:
        yield from self._regrid.flush() if self._regrid else ()
        if unused := self._unused + (self._regrid.unused if self._regrid else 0):
            self._notes["stray"] = f"{unused} sample(s) were left out: too few lie close together to give a rate"

    def _run(self, first: int, end: int, line: tuple[float, float]) -> tuple[slice, int, float]:
        """The run's samples, its first instant in nanoseconds, and its rate."""
        self._next_s = line[0] + (end - first) * line[1]
        self._period_s = line[1]
        return slice(first, end), round(line[0] * NS), 1 / line[1]

    def _runs(self, times_s: Floats) -> Iterator[tuple[slice, int, float]]:
        steps_s = np.diff(times_s)
        tolerance_s = max(self._tick_s, 1e-6)
        edges = [0, len(times_s)]
        if len(times_s) >= _LEAST_RUN:
            tolerance_s = max(tolerance_s, float(np.percentile(np.abs(np.diff(steps_s)), 90)))
        # Coarse or jittery stamps have long steps that are no gaps.
        if len(times_s) >= _LEAST_RUN and not _fitted(times_s, _ROUNDING * tolerance_s):
            neighbours_s = np.maximum(np.r_[steps_s[1], steps_s[:-1]], np.r_[steps_s[1:], steps_s[-2]])
            edges[1:1] = (np.flatnonzero(steps_s > 1.5 * neighbours_s + tolerance_s / 2) + 1).tolist()
        todo = list(pairwise(edges))[::-1]
        self._tolerance_s = tolerance_s
        while todo:
            first, end = todo.pop()
            run_s = times_s[first:end]
            line = self._continued(run_s, tolerance_s) or _fitted(run_s, tolerance_s)
            if line:
                yield self._run(first, end, line)
            elif len(run_s) >= _LEAST_RUN:
                # The point farthest from the chord is where the rate changes.
                bend = int(np.abs(run_s - np.linspace(run_s[0], run_s[-1], len(run_s)))[1:-1].argmax()) + 1
                todo += [(first + bend, end), (first, first + bend)]

    def _continued(self, run_s: Floats, tolerance_s: float) -> tuple[float, float] | None:
        misses_s = run_s - self._next_s - np.arange(len(run_s)) * self._period_s
        return (self._next_s, self._period_s) if np.abs(misses_s).max() <= tolerance_s else None


def _is_steered(times_s: Floats, runs: list[tuple[slice, int, float]], tick_s: float) -> bool:
    """Whether no line fits because the step varies smoothly. Jitter, gaps and a switch of rate are not smooth."""
    steps_s = np.diff(times_s)
    for (before, _, before_hz), (after, _, after_hz) in pairwise(runs):
        around_s = steps_s[before.start : after.stop - 1]
        is_smooth = np.abs(np.diff(around_s)).max() <= max(_SMOOTH_CHANGE * around_s.min(), 2 * tick_s)
        if is_smooth and abs(after_hz / before_hz - 1) < _STEERED_RATE:
            return True
    return False


def _is_uneven(times_s: Floats, samples: Floats) -> bool:
    """Whether the timestamps are the samples' true instants.

    If they are, using them makes the signal's slope smoother. If they are rounded or jittery, it gets rougher.
    """
    steps_s = np.diff(times_s)
    if len(steps_s) < _LEAST_RUN:
        return False
    usual_s = np.median(steps_s)
    rises = np.diff(np.nan_to_num(samples[:8], posinf=0, neginf=0))
    slopes = rises / steps_s
    middles_s = times_s[1:] - steps_s / 2
    bends = np.diff(slopes) / np.diff(middles_s) * usual_s**2
    by_stamps = np.abs(np.diff(bends))
    by_count = np.abs(np.diff(rises, 2))
    sizes = np.median(np.abs(rises), axis=1)
    has_short_steps = steps_s.min() < _SHORT_STEP * usual_s and len(np.unique(np.round(steps_s / usual_s, 2))) > 3
    if _is_smoother(by_stamps, by_count, sizes, 1.5 if has_short_steps else 0.7):
        return True
    # A few extra points do not show in the whole, so look only around them.
    is_cut = np.convolve(steps_s < _CUT_STEP * usual_s, np.ones(3), "valid") > 0
    return bool(is_cut.any()) and _is_smoother(by_stamps[:, is_cut], by_count[:, is_cut], sizes, 0.7)


def _is_smoother(by_stamps: Floats, by_count: Floats, sizes: Floats, factor: float) -> bool:
    """The smoothest channel decides. A noisy or constant one would show no difference."""
    by_stamps = np.median(by_stamps, axis=1)
    by_count = np.median(by_count, axis=1)
    best = np.argmin(np.where(sizes > 0, np.minimum(by_stamps, by_count), np.inf) / np.maximum(sizes, 1e-300))
    return bool(by_stamps[best] < factor * by_count[best])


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
