"""Writes a span in the format that the file's name asks for."""

from collections.abc import Callable
from pathlib import Path

from pmud.archive.span import Span


def export_frames(
    path: Path, span: Span, revision: int, say: Callable[[str], None], on_progress: Callable[[float], object]
) -> None:
    """Write COMTRADE, CSV or Parquet. Only the last two load pyarrow."""
    suffix = path.suffix.lower()
    tables = span.read(on_progress=on_progress)
    if suffix == ".cfg":
        from pmud.archive.export.comtrade import write_comtrade

        write_comtrade(path, span, tables, say, revision)
    else:
        from pmud.archive.export.tables import write_csv, write_parquet

        (write_csv if suffix == ".csv" else write_parquet)(path, span.columns.all, tables)
