import json
from pathlib import Path
from typing import Annotated

import typer

from pmud.base.errors import InputError
from pmud.cli import common


def modes(
    file: Annotated[Path, typer.Argument(help="An archive, or a CSV file with a time column.")],
    columns: Annotated[
        str | None, typer.Option(help="The columns to analyse: names, or parts of names. Default: the frequencies.")
    ] = None,
    first: common.From = None,
    end: common.To = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Plot the signal, the fit and the spectrum in this file.")] = None,
    stream: common.StreamName = None,
    time_unit: common.TimeUnitOption = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    date_order: common.DateOrderOption = None,
) -> None:
    """Find oscillations in a PMU's measurements."""
    delimiter = common.check_dialect(delimiter, decimal)
    common.check_plot(plot, file)
    from pmud.analysis.oscillation.modes import find_modes
    from pmud.base.files import replacing
    from pmud.base.instants import read_span
    from pmud.formats import read_head
    from pmud.formats.model import Hints, Notes
    from pmud.formats.table.measurements import open_measurements
    from pmud.offline import mode_report
    from pmud.offline.even_series import even_series, unit_of

    notes: Notes = {}
    if file.is_dir():
        from pmud.storage.archive.measurements import as_measurements
        from pmud.storage.archive.reading import Span

        source = as_measurements(Span(file, stream, *read_span(first, end), common.say))
    else:
        read_head(file)
        source = open_measurements(file, Hints(None, time_unit, delimiter, decimal, date_order=date_order), notes)
    first_ns, end_ns = read_span(first, end, source.axis_unit_s)
    try:
        series = even_series(source, columns, first_ns / 1e9, end_ns / 1e9, notes)
    except InputError as error:
        raise InputError(f"{file}: {str(error).removeprefix(f'{file}: ')}") from None
    for line in (f"{file.name}: {mode_report.extent(series)}", *(f"  {note}" for note in notes.values())):
        common.say(line)
    found = (
        find_modes(series.values, series.rate_hz, [unit_of(each) for each in series.columns]) if series.columns else []
    )
    if plot and series.columns:
        from pmud.offline.mode_plot import draw

        with replacing(plot) as draft:
            draw(draft, file.name, series, found)
    described = [mode_report.describe(mode, series) for mode in found]
    print(json.dumps({"modes": described}) if as_json else "\n".join(mode_report.in_words(described)))
