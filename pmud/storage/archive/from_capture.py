"""Copies the C37.118 streams of a capture into an archive, so that whatever reads archives can read them."""

from collections import Counter
from collections.abc import Callable
from itertools import count
from math import inf
from pathlib import Path

from pmud.base.errors import InputError
from pmud.base.samples import NS
from pmud.c37118 import wire
from pmud.config.fields import Address
from pmud.config.storage import RetentionLimits
from pmud.formats.capture.synchrophasors import synchrophasor_frames
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.device_config import DeviceConfig
from pmud.pdc.listener import Listener, Origin
from pmud.storage.archive import layout
from pmud.storage.archive.spool import Described, Spool

MAX_STREAMS = 1024
_KEEP_ALL = RetentionLimits(inf, 1e15, 0)
_WAITING_BYTES = 1 << 18
# A copy of a frame, such as one for another client, is recognised for at least this many frames.
_REMEMBERED_FRAMES = 8192


class _CapturedStream(FrameConsumer):
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self.frames, self.early_frames, self.faults = 0, 0, Counter[str]()
        self._described: dict[DeviceConfig, Described] = {}
        self._seen: set[int] = set()
        self._seen_before: set[int] = set()

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: int) -> None:
        if (key := hash(frame)) in self._seen or key in self._seen_before:
            return
        if len(self._seen) == _REMEMBERED_FRAMES:
            self._seen, self._seen_before = set(), self._seen
        self._seen.add(key)
        if config not in self._described:
            self._described[config] = Described(config.raw, layout.config_checksum(config.raw))
        self._spool.waiting.append((self._described[config], frame))
        self.frames += 1
        if len(self._spool.waiting) * len(frame) >= _WAITING_BYTES:
            self.write()

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self.faults[detail] += frames

    def on_early_frames(self, frames: int) -> None:
        self.early_frames += frames

    def write(self) -> None:
        self._spool.flush(_KEEP_ALL)
        # A capture may hold more streams than a process may have files open.
        self._spool.close()


def copy_capture(capture: Path, archive: Path, say: Callable[[str], None]) -> None:
    """A stream is named by its sender's address and its IDCODE."""
    streams: dict[str, _CapturedStream] = {}
    sequence, has_data = count(1), False

    def consumer_for(origin: Origin, idcode: int) -> _CapturedStream:
        if (name := f"{Address(origin.host, origin.port)} {idcode}") not in streams:
            if len(streams) == MAX_STREAMS:
                raise InputError(f"{capture}: has more than {MAX_STREAMS} streams; filter it with tshark first")
            streams[name] = _CapturedStream(
                Spool(layout.stream_folder(archive, name), sequence.__next__, lambda _: None)
            )
        return streams[name]

    layout.Claim(archive).close()
    listener, time_ns, expired_ns = Listener(consumer_for, False, 4 * MAX_STREAMS), 0, 0
    for origin, frame, time_ns in synchrophasor_frames(capture, say):
        listener.take(frame, origin, time_ns)
        has_data |= frame[1] >> 4 == wire.DATA
        if abs(time_ns - expired_ns) > NS:
            listener.expire(expired_ns := time_ns)
    listener.finish(time_ns)
    for name, stream in streams.items():
        stream.write()
        for fault, frames in stream.faults.most_common(3):
            say(f"{capture}: stream {name}: {frames} frame(s) are left out: {fault}")
        if early := stream.early_frames:
            say(f"{capture}: stream {name}: {early} data frame(s) are left out: no configuration frame came with them")
    if not any(stream.frames for stream in streams.values()):
        if has_data:
            raise InputError(f"{capture}: its data frames cannot be read; start the capture before the PDC connects")
        raise InputError(f"{capture}: has no C37.118 data frames. For Sampled Values, use `pmud estimate` first.")
