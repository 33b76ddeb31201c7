"""Dissipating energy flow (Chen, Min and Hu, 2013). A source sends out the energy that the grid's damping takes up."""

from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.poles import Pole


class Branch(NamedTuple):
    """A voltage phasor and a current phasor over time. Angles are in radians, and NaN marks what is missing."""

    volts: Floats
    voltage_angle: Floats
    amperes: Floats
    current_angle: Floats


def _changes(steps: Floats) -> Floats:
    """Without their mean, which is a drift. A missing step counts as no change."""
    is_present = np.isfinite(steps)
    return np.where(is_present, steps - steps[is_present].mean(), 0) if is_present.any() else np.zeros(len(steps))


def energy_flow(branch: Branch, rate_hz: float, pole: Pole) -> float:
    """The mean of dP d(angle)/dt + dQ d(ln V)/dt at the mode's frequency, for one phase.

    It is positive where energy travels in the direction in which the current is measured.
    """
    power = branch.volts * branch.amperes * np.exp(1j * (branch.voltage_angle - branch.current_angle))
    with np.errstate(divide="ignore", invalid="ignore"):
        level_steps = np.diff(np.log(branch.volts))
    angle_steps = np.angle(np.exp(1j * np.diff(branch.voltage_angle)))
    # Steps are used, not values, so that neither a drift nor a wrap of the angle leaks into the mode's bins.
    steps = np.array([np.diff(power.real), angle_steps, np.diff(power.imag), level_steps])
    steps[:, ~np.isfinite(steps).all(axis=0)] = np.nan
    count = steps.shape[1]
    window = np.hanning(count)
    hz = np.fft.rfftfreq(count, 1 / rate_hz)
    half_width_hz = max(2 * hz[1], abs(pole.damping) * pole.frequency_hz, pole.frequency_uncertainty_hz)
    is_near = (np.abs(hz - pole.frequency_hz) <= half_width_hz) & (hz > 0)
    spectra = np.fft.rfft(np.array([_changes(each) for each in steps]) * window)[:, is_near]
    active, angle, reactive, level = spectra / (2 * np.sin(np.pi * hz[is_near] / rate_hz))
    products = 2 * np.pi * hz[is_near] * (active * angle.conj() + reactive * level.conj()).imag
    return float(2 * products.sum() / count / (window @ window))
