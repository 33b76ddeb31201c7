"""The measured branches among a file's columns, and each one's dissipating energy flow in a mode.

A source sends out the energy that the grid's damping takes up (Chen, Min and Hu, 2013).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmud.base.errors import InputError
from pmud.base.phase_names import SEQUENCES
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.modes import Mode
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


class BranchColumns(NamedTuple):
    """The columns of one current and of its voltage."""

    station: str
    channel: str
    phases: int
    """How many the phasor stands for."""
    columns: tuple[Column, ...]
    """The voltage's magnitude and angle, and the current's."""


class Flow(NamedTuple):
    """One branch's energy flow, as a share of the largest."""

    station: str
    channel: str
    share: float


def find_branches(columns: Sequence[Column]) -> list[BranchColumns]:
    """A current pairs with its station's first voltage of the same phase or sequence."""
    angles = {(each.station, each.channel): each for each in columns if each.quantity == "angle_deg"}
    phasors = [
        (each, (each, angles[each.station, each.channel]))
        for each in columns
        if each.quantity == "magnitude" and (each.station, each.channel) in angles
    ]
    voltages = {(each.station, each.phase): pair for each, pair in phasors[::-1] if each.kind == "voltage"}
    found = [
        BranchColumns(each.station, each.channel, 3 if each.phase in SEQUENCES else 1, voltage + pair)
        for each, pair in phasors
        if each.kind == "current" and (voltage := voltages.get((each.station, each.phase)))
    ]
    if not found:
        raise InputError(
            "--source needs a voltage and a current phasor from one station, in columns such as 'NORTH V1 magnitude', "
            "'NORTH V1 angle_deg', 'NORTH I1 magnitude' and 'NORTH I1 angle_deg'"
        )
    return found


def flows(mode: Mode, branches: Sequence[BranchColumns], grid: PhasorTable) -> list[Flow]:
    """Each branch's energy flow in a mode, from the strongest source down to the strongest sink."""
    rates = []
    for branch in branches:
        volts, voltage_deg, amperes, current_deg = grid.of_columns(branch.columns).matrix()[:, mode.first : mode.end]
        phasors = Branch(volts, np.radians(voltage_deg), amperes, np.radians(current_deg))
        rates.append(branch.phases * energy_flow(phasors, grid.rate_hz, mode.pole))
    largest = max(map(abs, rates), default=0) or 1
    found = (Flow(each.station, each.channel, rate / largest) for each, rate in zip(branches, rates, strict=True))
    return sorted(found, key=lambda each: -each.share)
