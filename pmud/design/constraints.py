"""The design constraints, each linear in one filter's taps, sampled on a grid of a chosen density.

Time is scaled to [-1, 1] across the window, so that every filter's taps are of the same order.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmud.base.samples import Floats
from pmud.design.spec import Spec

# The share of a 10 degree step that makes 1 % TVE.
_SETTLED = 0.01 / (2 * math.sin(math.pi / 36))


@dataclass(frozen=True)
class Constraint:
    """|rows @ taps - target| <= tolerance. A tolerance of zero makes it an equation."""

    name: str
    rows: Floats
    target: float
    tolerance: float = 0.0

    def excess(self, taps: Floats) -> Floats:
        return np.abs(self.rows @ taps - self.target) - self.tolerance


def scaled_times(spec: Spec) -> Floats:
    """The taps' times, from -1 to 1."""
    return np.linspace(-1.0, 1.0, 2 * spec.half_window_samples + 1, dtype=np.float64)


def response_rows(spec: Spec, order: int, frequencies_hz: Floats) -> Floats:
    """Rows that give a filter's real amplitude response."""
    phases = np.outer(_scaled_frequencies(spec, frequencies_hz), scaled_times(spec))
    return np.asarray(np.sin(phases) if order == 1 else np.cos(phases))


def harmonic_rows(spec: Spec, order: int) -> Floats:
    """Rows that give a filter's response at the nominal harmonics."""
    return response_rows(spec, order, spec.nominal_hz * np.arange(1.0, spec.harmonics + 1))


def constraints(spec: Spec, order: int, phasor_taps: Floats, density: int) -> Iterator[Constraint]:
    """Everything asked of the filter for this derivative, given the phasor filter."""
    times = scaled_times(spec)
    if order != 1:
        yield Constraint("gain at the fundamental", times[None] ** 0, float(order == 0))
    if order and spec.unit_gains:
        yield Constraint("unit_gains", times[None] ** order / order, 1.0)
    if not order and spec.flat:
        yield Constraint("flat", times[None] ** 2, 0.0)
    yield Constraint("harmonics", harmonic_rows(spec, order), 0.0)
    if order == 0:
        yield from _step(spec)
    else:
        yield from _contractions(spec, order, phasor_taps, density)
    if spec.pass_band:
        frequencies_hz = spec.pass_band.to_hz * _up_to_one(density)
        ideal = (1, 1, -1)[order] * _scaled_frequencies(spec, frequencies_hz) ** order
        rows = response_rows(spec, order, frequencies_hz) / ideal[:, None]
        yield Constraint("pass_band", rows, 1.0, spec.pass_band.errors[order])
    for index, band in enumerate(spec.stop_band):
        frequencies_hz = _stop_grid(spec, band.from_hz, density)
        gain = band.gains[order] * (spec.window_s / 2) ** order
        yield Constraint(f"stop_band[{index}]", response_rows(spec, order, frequencies_hz) / gain, 0.0, 1.0)


def _scaled_frequencies(spec: Spec, frequencies_hz: Floats) -> Floats:
    return np.pi * spec.window_s * frequencies_hz


def _up_to_one(density: int) -> Floats:
    return np.linspace(1e-3, 1, 8 * density + 1, dtype=np.float64)


def _stop_grid(spec: Spec, from_hz: float, density: int) -> Floats:
    """`density` points to a side lobe. A long smooth filter's lobes die away, so far ones get two."""
    lobe_hz = 1 / spec.window_s
    end_hz = spec.grid_hz / 2
    near_hz = min(end_hz, from_hz + 2 * spec.smooth_terms * lobe_hz) if spec.smooth_terms else end_hz
    return np.concatenate([np.arange(from_hz, near_hz, lobe_hz / density), np.arange(near_hz, end_hz, lobe_hz / 2)])


def _step(spec: Spec) -> Iterator[Constraint]:
    """The step response is the running sum of the taps. By symmetry its first half is enough."""
    running_sums = np.tri(spec.half_window_samples, 2 * spec.half_window_samples + 1)
    yield Constraint("step.overshoot", running_sums, 0.5, 0.5 + spec.step.overshoot)
    early = scaled_times(spec)[: len(running_sums)] <= -spec.step.response_cycles / spec.window_cycles + 1e-12
    yield Constraint("step.response_cycles", running_sums[early], 0.0, _SETTLED)


def _contractions(spec: Spec, order: int, phasor_taps: Floats, density: int) -> Iterator[Constraint]:
    """For the signal exp(p t^n / n), the estimate of p over p itself is within the factor of one."""
    times = scaled_times(spec)
    unit = (spec.window_s / 2) ** order
    names = ("frequency_hz", "damping_per_s") if order == 1 else ("rocof_hz_s", "rocod_per_s2")
    for name, direction in zip(names, (2j * np.pi, -1), strict=True):
        contraction = getattr(spec.contraction, name)
        shares = np.concatenate([-_up_to_one(density), _up_to_one(density)])
        parameters = direction * contraction.range * unit * shares
        signals = np.exp(np.outer(parameters, times**order / order))
        rows = (signals / (signals @ phasor_taps * parameters)[:, None]).real
        yield Constraint(f"contraction.{name}", rows, 1.0, contraction.factor)
