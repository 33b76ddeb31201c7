"""Counts the frames that a device should have sent, and those that did not come."""

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.core.device.clock import DeviceClock
from pmud.core.device.recent_frames import FrameRing
from pmud.core.recent import RECENT_S


class Completeness:
    """It counts by the device's own clock, which runs on while the device is silent."""

    def __init__(self) -> None:
        self._end: int | None = None
        self._jumps = 0

    def count(self, ring: FrameRing | None, clock: DeviceClock, now_ns: MonotonicNs) -> tuple[int, int]:
        """The expected and the missing frames since the last call. A frame is missing once it is too late to use."""
        if ring is None or ring.updated_ns == LONG_AGO:
            return 0, 0
        first = self._end
        end = (now_ns + clock.status.offset_ns - clock.max_delay_ns) * ring.rate // NS
        if first is None or clock.jumps != self._jumps:
            self._end, self._jumps = ring.end, clock.jumps
            return 0, 0
        if end <= first:
            return 0, 0
        self._end, step = end, max(1, ring.config.interval_ns // NS)
        first = max(first, end - RECENT_S * ring.rate // 2)  # older ones may have left the ring
        expected = -(-end // step) + -first // step
        return expected, max(0, expected - ring.count(first, end))
