"""Tables of a PMU's measurements, as they are exported: a time column and columns of values."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmud.base.errors import InputError, os_reason
from pmud.base.samples import Floats
from pmud.formats.model import Hints, Notes
from pmud.formats.table.headings import Heading, headings
from pmud.formats.table.layout import Layout, find_layout
from pmud.formats.table.rows import tables
from pmud.formats.table.time_column import TimeColumn, find_time
from pmud.formats.text_rows import text_chunks
from pmud.formats.units import read_unit

ESTIMATE_KEYS = ["time", "circuit", "signal"]
# A number this large is Unix time in that unit.
_EPOCH_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))

Chunks = Iterator[tuple[Floats, Floats]]
"""Times in seconds on the source's own axis, and the values as columns x rows."""


@dataclass(frozen=True)
class Measurements:
    columns: list[Heading]
    read: Callable[[Sequence[int]], Chunks]
    """Takes the places of the wanted columns."""
    axis_unit_s: float = 1.0


def open_measurements(path: Path, hints: Hints, notes: Notes) -> Measurements:
    try:
        layout = _with_empty_columns(find_layout(path, next(text_chunks(path), (1, "", 0))[1], hints))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    if layout.above and [cell.lower() for cell in layout.above[-1][:3]] == ESTIMATE_KEYS:
        return _Estimates(path, layout).measurements()
    titles, first = _titles(layout), next(tables(path, layout, {}))[0]
    time_column, places = find_time(titles, first)
    if time_column is None or not places:
        raise InputError(f"{path}: needs a time column and a column of values; check --delimiter")
    if not hints.time_unit and not titles[time_column].unit:
        hints = replace(hints, time_unit=next((u for least, u in _EPOCH_UNITS if first[time_column, 0] > least), None))
    clock = TimeColumn(layout, time_column, titles[time_column], first, hints)

    def read(wanted: Sequence[int]) -> Chunks:
        for table, _ in tables(path, layout, notes):
            yield clock.first_s + clock.times_s(table), table[[places[k] for k in wanted]]

    return Measurements([titles[k] for k in places], read, clock.unit_s)


def _with_empty_columns(layout: Layout) -> Layout:
    """A PMU that is out at the start has a heading, and nothing under it."""
    headed = [k for k, cell in enumerate(layout.above[-1] if layout.above else ()) if cell]
    empty = [
        k for k in headed if all(k < len(row) and layout.dialect.number(row[k]) is not None for row in layout.examples)
    ]
    return replace(layout, columns=sorted({*layout.columns, *empty}))


def _titles(layout: Layout) -> list[Heading]:
    """Concentrators put the station, the quantity and the unit in rows of their own."""
    titles = headings(layout)
    rows = [[row[k] for k in layout.columns] for row in layout.above if len(row) > layout.columns[-1]]
    if len(rows) > 1 and len(set(titles)) < len(titles):
        units = max(rows, key=lambda row: sum(bool(read_unit(cell).measures) for cell in row))
        if 2 * sum(bool(read_unit(cell).measures) for cell in units) <= len(units):
            units = [""] * len(titles)
        titles = []
        for *cells, unit in zip(*(row for row in rows if row is not units), units, strict=True):
            words = [cell for k, cell in enumerate(cells) if not (len(cell) > 2 and cell in " ".join(cells[:k]))]
            titles.append(Heading(" ".join(filter(None, words)), unit))
    elif rows and re.search(r"_(hz|deg)\b", " ".join(rows[-1])):  # pmud's own headings keep their ends
        titles = [Heading(cell.removeprefix("'"), each.unit) for cell, each in zip(rows[-1], titles, strict=True)]
    return [Heading(each.name or f"column {k + 1}", each.unit) for k, each in zip(layout.columns, titles, strict=True)]


class _Place(NamedTuple):
    key: tuple[str, str]
    column: int


class _Estimates:
    """`pmud estimate`'s table has a row for each signal. Each of its quantities becomes a column."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self._titles = path, layout, layout.above[-1]
        self._valid = self._titles.index("valid") if "valid" in self._titles else len(self._titles)
        keys: dict[tuple[str, str], None] = {}
        for row in self._rows():
            if (row[1], row[2]) in keys:
                break
            keys[row[1], row[2]] = None
        self._places = [_Place(key, column) for key in keys for column in range(len(ESTIMATE_KEYS), self._valid)]

    def measurements(self) -> Measurements:
        names = [" ".join((*each.key, self._titles[each.column])) for each in self._places]
        return Measurements([Heading(name, "") for name in names], self._read)

    def _rows(self) -> Iterator[list[str]]:
        for number, text, _ in text_chunks(self._path):
            lines = text.split("\n")[max(0, self._layout.first_data_line - number) :]
            try:
                rows = list(csv.reader(lines, delimiter=self._layout.dialect.delimiter, skipinitialspace=True))
            except csv.Error:
                raise InputError(f"{self._path}: a quotation mark after line {number} is not closed") from None
            yield from (row for row in rows if len(row) >= len(self._titles) and row[0])

    def _number(self, cell: str) -> float:
        if (value := self._layout.dialect.number(cell.strip())) is None:
            raise InputError(f"{self._path}: {cell!r:.40} is not a number; correct it, or leave the cell empty")
        return value

    def _read(self, wanted: Sequence[int]) -> Chunks:
        by_key: defaultdict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
        for row_number, place in enumerate(self._places[k] for k in wanted):
            by_key[place.key].append((row_number, place.column))
        instants: dict[str, list[float]] = {}
        for row in self._rows():
            if row[0] not in instants and len(instants) >= 4096:
                yield self._chunk(instants)
            values = instants.setdefault(row[0], [np.nan] * len(wanted))
            for row_number, column in by_key.get((row[1], row[2]), ()) if row[self._valid :][:1] != ["0"] else ():
                values[row_number] = self._number(row[column])
        yield self._chunk(instants)

    def _chunk(self, instants: dict[str, list[float]]) -> tuple[Floats, Floats]:
        chunk = np.array([self._number(each) for each in instants]), np.array(list(instants.values())).T
        instants.clear()
        return chunk
