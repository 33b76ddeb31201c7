"""`pmud estimate`."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, TextIO

import typer

from pmud.cli import common


def estimate(
    file: Annotated[Path, typer.Argument(help="A COMTRADE, CSV, WAV, FLAC or pcap file.")],
    channels: common.Channels = None,
    nominal_hz: common.NominalHz = None,
    rate: common.Rate = None,
    performance_class: common.Class = None,
    bank: common.BankName = None,
    plain: common.Plain = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The CSV file to write. Default: standard output.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Plot the first voltage circuit in this PNG, SVG or PDF file.")
    ] = None,
    diagnostics: Annotated[bool, typer.Option("--diagnostics", help="Add the columns held and residual_db.")] = False,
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
    """Compute synchrophasors from a waveform recording."""
    delimiter = common.check_dialect(delimiter, decimal)
    common.check_plot(plot, output)
    from pmud.base.files import refuse_to_overwrite, replacing
    from pmud.estimation import Pipeline, load_bank
    from pmud.formats.model import Hints
    from pmud.offline import estimates
    from pmud.offline.discovery import describe_channels
    from pmud.offline.opening import open_waveforms

    common.clean_up_on_sigterm(1)
    if output:
        refuse_to_overwrite(output, file, *map(file.with_suffix, (".cfg", ".CFG", ".dat", ".DAT")))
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
    opened = open_waveforms([file], hints, channels, scale, nominal_hz, load_bank(bank).nominal_hz if bank else None)
    recording = opened.recording
    chosen = common.choose_output(performance_class, bank, opened.nominal_hz, rate, plain)
    common.say(f"{file.name}: {opened.grid}, bank {chosen.bank.name}, {chosen.rate} reports/s")
    for line in describe_channels(recording, opened.found, scale):
        common.say(line)

    pipeline = Pipeline(opened.circuits, [chosen])
    picture = None
    with ExitStack() as stack:
        writer = estimates.CsvWriter(stack.enter_context(_whole_text(output)), pipeline, diagnostics)
        if plot:
            from pmud.offline.plot import Plot

            draft = stack.enter_context(replacing(plot))
            picture = Plot(recording, pipeline)
        with common.progress_bar() as bar:
            task = bar.add_task("estimating", total=1)
            for reports in estimates.estimate_recording(
                recording, pipeline, chosen, lambda done: bar.update(task, completed=done)
            ):
                writer.write(reports)
                if picture:
                    picture.add(reports)
        if picture:
            picture.save(draft)
    for note in recording.notes.values():
        common.say(f"  {note}")


@contextmanager
def _whole_text(path: Path | None) -> Iterator[TextIO]:
    """Text that reaches the file, or standard output, only once it is complete."""
    from pmud.base.files import replacing

    if path and str(path) != "-":
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            yield file
        return
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as spool:
        yield spool
        spool.seek(0)
        while chunk := spool.read(1 << 20):
            sys.stdout.buffer.write(chunk.encode())
        sys.stdout.flush()
