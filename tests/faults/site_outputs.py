"""What a site's users get: the stream, the exports, the history, the database, the events and the records."""

import re
from collections import defaultdict
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pmud.archive import layout
from pmud.archive.events import timeline
from pmud.archive.export.tables import arrow_rows, arrow_schema
from pmud.archive.history import library, query
from pmud.archive.span import Span
from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.c37118.series import Series
from tests.support.waves import EPOCH_S, NS

_PHASOR_LINE = re.compile(
    r"phasor,station=([^,]*),channel=([^,]*),stream=(\w+) (?:magnitude=([^,]*),[^,]*,)?stat=(\d+)i (\d+)"
)


class Trace(NamedTuple):
    """One channel of one PMU, as one output has it."""

    output: str
    stream: str
    idcode: int
    channel: str
    times_ns: np.ndarray
    stats: np.ndarray
    magnitudes: np.ndarray
    angles: np.ndarray | None = None


def _of_the_stream(world):
    for _, own in groupby(world.sent, lambda each: id(each[1])):
        _, (config, *_), frames = zip(*own, strict=True)
        series = Series(config, b"".join(frames))
        for pmu in map(series.pmu, range(len(config.pmus))):
            for k, channel in enumerate(pmu.config.phasors):
                values = pmu.stat, pmu.magnitudes[:, k], pmu.angles[:, k]
                yield Trace("stream", "main", pmu.config.idcode, channel.name, series.times_ns, *values)


def _magnitude_columns(columns):
    for heading, column in columns.by_heading.items():
        if column.quantity == "magnitude":
            yield heading, column, columns.keys[column.station].idcode


def _of_an_export(archive, stream):
    span = Span(archive, stream, TimeSpan(), lambda remark: None)
    schema = arrow_schema(span.columns.all)
    for series in span.read():
        table = arrow_rows(series, schema)
        for heading, column, idcode in _magnitude_columns(span.columns):
            headings = f"{column.station} stat", heading, heading.replace("magnitude", "angle_deg")
            stats, magnitudes, degrees = (table[each].to_numpy() for each in headings)
            if not np.isnan(magnitudes).all():
                values = stats.astype(int), magnitudes, np.radians(degrees)
                yield Trace("export", stream, idcode, column.channel, series.times_ns, *values)


def _of_the_history(world, stream):
    folders = library.Folders.of(world.archive.folder)
    columns = list(_magnitude_columns(library.indexes(folders, stream, 0)[stream].frames.columns))[:30]
    span_ns = EPOCH_S * NS, round((EPOCH_S + world.now_s) * NS)
    reply = query.answer(folders, query.SeriesQuery(stream, [each[0] for each in columns], *span_ns, 3300))
    times_ns = np.round(np.array(reply["time"]) * 1e4).astype(np.int64) * 100_000
    for (_, column, idcode), series in zip(columns, reply["series"], strict=True):
        means, marks = np.array(series["mean"], float), np.array(series["marks"])
        stats = np.where(np.isnan(means) | (marks & query.REPEATED > 0), 0x8000, 0x2000 * (marks > 0))
        yield Trace("history", stream, idcode, column.channel, times_ns, stats, means)


def _of_the_database(world, streams):
    points = defaultdict(dict)
    for match in filter(None, map(_PHASOR_LINE.fullmatch, world.database.lines)):
        own, time_ns = points[match[3], match[1], match[2]], int(match[6])
        own[time_ns] = int(match[5]), float(match[4] or own.get(time_ns, (0, "nan"))[1])
    for (stream, station, channel), own in points.items():
        # A name gets its IDCODE only while another PMU of the stream has the same one.
        code = re.search(r"\((\d+)\)", station)
        if stream in streams:
            stats, magnitudes = map(np.array, zip(*own.values(), strict=True))
            idcode = int(code[1]) if code else 100 if station == "SOUND" else None
            yield Trace("database", stream, idcode, channel, np.array(list(own)), stats, magnitudes)


def traces(world):
    """A trace's `idcode` is None where its output does not say."""
    streams = ["main", *(each.name for each in world.devices if not each.has_trait)]
    found = [*_of_the_stream(world), *_of_the_database(world, streams)]
    for stream in streams:
        try:
            found += [*_of_an_export(world.archive.folder, stream), *_of_the_history(world, stream)]
        except InputError:
            """It has no frames. Another invariant tells whether it should."""
    return found


def events_of_the_sound_device(world):
    found = timeline.events(world.archive.folder, timeline.EventQuery(limit=1000, text="SOUND"))
    # A station's name gets its IDCODE if another one has the same name.
    return {(each["time"], each["kind"], each["name"], each["station"]) for each in found["events"]}


def records(world):
    files = sorted(layout.record_files(world.archive.folder), key=lambda each: (each.sequence, each.path.suffix))
    return [each.path.read_bytes() for each in files]
