"""`pmud quality`."""

import json
import time
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pmud.base.errors import InputError, printable
from pmud.cli import common

if TYPE_CHECKING:
    from pmud.features.quality.model import Setup
    from pmud.features.quality.report.findings import Findings
    from pmud.formats.model import Recording

_NAMED_FILES = 3


class IntervalChoice(StrEnum):
    """The choices of --interval."""

    THREE_SECONDS = "3s"
    TEN_MINUTES = "10min"
    TWO_HOURS = "2h"


class Lamp(StrEnum):
    """The choices of --lamp."""

    V120 = "120"
    V230 = "230"


class Standard(StrEnum):
    """The choices of --standard."""

    EN50160 = "en50160"
    IEEE519 = "ieee519"


def _of_report(words: str, metavar: str = "TEXT") -> Any:
    return typer.Option(help=words, metavar=metavar, rich_help_panel="The report")


def quality(
    files: Annotated[
        list[Path],
        typer.Argument(help="COMTRADE, CSV, WAV, FLAC or pcap files of one recorder, or an archive's folder."),
    ],
    rated: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]VOLTS",
            help="The declared voltage, from phase to neutral. Give NAME= for each further level. Default: as found.",
        ),
    ] = None,
    kind: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]KIND", help="Whether a circuit is a voltage or a current. Default: by its unit or name."
        ),
    ] = None,
    voltage: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[CURRENT=]NAME", help="The voltage that gives a current its power. Default: by their names."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")] = False,
    interval: Annotated[
        IntervalChoice | None, typer.Option(help="With --json, also list each aggregate of this length.")
    ] = None,
    html: Annotated[Path | None, _of_report("Write a report to this file.", "FILE")] = None,
    standard: Annotated[Standard | None, _of_report("What to judge by. Default: en50160.", "en50160|ieee519")] = None,
    customer: Annotated[str, _of_report("Who it is for.")] = "",
    site: Annotated[str, _of_report("Where it was measured.")] = "",
    author: Annotated[str, _of_report("Who signs it.")] = "",
    instrument: Annotated[str, _of_report("The ADC or recorder, and its transformers.")] = "",
    timezone: Annotated[
        str | None, _of_report("Such as Europe/Prague. Default: this computer's for an archive, UTC for files.", "ZONE")
    ] = None,
    demand_current: Annotated[list[str] | None, _of_report("IL, for IEEE 519.", "[NAME=]AMPERES")] = None,
    short_circuit_current: Annotated[list[str] | None, _of_report("Isc, for IEEE 519.", "[NAME=]AMPERES")] = None,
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
    """Measure harmonics, dips and flicker in recordings, or report them from an archive."""
    delimiter = common.check_dialect(delimiter, decimal)
    if interval and not as_json:
        raise InputError("--interval needs --json")
    if (demand_current or short_circuit_current) and standard is not Standard.IEEE519:
        raise InputError("--demand-current and --short-circuit-current need --standard ieee519")
    if not html and (standard or customer or site or author or instrument or timezone):
        raise InputError("--standard, --customer, --site, --author, --instrument and --timezone need --html")
    if html:
        common.require("matplotlib", "plot", "--html")
    from pmud.base.files import refuse_to_overwrite, replacing
    from pmud.features.quality.report import assessing, report
    from pmud.features.quality.report.choices import PerCircuit, channel_kind, positive_number
    from pmud.features.quality.report.local_time import LocalTime
    from pmud.formats.model import Hints

    common.clean_up_on_sigterm(1)
    is_archive = any(each.is_dir() for each in files)
    ratings = PerCircuit.read("--rated", rated, positive_number)
    demand_a = PerCircuit.read("--demand-current", demand_current, positive_number)
    short_circuit_a = PerCircuit.read("--short-circuit-current", short_circuit_current, positive_number)
    # A file may state no zone. Its times are then shown as they were written.
    clock = LocalTime.named(timezone) if timezone else LocalTime(None) if is_archive else LocalTime()
    if html:
        siblings = [
            each.with_suffix(end) for each in files if each.is_file() for end in (".cfg", ".CFG", ".dat", ".DAT")
        ]
        refuse_to_overwrite(html, *files, *siblings)
    hints = Hints(
        sample_rate_hz=sample_rate,
        time_unit=time_unit,
        delimiter=delimiter,
        decimal=decimal,
        sv_id=sv_id,
        date_order=date_order,
        all_samples=all_samples,
        test_data=test_data,
        free_counter=free_counter,
        encoding=encoding,
    )
    if is_archive:
        from pmud.features.quality.report.stored import read_archive, with_ratings

        if len(files) > 1:
            raise InputError("give one archive's folder, or files alone")
        if (
            hints != Hints()
            or channels
            or kind
            or voltage
            or nominal_hz
            or lamp
            or scale != 1
            or interval is IntervalChoice.THREE_SECONDS
        ):
            raise InputError(
                f"{files[0]}: an archive holds ten-minute values, so it takes no option that is about samples"
            )
        stored = read_archive(files[0], station, first, end, bool(html), time.time(), common.say)
        circuits = list(with_ratings(stored, ratings, common.say))
    elif station or first or end:
        raise InputError("--station, --from and --to are for an archive")
    else:
        from pmud.features.quality.model import Setup
        from pmud.features.quality.report.recordings import plan_circuits
        from pmud.offline.discovery import describe_channels
        from pmud.offline.opening import open_waveforms

        kinds = PerCircuit.read("--kind", kind, channel_kind)
        voltages = PerCircuit.read("--voltage", voltage, str)
        opened = open_waveforms(files, hints, channels, scale, nominal_hz)
        common.say(f"{_names(files)}: {opened.grid}")
        for line in describe_channels(opened.recording, opened.found, scale):
            common.say(line)
        measured = plan_circuits(opened, ratings, kinds, voltages, lambda line: common.say(f"  {line}"))
        circuits = _measure(opened.recording, Setup(measured, opened.nominal_hz, int(lamp) if lamp else None), interval)
    if html:
        from pmud.features.quality.report.html_report import Cover, render

        is_ieee = standard is Standard.IEEE519
        study = assessing.by_ieee519(circuits, demand_a, short_circuit_a) if is_ieee else assessing.by_en50160(circuits)
        text = render(study, Cover(customer, site, author, instrument, _names(files)), clock, time.time())
        with replacing(html) as draft:
            draft.write_text(text, encoding="utf-8", errors="replace")
    if as_json:
        print(json.dumps({"circuits": [report.as_json(each, interval) for each in circuits]}, indent=1))
    else:
        print("\n\n".join("\n".join(map(printable, report.as_text(each))) for each in circuits))


def _names(files: list[Path]) -> str:
    names = ", ".join(each.absolute().name for each in files[:_NAMED_FILES])
    return f"{names} and {len(files) - _NAMED_FILES} more" if len(files) > _NAMED_FILES else names


def _measure(recording: "Recording", setup: "Setup", interval: IntervalChoice | None) -> list["Findings"]:
    from pmud.features.quality.report.recordings import measure_recording

    with common.progress_bar() as bar:
        task = bar.add_task("measuring", total=1)
        findings = measure_recording(
            recording, setup, interval is IntervalChoice.THREE_SECONDS, lambda done: bar.update(task, completed=done)
        )
    for note in recording.notes.values():
        common.say(f"  {note}")
    return findings


COMMAND = quality
