"""What a station measures, and where each value stands in its reports."""

from dataclasses import dataclass
from typing import Literal

from pmud.config.derived import derived
from pmud.config.schema import PmuSettings
from pmud.estimation import Circuit
from pmud.estimation.circuit import signal_rows
from pmud.estimation.power import Derived


@dataclass(frozen=True)
class CircuitLayout:
    name: str
    kind: Literal["voltage", "current"]
    rows: dict[str, int]
    """The row of each of its signals: A, B, C, pos, neg and zero, or A alone."""
    rated: float | None = None
    voltage: str | None = None
    """For a current, the circuit whose voltage it is paired with to give a power."""

    @property
    def unit(self) -> str:
        return "V" if self.kind == "voltage" else "A"

    @property
    def main_row(self) -> int:
        """That of the positive sequence, or of the only phase."""
        return self.rows.get("pos", self.rows["A"])


@dataclass(frozen=True)
class StationLayout:
    nominal_hz: int
    circuits: dict[str, CircuitLayout]
    lead: CircuitLayout
    """The circuit that gives the station its frequency."""
    derived: tuple[Derived, ...]

    @property
    def row_count(self) -> int:
        return sum(len(circuit.rows) for circuit in self.circuits.values())


def pmu_layout(pmu: PmuSettings, circuits: tuple[Circuit, ...]) -> StationLayout:
    rows = signal_rows(circuits)
    layouts = {
        each.name: CircuitLayout(
            each.name, each.kind, {name: rows[each.name, name] for name in circuit.signals}, each.rated, each.voltage
        )
        for each, circuit in zip(pmu.circuit, circuits, strict=True)
    }
    return StationLayout(pmu.nominal_hz, layouts, layouts[pmu.lead_circuit.name], tuple(derived(pmu, rows)))
