"""The powers and unbalances that a PMU's circuits give."""

from collections.abc import Iterator

from pmud.config.schema import PmuSettings
from pmud.estimation import power
from pmud.estimation.power import Derived

# Each quantity's short name in a frame, its unit, and its metric.
QUANTITIES = {
    "active_power": ("P", "W", "active_power_watts"),
    "reactive_power": ("Q", "var", "reactive_power_vars"),
    "unbalance": ("UNBAL", "%", "voltage_unbalance_percent"),
}


def derived(pmu: PmuSettings, rows: dict[tuple[str, str], int]) -> Iterator[Derived]:
    for circuit in pmu.circuit:
        name = circuit.name
        if circuit.voltage:
            pairs = tuple(
                rows[owner, phase] for phase in "ABC" for owner in (circuit.voltage, name) if (name, phase) in rows
            )
            yield Derived(name, "active_power", pairs, power.active_power)
            yield Derived(name, "reactive_power", pairs, power.reactive_power)
        elif circuit.kind == "voltage" and len(circuit.channels) > 1:
            yield Derived(name, "unbalance", (rows[name, "pos"], rows[name, "neg"]), power.unbalance)
