"""The table of a PMU's measurements. A column knows what it holds, and its heading is only how it is printed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.phase_names import CircuitKind, read_name
from pmud.base.samples import Floats

QUANTITY_UNITS = {"frequency_hz": "Hz", "rocof_hz_s": "Hz/s", "angle_deg": "deg"}
_KIND_UNITS = {"voltage": "V", "current": "A", None: ""}

Numbers = NDArray[Any]
# A voltage under this share of its rated or usual value is dead, and its angle means nothing.
DEAD_SHARE = 0.05


class Column(NamedTuple):
    """One quantity of one channel. A column of another program's file may have only its heading."""

    heading: str
    unit: str = ""
    station: str = ""
    channel: str = ""
    quantity: str = ""
    """Frames have stat, frequency_hz, rocof_hz_s, magnitude, angle_deg, analog and digital.

    Files also have valid and status, angle where its unit is not known, and bookkeeping such as an IDCODE. Their
    frequencies may be in any unit.
    """
    phase: str = ""
    """A, B, C, pos, neg or zero, where the channel's name says so."""
    kind: CircuitKind | None = None
    """That of a phasor, or of the signal whose frequency a file gives."""
    bit_names: tuple[str, ...] = ()
    twin: int = 0
    """How many earlier columns of its file are the same in all else."""

    @property
    def place(self) -> tuple[str, str, str]:
        """What tells it from the other columns of its table."""
        return self.station, self.channel, self.quantity

    @property
    def is_word(self) -> bool:
        """Whether its numbers are sets of bits."""
        return self.quantity in ("stat", "digital")

    @property
    def is_validity(self) -> bool:
        """Whether it says if the values of other columns may be used."""
        return self.quantity in ("stat", "valid", "status")


@lru_cache(maxsize=1 << 16)
def frame_column(
    station: str, channel: str, quantity: str, kind: CircuitKind | None = None, bit_names: tuple[str, ...] = ()
) -> Column:
    """The column for one of the values in a PMU's frames."""
    words = station, channel, "" if quantity in ("analog", "digital") else quantity
    unit = _KIND_UNITS[kind] if quantity == "magnitude" else QUANTITY_UNITS.get(quantity, "")
    phase = read_name(channel)[1] if quantity in ("magnitude", "angle_deg") else ""
    return Column(" ".join(filter(None, words)), unit, station, channel, quantity, phase, kind, bit_names)


@dataclass(frozen=True)
class PhasorTable:
    """Rows in time: stored frames, the rows of a file, or an even grid.

    In frames, each station's STAT is a column, which has every fault that pmud has found.
    """

    columns: Sequence[Column]
    times_ns: NDArray[np.int64]
    time_quality: NDArray[np.uint16] | None
    """Each frame's quality byte. Other rows have none."""
    values: Sequence[Numbers | None]
    """For each column. None stands for a channel that these frames lack."""
    rate_hz: float = 0.0
    """Rows a second on an even grid, and otherwise 0."""

    def __len__(self) -> int:
        return len(self.times_ns)

    def present(self) -> Iterator[tuple[Column, Numbers]]:
        """The columns that these frames have, with their numbers."""
        return ((column, own) for column, own in zip(self.columns, self.values, strict=True) if own is not None)

    def filled(self, place: int, filler: float) -> Numbers:
        """One column's numbers, or the filler in every row if these frames lack it."""
        own = self.values[place]
        return np.full(len(self), filler) if own is None else own

    def matrix(self) -> Floats:
        """A copy of all the numbers, as columns x rows. What these frames lack is NaN."""
        filled = [self.filled(place, np.nan) for place in range(len(self.columns))]
        return np.array(filled, np.float64).reshape(len(self.columns), len(self))

    def of_columns(self, wanted: Sequence[Column]) -> "PhasorTable":
        """The same rows, with only these columns."""
        by_column = dict(zip(self.columns, self.values, strict=True))
        return replace(self, columns=wanted, values=[by_column[each] for each in wanted])

    def rows(self, wanted: NDArray[np.bool_]) -> "PhasorTable":
        """The rows where the mask is true."""
        return self if wanted.all() else self.take(wanted)

    def take(self, index: Numbers | slice) -> "PhasorTable":
        """The rows that an index of NumPy picks, in its order."""
        time_quality = None if self.time_quality is None else self.time_quality[index]
        values = [None if each is None else each[index] for each in self.values]
        return PhasorTable(self.columns, self.times_ns[index], time_quality, values)
