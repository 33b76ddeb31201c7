"""A PMU's measurements, as every reader of them gives them: phasor tables that are read on demand."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pmud.base.instants import LATEST_NS, TimeSpan
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS, Floats
from pmud.formats.columns import with_guessed_quantity

FASTEST_PMU_HZ = 250
HOLDS_WAVEFORMS = "holds waveforms; give it to `pmud estimate` first, and then use the output"


@dataclass(frozen=True)
class MeasurementSource:
    """A file or an archive of measurements. The rows of a file may be uneven, and in any order."""

    columns: list[Column]
    validity: Mapping[Column, Column]
    """For each column that has one, the column that says whether its values may be used."""
    read: Callable[[Sequence[Column], TimeSpan], Iterator[PhasorTable]]
    """Some rows at a time of the wanted columns. A file with a row for each station gives each one tables apart."""
    axis_unit_s: float = 1.0
    """What a number in --from or --to counts."""
    is_unit_guessed: bool = False
    """Whether nothing says that the time is in seconds."""

    @classmethod
    def of_frames(
        cls, columns: Sequence[Column], read_frames: Callable[[Sequence[Column]], Iterable[PhasorTable]]
    ) -> "MeasurementSource":
        """The source for stored frames. The function takes the wanted columns."""
        # Only its name says what an analog channel holds.
        stored = {with_guessed_quantity(each) if each.quantity == "analog" else each: each for each in columns}
        stats = {each.station: each for each in columns if each.quantity == "stat"}
        validity = {each: stats[each.station] for each in stored if each.quantity != "stat"}

        def read(wanted: Sequence[Column], span: TimeSpan) -> Iterator[PhasorTable]:
            for frames in read_frames([stored[each] for each in wanted]):
                table = PhasorTable(wanted, frames.times_ns, frames.time_quality, list(frames.matrix()))
                yield table.rows(span.holds(table.times_ns))

        return cls(list(stored), validity, read)


def table_of_rows(columns: Sequence[Column], times_s: Floats, values: Floats, span: TimeSpan) -> PhasorTable:
    """Those of a file's rows that lie in a span. The values are columns x rows.

    A row lies in no span if it has no time, or one too large for nanoseconds.
    """
    # A file's stamp and the span's edge may be the same text. As floats they are rounded alike, and stay equal.
    is_inside = (times_s >= span.first_ns / 1e9) & (times_s < span.end_ns / 1e9) & (np.abs(times_s) < LATEST_NS // NS)
    fractions_s, whole_s = np.modf(times_s[is_inside])
    times_ns = whole_s.astype(np.int64) * NS + np.round(fractions_s * NS).astype(np.int64)
    return PhasorTable(columns, times_ns, None, list(values[:, is_inside]))
