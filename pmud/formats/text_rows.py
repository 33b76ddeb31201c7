"""Rows of numbers from a text file, a chunk at a time."""

import io
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from pmud.base.errors import InputError
from pmud.base.files import detect_encoding
from pmud.base.samples import Floats

Item = TypeVar("Item")

_CHUNK_CHARACTERS = 1 << 21
_MAX_LINE_CHARACTERS = 1 << 16
_BLOCK_BYTES = 1 << 19
_PROBED_BYTES = 1 << 16
_EMPTY_CELLS = ["", " ", "NA", "N/A", "#N/A", "null"]


def encoding_of(path: Path, offset: int = 0) -> str:
    """The encoding of the text that begins at this offset of a file."""
    with path.open("rb") as raw:
        raw.seek(offset)
        return detect_encoding(raw.read(_PROBED_BYTES))


def text_chunks(path: Path, encoding: str, offset: int = 0) -> Iterator[tuple[int, str, float]]:
    """Whole lines, the last without its end: the first one's number, the text, and the share of the file so far."""
    size = path.stat().st_size
    with path.open("rb") as raw:
        raw.seek(offset)
        text = io.TextIOWrapper(raw, encoding, errors="replace")
        number = 1
        while chunk := text.read(_CHUNK_CHARACTERS):
            chunk += text.readline(_MAX_LINE_CHARACTERS + 1)
            for padding in "\x1a\0\ufeff":
                chunk = chunk.replace(padding, "") if padding in chunk else chunk
            chunk = chunk.removesuffix("\n")
            lines = int(np.count_nonzero(np.frombuffer(chunk.encode(), np.uint8) == ord("\n")))
            if len(chunk) - 1 - chunk.rfind("\n") > _MAX_LINE_CHARACTERS:
                raise InputError(f"{path}: line {number + lines} is over {_MAX_LINE_CHARACTERS} characters long")
            yield number, chunk, raw.tell() / size
            number += lines + 1


def plain_numbers(
    text: str, delimiter: str, columns: Sequence[int], decimal: str = ".", keep_blank_lines: bool = False
) -> Floats | None:
    """Columns x rows, the quick way. None for a chunk with anything more unusual in it than empty cells."""
    if delimiter == " ":  # runs of spaces, which Arrow does not take for one
        return _spaced_numbers(text.replace(".", "?").replace(",", ".") if decimal == "," else text, columns)
    from pyarrow import ArrowException, csv, py_buffer

    names = [f"f{column}" for column in columns]
    data = text.encode()
    try:
        table = csv.read_csv(
            py_buffer(data + b"\n" if keep_blank_lines else data),
            csv.ReadOptions(block_size=_BLOCK_BYTES, autogenerate_column_names=True),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=not keep_blank_lines),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, "float64"),
                include_columns=names,
                null_values=_EMPTY_CELLS,
                decimal_point=decimal,
            ),
        )
    except (ArrowException, ValueError):
        return None
    # A stray quotation mark makes one cell of many lines.
    if '"' in text and table.num_rows != text.count("\n") + 1:
        return None
    return np.array([column.to_numpy() for column in table.columns])


def _spaced_numbers(text: str, columns: Sequence[int]) -> Floats | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a chunk of blank lines
            return np.loadtxt(text.split("\n"), usecols=columns, comments=None, ndmin=2).T
    except ValueError:
        return None


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Arrow parses the next chunk in a thread while the last is estimated."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
