"""Tables whose rows hold words that matter: the station or point that a row belongs to, or its status."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from pmud.base.errors import InputError
from pmud.base.samples import Floats
from pmud.formats.columns import validity_quantity
from pmud.formats.table.cells import DATE
from pmud.formats.table.layout import Layout
from pmud.formats.text_rows import text_chunks
from pmud.formats.units import read_unit

MAX_KEYS = 4096
_LEAST_ROWS = 50
_KEY_NAME = re.compile(
    r"(?i)(?:(?:station|substation|site|pmu|device|point|signal|channel|circuit|tag|measurement|historian"
    r"|terminal|bus|quantity)[ _]?)+"
    r"(?:id|name|key|no|number)?|id|id_?code|name|key"
)

Key = tuple[str, ...]
Reader = Callable[[str], float | None]


def heading_of(layout: Layout, column: int) -> str:
    """A column's heading as it was written.

    From the last of the rows with the most names. A row of units, or a first row with a bad cell, has fewer.
    """

    def names(row: list[str]) -> int:
        words = (cell.strip("()[] ") for cell in row if layout.dialect.number(cell) is None)
        return sum(not read_unit(word).measures for word in words)

    row = max(layout.above[::-1], key=names, default=[])
    return row[column] if column < len(row) else ""


def _rows(path: Path, layout: Layout) -> Iterator[list[tuple[int, list[str]]]]:
    """Chunks of rows, each with its line number. Rows that are too short, and text after the data, are skipped."""
    dialect = layout.dialect
    width = layout.columns[-1] + 1
    # The layout's columns include statuses in words, which would pass for text after the data.
    first_row = layout.examples[0]
    numeric = (k for k in layout.columns if k >= len(first_row) or dialect.number(first_row[k]) is not None)
    telling = next(numeric, layout.columns[0])
    for number, text, share in text_chunks(path, layout.encoding):
        skipped = max(0, layout.first_data_line - number)
        lines = text.split("\n")[skipped:]
        quick = csv.reader(lines, delimiter=dialect.delimiter, skipinitialspace=True)
        rows = map(dialect.split, lines) if dialect.delimiter == " " or '"' in text else quick
        found = [(at, row) for at, row in enumerate(rows, number + skipped) if len(row) >= width and any(row)]
        while share == 1 and found and dialect.number(found[-1][1][telling].strip()) is None:
            found.pop()
        yield found


def _key(row: list[str], columns: list[int]) -> Key:
    return tuple(row[k].strip() if k < len(row) else "" for k in columns)


def _parts_further(layout: Layout, known: list[int], column: int) -> bool:
    """Whether the column tells apart rows that the known ones do not. A flag or a remark does not."""
    groups, finer = ({_key(row, each) for row in layout.examples} for each in (known, [*known, column]))
    return len(finer) > 1.5 * len(groups)


def find_keys(path: Path, layout: Layout, time_column: int) -> tuple[list[int], list[Key]]:
    """The columns that say whose row it is, and the keys in them. Both are empty for a row for each instant."""
    width = min(map(len, layout.examples))
    named = [k for k in range(width) if _KEY_NAME.fullmatch(heading_of(layout, k))]
    worded = [
        k
        for k in range(width)
        if k not in layout.columns
        and not validity_quantity(heading_of(layout, k))
        and all(layout.dialect.number(row[k]) is None and not DATE.match(row[k]) for row in layout.examples)
    ]
    if named:
        worded = [k for k in worded if _parts_further(layout, [*named, time_column], k)]
    if not (columns := sorted({*named, *worded} - {time_column})):
        return [], []
    keys: Counter[Key] = Counter()
    owner_of: dict[str, Key] = {}
    shared = 0
    for rows in _rows(path, layout):
        for _, row in rows:
            keys[key := _key(row, columns)] += 1
            if len(owner_of) < MAX_KEYS or row[time_column] in owner_of:
                shared += owner_of.setdefault(row[time_column], key) != key
        if len(keys) > MAX_KEYS:
            break
    # An ID that numbers the rows, or a remark that changes now and then, does not part the table.
    has_names = not set(named) <= set(layout.columns)
    are_equally_long = min(keys.values(), default=0) > max(_LEAST_ROWS, 0.8 * max(keys.values(), default=0))
    is_parted = 2 * shared > len(owner_of) or (1 < len(keys) <= MAX_KEYS and (has_names or are_equally_long))
    if is_parted and len(keys) > MAX_KEYS and not set(columns) <= set(layout.columns):
        raise InputError(f"{path}: its rows belong to over {MAX_KEYS} stations or points; export fewer")
    is_single_and_named = len(keys) == 1 and bool(named)
    return (columns, list(keys)) if (is_parted or is_single_and_named) and len(keys) <= MAX_KEYS else ([], [])


def labelled_tables(
    path: Path, layout: Layout, key_columns: list[int], wanted: Mapping[Key, Mapping[int, Reader]]
) -> Iterator[tuple[Key, Floats]]:
    """Chunks of each wanted key's rows, as the layout's columns x rows. Only columns with a reader are filled."""
    for rows in _rows(path, layout):
        by_key: defaultdict[Key, list[tuple[int, list[str]]]] = defaultdict(list)
        for numbered in rows:
            by_key[_key(numbered[1], key_columns)].append(numbered)
        for key in (each for each in by_key if each in wanted):
            table = np.full((len(layout.columns), len(by_key[key])), np.nan)
            for place, reader in wanted[key].items():
                column = layout.columns[place]
                numbers = [reader(row[column].strip()) for _, row in by_key[key]]
                if None in numbers:
                    at, row = by_key[key][numbers.index(None)]
                    raise InputError(
                        f"{path}: line {at}: {row[column]!r:.40} is not a number; correct it, or leave the cell empty"
                    )
                table[place] = numbers
            yield key, table
