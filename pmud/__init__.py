"""An open phasor measurement unit."""

from datetime import datetime
from importlib import import_module
from os import PathLike
from typing import Any

__version__ = "0.1.0"
__all__ = ["read_phasors"]


def read_phasors(
    path: str | PathLike[str],
    stream: str | None = None,
    start: datetime | str | float | None = None,
    end: datetime | str | float | None = None,
) -> Any:
    """The frames of an archive, or of a pcap or pcapng file, as a `pyarrow.Table` with the columns of `pmud export`.

    `stream` chooses one of several streams. The rows run from `start` up to, but not at, `end`. Each is Unix seconds,
    ISO 8601 text or a datetime, in UTC unless it names a zone. Bad input raises a ValueError, and damage a warning.
    """
    # It is imported only now, so that `import pmud` stays quick.
    return import_module("pmud.archive.export.tables").read_table(path, stream, start, end)
