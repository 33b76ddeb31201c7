"""Sets each circuit against the standard that the user chose."""

from collections.abc import Sequence
from typing import NamedTuple

from pmud.base.errors import InputError
from pmud.features.quality.report import en50160, ieee519
from pmud.features.quality.report.choices import PerCircuit
from pmud.features.quality.report.findings import Findings
from pmud.features.quality.report.judging import Assessment, line_voltage_v


class Study(NamedTuple):
    """The circuits of one report, each with its assessment."""

    title: str
    method: str
    circuits: list[tuple[Findings, Assessment | None]]
    """None for a circuit that the standard does not cover, or that has no ten-minute values."""


def by_en50160(circuits: Sequence[Findings]) -> Study:
    """Assess the voltages by EN 50160."""
    if not any(each.is_voltage for each in circuits):
        raise InputError("--html: EN 50160 is about voltages, and there are only currents here")
    assessed = [(each, en50160.assess(each) if each.is_voltage and each.ten_minutes else None) for each in circuits]
    return Study(en50160.TITLE, en50160.METHOD, assessed)


def by_ieee519(circuits: Sequence[Findings], demand_a: PerCircuit[float], short_circuit_a: PerCircuit[float]) -> Study:
    """Assess the voltages and the currents by IEEE 519."""
    currents = [each for each in circuits if not each.is_voltage]
    for option in (demand_a, short_circuit_a):
        option.check_names(list(dict.fromkeys(name for each in currents for name in (each.name, each.title))))
        if option.usual and sum(not option.by_name(each.title, each.name) for each in currents) > 1:
            raise InputError(f"{option.option}: there are several currents; give NAME=AMPERES for each")

    def assess(own: Findings) -> Assessment | None:
        if own.is_voltage:
            return ieee519.assess_voltage(own) if own.ten_minutes else None
        # The values do not say which voltage a current belongs to, so its station's highest is taken.
        levels_v = [
            line_voltage_v(each.ten_minutes[-1]) or 0
            for each in circuits
            if each.station == own.station and each.ten_minutes
        ]
        demand, short_circuit = (
            each.by_name(own.title, own.name) or each.usual for each in (demand_a, short_circuit_a)
        )
        return ieee519.assess_current(own, ieee519.CouplingPoint(demand, short_circuit, max(levels_v)))

    return Study(ieee519.TITLE, ieee519.METHOD, [(each, assess(each)) for each in circuits])
