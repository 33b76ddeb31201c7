"""The numbers of a table whose layout is known."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pmud.base.errors import InputError
from pmud.base.samples import Floats
from pmud.formats.model import Notes
from pmud.formats.table.layout import Layout
from pmud.formats.text_rows import plain_numbers, text_chunks

# Instruments that speak SCPI write 9.9E+37 for a value over range.
_OVER_RANGE = 9e37


def tables(path: Path, layout: Layout, notes: Notes, keep_empty_rows: bool = False) -> Iterator[tuple[Floats, float]]:
    """Chunks of numeric columns x rows. Where rows are the only clock, an empty one is a missing sample."""
    pending = 0
    for table, share in _chunks(path, layout, notes, keep_empty_rows):
        if np.isnan(table[0]).any() or pending:
            filled = np.flatnonzero(~np.isnan(table).all(axis=0))
            if keep_empty_rows:  # but not at the file's end
                table = np.hstack([np.full((len(table), pending), np.nan), table])
                end = pending + int(filled[-1]) + 1 if len(filled) else 0
                pending = table.shape[1] - end
                table = table[:, :end]
            else:
                table = table[:, filled]
        if table.size:
            if np.fmax.reduce(table, axis=None) > _OVER_RANGE or np.fmin.reduce(table, axis=None) < -_OVER_RANGE:
                table = np.where(np.abs(table) > _OVER_RANGE, np.copysign(np.inf, table), table)
            yield table, share


def _chunks(path: Path, layout: Layout, notes: Notes, keep_empty_rows: bool) -> Iterator[tuple[Floats, float]]:
    """Text may follow the data, but not interrupt it."""
    dialect = layout.dialect
    columns = layout.columns
    stray = None
    keep_blank_lines = keep_empty_rows and len(columns) == 1 and not layout.is_double_spaced
    for number, text, share in text_chunks(path, layout.encoding):
        if skipped := max(0, layout.first_data_line - number):
            text = text.split("\n", skipped)[-1]
        table = None if stray else plain_numbers(text, dialect.delimiter, columns, dialect.decimal, keep_blank_lines)
        if table is None:
            rows = []
            for at, line in enumerate(text.split("\n"), number + skipped):
                cells = dialect.split(line)
                row = [dialect.number(cells[k]) if k < len(cells) else math.nan for k in columns]
                if None in row:
                    stray = stray or f"line {at}: {cells[columns[row.index(None)]]!r:.40} is not a number"
                    notes["trailer"] = f"the data ends before {stray.partition(':')[0]}; text follows it"
                elif stray and not np.isnan(np.array(row, np.float64)).all():
                    raise InputError(f"{path}: {stray}; correct it, or leave the cell empty")
                elif len(cells) > 1 or any(cells) or keep_blank_lines:
                    rows.append(row)
            table = np.array(rows, np.float64).reshape(-1, len(columns)).T
        yield table, share
