"""Where each phase of a group of circuits lies among the meter's rows, and which rows are worked out from others."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.estimation import Channel
from pmud.features.quality.model import Measured


class _Derived(NamedTuple):
    """A row that is `sign` times the first row, less the second."""

    row: int
    sign: int
    first: int
    second: int


class MeterRows:
    """The first circuit's phases come first, then its line-to-line voltages if it adds them, then the others."""

    def __init__(self, members: Sequence[Measured]) -> None:
        self.channels: list[Channel] = []
        """For each row. A derived row repeats one of those that it comes from."""
        self.of_circuits: list[slice] = []
        self.of_lines: slice | None = None
        self._derived: list[_Derived] = []
        for member in members:
            start = len(self.channels)
            self.of_circuits.append(slice(start, start + len(member.phases)))
            self.channels += member.circuit.channels
            if len(member.circuit.channels) == 2:
                self._derive(-1, start, start + 1)
            if member.adds_line_voltages:
                self.of_lines = slice(start + 3, start + 6)
                for phase in range(3):
                    self._derive(1, start + phase, start + (phase + 1) % 3)
        self.count = len(self.channels)
        self.leading = slice(0, (self.of_lines or self.of_circuits[0]).stop)
        self.derived = [each.row for each in self._derived]
        self.inputs = [row for row in range(self.count) if row not in self.derived]

    def _derive(self, sign: int, first: int, second: int) -> None:
        self._derived.append(_Derived(len(self.channels), sign, first, second))
        self.channels.append(self.channels[second])

    def expand(self, inputs: NDArray[Any]) -> NDArray[Any]:
        """Every row, from those of the inputs. A derived row is marked where either of its sources is."""
        if not self._derived:
            return inputs
        rows = np.empty((self.count, *inputs.shape[1:]), inputs.dtype)
        rows[self.inputs] = inputs
        for row, sign, first, second in self._derived:
            rows[row] = rows[first] | rows[second] if rows.dtype == bool else sign * rows[first] - rows[second]
        return rows
