"""Rows of numbers from a text file, a chunk at a time."""

import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pmud.errors import InputError
from pmud.files import detect_encoding
from pmud.samples import Floats

_CHUNK_CHARACTERS = 1 << 20
_MAX_LINE_CHARACTERS = 1 << 16


def line_chunks(path: Path, offset: int = 0) -> Iterator[tuple[int, list[str], float]]:
    """Whole lines without their ends: the first one's number, the lines, and the share of the file so far."""
    size = path.stat().st_size
    with path.open("rb") as raw:
        raw.seek(offset)
        encoding = detect_encoding(raw.read(1 << 16))
        raw.seek(offset)
        text, number, rest = io.TextIOWrapper(raw, encoding, errors="replace"), 1, ""
        while chunk := text.read(_CHUNK_CHARACTERS):
            *lines, rest = (rest + chunk.replace("\x1a", "").replace("\0", "").replace("\ufeff", "")).split("\n")
            if len(rest) > _MAX_LINE_CHARACTERS:
                raise InputError(f"{path}: line {number + len(lines)} is over {_MAX_LINE_CHARACTERS} characters long")
            if len(chunk) < _CHUNK_CHARACTERS:
                lines, rest = [*lines, rest], ""
            yield number, lines, raw.tell() / size
            number += len(lines)
        if rest:
            yield number, [rest], 1.0


def plain_numbers(lines: Sequence[str], delimiter: str | None, columns: Sequence[int]) -> Floats | None:
    """The quick way, for a chunk with nothing unusual in it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a chunk of blank lines
            return np.loadtxt(lines, delimiter=delimiter, usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None
