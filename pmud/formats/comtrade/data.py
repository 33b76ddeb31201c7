"""The data part of a COMTRADE record, as chunks of rows."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.samples import Floats
from pmud.formats.comtrade.header import Header
from pmud.formats.comtrade.writer import row_type
from pmud.formats.model import BLOCK_VALUES
from pmud.formats.text_rows import encoding_of, plain_numbers, text_chunks

_BINARY_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_NO_TIMESTAMP = 0xFFFFFFFF


class DataRows(NamedTuple):
    """NaN marks what is missing."""

    numbers: Floats
    ticks: Floats
    counts: Floats
    """Channels x samples."""
    words: NDArray[np.uint16] | None = None
    """The digitals, sixteen in each, as words x samples. Only binary data gives them."""


def _record_type(header: Header) -> np.dtype[np.void]:
    return row_type(_BINARY_TYPES[header.file_type], len(header.analogs), -(-len(header.digitals) // 16))


def check_size(path: Path, offset: int, header: Header) -> None:
    """Refuse at once a header that promises more than the file can hold."""
    row_bytes = 2 + len(header.analogs) if header.file_type == "ASCII" else _record_type(header).itemsize
    _check_count(path, header, (path.stat().st_size - offset) // row_bytes, "has room for")


def _check_count(path: Path, header: Header, count: int, verb: str) -> None:
    # Writers that number from zero may be out by one.
    if count < header.sections[-1][1] - 1:
        raise InputError(
            f"{path}: {header.sections[-1][1]} samples are declared, but the data {verb} {count}; "
            "the record is cut short, or its header is wrong"
        )


def read_rows(path: Path, offset: int, header: Header, all_samples: bool) -> Iterator[DataRows]:
    """The declared rows. Those after them are samples as long as their numbers go on, and then padding."""
    declared = header.sections[-1][1]
    done = 0
    last = math.nan
    for rows in (_ascii if header.file_type == "ASCII" else _binary)(path, offset, header):
        count = len(rows.numbers)
        owed = min(count, max(0, declared - done)) if declared else count
        goes_on = np.diff(rows.numbers, prepend=last)[owed:] == 1
        sound = count if goes_on.all() else owed + int(goes_on.argmin())
        if used := sound if all_samples else owed:
            words = None if rows.words is None else rows.words[:, :used]
            yield DataRows(rows.numbers[:used], rows.ticks[:used], rows.counts[:, :used], words)
        done = done + sound
        last = rows.numbers[-1] if count else last
        if sound < count:
            header.notes["padding"] = f"what follows sample {done} is not numbered as samples, and was left out"
            break
    _check_count(path, header, done, "holds")
    if 0 < declared < done:
        fate = "were read too" if all_samples else "were left out; --all-samples reads them"
        header.notes["surplus"] = f"{declared} samples are declared, and {done - declared} further samples {fate}"


def _binary(path: Path, offset: int, header: Header) -> Iterator[DataRows]:
    record = _record_type(header)
    length = max(64, BLOCK_VALUES // len(header.analogs))
    with path.open("rb") as file:
        file.seek(offset)
        while len(data := file.read(length * record.itemsize)) >= record.itemsize:
            rows = np.frombuffer(data, record, len(data) // record.itemsize)
            steps = np.diff(rows["number"][: min(16, header.sections[-1][1])].astype(np.int64))
            if file.tell() - len(data) == offset and np.sum(np.abs(steps) > 1000) > len(steps) / 2:
                raise InputError(
                    f"{path}: the samples' numbers are in disorder; the file type or channel count is wrong"
                )
            with np.errstate(invalid="ignore"):
                counts = rows["analogs"].T.astype(np.float64, order="C")
            if header.file_type != "FLOAT32":
                counts[counts == np.iinfo(rows["analogs"].dtype).min] = np.nan
            ticks = np.where(rows["tick"] == _NO_TIMESTAMP, np.nan, rows["tick"])
            yield DataRows(rows["number"].astype(np.float64), ticks, counts, rows["words"].T)


def _ascii(path: Path, offset: int, header: Header) -> Iterator[DataRows]:
    width = 2 + len(header.analogs)
    marker = 999_999 if header.revision == 1991 else 99_999
    # A channel whose range goes beyond the marker may truly have that value.
    marked = np.array([[not marker < analog.greatest < math.inf or marker == 999_999] for analog in header.analogs])
    done = 0
    for number, text, _ in text_chunks(path, encoding_of(path, offset), offset):
        table = plain_numbers(text, ",", range(width))
        if table is None:
            rows: list[list[float]] = []
            for at, line in enumerate(text.split("\n"), number):
                try:
                    rows += [_row(path, at, line, width)] if line.strip(", \t") else []
                except InputError:
                    if not 0 < header.sections[-1][1] <= done + len(rows):
                        raise
            table = np.reshape(rows, (-1, width)).T
        table = table[:, ~np.isnan(table).all(axis=0)]
        counts = table[2:]
        done = done + table.shape[1]
        counts[(counts == marker) & marked] = np.nan
        yield DataRows(table[0], table[1], counts)


def _row(path: Path, number: int, line: str, width: int) -> list[float]:
    fields = line.split(",")[:width]
    if len(fields) < width:
        raise InputError(f"{path}: data line {number} has {len(fields)} fields, and needs {width}")
    try:
        return [float(field) if field.strip() else math.nan for field in fields]
    except ValueError:
        raise InputError(f"{path}: data line {number} holds something that is not a number: {line!r:.80}") from None
