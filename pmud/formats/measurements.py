"""A PMU's measurements, as every reader of them gives them: columns of values, with their times."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmud.base.phase_names import CircuitKind, read_name
from pmud.base.phasor_table import QUANTITY_UNITS, Column, PhasorTable
from pmud.base.samples import NS, Floats
from pmud.formats.table.headings import Heading

FASTEST_PMU_HZ = 250
HOLDS_WAVEFORMS = "holds waveforms; give it to `pmud estimate` first, and then use the output"

# `pmud estimate` names a circuit, one of its signals and a quantity.
_ESTIMATE_HEADING = re.compile(r"(.*) ([ABC]|pos|neg|zero) (\w+)")
_STATION_HEADING = re.compile(r"(.*) (stat|frequency_hz|rocof_hz_s)")
_PHASOR_HEADING = re.compile(r"(.*) (magnitude|angle_deg)")
_UNIT_KINDS: dict[str, CircuitKind] = {"V": "voltage", "A": "current"}


class Chunk(NamedTuple):
    """Some rows of some columns."""

    places: tuple[int, ...]
    """The columns that these rows hold. A table with a row for each station gives each station's rows apart."""
    times_s: Floats
    """On the source's own axis."""
    values: Floats
    """Columns x rows."""


@dataclass(frozen=True)
class Measurements:
    """A source whose rows are read on demand. Unlike those of frames, its times may be uneven, and of any unit."""

    columns: list[Column]
    read: Callable[[Sequence[int]], Iterator[Chunk]]
    """Takes the places of the wanted columns."""
    axis_unit_s: float = 1.0
    """What a number in --from or --to counts."""
    is_unit_guessed: bool = False
    """Whether nothing says that the time is in seconds."""

    @classmethod
    def of_tables(
        cls, columns: list[Column], read_tables: Callable[[Sequence[Column]], Iterable[PhasorTable]]
    ) -> "Measurements":
        """Those of frames. The function takes the wanted columns."""

        def read(wanted: Sequence[int]) -> Iterator[Chunk]:
            for table in read_tables([columns[place] for place in wanted]):
                values = np.array([table.filled(place, np.nan) for place in range(len(wanted))], np.float64)
                yield Chunk(tuple(wanted), table.times_ns / NS, values)

        return cls(columns, read)


def typed_columns(headings: Sequence[Heading]) -> list[Column]:
    """What a file's columns hold, as far as they have the headings of pmud's exports and estimates.

    No other code reads a station, a channel or a phase out of a heading.
    """
    matches = (_STATION_HEADING.fullmatch(name) for name, _ in headings if not _ESTIMATE_HEADING.fullmatch(name))
    stations = {match[1] for match in matches if match}
    return [_typed(each, stations) for each in headings]


def _typed(heading: Heading, stations: set[str]) -> Column:
    name = heading.name
    column = Column(name, QUANTITY_UNITS.get(name.rpartition(" ")[2], heading.unit))
    owners = [each for each in stations if name.startswith(f"{each} ")]
    if not owners and (match := _ESTIMATE_HEADING.fullmatch(name)):
        return column._replace(station=match[1], channel=match[2], quantity=match[3], phase=match[2])
    if match := _STATION_HEADING.fullmatch(name):
        return column._replace(station=match[1], quantity=match[2])
    if match := _PHASOR_HEADING.fullmatch(name):
        station = max((each for each in owners if each != match[1]), key=len, default=match[1].partition(" ")[0])
        channel = match[1].removeprefix(station).strip()
        kind, phase = read_name(channel)
        kind = _UNIT_KINDS.get(heading.unit, kind)
        return column._replace(station=station, channel=channel, quantity=match[2], phase=phase, kind=kind)
    return column
