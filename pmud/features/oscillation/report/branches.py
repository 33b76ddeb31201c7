"""Finds the measured branches among a file's columns, and each one's energy flow in a mode."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmud.base.errors import InputError
from pmud.features.oscillation.analysis.energy_flow import Branch, energy_flow
from pmud.features.oscillation.analysis.modes import Mode
from pmud.features.oscillation.report.even_series import EvenSeries
from pmud.formats.table.headings import Heading

# Such as V1, IA, Ib, vc or, in some relays, I1SPM. A small letter must not begin a word, as in "Valley".
_CODE = re.compile(r"(?<![^\W_])([VUIvui])_?([ABC012+]|[abc](?=n?(?![a-z])))(?!\d)")
_KINDS = {"V": "V", "U": "V", "I": "I"}


class _Phasor(NamedTuple):
    station: str
    channel: str
    kind: str
    component: str
    columns: tuple[int, int]


class BranchColumns(NamedTuple):
    station: str
    channel: str
    phases: int
    """How many the phasor stands for."""
    columns: tuple[int, ...]
    """The voltage's magnitude and angle, and the current's."""


class Flow(NamedTuple):
    station: str
    channel: str
    share: float


def _phasors(columns: Sequence[Heading]) -> list[_Phasor]:
    places = {each.name: k for k, each in enumerate(columns)}
    stations = {match[1] for name in places if (match := re.fullmatch(r"(.*) (?:stat|frequency_hz)", name))}
    found = []
    for name, place in places.items():
        if (own := name.removesuffix(" magnitude")) != name and f"{own} angle_deg" in places:
            station = max((each for each in stations if own.startswith(f"{each} ")), key=len, default=own.split()[0])
            channel = own.removeprefix(station).strip()
            codes = [(letter.upper(), component.upper()) for letter, component in _CODE.findall(channel)]
            letter, component = codes[-1] if codes and len(channel) > 1 else (channel[:1].upper(), "")
            kind = {"V": "V", "A": "I"}.get(columns[place].unit) or _KINDS.get(letter, "")
            found.append(
                _Phasor(station, channel, kind, component.replace("+", "1"), (place, places[f"{own} angle_deg"]))
            )
    return found


def find_branches(columns: Sequence[Heading]) -> list[BranchColumns]:
    """A current pairs with its station's first voltage of the same phase or sequence."""
    phasors = _phasors(columns)
    voltages = {(each.station, each.component): each for each in phasors[::-1] if each.kind == "V"}
    found = [
        BranchColumns(each.station, each.channel, 3 if each.component.isdigit() else 1, voltage.columns + each.columns)
        for each in phasors
        if each.kind == "I" and (voltage := voltages.get((each.station, each.component)))
    ]
    if not found:
        raise InputError(
            "--source needs a voltage and a current phasor from one station, in columns such as 'NORTH V1 magnitude', "
            "'NORTH V1 angle_deg', 'NORTH I1 magnitude' and 'NORTH I1 angle_deg'"
        )
    return found


def flows(mode: Mode, branches: Sequence[BranchColumns], series: EvenSeries) -> list[Flow]:
    """From the strongest source down to the strongest sink."""
    rates = []
    for branch in branches:
        volts, voltage_deg, amperes, current_deg = (series.extra[k][mode.first : mode.end] for k in branch.columns)
        phasors = Branch(volts, np.radians(voltage_deg), amperes, np.radians(current_deg))
        rates.append(branch.phases * energy_flow(phasors, series.rate_hz, mode.pole))
    largest = max(map(abs, rates)) or 1
    found = (Flow(each.station, each.channel, rate / largest) for each, rate in zip(branches, rates, strict=True))
    return sorted(found, key=lambda each: -each.share)
