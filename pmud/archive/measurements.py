"""A span of the archive, as `pmud modes` reads any table."""

from collections.abc import Iterator, Sequence

import numpy as np

from pmud.archive.span import Span
from pmud.base.samples import NS
from pmud.formats.measurements import Chunk, Measurements
from pmud.formats.table.headings import Heading


def as_measurements(span: Span) -> Measurements:
    columns = span.columns.all

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        for series in span.read(lambda done: None):
            found = span.columns.table(series, [columns[k] for k in wanted])
            rows = [np.full(len(series), np.nan) if each is None else each for each in found]
            yield Chunk(tuple(wanted), series.times_ns / NS, np.array(rows, np.float64))

    units = ["VA"[each.is_current] if each.quantity == "magnitude" else "" for each in columns]
    return Measurements([Heading(each.heading, unit) for each, unit in zip(columns, units, strict=True)], read)
