"""Measurements in a Parquet file, with a row for each instant."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as arrow
import pyarrow.parquet

from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import Floats
from pmud.formats.columns import typed_columns, validity_columns
from pmud.formats.measurements import MeasurementSource, table_of_rows
from pmud.formats.model import Hints, Notes
from pmud.formats.table.headings import TIME_NAME, Heading
from pmud.formats.units import read_unit


def _is_number(kind: Any) -> bool:
    types = arrow.types
    return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind) or types.is_boolean(kind))


def _numbers(column: Any) -> Floats:
    column = column.cast(arrow.int64()) if arrow.types.is_timestamp(column.type) else column
    return np.array(column.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False))


def open_parquet(path: Path, hints: Hints, notes: Notes) -> MeasurementSource:
    """Open a Parquet file of measurements."""
    try:
        schema = arrow.parquet.read_schema(path)
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: is a damaged Parquet file: {error}") from None
    stamps = [each for each in schema if arrow.types.is_timestamp(each.type)]
    times = stamps or [each for each in schema if _is_number(each.type) and TIME_NAME.search(each.name)]
    if not times:
        raise InputError(f"{path}: needs a column of timestamps, or one of seconds that is named time")
    time = times[0].name
    unit_s = read_unit(times[0].type.unit if stamps else hints.time_unit or "s").factor
    names = [each.name for each in schema if _is_number(each.type) and each.name != time]
    notes["time"] = f"the time is the column {time!r}"
    if others := [each for each in schema.names if each not in (time, *names)]:
        notes["text"] = f"left out, as text: {', '.join(others)}"
    columns = typed_columns([Heading(name, "") for name in names])

    def read(wanted: Sequence[Column], span: TimeSpan) -> Iterator[PhasorTable]:
        try:
            with arrow.parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(columns=[time, *(each.heading for each in wanted)]):
                    values = np.array([_numbers(batch[each.heading]) for each in wanted])
                    yield table_of_rows(wanted, _numbers(batch[time]) * unit_s, values, span)
        except (arrow.ArrowException, OSError, KeyError) as error:
            raise InputError(f"{path}: is a damaged Parquet file: {error}") from None

    is_guessed = not stamps and not hints.time_unit
    return MeasurementSource(columns, validity_columns(columns), read, 1 if stamps else unit_s, is_guessed)
