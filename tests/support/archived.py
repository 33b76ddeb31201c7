"""Archives made from closed-form frames, and `pmud export` run in this process."""

import csv
import math
import struct
from binascii import crc_hqx

from typer.testing import CliRunner

from pmud.archive.archive import Archive
from pmud.archive.writer import ArchiveWriter
from pmud.base.events import Event
from pmud.c37118 import AnalogChannel, ConfigFrame, PhasorChannel, PmuConfig, encode
from pmud.cli import app
from pmud.config.storage import RetentionLimits
from tests.support.daemon import PATIENCE_S
from tests.support.waves import EPOCH_S, NS

ROOMY = RetentionLimits.of(20, 10, has_recorder=False)
FRAME_BYTES = 38


def config(station="NORTH", channel="BUS1 V1", rate=60):
    pmu = PmuConfig(station, 1, 60, (PhasorChannel(channel),), (AnalogChannel("BUS1 DAMP"),))
    return encode(ConfigFrame(1, (pmu,), rate, kind=3))


def frame(number, rate=60, stat=0, quality=0):
    """Its magnitude is its number since the epoch. It is packed here, apart from the product's encoders."""
    second, fraction = EPOCH_S + number // rate, quality << 24 | round(number % rate * 1e6 / rate)
    values = [math.nan] * 5 if stat == 0x8000 else [number, math.pi / 2, 60.25, -0.5, 0.125]
    body = struct.pack(">HHHIIH5f", 0xAA01, FRAME_BYTES, 1, second, fraction, stat, *values)
    return body + crc_hqx(body, 0xFFFF).to_bytes(2)


def keep(folder, frames, limits=ROOMY, name="main", described=None):
    """One run of a writer. A number stands for that frame."""
    archive_writer = ArchiveWriter(folder, limits)
    add = archive_writer.stream(name, described or config())
    for each in frames:
        add(frame(each) if isinstance(each, int) else each)
    archive_writer.close(PATIENCE_S)
    assert not archive_writer.frames_unwritten
    return archive_writer


def instant(kind, name, second=0, station="", text=""):
    """An event with no duration, so many seconds after the epoch."""
    time_ns = (EPOCH_S + second) * NS
    return Event(kind, name, time_ns, time_ns, (station,) if station else (), text)


def segments(folder):
    return sorted(folder.glob("streams/*/*.c37"))


def export(folder, output, *options):
    """Gives the remarks."""
    result = CliRunner().invoke(app, list(map(str, ["export", folder, "-o", output, *options])), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stderr


class Exported:
    def __init__(self, folder, *options):
        path = folder.parent / "exported.csv"
        self.remarks = export(folder, path, *options)
        with path.open(encoding="utf-8", newline="") as file:
            self.rows = list(csv.DictReader(file))

    def numbers(self, rate=60):
        return [round((float(row["time"]) - EPOCH_S) * rate) for row in self.rows]


class TurnedArchive(Archive):
    """An archive with no threads, whose clock the test turns."""

    def __init__(self, folder, limits=ROOMY):
        self.now_ns = 0
        super().__init__(folder, limits, lambda: self.now_ns)

    def work(self, after_s=0.25):
        self.now_ns += round(after_s * NS)
        self.write()
        self.write_events()
        self.keep_house(lambda function, *arguments: function(*arguments))

    def record(self, first_s, end_s, *streams):
        """Each stream's function takes the frames of one second after another."""
        for second in range(first_s, end_s):
            for add in streams:
                for number in range(60 * second, 60 * second + 60):
                    add(frame(number))
            self.work(1)

    @property
    def troubles(self):
        return [each.detail for each in self.conditions(self.now_ns)]
