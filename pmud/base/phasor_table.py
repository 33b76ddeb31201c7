"""The table of a PMU's measurements. A column knows what it holds, and its heading is only how it is printed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.phase_names import CircuitKind, read_name

QUANTITY_UNITS = {"frequency_hz": "Hz", "rocof_hz_s": "Hz/s", "angle_deg": "deg"}
_KIND_UNITS = {"voltage": "V", "current": "A", None: ""}

Numbers = NDArray[Any]


class Column(NamedTuple):
    """One quantity of one channel. A column of another program's file may have only its heading and its unit."""

    heading: str
    unit: str = ""
    station: str = ""
    channel: str = ""
    quantity: str = ""
    """Frames have stat, frequency_hz, rocof_hz_s, magnitude, angle_deg, analog and digital."""
    phase: str = ""
    """A, B, C, pos, neg or zero, where the channel's name says so."""
    kind: CircuitKind | None = None
    """That of a phasor."""
    bit_names: tuple[str, ...] = ()

    @property
    def place(self) -> tuple[str, str, str]:
        """What tells it from the other columns of its table."""
        return self.station, self.channel, self.quantity

    @property
    def is_word(self) -> bool:
        """Whether its numbers are sets of bits."""
        return self.quantity in ("stat", "digital")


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
    """Rows in time, one for each frame. Each station's STAT is a column, which has every fault that pmud has found."""

    columns: Sequence[Column]
    times_ns: NDArray[np.int64]
    time_quality: NDArray[np.uint16]
    """Each frame's quality byte."""
    values: Sequence[Numbers | None]
    """For each column. None stands for a channel that these frames lack."""

    def __len__(self) -> int:
        return len(self.times_ns)

    def present(self) -> Iterator[tuple[Column, Numbers]]:
        """The columns that these frames have, with their numbers."""
        return ((column, own) for column, own in zip(self.columns, self.values, strict=True) if own is not None)

    def filled(self, place: int, filler: float) -> Numbers:
        """One column's numbers, or the filler in every row if these frames lack it."""
        own = self.values[place]
        return np.full(len(self), filler) if own is None else own

    def rows(self, wanted: NDArray[np.bool_]) -> "PhasorTable":
        if wanted.all():
            return self
        values = [None if each is None else each[wanted] for each in self.values]
        return replace(self, times_ns=self.times_ns[wanted], time_quality=self.time_quality[wanted], values=values)
