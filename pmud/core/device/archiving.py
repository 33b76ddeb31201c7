"""One device's frames on their way into the archive, with the faults that pmud has found in them."""

from collections.abc import Callable

from pmud.archive import layout
from pmud.archive.archive import Archive
from pmud.archive.marks import PmuIdentity
from pmud.archive.spool import FrameDescription
from pmud.base.instants import MonotonicNs
from pmud.core.device.flood_guard import FloodGuard
from pmud.pdc.consumer import UnannouncedChange
from pmud.pdc.device_config import DeviceConfig


class DeviceArchiving:
    """Archives one device's frames. Times are on the monotonic clock."""

    __slots__ = ("_config", "_has_wrong_time", "_held_guard", "_keep", "_name", "_writer", "archive")

    def __init__(self, archive: Archive, name: str) -> None:
        self.archive = archive
        self._name = name
        self._writer = archive.stream_writer(name)
        self._writer.leave_held()
        self._config: DeviceConfig | None = None
        self._has_wrong_time = False
        self._keep: Callable[[bytes], None]
        self._held_guard = FloodGuard()

    def keep(self, config: DeviceConfig, frame: bytes, has_wrong_time: bool) -> None:
        if config is not self._config or has_wrong_time is not self._has_wrong_time:
            if self._config is None:
                self._writer.recover_held(layout.config_checksum(config.raw))
            self._config = config
            self._has_wrong_time = has_wrong_time
            self._keep = self.archive.stream(self._name, config.raw, has_wrong_time)
        self._keep(frame)

    def hold(self, last_config: DeviceConfig, frame: bytes, has_wrong_time: bool, now_ns: MonotonicNs) -> None:
        """A frame that waits for a configuration. If pmud stops first, it is kept provided that the last one holds."""
        if len(frame) != last_config.frame_size:
            return
        if not self._held_guard.refusal(last_config, int.from_bytes(frame[6:10]), has_wrong_time, now_ns):
            raw = last_config.raw
            self._writer.hold(FrameDescription(raw, layout.config_checksum(raw), has_wrong_time), frame)

    def release_held(self) -> None:
        self._writer.release_held()

    def withdraw(self, change: UnannouncedChange) -> None:
        self._writer.withdraw(change.frames, map(PmuIdentity.of, change.pmus))
