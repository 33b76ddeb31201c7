"""Finds the measured branches among a file's columns, and each one's energy flow in a mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmud.base.errors import InputError
from pmud.base.phase_names import SEQUENCES
from pmud.base.phasor_table import Column, PhasorTable
from pmud.features.oscillation.analysis.energy_flow import Branch, energy_flow
from pmud.features.oscillation.analysis.modes import Mode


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
