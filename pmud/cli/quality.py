import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pmud.base.errors import InputError, printable
from pmud.cli import common

if TYPE_CHECKING:
    from pmud.formats.model import Hints
    from pmud.offline.quality.findings import Findings


class Interval(StrEnum):
    THREE_SECONDS = "3s"
    TEN_MINUTES = "10min"
    TWO_HOURS = "2h"


class Lamp(StrEnum):
    V120 = "120"
    V230 = "230"


def quality(
    file: Annotated[Path, typer.Argument(help="A COMTRADE, CSV, WAV, FLAC or pcap file, or an archive's folder.")],
    rated: Annotated[
        float | None,
        typer.Option(
            help="The declared voltage, from phase to neutral. Default: that at the start.", callback=common.positive
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")] = False,
    interval: Annotated[
        Interval | None, typer.Option(help="With --json, also list each aggregate of this length.")
    ] = None,
    html: Annotated[Path | None, typer.Option(help="Write an EN 50160 report to this file.")] = None,
    station: Annotated[str | None, typer.Option(help="The station to read from an archive. Default: all.")] = None,
    first: common.From = None,
    end: common.To = None,
    lamp: Annotated[
        Lamp | None, typer.Option(help="The flickermeter's lamp. Default: by the voltage and the grid.")
    ] = None,
    channels: common.Channels = None,
    nominal_hz: common.NominalHz = None,
    scale: common.Scale = 1.0,
    sample_rate: common.SampleRate = None,
    time_unit: common.TimeUnitOption = None,
    delimiter: common.Delimiter = None,
    decimal: common.Decimal = None,
    encoding: common.Encoding = None,
    sv_id: common.SvId = None,
    date_order: common.DateOrderOption = None,
    all_samples: common.AllSamples = False,
    test_data: common.TestData = False,
    free_counter: common.FreeCounter = False,
) -> None:
    """Measure harmonics, dips and flicker in a recording, or report them from an archive."""
    delimiter = common.check_dialect(delimiter, decimal)
    if interval and not as_json:
        raise InputError("--interval needs --json")
    if html:
        common.require("matplotlib", "plot", "--html")
    from pmud.base.files import refuse_to_overwrite
    from pmud.formats.model import Hints
    from pmud.offline.quality import report

    common.clean_up_on_sigterm(1)
    if html:
        refuse_to_overwrite(
            html, file, *map(file.absolute().with_suffix, (".cfg", ".CFG", ".dat", ".DAT") * file.is_file())
        )
    hints = Hints(
        sample_rate, time_unit, delimiter, decimal, sv_id, date_order, all_samples, test_data, free_counter, encoding
    )
    if file.is_dir():
        if hints != Hints() or channels or nominal_hz or lamp or scale != 1 or interval is Interval.THREE_SECONDS:
            raise InputError(f"{file}: an archive holds ten-minute values, so it takes no option that is about samples")
        circuits = _from_archive(file, station, first, end, rated, bool(html))
    elif station or first or end:
        raise InputError("--station, --from and --to are for an archive")
    else:
        circuits = _from_recording(file, hints, channels, nominal_hz, scale, rated, lamp, interval)
    if html:
        _write_report(html, circuits)
    if as_json:
        print(json.dumps({"circuits": [report.as_json(each, interval) for each in circuits]}, indent=1))
    else:
        print("\n\n".join("\n".join(map(printable, report.as_text(each))) for each in circuits))


def _from_recording(
    file: Path,
    hints: "Hints",
    channels: str | None,
    nominal_hz: int | None,
    scale: float,
    rated: float | None,
    lamp: Lamp | None,
    interval: Interval | None,
) -> list["Findings"]:
    from pmud.analysis.quality.model import Measured, Setup
    from pmud.formats import open_recording
    from pmud.offline import discovery, summary
    from pmud.offline.quality.findings import of_recording
    from pmud.offline.survey import Survey

    survey = Survey(recording := open_recording(file, hints))
    found = discovery.choose_circuits(recording, survey, channels, scale)
    circuits = [each.circuit for each in found]
    grid_hz = nominal_hz or discovery.find_nominal_hz(recording, survey, circuits)
    common.say(
        f"{file.name}: {grid_hz} Hz grid"
        + " by the waveform (--nominal-hz)" * (not (nominal_hz or recording.nominal_hz))
    )
    for line in summary.of_channels(recording, found, scale):
        common.say(line)
    measured = tuple(Measured(each, rated if each.kind == "voltage" else None) for each in circuits)
    setup = Setup(measured, grid_hz, int(lamp) if lamp else None)
    with common.progress_bar() as bar:
        task = bar.add_task("measuring", total=1)
        findings = of_recording(
            recording, setup, interval is Interval.THREE_SECONDS, lambda done: bar.update(task, completed=done)
        )
    for note in recording.notes.values():
        common.say(f"  {note}")
    return findings


def _from_archive(
    archive: Path, station: str | None, first: str | None, end: str | None, rated: float | None, is_report: bool
) -> list["Findings"]:
    from pmud.analysis.quality.model import TEN_MINUTES_S
    from pmud.base.files import suggest
    from pmud.base.instants import read_span
    from pmud.base.samples import NS
    from pmud.offline.quality.en50160 import WEEK_S
    from pmud.offline.quality.findings import by_circuit, read_stored, with_rating
    from pmud.storage.archive import layout
    from pmud.storage.archive.quality import quality_files

    layout.check(archive)
    if not (folders := layout.quality_stations(archive)):
        raise InputError(f"{archive}: it has no power quality; add the table [pmu.power_quality] to the configuration")
    if station is not None and station not in folders:
        raise InputError(f"--station: {archive} has no power quality of {station!r}; {suggest(station, list(folders))}")
    circuits = []
    for name in folders if station is None else [station]:
        first_s, end_s = (each / NS for each in read_span(first, end))
        if is_report and first is None:
            starts = [start for file in quality_files(folders[name]) for start in file.intervals if start < end_s]
            first_s = max(starts) + TEN_MINUTES_S - WEEK_S if starts else first_s
        results, unread = read_stored(folders[name], first_s, end_s)
        if unread:
            common.say(f"{name}: {unread} line(s) are damaged or of a later release, and were left out")
        circuits += [with_rating(each, rated) if rated else each for each in by_circuit(results, name)]
    if not circuits:
        raise InputError(f"{archive}: it has no power quality in this span")
    return circuits


def _write_report(path: Path, circuits: list["Findings"]) -> None:
    from pmud.base.files import replacing
    from pmud.offline.quality.html_report import render

    if not (voltages := [each for each in circuits if not each.whole or each.whole.kind == "voltage"]):
        raise InputError("--html: EN 50160 is about voltages, and there are only currents here")
    with replacing(path) as draft:
        draft.write_text(render(voltages), encoding="utf-8")
