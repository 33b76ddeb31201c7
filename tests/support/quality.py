"""Closed-form waveforms for the power quality meter, stores of its results, and `pmud quality`."""

import html
import json
import re
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from pmud.archive.writer import ArchiveWriter
from pmud.base.samples import NS, SampleBlock
from pmud.cli import app
from pmud.config.storage import RetentionLimits
from pmud.estimation import Channel, Circuit
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.model import Aggregate, Measured, Results, Setup, VoltageEvent

TICK_S = 1_774_994_400
BUS = Circuit("BUS1", (Channel(0), Channel(1), Channel(2)))


def volts(seconds, rate_hz=6400, hertz=50.2, orders=None, steps=()):
    """Three phases of 230 V. Each step is a start, an end and the phases' gains."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    angles = 2 * np.pi * (hertz * times_s - np.arange(3)[:, None] / 3)
    samples = sum(
        2.3 * np.sqrt(2) * percent * np.cos(order * angles) for order, percent in ({1: 100} | (orders or {})).items()
    )
    for start_s, end_s, gains in steps:
        samples[:, (times_s >= start_s) & (times_s < end_s)] *= np.reshape(gains, (-1, 1))
    return samples


def measure(samples, rate_hz=6400, cuts=(), start_s=TICK_S, circuit=BUS, without=(), rated=230, **block_fields):
    """`without` has the numbers of blocks that are lost."""
    meter, results = Meter(Setup((Measured(circuit, rated),), 50)), Results.none()
    for number, (first, part) in enumerate(zip([0, *cuts], np.split(samples, cuts, axis=1), strict=True)):
        if number not in without:
            meter.push(SampleBlock(start_s * NS + round(first * NS / rate_hz), rate_hz, part, **block_fields), results)
    meter.finish(results)
    return results


@cache
def _steady():
    return measure(volts(603, 600, 50, {5: 3}), 600, start_s=TICK_S - 2).ten_minutes[1]


def ten_minutes(number, rms=230.0, pst=0.4, **fields):
    """The meter's values of a steady supply, at another time and with another level and flicker."""
    phase = _steady().phases["A"].model_copy(update={"rms": rms, "fundamental": rms / np.hypot(1, 0.03), "pst": pst})
    return moved(_steady(), 600 * number).model_copy(update={"phases": dict.fromkeys("ABC", phase), **fields})


def dip(after_s):
    """The meter's event for phase A at 60 %."""
    (event,) = measure(volts(2, hertz=50, steps=[(1, 1.1, [0.6, 1, 1])])).events
    return moved(event, after_s - 1)


def moved(result, shift_s):
    """What the meter gives for the same samples at another time."""
    times = {"start": result.start + shift_s}
    if isinstance(result, Aggregate):
        times["sampled"] = (result.sampled[0] + shift_s, result.sampled[1] + shift_s)
    return result.model_copy(update=times)


def store(folder, results, station="NORTH", keep_days=20):
    """One run of a daemon."""
    writer = ArchiveWriter(folder, RetentionLimits.of(keep_days, 10, False))
    for each in results:
        if isinstance(each, VoltageEvent):
            writer.add_event(each.as_event(station, is_listed=True))
        else:
            writer.add_interval(each.as_interval(station))
    writer.close(120)
    return folder


def quality(*arguments):
    """`pmud quality`, run in this process."""
    result = CliRunner().invoke(app, ["quality", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def circuits(*arguments):
    return json.loads(quality(*arguments, "--json").stdout)["circuits"]


class Report:
    """The HTML report, as its reader sees it."""

    def __init__(self, source):
        self.source = source
        self.text = self._plain(source.partition("<body>")[2])
        self.verdicts = [self._plain(each) for each in re.findall(r'<p class="verdict.*?</p>', source)]
        self.rows = [
            list(map(self._plain, re.findall("(?s)<td.*?</td>", row))) for row in re.findall("(?s)<tr.*?</tr>", source)
        ]

    def row(self, name):
        return next(each[1:] for each in self.rows if each[:1] == [name])

    @staticmethod
    def _plain(markup):
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def report_of(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        quality(*arguments, "--html", path := Path(folder) / "report.html")
        return Report(path.read_text())
