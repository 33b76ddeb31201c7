"""Copies the C37.118 streams of a capture into an archive, so that whatever reads archives can read them."""

from collections import Counter
from collections.abc import Callable
from itertools import count
from math import inf
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.archive.marks import PmuIdentity
from pmud.archive.spool import FrameDescription
from pmud.archive.stream_writer import StreamWriter
from pmud.base.errors import InputError
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.c37118 import DataFrame, decode, wire
from pmud.config.fields import Address
from pmud.config.storage import RetentionLimits
from pmud.formats.capture.synchrophasors import Obstacles, synchrophasor_frames
from pmud.pdc.consumer import FrameConsumer, UnannouncedChange
from pmud.pdc.device_config import DeviceConfig
from pmud.pdc.listener import Listener, Origin

MAX_STREAMS = 1024
_KEEP_ALL = RetentionLimits(inf, 1e15, 0)
_WAITING_BYTES = 1 << 18
# A copy of a frame, such as one for another client, is recognised for at least this many frames.
_REMEMBERED_FRAMES = 8192
# No grid runs this slowly, so such a frequency is the distance from nominal.
_GREATEST_DEVIATION_HZ = 5
_INSPECTED_S = 10
_CUT_REMEDY = "capture whole packets, as with tcpdump -s 0"


class CapturedSender(NamedTuple):
    """Where a captured stream came from, and the seconds of its first and its last frame."""

    host: str
    idcode: int
    first_s: int
    last_s: int


class _CapturedStream(FrameConsumer):
    def __init__(self, writer: StreamWriter) -> None:
        self._writer = writer
        self.frames = 0
        self.early_frames = 0
        self.faults = Counter[str]()
        self._described: dict[DeviceConfig, FrameDescription] = {}
        self._seen: set[int] = set()
        self._seen_before: set[int] = set()
        self.seconds: set[int] = set()
        self.sends_deviation = False
        self.has_changed_unannounced = False

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        if (key := hash(frame)) in self._seen or key in self._seen_before:
            return
        if len(self._seen) == _REMEMBERED_FRAMES:
            self._seen_before = self._seen
            self._seen = set()
        self._seen.add(key)
        if config not in self._described:
            self._described[config] = FrameDescription(config.raw, layout.config_checksum(config.raw))
        self._writer.add(self._described[config], frame)
        self.frames += 1
        if (second := int.from_bytes(frame[6:10])) not in self.seconds:
            self.seconds.add(second)
            if len(self.seconds) <= _INSPECTED_S:
                self.sends_deviation |= _has_deviation(config, frame)
        if len(self._writer.spool.waiting) * len(frame) >= _WAITING_BYTES:
            self.write()

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self.faults[detail] += frames

    def on_early_frames(self, frames: int) -> None:
        self.early_frames += frames

    def on_unannounced_change(self, change: UnannouncedChange) -> None:
        self.has_changed_unannounced = True
        self._writer.withdraw(change.frames, map(PmuIdentity.of, change.pmus))

    def write(self) -> None:
        self._writer.flush(_KEEP_ALL, streams=1, now_ns=MonotonicNs(0))
        # A capture may hold more streams than a process may have files open.
        self._writer.close()


def _has_deviation(config: DeviceConfig, frame: bytes) -> bool:
    data = decode(frame, config.config)
    assert isinstance(data, DataFrame)
    return any(0 < abs(each.frequency_hz) < _GREATEST_DEVIATION_HZ for each in data.pmus)


def copy_capture(capture: Path, archive: Path, say: Callable[[str], None]) -> dict[str, CapturedSender]:
    """Copy every stream, and say where each came from. A stream is named by its sender's address and its IDCODE."""
    streams: dict[str, _CapturedStream] = {}
    origins: dict[str, tuple[str, int]] = {}
    sequence = count(1)
    kinds: set[int] = set()
    obstacles = Obstacles()

    def consumer_for(origin: Origin, idcode: int) -> _CapturedStream:
        if (name := f"{Address(origin.host, origin.port)} {idcode}") not in streams:
            if len(streams) == MAX_STREAMS:
                raise InputError(f"{capture}: has more than {MAX_STREAMS} streams; filter it with tshark first")
            origins[name] = origin.host, idcode
            streams[name] = _CapturedStream(
                StreamWriter(layout.stream_folder(archive, name), sequence.__next__, lambda _: None)
            )
        return streams[name]

    layout.Claim(archive).close()
    listener = Listener(consumer_for, False, 4 * MAX_STREAMS)
    time_ns = expired_ns = MonotonicNs(0)
    for origin, frame, captured_ns in synchrophasor_frames(capture, obstacles, say):
        time_ns = MonotonicNs(captured_ns)  # the capture's clock stands in for the stopwatch
        listener.take(frame, origin, time_ns)
        kinds.add(frame[1] >> 4)
        if abs(time_ns - expired_ns) > NS:
            listener.expire(expired_ns := time_ns)
    listener.finish(time_ns)
    for name, stream in streams.items():
        stream.write()
        for fault, frames in stream.faults.most_common(3):
            say(f"{capture}: stream {name}: {frames} frame(s) are left out: {fault}")
        if early := stream.early_frames:
            say(f"{capture}: stream {name}: {early} data frame(s) are left out: no configuration frame came with them")
        if stream.has_changed_unannounced:
            say(f"{capture}: stream {name}: its layout changed with no notice; doubtful frames are marked invalid")
        if stream.sends_deviation:
            say(f"{capture}: stream {name}: its frequency seems to be the deviation from nominal; it is given as sent")
    if not any(stream.frames for stream in streams.values()):
        raise InputError(f"{capture}: {_explain_absence(kinds, obstacles)}")
    if obstacles.cut:
        say(f"{capture}: {obstacles.cut} packet(s) are cut short, and any frames in them are lost; {_CUT_REMEDY}")
    return {
        name: CapturedSender(*origins[name], min(stream.seconds), max(stream.seconds))
        for name, stream in streams.items()
        if stream.frames
    }


def _explain_absence(kinds: set[int], obstacles: Obstacles) -> str:
    """Why no data frame could be read. `kinds` are those of the frames that were found."""
    has_config = bool(kinds & {wire.CFG2, wire.CFG3})
    if wire.DATA in kinds and wire.CFG1 in kinds and not has_config:
        return "its only configuration is CFG-1, which lists what the device could send; let the PDC ask for CFG-2"
    if obstacles.cut:
        return f"no data frame can be read, and {obstacles.cut} packet(s) are cut short; {_CUT_REMEDY}"
    if wire.DATA in kinds:
        return "its data frames cannot be read; start the capture before the PDC connects"
    if obstacles.tunnelled:
        return f"has no C37.118 data frames, but {obstacles.tunnelled} packet(s) of a tunnel; capture outside it"
    return "has no C37.118 data frames. For Sampled Values, use `pmud estimate` first."
