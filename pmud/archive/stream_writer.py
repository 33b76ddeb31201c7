"""Everything that is written in one stream's folder: its frames, those that are held back, and withdrawals."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from pmud.archive import layout
from pmud.archive.marks import PmuIdentity, Withdrawal
from pmud.archive.spool import FrameDescription, Spool, WrittenSegment
from pmud.base.instants import MonotonicNs
from pmud.config.storage import RetentionLimits

# Python's own cost for each frame that waits.
_OVERHEAD_BYTES = 100
_MOST_HELD_BYTES = 16 << 20


class StreamWriter:
    """Writes one stream's folder.

    One thread calls `flush` and `close`. Another calls the rest, which only append to queues.
    """

    def __init__(self, folder: Path, next_sequence: Callable[[], int], on_change: Callable[[Path], None]) -> None:
        self.folder = folder
        self.spool = Spool(folder, next_sequence, on_change)
        self.has_failed = False
        """Whether the last flush did."""
        self._next_sequence = next_sequence
        self._on_change = on_change
        self._held: Spool | None = None
        self._frames_given = self._bytes_given = 0
        self._tasks: deque[tuple[int, Callable[[], None]]] = deque()  # each is due after so many frames
        self._withdrawals: deque[tuple[int, set[PmuIdentity]]] = deque()  # those among the tasks, by their first frame
        self._parking = folder.parents[1] / layout.PARKED / folder.name
        self._parked: int | None = None  # how many of them are parked. None until an earlier run's have been seen to.

    @property
    def waiting_bytes(self) -> int:
        waiting_frames = self._frames_given - self.spool.frames_written
        return self._bytes_given - self.spool.bytes_written + _OVERHEAD_BYTES * waiting_frames

    def add(self, config: FrameDescription, frame: bytes) -> int:
        """Gives the memory that the frame takes while it waits."""
        self._frames_given += 1
        self._bytes_given += len(frame)
        self.spool.waiting.append((config, frame))
        return len(frame) + _OVERHEAD_BYTES

    def withdraw(self, frames: int, pmus: Iterable[PmuIdentity]) -> None:
        """These PMUs are not to be used in so many of the last frames."""
        self._withdrawals.append((self._frames_given - frames, set(pmus)))
        self._after_the_frames(self._write_next_withdrawal)

    def hold(self, config: FrameDescription, frame: bytes) -> None:
        """Keep a frame aside, which this configuration probably describes, so that it outlasts the process."""
        if self._held is None:
            self._held = Spool(self.folder, self._next_sequence, self._on_change, layout.HELD_SUFFIX)
        if len(self._held.waiting) * (len(frame) + _OVERHEAD_BYTES) < _MOST_HELD_BYTES:
            self._held.waiting.append((config, frame))

    def release_held(self) -> None:
        """The frames that were kept aside have been added, or given up."""
        if held := self._held:
            self._held = None
            self._after_the_frames(partial(_delete, held))

    def leave_held(self) -> None:
        """Whoever kept frames aside has gone. They stay on the disk, to be recovered."""
        if held := self._held:
            self._held = None
            self._after_the_frames(held.close)

    def recover_held(self, checksum: str) -> None:
        """The device has shown its configuration. What was left aside under the same one is now known to be right."""
        self._after_the_frames(partial(self._recover, checksum, self._held))

    def _after_the_frames(self, task: Callable[[], None]) -> None:
        self._tasks.append((self._frames_given, task))

    def flush(self, limits: RetentionLimits, streams: int, now_ns: MonotonicNs) -> None:
        """Write what waits now, or raise OSError. So many streams share the limits."""
        try:
            self._flush(limits, streams, now_ns)
        except OSError:
            with suppress(OSError):
                self._park_withdrawals()
            raise

    def _flush(self, limits: RetentionLimits, streams: int, now_ns: MonotonicNs) -> None:
        spool = self.spool
        frames = self._frames_given
        if self._parked != 0:
            self._take_parked()
        while self._tasks:
            due, task = self._tasks[0]
            spool.flush(limits, streams, now_ns, until_frames=due)
            task()
            self._tasks.popleft()
        spool.flush(limits, streams, now_ns, until_frames=frames)
        if held := self._held:
            held.flush(limits, streams, now_ns)

    def _write_next_withdrawal(self) -> None:
        self._write_withdrawal(self.folder, *self._withdrawals[0])
        self._withdrawals.popleft()

    def _write_withdrawal(self, folder: Path, first_frame: int, pmus: set[PmuIdentity]) -> None:
        """It takes a file for each segment. Readers take only the file with the highest number to be still growing."""
        self.spool.close()
        for written in self.spool.recent:
            if written.end_frame > first_frame and (stamp := _least_stamp(written, first_frame)):
                path = folder / layout.withdrawal_name(written.segment, self._next_sequence())
                withdrawal = Withdrawal(soc=stamp[0], fracsec=stamp[1], pmus=pmus)
                layout.replace_file(path, withdrawal.model_dump_json().encode())
                self._on_change(folder)

    def _park_withdrawals(self) -> None:
        """The frames that they take back are on the disk, so they must outlast the process."""
        for withdrawal in list(self._withdrawals)[self._parked or 0 :]:
            self._parking.mkdir(parents=True, exist_ok=True)
            self._write_withdrawal(self._parking, *withdrawal)
            self._parked = (self._parked or 0) + 1

    def _take_parked(self) -> None:
        for parked in layout.stream_files(self._parking):
            if isinstance(parked, layout.WithdrawalFile):
                self.spool.close()
                parked.path.rename(self.folder / layout.withdrawal_name(parked.segment, self._next_sequence()))
                self._on_change(self.folder)
        self._parked = 0

    def _recover(self, checksum: str, own: Spool | None) -> None:
        own_paths = {each.segment.path for each in own.recent} if own else set()
        for left in (each for each in layout.held(self.folder) if each.path not in own_paths):
            # Readers take the segment with the highest number for the only one that may grow.
            self.spool.close()
            with suppress(OSError):
                if left.checksum == checksum:
                    left.path.rename(left.renumbered(self._next_sequence()))
                else:
                    left.path.unlink()
                self._on_change(self.folder)

    def close(self) -> None:
        self.spool.close()
        if held := self._held:
            held.close()


def _delete(held: Spool) -> None:
    held.close()
    for written in held.recent:
        with suppress(OSError):
            written.segment.path.unlink()


def _least_stamp(written: WrittenSegment, first_frame: int) -> tuple[int, int] | None:
    """SOC and FRACSEC of the earliest frame from that one on. None if they are no longer there."""
    start = written.config_bytes + max(0, first_frame - written.first_frame) * written.frame_bytes
    kind = np.dtype({"names": ["stamp"], "formats": [">u8"], "offsets": [6], "itemsize": written.frame_bytes})
    try:
        stamps = np.fromfile(written.segment.path, kind, offset=start)["stamp"]
    except (FileNotFoundError, ValueError):
        return None
    except PermissionError:  # then the whole segment is taken back
        return 0, 0
    # The byte between the two is the time quality.
    return divmod(int((stamps & np.uint64(0xFFFFFFFF00FFFFFF)).min()), 1 << 32) if len(stamps) else None
