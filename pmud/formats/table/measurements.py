"""Tables of a PMU's measurements, as they are exported: a time column and columns of values."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pmud.base.errors import InputError, os_reason
from pmud.base.instants import TimeSpan
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import Floats
from pmud.formats.columns import typed_columns, validity_columns, validity_quantity
from pmud.formats.measurements import MeasurementSource, table_of_rows
from pmud.formats.model import Hints, Notes
from pmud.formats.table import validity
from pmud.formats.table.cells import DATE
from pmud.formats.table.headings import TIME_NAME, Heading, headings
from pmud.formats.table.labelled_rows import Key, Reader, find_keys, heading_of, labelled_tables
from pmud.formats.table.layout import Layout, find_layout, layout_notes
from pmud.formats.table.rows import tables
from pmud.formats.table.time_column import FRACTION_NAME, SECOND_NAME, RowClock, find_time
from pmud.formats.units import read_unit

_ESTIMATE_KEYS = ["time", "circuit", "signal"]
_HAS_CLOCK = re.compile(r"\d:\d\d")


def open_measurement_table(path: Path, hints: Hints, notes: Notes) -> MeasurementSource:
    """Open a text table of measurements."""
    try:
        layout = _with_empty_columns(find_layout(path, hints))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    _check_dates(path, layout)
    worded = _worded_statuses(layout)
    layout = replace(layout, columns=sorted({*layout.columns, *worded}))
    titles = _titles(layout)
    readers = [worded.get(k, layout.dialect.number) for k in layout.columns]
    if worded:
        first = next(labelled_tables(path, layout, [], {(): dict(enumerate(readers))}))[1]
    else:
        first = next(tables(path, layout, {}))[0]
    time = _time_place(titles, first)
    if time is None:  # a column that is known only by its rising may have empty cells
        time = _time_place(titles, first[:, ~np.isnan(first[0])])
    if time is None or len(titles) < 2:
        raise InputError(f"{path}: needs a time column and a column of values; check --delimiter")
    layout, first = _from_first_time(path, layout, first, time)
    clock = RowClock(layout, titles, time, first, hints)
    of_time = [time] if clock.fraction is None else [time, clock.fraction]
    key_columns, keys = find_keys(path, layout, layout.columns[time])
    signals = set(find_time(titles, first)[1]) | {k for k, each in enumerate(titles) if validity_quantity(each.name)}
    places = [k for k in sorted(signals) if k not in of_time and layout.columns[k] not in key_columns]
    _check_one_time(path, titles, first, of_time, places)
    dates = [k for k, cell in enumerate(layout.examples[0]) if DATE.fullmatch(cell)]
    notes |= layout_notes(layout, [*key_columns, *dates]) | {"time": clock.note}
    if len(keys) > 1:
        notes["keys"] = f"column(s) {', '.join(str(k + 1) for k in key_columns)} part the rows into {len(keys)} series"
    origins = [(key, place) for key in keys or [()] for place in places]
    is_plain = len(keys) <= 1 and not worded
    # A lone station's name adds nothing, but the names in an estimate are the same however many it has.
    is_named = len(keys) > 1 or [cell.lower() for cell in (layout.above or [[]])[-1][:3]] == _ESTIMATE_KEYS
    columns = typed_columns([_with_key(key, titles[k]) if is_named else titles[k] for key, k in origins])
    origin_of = dict(zip(columns, origins, strict=True))

    def read(wanted: Sequence[Column], span: TimeSpan) -> Iterator[PhasorTable]:
        by_key: dict[Key, dict[Column, int]] = {}
        for column in wanted:
            key, place = origin_of[column]
            by_key.setdefault(key, {})[column] = place
        needed = {key: {k: readers[k] for k in (*of_time, *own.values())} for key, own in by_key.items()}
        plain = ((key, numbers) for key in by_key for numbers, _ in tables(path, layout, notes))
        for key, numbers in plain if is_plain else labelled_tables(path, layout, key_columns, needed):
            own = by_key[key]
            yield table_of_rows(list(own), clock.times_s(numbers), numbers[list(own.values())], span)

    return MeasurementSource(columns, validity_columns(columns), read, clock.axis_unit_s, clock.is_unit_guessed)


def _with_key(key: Key, title: Heading) -> Heading:
    return title._replace(name=" ".join((*key, title.name)))


def _from_first_time(path: Path, layout: Layout, first: Floats, time: int) -> tuple[Layout, Floats]:
    """The examples and the first chunk without rows that lack a time, since their first row shows how it is written."""
    column = layout.columns[time]
    examples = [row for row in layout.examples if column < len(row) and layout.dialect.is_number(row[column])]
    timed = np.flatnonzero(np.isfinite(first[time]))
    if not examples or not len(timed):
        raise InputError(
            f"{path}: the time, in column {column + 1}, is empty in the {len(layout.examples)} rows from line "
            f"{layout.first_data_line}; fill it in, or delete those rows"
        )
    return replace(layout, examples=examples), first[:, timed[0] :]


def _check_dates(path: Path, layout: Layout) -> None:
    """A column of dates that cannot be read would otherwise be left out, and a column of values taken for the time."""
    row = layout.examples[0]
    stamps = [k for k, cell in enumerate(row) if _HAS_CLOCK.search(cell)]
    named = [
        k for k in layout.columns if TIME_NAME.search(heading_of(layout, k)) or SECOND_NAME.match(heading_of(layout, k))
    ]
    if stamps and not named and not set(stamps) & set(layout.columns):
        raise InputError(
            f"{path}: line {layout.first_data_line}: the date or month in {row[stamps[0]]!r:.60} is not understood; "
            "write the time like 2026-03-31 22:01:11.100"
        )


def _check_one_time(path: Path, titles: list[Heading], first: Floats, of_time: list[int], places: list[int]) -> None:
    """Some tables give each signal a time column of its own. They can be read only if those all agree."""
    for other in range(min(places, default=0) + 1, max(places, default=0)):
        is_time = other not in (*places, *of_time) and TIME_NAME.search(titles[other].name)
        if is_time and np.nanmax(np.abs(first[other] - first[of_time[0]]), initial=0) > 0:
            raise InputError(
                f"{path}: the signals have time columns of their own, such as {titles[other].name!r:.40}, and these "
                "differ. Export the signals with one time column, or with a row for each point."
            )


def _worded_statuses(layout: Layout) -> dict[int, Reader]:
    """A reader for each status column that holds words or hexadecimal numbers."""
    found: dict[int, Reader] = {}
    for column in range(min(map(len, layout.examples))):
        quantity = validity_quantity(heading_of(layout, column))
        cells = [row[column] for row in layout.examples]
        is_hex = validity.is_hexadecimal(cells)
        if quantity and (is_hex or column not in layout.columns):
            reader = partial(validity.read_cell, quantity, dialect=layout.dialect, is_hex=is_hex)
            found |= {} if all(map(math.isnan, map(reader, cells))) else {column: reader}
    return found


def _time_place(titles: list[Heading], first: Floats) -> int | None:
    seconds = [k for k, each in enumerate(titles) if SECOND_NAME.match(each.name)]
    if seconds and any(FRACTION_NAME.match(each.name) for each in titles):
        return seconds[0]
    time = find_time(titles, first)[0]
    return seconds[0] if time is None and seconds else time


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
