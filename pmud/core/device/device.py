"""One device at work: it archives each frame, times it, and offers its blocks to the streams."""

import logging
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

from pmud.archive.archive import Archive
from pmud.base.conditions import Condition, ConditionKind, RecentConditions
from pmud.base.instants import MonotonicNs, UtcNs
from pmud.base.samples import LONG_AGO, NS
from pmud.c37118 import PmuConfig, status
from pmud.config.device import DeviceSettings
from pmud.config.device_member import DevicePmu
from pmud.core.device.archiving import DeviceArchiving
from pmud.core.device.clock import DeviceClock
from pmud.core.device.counters import Completeness, DeviceCounters
from pmud.core.device.flood_guard import FloodGuard
from pmud.core.device.recent_frames import FrameRing
from pmud.core.device.station import DeviceStation
from pmud.core.journal import Journal
from pmud.core.log import ThrottledLog
from pmud.core.recent import FRESH_NS
from pmud.core.station import Reading
from pmud.pdc.consumer import FrameConsumer, UnannouncedChange
from pmud.pdc.device_config import DeviceConfig
from pmud.timing.site_time import SiteTime
from pmud.timing.state import ClockStatus

_STAMP = struct.Struct(">6xII")
# Some devices round their timestamps to the millisecond.
_ON_GRID_NS = NS // 1000
_OFF_GRID_MARKS = status.NOT_SYNCHRONISED | status.SORTED_BY_ARRIVAL
_OFF_GRID_LASTS_NS = 2 * NS
_TRIGGERED = status.TRIGGERED >> 8


