import json
from pathlib import Path
from typing import Annotated

import typer

from pmud.cli import common
from pmud.errors import InputError


def modes(
    file: Annotated[Path, typer.Argument(help="An archive, or a CSV file with a time column.")],
    columns: Annotated[str | None, typer.Option(help="Names, or parts of names. Default: the frequencies.")] = None,
    first: common.From = None,
    end: common.To = None,
    as_json: Annotated[bool, typer.Option("--json")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the signal, the fit and the spectrum.")] = None,
    stream: common.StreamName = None,
    time_unit: common.TimeUnitOption = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    date_order: common.DateOrderOption = None,
) -> None:
    """Find the modes of oscillation in a PMU's measurements."""
    delimiter = common.check_dialect(delimiter, decimal)
    common.check_plot(plot, file)
    from pmud.files import replacing
    from pmud.instants import read_span
    from pmud.oscillation.modes import find_modes
    from pmud.recordings import mode_report
    from pmud.recordings.even_series import even_series, unit_of
    from pmud.recordings.measurements import open_measurements
    from pmud.recordings.model import Hints, Notes

    notes: Notes = {}
    if file.is_dir():
        from pmud.archive.measurements import as_measurements
        from pmud.archive.reading import Span

        source = as_measurements(Span(file, stream, *read_span(first, end), common.say))
    else:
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
        from pmud.recordings.mode_plot import draw

        with replacing(plot) as draft:
            draw(draft, file.name, series, found)
    described = [mode_report.describe(mode, series) for mode in found]
    print(json.dumps({"modes": described}) if as_json else "\n".join(mode_report.in_words(described)))
