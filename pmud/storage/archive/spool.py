"""One stream's frames on their way into segments."""

import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pmud.config.storage import RetentionLimits
from pmud.storage.archive import layout

# A segment is read whole, even to export one minute. So it is kept this small.
_SEGMENT_BYTES = 16 << 20
DISK_BLOCK_BYTES = 4096
# Retention takes whole segments, so each is a small part of either limit.
_PARTS = 32
_RUN_FRAMES = 256


def segment_limits(limits: RetentionLimits) -> tuple[int, int]:
    """The most seconds and bytes in a segment."""
    span_s = min(max(limits.keep_s / _PARTS, 1), layout.SEGMENT_S)
    blocks = min(max(limits.total_bytes / _PARTS, DISK_BLOCK_BYTES), _SEGMENT_BYTES) // DISK_BLOCK_BYTES
    return int(span_s), int(blocks) * DISK_BLOCK_BYTES


class Described(NamedTuple):
    """A configuration frame."""

    frame: bytes
    checksum: str


class Spool:
    """One thread appends to `waiting`, and another does the rest. A frame that cannot be written stays."""

    def __init__(self, folder: Path, next_sequence: Callable[[], int], on_change: Callable[[Path], None]) -> None:
        self.waiting: deque[tuple[Described, bytes]] = deque()
        self.segment: layout.Segment | None = None
        self.frames_written = self.bytes_written = 0
        self._folder, self._next_sequence, self._on_change = folder, next_sequence, on_change
        self._descriptor = self._size = self._newest_s = 0
        self._heard_s = 0.0

    def flush(self, limits: RetentionLimits) -> None:
        """Write what waits now, or raise OSError."""
        span_s, most_bytes = segment_limits(limits)
        goal, now_s = self.frames_written + len(self.waiting), time.monotonic()
        if self.waiting:
            self._heard_s = now_s
        elif now_s - self._heard_s > layout.SEGMENT_S:  # the stream has gone, and retention spares what is open
            self.close()
        try:
            while self.frames_written < goal:
                if run := self._run(span_s, most_bytes):
                    self._append(run)
                else:
                    self._begin(*self.waiting[0])
                    self._append([self.waiting[0][1]])
        except OSError:
            self.close()
            raise

    def _run(self, span_s: int, most_bytes: int) -> list[bytes]:
        """The next frames, as far as they belong in the open segment."""
        segment, size = self.segment, self._size
        run: list[bytes] = []
        for place in range(min(len(self.waiting), _RUN_FRAMES)):
            config, frame = self.waiting[place]
            second, size = int.from_bytes(frame[6:10]), size + len(frame)
            if not segment or config.checksum != segment.checksum or size > most_bytes:
                break
            if not self._newest_s - layout.SLACK_S <= second < segment.first_s + span_s:
                break
            self._newest_s = max(self._newest_s, second)
            run.append(frame)
        return run

    def _begin(self, config: Described, frame: bytes) -> None:
        self.close()
        self._newest_s = int.from_bytes(frame[6:10])
        segment = layout.new_segment(self._folder, self._next_sequence(), self._newest_s, config.checksum)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(segment.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666)
        self.segment, self._size = segment, 0
        try:
            while self._size < len(config.frame):
                self._size += os.write(self._descriptor, config.frame[self._size :])
            if not segment.spare.exists() or layout.config_checksum(segment.spare.read_bytes()) != config.checksum:
                segment.spare.write_bytes(config.frame)
        except OSError:
            segment.path.unlink()
            raise
        for path in (segment.spare, *segment.path.parents[:3]):
            self._on_change(path)

    def _append(self, run: list[bytes]) -> None:
        assert self.segment
        data, written = b"".join(run), 0
        try:
            while written < len(data):
                written += os.write(self._descriptor, data[written:])
        finally:
            count = written // len(run[0])
            for _ in range(count):
                self.waiting.popleft()
            self._size += count * len(run[0])
            self.frames_written += count
            self.bytes_written += count * len(run[0])
            self._on_change(self.segment.path)
            if written % len(run[0]):
                os.ftruncate(self._descriptor, self._size)

    def close(self) -> None:
        if self.segment:
            self.segment = None
            with suppress(OSError):
                os.close(self._descriptor)
