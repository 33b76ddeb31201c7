"""A PMU's `trigger` limits, as STAT and the recorder both read them."""

from typing import NamedTuple

from pmud.c37118.status import TriggerReason
from pmud.config.layout import StationLayout
from pmud.config.schema import PmuSettings
from pmud.estimation import report


class TriggerLimit(NamedTuple):
    """The range in which one value sets no trigger."""

    column: int
    """Among a report's flattened values."""
    least: float
    greatest: float
    below: TriggerReason
    above: TriggerReason
    name: str
    unit: str


def limits(pmu: PmuSettings, layout: StationLayout) -> list[TriggerLimit]:
    """All of a PMU's limits."""
    found = []
    for circuit in pmu.circuit:
        described = layout.circuits[circuit.name]
        for phase in "ABC":
            if circuit.trigger and phase in described.rows:
                column = described.rows[phase] * report.COLUMNS + report.MAGNITUDE
                reasons = TriggerReason.LOW_MAGNITUDE, TriggerReason.HIGH_MAGNITUDE
                found.append(
                    TriggerLimit(column, *circuit.trigger, *reasons, f"{circuit.name} phase {phase}", described.unit)
                )
    first = layout.lead.main_row * report.COLUMNS
    if band := pmu.trigger.frequency_hz:
        found.append(
            TriggerLimit(
                first + report.FREQUENCY, *band, TriggerReason.FREQUENCY, TriggerReason.FREQUENCY, "frequency", "Hz"
            )
        )
    if most := pmu.trigger.rocof_hz_s:
        found.append(
            TriggerLimit(first + report.ROCOF, -most, most, TriggerReason.ROCOF, TriggerReason.ROCOF, "ROCOF", "Hz/s")
        )
    return found
