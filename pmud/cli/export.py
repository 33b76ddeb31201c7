"""`pmud export`."""

from pathlib import Path
from typing import Annotated

import typer

from pmud.base.errors import InputError
from pmud.cli import common


def export(
    archive: Annotated[Path, typer.Argument(help="An archive's folder, or a pcap or pcapng file of C37.118.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="OUT.csv, OUT.cfg for COMTRADE, or OUT.parquet.")],
    stream: common.StreamName = None,
    first: common.From = None,
    end: common.To = None,
    revision: Annotated[
        int | None, typer.Option(help="The COMTRADE revision: 2013 (the default), or 1999 for older readers.")
    ] = None,
) -> None:
    """Export stored or captured frames as CSV, COMTRADE or Parquet."""
    from pmud.archive.export.files import export_frames
    from pmud.archive.span import open_span
    from pmud.base.files import refuse_to_overwrite
    from pmud.base.instants import read_span

    suffix = output.suffix.lower()
    if suffix not in (".csv", ".cfg", ".parquet"):
        raise InputError(f"{output}: name a file that ends in .csv, .cfg or .parquet")
    if revision is not None and (revision not in (1999, 2013) or suffix != ".cfg"):
        raise InputError("--revision takes 1999 or 2013, and is only for a COMTRADE file, whose name ends in .cfg")
    common.clean_up_on_sigterm(1)
    refuse_to_overwrite(output, archive)
    with open_span(archive, stream, read_span(first, end), common.say) as span, common.progress_bar() as bar:
        task = bar.add_task("exporting", total=1)
        export_frames(output, span, revision or 2013, common.say, lambda done: bar.update(task, completed=done))
    common.say(f"{output}: {span.summary}")
