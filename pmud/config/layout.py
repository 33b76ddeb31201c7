"""What a station measures, and where each value stands in its reports."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pmud.config.schema import PmuSettings
from pmud.estimation import Circuit, power, report
from pmud.estimation.circuit import signal_rows
from pmud.estimation.power import Derived

# Each quantity's short name in a frame, its unit, and its metric.
QUANTITIES = {
    "active_power": ("P", "W", "active_power_watts"),
    "reactive_power": ("Q", "var", "reactive_power_vars"),
    "unbalance": ("UNBAL", "%", "voltage_unbalance_percent"),
}


# A device's phasor whose name does not say which phase or sequence it is.
UNKNOWN_SIGNAL = "phasor"


@dataclass(frozen=True)
class CircuitLayout:
    """One circuit of a station, and the rows of its signals."""

    name: str
    kind: Literal["voltage", "current"]
    rows: dict[str, int]
    """The row of each of its signals: A, B, C, pos, neg and zero. A local PMU has all of them, or A alone."""
    rated: float | None = None
    voltage: str | None = None
    """For a current, the circuit whose voltage it is paired with to give a power."""
    is_line_to_line: bool = False
    """Its phases are worked out from two line-to-line voltages, and so lack the zero sequence."""

    @property
    def unit(self) -> str:
        return "V" if self.kind == "voltage" else "A"

    @property
    def main_row(self) -> int:
        """That of the positive sequence, or else of the first signal."""
        return self.rows.get("pos", min(self.rows.values()))

    @property
    def main_signal(self) -> str:
        return next(signal for signal, row in self.rows.items() if row == self.main_row)

    @property
    def phase_rows(self) -> list[int]:
        """Those of A, B and C, as far as it has them."""
        return [self.rows[phase] for phase in "ABC" if phase in self.rows]

    @property
    def supply_rows(self) -> dict[str, int]:
        """The signals that should be at the rated value. Three phases speak for their positive sequence."""
        left_out = ("pos", "neg", "zero") if len(self.phase_rows) == 3 else ("neg", "zero")
        return {signal: row for signal, row in self.rows.items() if signal not in left_out}


@dataclass(frozen=True)
class StationLayout:
    """A station's circuits, and the powers and unbalances that follow from them."""

    nominal_hz: int
    circuits: dict[str, CircuitLayout]
    lead: CircuitLayout
    """The circuit that gives the station its frequency."""
    derived: tuple[Derived, ...]

    @property
    def row_count(self) -> int:
        return max(1, sum(len(circuit.rows) for circuit in self.circuits.values()))

    def frequency_hz(self, values: NDArray[Any]) -> NDArray[Any]:
        """The station's, from (reports x) signals x columns. If the main signal has none, it is a phase's."""
        found = values[..., self.lead.main_row, report.FREQUENCY]
        for row in self.lead.phase_rows:
            found = np.where(np.isnan(found), values[..., row, report.FREQUENCY], found)
        return found


def pmu_layout(pmu: PmuSettings, circuits: tuple[Circuit, ...]) -> StationLayout:
    """The layout of a local PMU."""
    rows = signal_rows(circuits)
    layouts = [
        CircuitLayout(
            each.name,
            each.kind,
            {name: rows[each.name, name] for name in circuit.signals},
            each.rated,
            each.voltage,
            each.wiring == "line-to-line",
        )
        for each, circuit in zip(pmu.circuit, circuits, strict=True)
    ]
    return station_layout(pmu.nominal_hz, layouts)


def station_layout(nominal_hz: int, circuits: list[CircuitLayout]) -> StationLayout:
    """The layout of a station with these circuits.

    A device may send a frequency and no phasor. Its lead is then a circuit that is not listed.
    """
    by_name = {each.name: each for each in circuits}
    leads = [each for each in circuits if each.kind == "voltage"] or circuits
    lead = leads[0] if leads else CircuitLayout("the station", "voltage", {UNKNOWN_SIGNAL: 0})
    return StationLayout(nominal_hz, by_name, lead, tuple(_derived(by_name)))


def _derived(circuits: dict[str, CircuitLayout]) -> Iterator[Derived]:
    for name, circuit in circuits.items():
        rows = circuit.rows
        if circuit.voltage:
            owners = circuits[circuit.voltage].rows, rows
            pairs = tuple(owner[phase] for phase in "ABC" for owner in owners if phase in rows)
            yield Derived(name, "active_power", pairs, power.active_power)
            yield Derived(name, "reactive_power", pairs, power.reactive_power)
        elif circuit.kind == "voltage" and {"pos", "neg"} <= rows.keys():
            yield Derived(name, "unbalance", (rows["pos"], rows["neg"]), power.unbalance)
