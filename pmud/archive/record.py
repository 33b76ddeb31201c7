"""A waveform record: the blocks around a trigger, and their COMTRADE files."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pmud.archive import layout
from pmud.base.instants import ContinuousNs, as_utc
from pmud.base.samples import MAX_CHANNELS, NS, Floats, SampleBlock
from pmud.c37118.status import clock_bits
from pmud.formats.comtrade.info import DEVICE, Info
from pmud.formats.comtrade.writer import ComtradeChannel, Description, data_rows

if TYPE_CHECKING:
    from pmud.estimation import Channel, Circuit

MANUAL = "manual"
"""The cause of a record that a person has asked for."""


class Trigger(NamedTuple):
    """A reason to make a record."""

    time_ns: ContinuousNs
    cause: str
    """For the file's name: lower-case words with hyphens."""
    detail: str


@dataclass(frozen=True)
class DisturbanceRecord:
    """The samples around one or more triggers, ready to be written.

    Times are continuous. The blocks lie in order on one grid of samples, with or without gaps.
    """

    station: str
    idcode: int
    nominal_hz: int
    circuits: "tuple[Circuit, ...]"
    blocks: list[SampleBlock]
    triggers: list[Trigger]
    utc_shift_ns: int
    """Add this to the time of its start to get UTC."""
    leap: int

    @property
    def memory_bytes(self) -> int:
        first = self.blocks[0]
        return round((self.blocks[-1].end_ns - first.start_ns) / NS * first.rate_hz) * 8 * len(first.samples)


class _Grid:
    """The blocks' places among the record's samples, and the even clock that fits their starts best."""

    def __init__(self, blocks: list[SampleBlock]) -> None:
        self.places = [0]
        for before, block in pairwise(blocks):
            missing = round((block.start_ns - before.end_ns) * before.rate_hz / NS)
            self.places.append(self.places[-1] + before.samples.shape[1] + missing)
        self.count = self.places[-1] + blocks[-1].samples.shape[1]
        places = np.array([*self.places, self.count])
        first = blocks[0]
        times_ns = np.array([*(block.start_ns for block in blocks), blocks[-1].end_ns]) - first.start_ns
        misses_ns = times_ns - places * (NS / first.rate_hz)
        slope_ns, shift_ns = np.polyfit(places, misses_ns, 1) if np.abs(misses_ns).max() > 2 else (0.0, 0.0)
        self.rate_hz = float(NS / (NS / first.rate_hz + slope_ns)) if slope_ns else first.rate_hz
        self.start_ns = first.start_ns + round(shift_ns)
        self.error_s = float(np.abs(misses_ns - slope_ns * places - shift_ns).max()) / NS


def _counts(record: DisturbanceRecord, grid: _Grid, channels: "list[Channel]") -> Floats:
    """Samples x channels, in the first block's counts."""
    counts = np.full((grid.count, len(channels)), np.nan)
    rows = [each.index for each in channels]
    first = record.blocks[0]
    for place, block in zip(grid.places, record.blocks, strict=True):
        part = block.samples[rows].T
        if block.scales is not first.scales:
            part = part * [scale_of(each, block) / (scale_of(each, first) or 1) for each in channels]
        counts[place : place + len(part)] = part
    return counts


def scale_of(channel: "Channel", block: SampleBlock) -> float:
    """A channel's volts or amperes per count: its own, or else the block's."""
    return channel.scale or (1.0 if block.scales is None else float(block.scales[channel.index]))


def _analogs(record: DisturbanceRecord, counts: Floats, late_s: float) -> list[ComtradeChannel]:
    first = record.blocks[0]
    analogs = list[ComtradeChannel]()
    for circuit in record.circuits:
        letter, unit = ("V", "V") if circuit.kind == "voltage" else ("I", "A")
        phases = ("AB", "BC") if len(circuit.channels) == 2 else "ABC"
        for phase, channel in zip(phases, circuit.channels, strict=False):
            scale = scale_of(channel, first) * channel.gain
            reach = float(np.ceil(2 * np.nanmax(np.abs(counts[:, len(analogs)]), initial=1)))
            rails = (
                [-reach, reach] if first.rails is None else first.rails[:, channel.index].astype(np.float32).tolist()
            )
            name = f"{circuit.name} {letter}{phase}"
            offset = 0 - channel.offset * scale
            skew_s = late_s - channel.delay_s
            analogs.append(ComtradeChannel(name, phase, circuit.name, unit, scale, offset, skew_s, *rails))
    return analogs


def _info(record: DisturbanceRecord, grid: _Grid, channels: "list[Channel]") -> Info:
    clipped: list[tuple[int, int, int]] = []
    for place, block in zip(grid.places, record.blocks, strict=True):
        if bits := sum({(block.clipped >> each.index & 1) << min(k, MAX_CHANNELS) for k, each in enumerate(channels)}):
            goes_on = clipped and clipped[-1][1:] == (place, bits)
            clipped.append((clipped.pop()[0] if goes_on else place, place + block.samples.shape[1], bits))
    return Info(
        station=record.station,
        triggers=[(as_utc(each.time_ns + record.utc_shift_ns), each.detail) for each in record.triggers],
        circuits=[(circuit.name, len(circuit.channels)) for circuit in record.circuits],
        corrections=[(each.angle_deg, each.highpass_hz) for each in channels],
        clipped=clipped,
    )


def write_record(archive: Path, sequence: int, record: DisturbanceRecord) -> None:
    """The .cfg appears last, and only once all three files are on the disk."""
    grid = _Grid(record.blocks)
    channels = [channel for circuit in record.circuits for channel in circuit.channels]
    counts = _counts(record, grid, channels)
    clock = max(block.clock for block in record.blocks)
    start_ns = (grid.start_ns + 500) // 1000 * 1000
    description = Description(
        record.station,
        f"{DEVICE} {record.idcode}",
        # The start is written in microseconds, and the skews carry the rest.
        _analogs(record, counts, (grid.start_ns - start_ns) / NS),
        (),
        record.nominal_hz,
        grid.rate_hz,
        grid.count,
        start_ns + record.utc_shift_ns,
        record.triggers[0].time_ns + record.utc_shift_ns,
        tick_us=1,
        time_quality=clock_bits(clock._replace(error_s=clock.error_s + grid.error_s))[1],
        leap=record.leap,
    )
    contents = {
        ".dat": data_rows(0, np.arange(grid.count) * (1e6 / grid.rate_hz), counts),
        ".inf": _info(record, grid, channels).text(),
        layout.DRAFT_SUFFIX: description.text(),
    }
    folder = archive / layout.RECORDS
    stem = layout.record_stem(sequence, description.start_ns, record.station, record.idcode, record.triggers[0].cause)
    folder.mkdir(exist_ok=True)
    try:
        for suffix, content in contents.items():
            (folder / (stem + suffix)).write_bytes(content)
            layout.sync(folder / (stem + suffix))
        (folder / (stem + layout.DRAFT_SUFFIX)).rename(folder / f"{stem}.cfg")
    except OSError:
        for suffix in contents:
            (folder / (stem + suffix)).unlink(missing_ok=True)
        raise
    layout.sync(folder)
