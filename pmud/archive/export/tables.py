"""A span of the archive as CSV or Parquet."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as arrow
import pyarrow.csv
import pyarrow.parquet
from numpy.typing import NDArray

from pmud.archive.columns import Column, Columns
from pmud.base.files import as_text_cell, replacing
from pmud.base.names import distinct
from pmud.base.samples import NS
from pmud.c37118.series import Series


def _array(column: Column, numbers: NDArray[Any] | None, length: int) -> Any:
    kind = arrow.int32() if column.is_word else arrow.float32()
    if numbers is None:
        return arrow.nulls(length, kind)
    with np.errstate(over="ignore"):
        narrow = numbers.astype(np.int32 if column.is_word else np.float32)
    return arrow.array(narrow, kind, mask=~np.isfinite(narrow))


def _arrays(series: Series, columns: Columns) -> list[Any]:
    """All but the time."""
    values = [_array(*pair, len(series)) for pair in zip(columns.all, columns.table(series, columns.all), strict=True)]
    return [*values, arrow.array(series.time_quality.astype(np.int32))]


def _headings(columns: Columns) -> list[str]:
    return distinct([*columns.headings, "time_quality"])


def _exact_seconds(times_ns: NDArray[np.int64]) -> Any:
    """A decimal is an integer of 128 bits, and frames have no negative times."""
    halves = np.column_stack([times_ns, np.zeros_like(times_ns)])
    return arrow.Array.from_buffers(arrow.decimal128(19, 9), len(times_ns), [None, arrow.py_buffer(halves)])


def write_csv(path: Path, columns: Columns, batches: Iterable[Series]) -> None:
    headings = _headings(columns)
    with replacing(path) as draft, draft.open("wb") as file:
        file.write((",".join(map(as_text_cell, headings)) + "\n").encode())
        for series in batches:
            rows = arrow.table([_exact_seconds(series.times_ns), *_arrays(series, columns)], headings)
            arrow.csv.write_csv(rows, file, arrow.csv.WriteOptions(include_header=False))


def arrow_schema(columns: Columns) -> Any:
    kinds = [arrow.float64(), *(_array(each, None, 0).type for each in columns.all), arrow.int32()]
    return arrow.schema(zip(_headings(columns), kinds, strict=True))


def arrow_rows(series: Series, columns: Columns, schema: Any) -> Any:
    times_s = series.times_ns // NS + series.times_ns % NS / NS
    return arrow.table([times_s, *_arrays(series, columns)], schema=schema)


def write_parquet(path: Path, columns: Columns, batches: Iterable[Series]) -> None:
    schema = arrow_schema(columns)
    with replacing(path) as draft, arrow.parquet.ParquetWriter(draft, schema, compression="zstd") as writer:
        for series in batches:
            writer.write_table(arrow_rows(series, columns, schema))
