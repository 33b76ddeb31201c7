"""A PMU's `trigger` limits, as STAT and the recorder both read them."""

from typing import NamedTuple

from pmud.c37118.status import TriggerReason
from pmud.config.schema import PmuSettings
from pmud.estimation import report


class Limit(NamedTuple):
    column: int
    """Among a report's flattened values."""
    least: float
    greatest: float
    below: TriggerReason
    above: TriggerReason
    name: str
    unit: str


def limits(pmu: PmuSettings, rows: dict[tuple[str, str], int]) -> list[Limit]:
    found = []
    for circuit in pmu.circuit:
        for phase in "ABC":
            if circuit.trigger and (circuit.name, phase) in rows:
                column = rows[circuit.name, phase] * report.COLUMNS + report.MAGNITUDE
                name, unit = f"{circuit.name} phase {phase}", "V" if circuit.kind == "voltage" else "A"
                found.append(
                    Limit(
                        column, *circuit.trigger, TriggerReason.LOW_MAGNITUDE, TriggerReason.HIGH_MAGNITUDE, name, unit
                    )
                )
    first = rows[pmu.lead_signal] * report.COLUMNS
    if band := pmu.trigger.frequency_hz:
        found.append(
            Limit(first + report.FREQUENCY, *band, TriggerReason.FREQUENCY, TriggerReason.FREQUENCY, "frequency", "Hz")
        )
    if most := pmu.trigger.rocof_hz_s:
        found.append(
            Limit(first + report.ROCOF, -most, most, TriggerReason.ROCOF, TriggerReason.ROCOF, "ROCOF", "Hz/s")
        )
    return found
