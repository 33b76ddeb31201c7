"""`pmud modes`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from pmud.base.errors import InputError
from pmud.cli import common


def _read_band(text: str | None) -> tuple[float, float]:
    try:
        low_hz, high_hz = map(float, ("0,inf" if text is None else text).split(","))
    except ValueError:
        low_hz = high_hz = 0
    if not 0 <= low_hz < high_hz:
        raise InputError(f"--band: {text!r:.40} is not two rising frequencies in Hz, like 0.1,2")
    return low_hz, high_hz


def modes(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="An archive, a capture, an export, or a CSV file with a time column.")],
    columns: Annotated[
        str | None, typer.Option(help="The columns to analyse: names, or parts of names. Default: the frequencies.")
    ] = None,
    first: common.From = None,
    end: common.To = None,
    band: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="List only the modes between these frequencies, in Hz.")
    ] = None,
    find_source: Annotated[
        bool, typer.Option("--source", help="Show where each mode's energy comes from. It needs currents.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Plot the signal, the fit and the spectrum in this file.")] = None,
    stream: common.StreamName = None,
    time_unit: common.TimeUnitOption = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    date_order: common.DateOrderOption = None,
) -> None:
    """Find oscillations in a PMU's measurements."""
    delimiter = common.check_dialect(delimiter, decimal)
    common.check_plot(plot, file)
    low_hz, high_hz = _read_band(band)
    from pmud.base.files import replacing
    from pmud.base.instants import read_span
    from pmud.features.oscillation.analysis.modes import FoundModes, find_modes
    from pmud.features.oscillation.analysis.noise import LOWEST_HZ, SearchBand
    from pmud.features.oscillation.report import mode_report
    from pmud.features.oscillation.report.branches import find_branches, flows
    from pmud.features.oscillation.report.choice import choose
    from pmud.features.oscillation.report.even_series import read_evenly, searchable
    from pmud.formats import is_capture, open_measurements
    from pmud.formats.model import Hints, Notes

    notes: Notes = {}
    if file.is_dir() or is_capture(file):
        from pmud.archive.span import open_span
        from pmud.formats.measurements import MeasurementSource

        common.clean_up_on_sigterm(1)
        frames = context.with_resource(open_span(file, stream, read_span(first, end), common.say))
        source = MeasurementSource.of_frames(frames.columns.all, frames.read)
    else:
        hints = Hints(
            time_unit=time_unit, delimiter=delimiter, decimal=decimal, date_order=date_order, encoding=encoding
        )
        source = open_measurements(file, hints, notes)
    span = read_span(first, end, source.axis_unit_s)
    try:
        branches = find_branches(source.columns) if find_source else []
        phasors = [column for branch in branches for column in branch.columns]
        chosen = choose(source.columns, columns)
        grid = read_evenly(source, [*chosen, *phasors], span, notes)
        series = searchable(grid.of_columns(chosen), notes)
        if band and not (high_hz > LOWEST_HZ and low_hz < series.rate_hz / 2):
            raise InputError(f"--band: modes can be found only from {LOWEST_HZ} to {series.rate_hz / 2:.4g} Hz")
    except InputError as error:
        raise InputError(f"{file}: {str(error).removeprefix(f'{file}: ')}") from None
    for line in (f"{file.name}: {mode_report.extent(series)}", *(f"  {note}" for note in notes.values())):
        common.say(line)
    units = [each.unit for each in series.columns]
    found = (
        find_modes(series.matrix(), series.rate_hz, units, SearchBand(low_hz, high_hz)) if units else FoundModes([], [])
    )
    for limit in found.limits:
        common.say(f"  {limit}")
    described = [mode_report.describe(mode, series, flows(mode, branches, grid)) for mode in found.modes]
    if plot and units:
        from pmud.features.oscillation.report.mode_plot import draw

        with replacing(plot) as draft:
            draw(draft, file.name, series, found.modes, described)
    print(json.dumps({"modes": described}) if as_json else "\n".join(mode_report.in_words(described)))


COMMAND = modes