@lru_cache(maxsize=4096)
def _place_in_second(fraction: int, time_base: int, rate: int) -> tuple[int, int, int]:
    """FRACSEC in nanoseconds, the nearest report of its second, and the bits to add to STAT."""
    into_ns = fraction * NS // time_base
    report = (into_ns * rate + NS // 2) // NS
    # A stream gives a frame its report's time. If that is not its own, its angles must not pass for synchronised.
    is_off_grid = abs(into_ns - report * NS // rate) > max(_ON_GRID_NS, NS // time_base)
    return into_ns, report, _OFF_GRID_MARKS * is_off_grid


class Device(FrameConsumer):
    """Another PMU or a PDC, whose frames pmud takes in.

    Times are on the monotonic clock.

    `on_layout` is called when its stations have changed. `on_withdraw` is called with the PMUs whose blocks since
    some time are not to be used.
    """

    __slots__ = (
        "_archiving",
        "_completeness",
        "_failed_ns",
        "_guard",
        "_host",
        "_inspected_ns",
        "_is_reached",
        "_journal",
        "_now",
        "_off_grid_ns",
        "_on_layout",
        "_on_withdraw",
        "_recent_conditions",
        "_ring",
        "clock",
        "config",
        "connection_trouble",
        "counters",
        "log",
        "name",
        "settings",
        "stations",
    )  # fmt: skip

    def __init__(
        self,
        settings: DeviceSettings,
        site: SiteTime,
        journal: Journal,
        now: Callable[[], MonotonicNs],
        on_layout: Callable[[], None],
        on_withdraw: Callable[[set[DevicePmu], int], None],
        before: "Device | None",
    ) -> None:
        """`before` is the device that a reload replaces with this one. The streams still hold its clock status."""
        self.settings = settings
        self.name = settings.name
        self._now = now
        self._on_layout = on_layout
        self._on_withdraw = on_withdraw
        self._host = site.host
        max_delay_ns = round(settings.max_delay_ms * 1e6)
        self.clock: DeviceClock = DeviceClock(site, before.clock.status if before else ClockStatus(), max_delay_ns)
        if before and before.settings.description == settings.description:  # it is the same clock
            self.clock = before.clock
            self.clock.max_delay_ns = max_delay_ns
        self.counters = DeviceCounters()
        self._recent_conditions = RecentConditions()
        self._guard = FloodGuard()
        self.log = ThrottledLog(self.name)
        self._journal = journal
        self._completeness = Completeness()
        self.config: DeviceConfig | None = None
        self.stations: list[DeviceStation] = []
        self._archiving: DeviceArchiving | None = None
        self._is_reached = settings.transport == "spontaneous"
        self._failed_ns = LONG_AGO
        self.connection_trouble = ""
        """Why the last connection failed or ended."""
        self._ring: FrameRing | None = None
        self._off_grid_ns = LONG_AGO
        self._inspected_ns = now()

    def use_archive(self, archive: Archive | None) -> None:
        if not (self._archiving and self._archiving.archive is archive):
            self._archiving = DeviceArchiving(archive, self.name) if archive else None

    def on_connected(self) -> None:
        """After a failure, only frames or a new failure show what the connection is worth."""
        self.counters.connections += 1
        if not self.connection_trouble:
            self._is_reached = True

    def on_disconnected(self, reason: str, was_silent: bool) -> None:
        self.connection_trouble = reason
        self._is_reached = was_silent
        self._failed_ns = self._now()

    def on_config(self, config: DeviceConfig) -> None:
        """A PMU whose block means the same as before remains the same station, and its streams miss no frame."""
        if self._ring and self.config and self.config.is_repeated_by(config.raw):
            self.config = config
            return
        ring = FrameRing(config)
        old = {station.source: station for station in self.stations}
        self.config = config
        self._ring = ring
        self.stations = []
        twins = Counter[PmuConfig]()
        for place, pmu in enumerate(replace(each, change_count=0) for each in config.config.pmus):
            source = DevicePmu(self.name, pmu, config.config.rate, config.config.kind, twins[pmu])
            twins[pmu] += 1
            station = old.get(source) or DeviceStation(self, source, ring, place)
            station.move(ring, place)
            self.stations.append(station)
        self._completeness = Completeness()
        self._on_layout()

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        soc, word = _STAMP.unpack_from(frame)
        ring = self._ring
        clock = self.clock
        fraction = word & 0xFFFFFF
        time_base = config.config.time_base
        if config is not self.config or not ring or fraction >= time_base:
            self._archive_only(config, frame, arrival_ns)
            return
        second = soc
        if (timescale := self._host.timescale).has_leaps:
            utc_ns = config.config.time_ns(soc, fraction)
            second = timescale.continuous_ns(utc_ns, arrival_ns + clock.status.offset_ns) // NS
        into_ns, report, marks = _place_in_second(fraction, time_base, ring.rate)
        time_ns = second * NS + into_ns
        keeps_its_time = clock.observe(time_ns, arrival_ns, frame, config.interval_ns)
        if not self._admit(config, frame, soc, clock.is_wrong or not keeps_its_time):
            return
        if not keeps_its_time:
            self.counters.faults["wild_time"] += 1
            return
        self.counters.note_latency(self._host.offset_ns + arrival_ns - time_ns)
        if marks:
            self._off_grid_ns = arrival_ns
        quality = word >> 24
        if clock.is_wrong:
            marks |= status.NOT_SYNCHRONISED
            quality = status.CLOCK_FAULT
        ring.add(number := second * ring.rate + report, frame, marks > 0, arrival_ns)
        now_ns = self._now()
        for station in self.stations:
            block = frame[station.start : station.end], quality, marks
            if block[0][0] & _TRIGGERED != station.trigger_bit:
                self._follow_trigger(station, frame, config.config.time_ns(soc, fraction))
            for decimation, offer in station.offers:
                if not number % decimation:
                    offer(number // decimation, block, arrival_ns, 0, now_ns)

    def _admit(self, config: DeviceConfig, frame: bytes, soc: int, has_wrong_time: bool) -> bool:
        """Count a frame and archive it, unless it is past the device's limits."""
        if refusal := self._guard.refusal(config, soc, has_wrong_time, self._inspected_ns):
            self.on_fault(*refusal)
            return False
        self.counters.frames += 1
        if self._archiving:
            self._archiving.keep(config, frame, has_wrong_time)
        return True

    def _archive_only(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        """A frame of an earlier layout, or with no proper timestamp."""
        soc, word = _STAMP.unpack_from(frame)
        if word & 0xFFFFFF >= config.config.time_base:
            self.on_fault("wild_time", "a frame's FRACSEC is a second or more")
        self._admit(config, frame, soc, self.clock.refutes(config.config, frame, arrival_ns))

    def _follow_trigger(self, station: DeviceStation, frame: bytes, utc_ns: UtcNs) -> None:
        stat = int.from_bytes(frame[station.start : station.start + 2])
        if station.name:  # it gets one at the next tick
            station.trigger_bit = stat >> 8 & _TRIGGERED
            if station.trigger_bit:
                self._journal.note_trigger(station.name, stat, None if self.clock.is_wrong else utc_ns, self._now())

    def on_held(self, frame: bytes, arrival_ns: MonotonicNs) -> None:
        if self._archiving and (config := self.config):
            self._archiving.hold(config, frame, self.clock.refutes(config.config, frame, arrival_ns), self._now())

    def on_held_settled(self) -> None:
        if self._archiving:
            self._archiving.release_held()

    def on_unannounced_change(self, change: UnannouncedChange) -> None:
        self._recent_conditions.note(ConditionKind.DEVICE_LAYOUT_UNANNOUNCED, change.sentence, self._now())
        if self._archiving:
            self._archiving.withdraw(change)
        if self.config and self.config.is_repeated_by(change.config.raw):
            self._on_withdraw({self.stations[place].source for place in change.places}, change.since_ns)

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self.counters.faults[cause] += frames
        self._recent_conditions.note(ConditionKind.DEVICE_BAD_FRAMES, detail, self._now(), cause)

    def note_error(self, error: Exception) -> None:
        self.log.say("error", "internal error; the device is connected again", logging.ERROR, error)
        self._recent_conditions.note(
            ConditionKind.INTERNAL_ERROR, f"its frames caused an error: {error!r:.200}", self._now()
        )

    def is_up(self, now_ns: MonotonicNs) -> bool:
        ring = self._ring
        return ring is not None and now_ns - ring.updated_ns < FRESH_NS + 2 * ring.config.interval_ns

    @property
    def has_suspect_time(self) -> bool:
        is_off_grid = self.clock.status.updated_ns - self._off_grid_ns < _OFF_GRID_LASTS_NS
        return is_off_grid or self.clock.is_wrong

    def inspect(self, now_ns: MonotonicNs) -> None:
        """The work that need not be done for each frame."""
        self._inspected_ns = now_ns
        if self._ring and self._ring.updated_ns != LONG_AGO:
            self.clock.status.knows_utc = any(station.claims_sync for station in self.stations)
        self.clock.inspect(now_ns)
        for station in self.stations:
            station.inspect(now_ns)
        is_up = self.is_up(now_ns)
        count = self._completeness.count(self._ring, self.clock, is_up, now_ns)
        self.counters.end_period(count, now_ns)
        if is_up and self._ring and self._ring.updated_ns > self._failed_ns:
            self.connection_trouble = ""
            self._is_reached = True
        if count.missing and count.is_amid_frames:
            detail = f"{100 * self.counters.lost_share:.3g} % of its recent frames are missing"
            self._recent_conditions.note(ConditionKind.PACKETS_LOST, detail, now_ns)
        found = [each for station in self.stations for each in station.conditions(now_ns)]
        self._journal.follow(self, found or self.conditions(now_ns), now_ns)

    def conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]:
        yield from self._recent_conditions.current(now_ns, self.name)
        if self.config and self.config.remark:
            yield Condition(ConditionKind.DEVICE_SCALE, self.config.remark, self.name)
        if not self.is_up(now_ns):
            kind = ConditionKind.DEVICE_SILENT if self._is_reached else ConditionKind.DEVICE_UNREACHABLE
            detail = self.connection_trouble or ("no usable frames come" if self._is_reached else "connecting")
            yield Condition(kind, f"{self.settings.description}: {detail}", self.name)
        elif self.clock.is_wrong:
            yield Condition(ConditionKind.DEVICE_TIME_WRONG, self.clock.complaint, self.name)
        elif self.has_suspect_time:
            detail = "its timestamps lie between the reporting instants, so streams mark it as not synchronised"
            yield Condition(ConditionKind.DEVICE_TIME_WRONG, detail, self.name)

    def readings(self, now_ns: MonotonicNs) -> Iterator[Reading]:
        yield Reading("device_up", {}, self.is_up(now_ns))
        yield from self.counters.readings()
