"""Makes the files that the console offers."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pmud.archive.history.library import Folders, indexes
from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan, as_utc
from pmud.base.samples import NS
from pmud.formats.comtrade.revision_1999 import record_as_1999

# About 16 hours of one PMU. As CSV, that is three times as large.
MAX_FRAME_BYTES = 256 << 20
SUFFIXES = {"csv": ".csv", "comtrade": ".cfg", "parquet": ".parquet"}


class ExportQuery(NamedTuple):
    """A request to download a span."""

    stream: str | None
    span: TimeSpan
    format: str
    revision: int


class Download(NamedTuple):
    """A file that is ready, and what must be said of it."""

    path: Path
    warnings: Sequence[str] = ()


def check_export(folders: Folders, query: ExportQuery) -> str:
    """The stream to export. It raises InputError for a span that is empty or past the limit."""
    found = indexes(folders, query.stream, 0)
    if len(found) != 1:
        raise InputError(
            f"stream: give one of {', '.join(map(repr, found)):.400}" if found else "there are no frames yet"
        )
    ((name, index),) = found.items()
    size = index.frames.bytes_in(query.span, MAX_FRAME_BYTES)
    if size > MAX_FRAME_BYTES:
        limit = f"the limit for a download is {MAX_FRAME_BYTES >> 20} MiB of frames"
        raise InputError(f"that span is too long: {limit}. Zoom in, or use `pmud export`.")
    frames = index.frames
    # The size includes some frames on either side of the span, so it cannot tell whether the span is empty.
    if not any(map(len, frames.between(query.span, frames.pieces(query.span)))):
        first, end = (as_utc(each * NS) for each in frames.extent_s)
        raise InputError(f"no frame lies in that span; those of this stream run from {first} to {end}")
    return name


def _zipped(path: Path) -> Path:
    """COMTRADE is two files."""
    with zipfile.ZipFile(target := path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
        for part in (path, path.with_suffix(".dat")):
            bundle.write(part, part.name)
    return target


def export_span(archive: Path, query: ExportQuery, stem: str, folder: Path) -> Download:
    """Write a span into the folder."""
    # pyarrow is large, and the process that answers queries does not need it.
    from pmud.archive.export.files import export_frames
    from pmud.archive.span import Span

    path = folder / (stem + SUFFIXES[query.format])
    remarks: list[str] = []
    span = Span(archive, query.stream, query.span, remarks.append, Path("the archive"))
    export_frames(path, span, query.revision, remarks.append, lambda done: None)
    # Where the archive lies is no business of a visitor's.
    warnings = [each.replace(f"{archive}/", "").replace(f"{folder}/", "") for each in remarks]
    return Download(_zipped(path) if query.format == "comtrade" else path, warnings)


def export_record(record: Path, folder: Path) -> Download:
    """Write a record as COMTRADE 1999 into the folder, as a zip file."""
    record_as_1999(record, folder / record.name)
    return Download(_zipped(folder / record.name))
