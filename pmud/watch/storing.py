"""What `pmud watch --archive` stores, and what it may delete."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, PositiveFloat, ValidationError

from pmud.archive import layout
from pmud.archive.writer import ArchiveWriter
from pmud.base.instants import MonotonicNs, UtcNs, monotonic_ns
from pmud.base.samples import NS
from pmud.config.device import LONGEST_DELAY_MS
from pmud.config.storage import KEEP_DAYS, MAX_GB, RetentionLimits
from pmud.core.device.archiving import DeviceArchiving
from pmud.core.device.clock import DeviceClock
from pmud.linux.adjtimex import read_kernel_clock
from pmud.pdc.device_config import DeviceConfig
from pmud.timing.host import HostClock
from pmud.timing.site_time import SiteTime
from pmud.timing.state import ClockStatus

# Each has a file open.
_MAX_STREAMS = 256
_INSPECTION_NS = NS // 2


class _OwnLimits(BaseModel):
    """Those of an archive that `pmud watch` made. A daemon that takes the archive over deletes their file."""

    version: int = 1
    keep_days: PositiveFloat = KEEP_DAYS
    max_gb: PositiveFloat = MAX_GB


def _own_limits(folder: Path) -> _OwnLimits | None:
    with suppress(OSError, ValidationError):
        return _OwnLimits.model_validate_json((folder / layout.WATCH_LIMITS).read_bytes())
    is_archive = any(each.name in (layout.MARKER, layout.STREAMS, layout.RECORDS) for each in layout.entries(folder))
    return None if is_archive else _OwnLimits()


def open_archive(
    folder: Path, keep_days: float | None, max_gb: float | None, say: Callable[[str], None]
) -> ArchiveWriter:
    """Open an archive for `pmud watch` to write.

    In an archive that it has not made, it deletes only by the limits that it is given.
    """
    if own := _own_limits(folder):
        own = _OwnLimits(keep_days=keep_days or own.keep_days, max_gb=max_gb or own.max_gb)
        archive = ArchiveWriter(folder, RetentionLimits.of(own.keep_days, own.max_gb, has_recorder=False))
        with suppress(OSError):
            layout.replace_file(folder / layout.WATCH_LIMITS, own.model_dump_json().encode())
        return archive
    archive = ArchiveWriter(folder, RetentionLimits.of(keep_days or math.inf, max_gb or math.inf, has_recorder=False))
    if not (keep_days or max_gb):
        say(f"{folder}: this archive was there before, so nothing in it is deleted; give --keep-days or --max-gb")
    return archive


class StoredStream:
    """One device's frames, checked as the daemon checks them."""

    def __init__(self, archive: ArchiveWriter, name: str, host: HostClock) -> None:
        self.archiving = DeviceArchiving(archive, name)
        self._site = SiteTime(host)
        self.clock = DeviceClock(self._site, ClockStatus(), LONGEST_DELAY_MS * 1_000_000)
        self._site.clocks = [self.clock.status]

    def keep(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        time_ns = self.clock.time_of(config.config, frame, arrival_ns)
        keeps_its_time = self.clock.observe(time_ns, arrival_ns, frame, config.interval_ns)
        self.archiving.keep(config, frame, self.clock.is_wrong or not keeps_its_time)

    def inspect(self, now_ns: MonotonicNs) -> None:
        self._site.tick(now_ns)
        self.clock.inspect(now_ns)


class Storing:
    """The streams in one archive. It says each trouble once, when that begins."""

    def __init__(self, archive: ArchiveWriter, say: Callable[[str], None]) -> None:
        self._archive = archive
        self._say = say
        self._host = HostClock()
        self._streams: dict[str, StoredStream] = {}
        self._troubles: set[object] = set()
        self._inspection_ns = 0

    def stream(self, name: str) -> StoredStream | None:
        """None if there are too many."""
        if (now_ns := monotonic_ns()) >= self._inspection_ns:
            self._inspection_ns = now_ns + _INSPECTION_NS
            self._inspect(now_ns)
        if name not in self._streams and len(self._streams) < _MAX_STREAMS:
            self._streams[name] = StoredStream(self._archive, name, self._host)
        return self._streams.get(name)

    def _inspect(self, now_ns: MonotonicNs) -> None:
        self._host.update(UtcNs(time.time_ns()), now_ns, read_kernel_clock())
        troubles: dict[object, str] = {
            (each.kind, each.topic): each.sentence for each in self._archive.conditions(now_ns)
        }
        for name, stream in self._streams.items():
            stream.inspect(now_ns)
            if stream.clock.is_wrong:
                troubles[name] = f"{name}: {stream.clock.complaint} in the archive"
        if len(self._streams) == _MAX_STREAMS:
            troubles[None] = f"no more than {_MAX_STREAMS} streams are kept; give --idcode"
        for topic in troubles.keys() - self._troubles:
            self._say(troubles[topic])
        self._troubles = set(troubles)
