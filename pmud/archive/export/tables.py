"""A span of the archive as CSV, as Parquet, or as the `pyarrow.Table` of `pmud.read_phasors`."""

import re
import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as arrow
import pyarrow.csv
import pyarrow.parquet
from numpy.typing import NDArray

from pmud.archive.span import open_span
from pmud.base.errors import InputError
from pmud.base.files import as_text_cell, replacing
from pmud.base.instants import read_span
from pmud.base.names import distinct
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS

Instant = datetime | str | float | None
_ARGUMENTS = {"--stream": "stream", "--from": "start", "--to": "end"}


def _array(column: Column, numbers: NDArray[Any] | None, length: int) -> Any:
    kind = arrow.int32() if column.is_word else arrow.float32()
    if numbers is None:
        return arrow.nulls(length, kind)
    with np.errstate(over="ignore"):
        narrow = numbers.astype(np.int32 if column.is_word else np.float32)
    return arrow.array(narrow, kind, mask=~np.isfinite(narrow))


def _arrays(table: PhasorTable) -> list[Any]:
    """All but the time."""
    values = [_array(*pair, len(table)) for pair in zip(table.columns, table.values, strict=True)]
    if table.time_quality is None:
        return [*values, arrow.nulls(len(table), arrow.int32())]
    return [*values, arrow.array(table.time_quality.astype(np.int32))]


def _headings(columns: Sequence[Column]) -> list[str]:
    return distinct(["time", *(each.heading for each in columns), "time_quality"])


def _exact_seconds(times_ns: NDArray[np.int64]) -> Any:
    """A decimal is an integer of 128 bits, and frames have no negative times."""
    halves = np.column_stack([times_ns, np.zeros_like(times_ns)])
    return arrow.Array.from_buffers(arrow.decimal128(19, 9), len(times_ns), [None, arrow.py_buffer(halves)])


def write_csv(path: Path, columns: Sequence[Column], tables: Iterable[PhasorTable]) -> None:
    """Write the tables as one CSV file, with exact times."""
    headings = _headings(columns)
    with replacing(path) as draft, draft.open("wb") as file:
        file.write((",".join(map(as_text_cell, headings)) + "\n").encode())
        for table in tables:
            rows = arrow.table([_exact_seconds(table.times_ns), *_arrays(table)], headings)
            arrow.csv.write_csv(rows, file, arrow.csv.WriteOptions(include_header=False))


def arrow_schema(columns: Sequence[Column]) -> Any:
    """The schema of an export: the time, these columns and the time quality."""
    kinds = [arrow.float64(), *(_array(each, None, 0).type for each in columns), arrow.int32()]
    return arrow.schema(zip(_headings(columns), kinds, strict=True))


def arrow_rows(table: PhasorTable, schema: Any) -> Any:
    """A table as a `pyarrow.Table` of that schema."""
    times_s = table.times_ns // NS + table.times_ns % NS / NS
    return arrow.table([times_s, *_arrays(table)], schema=schema)


def write_parquet(path: Path, columns: Sequence[Column], tables: Iterable[PhasorTable]) -> None:
    """Write the tables as one Parquet file."""
    schema = arrow_schema(columns)
    with replacing(path) as draft, arrow.parquet.ParquetWriter(draft, schema, compression="zstd") as writer:
        for table in tables:
            writer.write_table(arrow_rows(table, schema))


def _text(instant: Instant) -> str | None:
    return instant.isoformat() if isinstance(instant, datetime) else None if instant is None else str(instant)


def read_table(path: str | PathLike[str], stream: str | None, start: Instant, end: Instant) -> Any:
    """A span as a `pyarrow.Table`. Its errors name the function's arguments, and not the command's options."""
    remarks: list[str] = []
    try:
        name = None if stream is None else str(stream)
        with open_span(Path(path), name, read_span(_text(start), _text(end)), remarks.append) as span:
            schema = arrow_schema(span.columns.all)
            table = arrow.concat_tables(arrow_rows(each, schema) for each in span.read())
    except InputError as error:
        raise InputError(
            re.sub(rf"(?<!\S)({'|'.join(_ARGUMENTS)})\b", lambda m: _ARGUMENTS[m[0]], str(error))
        ) from None
    for remark in remarks:
        warnings.warn(remark, stacklevel=3)
    return table
