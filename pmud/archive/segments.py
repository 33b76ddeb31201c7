"""The one reader of segments. It gives their frames past any damage, with each known fault marked in STAT."""

import os
import re
from binascii import crc_hqx
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pmud.archive import layout
from pmud.archive.layout import Segment
from pmud.archive.marks import marked_series
from pmud.c37118 import ConfigFrame, FrameError, decode, wire
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.series import Series

_CHUNK_BYTES = 4 << 20
# The last intact frame is sought among so many at a segment's end.
_TAIL_FRAMES = 4


class SegmentConfig(NamedTuple):
    """A segment's configuration, its size, and the size of the data frames that it describes."""

    config: ConfigFrame
    size: int
    frame_size: int


class Hole(NamedTuple):
    """Bytes that are no frame."""

    frames_before: int
    size: int


class SegmentPart(NamedTuple):
    """The frames of some bytes of a segment."""

    series: Series
    holes: list[Hole]
    position: int
    """Where to read on."""
    torn_bytes: int
    """What follows the last intact frame at the end. It may be a frame that is still being written."""


def frame_interval_s(config: ConfigFrame) -> float:
    """The time between two frames. A negative rate is in seconds a frame."""
    return 1 / config.rate if config.rate > 0 else -config.rate


class SegmentReader:
    """Reads the segments of one archive. It parses each configuration once."""

    def __init__(self) -> None:
        self._configs: dict[str, SegmentConfig] = {}

    def config_of(self, segment: Segment) -> SegmentConfig | None:
        """From the segment or its spare copy. None if both are damaged."""
        for path in () if segment.checksum in self._configs else (segment.path, segment.spare):
            with suppress(OSError, FrameError), path.open("rb") as file:
                raw = file.read(4)
                raw += file.read(max(0, int.from_bytes(raw[2:]) - 4))
                if layout.config_checksum(raw) == segment.checksum and isinstance(config := decode(raw), ConfigFrame):
                    self._configs[segment.checksum] = SegmentConfig(config, len(raw), DataEncoder(config).size)
                    break
        return self._configs.get(segment.checksum)

    def read(
        self, segment: Segment, start: int = 0, end: int | None = None, chunk_bytes: int = _CHUNK_BYTES
    ) -> Iterator[SegmentPart]:
        """The frames between two offsets, or up to the present end. It raises OSError."""
        if not (own := self.config_of(segment)):
            return
        position = max(start, own.size)
        most = max(2, -(-chunk_bytes // own.frame_size)) * own.frame_size
        with segment.path.open("rb", buffering=0) as file:
            end = min(os.fstat(file.fileno()).st_size, 2**63 if end is None else end)
            while position < end:
                data = os.pread(file.fileno(), min(most, end - position), position)
                frames, holes, used = _salvage(data, own.frame_size)
                is_last = len(data) < most or position + most == end
                # A frame may begin in the last bytes of a chunk, but not before those.
                if not is_last:
                    used = max(used, most - own.frame_size)
                position += used
                yield SegmentPart(
                    marked_series(segment, own.config, frames), holes, position, len(data) - used if is_last else 0
                )
                if is_last:
                    return

    def last_frames(self, segment: Segment) -> Series | None:
        """The intact ones among its last few. None if they cannot be read."""
        if own := self.config_of(segment):
            with suppress(OSError):
                chunks = self.read(segment, segment.path.stat().st_size - _TAIL_FRAMES * own.frame_size)
                return next((each.series for each in chunks), Series(own.config, b""))
        return None

    def last_second(self, segment: Segment) -> int:
        """That of its last frame, or the latest that it could be."""
        if last := self.last_frames(segment):
            return last.last_soc
        with suppress(OSError):
            if (own := self.config_of(segment)) and segment.path.stat().st_size < own.size + own.frame_size:
                return segment.first_s
        return segment.first_s + layout.SEGMENT_S - 1

    def offsets(self, segment: Segment, first_s: int, end_s: int) -> tuple[int, int]:
        """Where the frames between two seconds lie. If the search meets damage, it is all. It raises OSError."""
        with segment.path.open("rb", buffering=0) as file:
            if not (own := self.config_of(segment)):
                return 0, 0
            file_size = os.fstat(file.fileno()).st_size

            def second_of(place: int) -> int:
                frame = os.pread(file.fileno(), own.frame_size, own.size + place * own.frame_size)
                if not wire.is_intact(frame):
                    raise LookupError
                return int.from_bytes(frame[6:10])

            places = range(max(0, file_size - own.size) // own.frame_size)
            try:
                first, end = (bisect_left(places, second, key=second_of) for second in (first_s, end_s))
            except LookupError:
                return own.size, file_size
        return own.size + first * own.frame_size, own.size + end * own.frame_size


def _are_all_intact(data: bytes, frame_size: int) -> bool:
    """Whether these bytes are whole data frames with right checksums.

    A checksum that starts from 0xFFFF equals one from 0 over a frame with its first two bytes inverted.
    Each intact frame then leaves it at 0 again, so one pass checks them all.
    """
    if not data or len(data) % frame_size:
        return False
    frames = np.frombuffer(data, np.uint8).reshape(-1, frame_size).copy()
    is_data = (frames[:, 0] == 0xAA) & (frames[:, 1] >> 4 == wire.DATA)
    frames[:, :2] ^= 0xFF
    return bool(is_data.all()) and not crc_hqx(frames.data, 0)


def _salvage(data: bytes, frame_size: int) -> tuple[bytes, list[Hole], int]:
    """The intact data frames in these bytes, the holes between them, and where the last one ends."""
    if _are_all_intact(data, frame_size):
        return data, [], len(data)
    head = re.compile(b"\xaa[\x01\x02]" + re.escape(frame_size.to_bytes(2)))
    frames: list[bytes] = []
    holes = []
    position = 0
    end = 0
    while (match := head.search(data, position)) and (start := match.start()) + frame_size <= len(data):
        frame = data[start : start + frame_size]
        position = start + 1
        if not crc_hqx(frame, 0xFFFF):
            if start > end:
                holes.append(Hole(len(frames), start - end))
            frames.append(frame)
            position = end = start + frame_size
    return b"".join(frames), holes, end
