"""One stream's frames on their way into segments."""

import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.config.storage import RetentionLimits

# A segment is read whole, even to export one minute. So it is kept this small.
_SEGMENT_BYTES = 16 << 20
DISK_BLOCK_BYTES = 4096
# Retention takes whole segments. So each is a small part of either limit, and of its stream's share of the room.
_PARTS = 32
_PARTS_OF_A_SHARE = 8
# A segment may still be this many times as large as its configuration, which each must repeat.
_LEAST_CONFIGS = 4
_RUN_FRAMES = 256
# A withdrawal can reach back through this many segments, which is a week at the default limits.
_REMEMBERED_SEGMENTS = 1024


def segment_limits(limits: RetentionLimits, streams: int) -> tuple[int, int]:
    """The most seconds and bytes in a segment."""
    span_s = min(max(limits.keep_s / _PARTS, 1), layout.SEGMENT_S)
    size = limits.total_bytes / max(_PARTS, _PARTS_OF_A_SHARE * streams)
    blocks = min(max(size, DISK_BLOCK_BYTES), _SEGMENT_BYTES) // DISK_BLOCK_BYTES
    return int(span_s), int(blocks) * DISK_BLOCK_BYTES


class FrameDescription(NamedTuple):
    """A configuration frame, and what pmud has found of the data frames that it describes."""

    frame: bytes
    checksum: str
    has_wrong_time: bool = False


@dataclass(slots=True)
class WrittenSegment:
    """A segment, and which of its spool's frames it has. Those are counted from the spool's first."""

    segment: layout.Segment
    config_bytes: int
    frame_bytes: int
    first_frame: int
    end_frame: int


class Spool:
    """Writes one stream's frames into segments.

    One thread appends to `waiting`, and another does the rest. A frame that cannot be written stays.
    """

    def __init__(
        self,
        folder: Path,
        next_sequence: Callable[[], int],
        on_change: Callable[[Path], None],
        suffix: str = layout.SEGMENT_SUFFIX,
    ) -> None:
        self.waiting: deque[tuple[FrameDescription, bytes]] = deque()
        self.segment: layout.Segment | None = None
        """The open one."""
        self.recent: deque[WrittenSegment] = deque(maxlen=_REMEMBERED_SEGMENTS)
        self.removal: tuple[int, Path] | None = None
        """When someone last took an open segment away, and which."""
        self.frames_written = self.bytes_written = 0
        self._folder = folder
        self._next_sequence = next_sequence
        self._on_change = on_change
        self._suffix = suffix
        self._descriptor = self._inode = self._size = self._newest_s = self._heard_ns = 0
        self._has_wrong_time = False

    def flush(
        self, limits: RetentionLimits, streams: int, now_ns: MonotonicNs, until_frames: int | None = None
    ) -> None:
        """Write what waits now, or raise OSError. So many streams share the limits."""
        span_s, most_bytes = segment_limits(limits, streams)
        goal = self.frames_written + len(self.waiting) if until_frames is None else until_frames
        if self.waiting:
            self._heard_ns = now_ns
            self._check_segment(now_ns)
        elif now_ns - self._heard_ns > layout.SEGMENT_S * NS:  # the stream has gone, and retention spares what is open
            self.close()
        try:
            while self.frames_written < goal:
                if run := self._run(span_s, most_bytes, goal - self.frames_written):
                    self._append(run)
                else:
                    self._begin(*self.waiting[0])
                    self._append([self.waiting[0][1]])
        except OSError:
            self.close()
            raise

    def _check_segment(self, now_ns: MonotonicNs) -> None:
        """Writing to a file that has been deleted does not fail."""
        if not (segment := self.segment):
            return
        try:
            found = os.stat(segment.path)
            if (found.st_ino, found.st_size) == (self._inode, self._size):
                return
        except PermissionError:  # its folder has been closed, but the open file can still be asked
            if os.fstat(self._descriptor).st_nlink:
                return
        except OSError:
            pass
        self.removal = now_ns, segment.path
        self.close()

    def _run(self, span_s: int, most_bytes: int, most_frames: int) -> list[bytes]:
        """The next frames, as far as they belong in the open segment."""
        segment = self.segment
        size = self._size
        run: list[bytes] = []
        for place in range(min(most_frames, _RUN_FRAMES)):
            config, frame = self.waiting[place]
            second = int.from_bytes(frame[6:10])
            size = size + len(frame)
            if not segment or config.checksum != segment.checksum or config.has_wrong_time != self._has_wrong_time:
                break
            if size > most_bytes and size > _LEAST_CONFIGS * len(config.frame):
                break
            if not self._newest_s - layout.SLACK_S <= second < segment.first_s + span_s:
                break
            self._newest_s = max(self._newest_s, second)
            run.append(frame)
        return run

    def _begin(self, config: FrameDescription, frame: bytes) -> None:
        self.close()
        self._newest_s = int.from_bytes(frame[6:10])
        self._has_wrong_time = config.has_wrong_time
        segment = layout.new_segment(
            self._folder, self._next_sequence(), self._newest_s, config.checksum, config.has_wrong_time, self._suffix
        )
        self._folder.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(segment.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666)
        self.segment = segment
        self._size = 0
        try:
            self._inode = os.fstat(self._descriptor).st_ino
            while self._size < len(config.frame):
                self._size += os.write(self._descriptor, config.frame[self._size :])
            if not segment.spare.exists() or layout.config_checksum(segment.spare.read_bytes()) != config.checksum:
                segment.spare.write_bytes(config.frame)
        except OSError:
            segment.path.unlink()
            raise
        self.recent.append(WrittenSegment(segment, self._size, len(frame), self.frames_written, self.frames_written))
        for path in (segment.spare, *segment.path.parents[:3]):
            self._on_change(path)

    def _append(self, run: list[bytes]) -> None:
        assert self.segment
        data = b"".join(run)
        written = 0
        try:
            while written < len(data):
                written += os.write(self._descriptor, data[written:])
        finally:
            count = written // len(run[0])
            for _ in range(count):
                self.waiting.popleft()
            self._size += count * len(run[0])
            self.frames_written += count
            self.recent[-1].end_frame += count
            self.bytes_written += count * len(run[0])
            self._on_change(self.segment.path)
            if written % len(run[0]):
                os.ftruncate(self._descriptor, self._size)

    def close(self) -> None:
        if self.segment:
            self.segment = None
            with suppress(OSError):
                os.close(self._descriptor)
