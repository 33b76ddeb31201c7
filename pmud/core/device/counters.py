"""How complete and how quick a device's frames are."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.core.device.clock import DeviceClock
from pmud.core.device.recent_frames import FrameRing
from pmud.core.recent import RECENT_S
from pmud.core.station import Reading
from pmud.pdc.consumer import FAULT_CAUSES

DEVICE_FAULT_CAUSES = (*FAULT_CAUSES, "wild_time", "too_fast", "unexpected_sender")


class _Period(NamedTuple):
    end_ns: int
    frames: int
    latency_sum_ns: int
    latency_max_ns: float
    expected: int
    missing: int


class DeviceCounters:
    """One device's totals, and its completeness and latency of the last RECENT_S."""

    __slots__ = (
        "_latency_max_ns", "_latency_sum_ns", "_periods", "_timed", "connections", "expected", "faults", "frames",
        "missing",
    )  # fmt: skip

    def __init__(self) -> None:
        self.frames = self.expected = self.missing = self.connections = 0
        self.faults = dict.fromkeys(DEVICE_FAULT_CAUSES, 0)
        self._periods: deque[_Period] = deque()
        self._timed = 0
        self._latency_sum_ns = 0
        self._latency_max_ns = -math.inf

    def note_latency(self, latency_ns: int) -> None:
        self._timed += 1
        self._latency_sum_ns += latency_ns
        if latency_ns > self._latency_max_ns:
            self._latency_max_ns = latency_ns

    def end_period(self, expected: int, missing: int, now_ns: MonotonicNs) -> None:
        self.expected = self.expected + expected
        self.missing = self.missing + missing
        periods = self._periods
        periods.append(_Period(now_ns, self._timed, self._latency_sum_ns, self._latency_max_ns, expected, missing))
        self._timed = 0
        self._latency_sum_ns = 0
        self._latency_max_ns = -math.inf
        while now_ns - periods[0].end_ns > RECENT_S * NS:
            periods.popleft()

    @property
    def completeness(self) -> float:
        """Over the last RECENT_S, as is the latency."""
        expected = sum(each.expected for each in self._periods)
        return 1 - sum(each.missing for each in self._periods) / expected if expected else math.nan

    @property
    def latency_s(self) -> float:
        frames = sum(each.frames for each in self._periods)
        return sum(each.latency_sum_ns for each in self._periods) / frames / NS if frames else math.nan

    def readings(self) -> Iterator[Reading]:
        greatest_ns = max((each.latency_max_ns for each in self._periods if each.frames), default=math.nan)
        yield Reading("device_frames_total", {}, self.frames)
        yield Reading("device_frames_expected_total", {}, self.expected)
        yield Reading("device_frames_missing_total", {}, self.missing)
        yield Reading("device_completeness_ratio", {}, self.completeness)
        yield Reading("device_latency_seconds", {}, self.latency_s)
        yield Reading("device_latency_max_seconds", {}, greatest_ns / NS)
        yield Reading("device_connections_total", {}, self.connections)
        for cause, count in self.faults.items():
            yield Reading("device_faults_total", {"cause": cause}, count)


class Completeness:
    """Counts the frames that a device should have sent, and those that did not come.

    It counts by the device's own clock, which runs on while the device is silent.
    """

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
            self._end = ring.end
            self._jumps = clock.jumps
            return 0, 0
        if end <= first:
            return 0, 0
        self._end = end
        step = max(1, ring.config.interval_ns // NS)
        first = max(first, end - RECENT_S * ring.rate // 2)  # older ones may have left the ring
        expected = -(-end // step) + -first // step
        return expected, max(0, expected - ring.count(first, end))
