"""A PMU's measurements, as every reader of them gives them: named columns of values, with their times."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pmud.base.samples import Floats
from pmud.formats.table.headings import Heading

FASTEST_PMU_HZ = 250
HOLDS_WAVEFORMS = "holds waveforms; give it to `pmud estimate` first, and then use the output"


class Chunk(NamedTuple):
    places: tuple[int, ...]
    """The columns that these rows hold. A table with a row for each station gives each station's rows apart."""
    times_s: Floats
    """On the source's own axis."""
    values: Floats
    """Columns x rows."""


@dataclass(frozen=True)
class Measurements:
    columns: list[Heading]
    read: Callable[[Sequence[int]], Iterator[Chunk]]
    """Takes the places of the wanted columns."""
    axis_unit_s: float = 1.0
    """What a number in --from or --to counts."""
    is_unit_guessed: bool = False
    """Whether nothing says that the time is in seconds."""
