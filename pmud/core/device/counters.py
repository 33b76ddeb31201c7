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


class FrameCount(NamedTuple):
    """The frames that were due in some time, and those of them that did not come."""

    expected: int = 0
    missing: int = 0
    is_amid_frames: bool = False
    """The device was sending before, during and after that time. So what is missing was lost, and is no outage."""


class _Tally(NamedTuple):
    end_ns: int
    frames: int
    latency_sum_ns: int
    latency_max_ns: float
    due: FrameCount


def _missing_share(counts: list[FrameCount]) -> float:
    expected = sum(each.expected for each in counts)
    return sum(each.missing for each in counts) / expected if expected else math.nan


class DeviceCounters:
    """One device's totals, and its completeness and latency of the last RECENT_S."""

    __slots__ = (
        "_latency_max_ns", "_latency_sum_ns", "_periods", "_timed", "connections", "expected", "faults", "frames",
        "missing",
    )  # fmt: skip

    def __init__(self) -> None:
        self.frames = self.expected = self.missing = self.connections = 0
        self.faults = dict.fromkeys(DEVICE_FAULT_CAUSES, 0)
        self._periods: deque[_Tally] = deque()
        self._timed = 0
        self._latency_sum_ns = 0
        self._latency_max_ns = -math.inf

    def note_latency(self, latency_ns: int) -> None:
        self._timed += 1
        self._latency_sum_ns += latency_ns
        if latency_ns > self._latency_max_ns:
            self._latency_max_ns = latency_ns

    def end_period(self, due: FrameCount, now_ns: MonotonicNs) -> None:
        self.expected += due.expected
        self.missing += due.missing
        periods = self._periods
        periods.append(_Tally(now_ns, self._timed, self._latency_sum_ns, self._latency_max_ns, due))
        self._timed = 0
        self._latency_sum_ns = 0
        self._latency_max_ns = -math.inf
        while now_ns - periods[0].end_ns > RECENT_S * NS:
            periods.popleft()

    @property
    def completeness(self) -> float:
        """Over the last RECENT_S, as is the latency."""
        return 1 - _missing_share([each.due for each in self._periods])

    @property
    def lost_share(self) -> float:
        """Of the frames outside its outages."""
        return _missing_share([each.due for each in self._periods if each.due.is_amid_frames])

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
        self._sending_from: int | None = None

    def count(self, ring: FrameRing | None, clock: DeviceClock, is_up: bool, now_ns: MonotonicNs) -> FrameCount:
        """The frames since the last call. One is missing once it is too late to use."""
        if ring is None or ring.updated_ns == LONG_AGO:
            return FrameCount()
        if not is_up:
            self._sending_from = None
        elif self._sending_from is None:
            self._sending_from = ring.end
        first = self._end
        end = (now_ns + clock.status.offset_ns - clock.max_delay_ns) * ring.rate // NS
        if first is None or clock.jumps != self._jumps:
            self._end = ring.end
            self._sending_from = ring.end if is_up else None
            self._jumps = clock.jumps
            return FrameCount()
        if end <= first:
            return FrameCount()
        self._end = end
        step = max(1, ring.config.interval_ns // NS)
        first = max(first, end - RECENT_S * ring.rate // 2)  # older ones may have left the ring
        expected = -(-end // step) + -first // step
        is_amid_frames = self._sending_from is not None and self._sending_from <= first and end <= ring.end
        return FrameCount(expected, max(0, expected - ring.count(first, end)), is_amid_frames)
