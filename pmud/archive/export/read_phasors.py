"""What `pmud.read_phasors` does."""

import re
import warnings
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as arrow

from pmud.archive.export.tables import arrow_rows, arrow_schema
from pmud.archive.opening import open_span
from pmud.base.errors import InputError
from pmud.base.instants import read_span

Instant = datetime | str | float | None
_ARGUMENTS = {"--stream": "stream", "--from": "start", "--to": "end"}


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
