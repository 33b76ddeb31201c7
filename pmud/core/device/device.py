"""One device at work: it archives each frame, times it, and offers its blocks to the streams."""

import logging
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

from pmud.analysis.recent import FRESH_NS
from pmud.analysis.recent_frames import FrameRing
from pmud.base.conditions import Condition, ConditionKind, Events
from pmud.base.samples import LONG_AGO, NS
from pmud.c37118 import PmuConfig, status
from pmud.config.device import DeviceSettings
from pmud.config.device_member import DevicePmu
from pmud.core.device.clock import DeviceClock
from pmud.core.device.completeness import Completeness
from pmud.core.device.counters import DeviceCounters
from pmud.core.device.ration import Ration
from pmud.core.device.station import DeviceStation
from pmud.core.journal import Journal
from pmud.core.log import ThrottledLog
from pmud.core.station import Reading
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.device_config import DeviceConfig
from pmud.storage.archive.writer import ArchiveWriter
from pmud.timing.host import HostClock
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
    """Times are on the monotonic clock. `on_layout` is called when its stations have changed."""

    __slots__ = (
        "_completeness",
        "_events",
        "_host",
        "_journal",
        "_keep",
        "_now",
        "_off_grid_ns",
        "_on_layout",
        "_ration",
        "_ring",
        "_sinks",
        "archive",
        "clock",
        "config",
        "connection_trouble",
        "counters",
        "is_connected",
        "log",
        "name",
        "settings",
        "stations",
    )  # fmt: skip

    def __init__(
        self,
        settings: DeviceSettings,
        host: HostClock,
        journal: Journal,
        now: Callable[[], int],
        on_layout: Callable[[], None],
        before: "Device | None",
    ) -> None:
        """`before` is the device that a reload replaces with this one. The streams still hold its clock status."""
        self.settings, self.name, self._host, self._now, self._on_layout = settings, settings.name, host, now, on_layout
        self.clock: DeviceClock = DeviceClock(host, before.clock.status if before else ClockStatus())
        self.counters, self._events, self._ration = DeviceCounters(), Events(), Ration(now())
        self.log, self._journal = ThrottledLog(self.name), journal
        self._completeness = Completeness()
        self.config: DeviceConfig | None = None
        self.stations: list[DeviceStation] = []
        self.archive: ArchiveWriter | None = None
        self.is_connected = settings.transport == "spontaneous"
        self.connection_trouble = ""
        """Why the last connection failed or ended."""
        self._ring: FrameRing | None = None
        self._sinks: tuple[DeviceConfig | None, ArchiveWriter | None] = None, None
        self._keep: Callable[[bytes], None] | None = None
        self._off_grid_ns = LONG_AGO

    def on_config(self, config: DeviceConfig) -> None:
        """A PMU whose block means the same as before remains the same station, and its streams miss no frame."""
        if self._ring and self.config and self.config.is_repeated_by(config.raw):
            self.config = config
            return
        ring, old = FrameRing(config), {station.source: station for station in self.stations}
        self.config, self._ring, self.stations, twins = config, ring, [], Counter[PmuConfig]()
        for place, pmu in enumerate(replace(each, change_count=0) for each in config.config.pmus):
            source = DevicePmu(self.name, pmu, config.config.rate, config.config.kind, twins[pmu])
            twins[pmu] += 1
            station = old.get(source) or DeviceStation(self, source, ring, place)
            station.move(ring, place)
            self.stations.append(station)
        self._completeness = Completeness()
        self._on_layout()

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: int) -> None:
        second, word = _STAMP.unpack_from(frame)
        if refusal := self._ration.spend(config, second):
            self.on_fault(*refusal)
            return
        self.counters.frames += 1
        if self.archive:
            self._archive_frame(self.archive, config, frame)
        if config is not self.config or not self._ring:
            return
        ring, clock, fraction, time_base = self._ring, self.clock, word & 0xFFFFFF, config.config.time_base
        if fraction >= time_base:
            self.on_fault("wild_time", "a frame's FRACSEC is a second or more")
            return
        if (timescale := self._host.timescale).has_leaps:
            utc_ns = second * NS + fraction * NS // time_base
            second = timescale.continuous_ns(utc_ns, arrival_ns + clock.status.offset_ns) // NS
        into_ns, report, marks = _place_in_second(fraction, time_base, ring.rate)
        offset_ns = second * NS + into_ns - arrival_ns
        if not clock.observe(offset_ns, arrival_ns, frame):
            return
        self.counters.note_latency(self._host.offset_ns - offset_ns)
        if marks:
            self._off_grid_ns = arrival_ns
        ring.add(number := second * ring.rate + report, frame, arrival_ns)
        now_ns = self._now()
        for station in self.stations:
            block = frame[station.start : station.end], word >> 24, marks
            if block[0][0] & _TRIGGERED != station.trigger_bit:
                self._follow_trigger(station, frame, config)
            for decimation, offer in station.offers:
                if not number % decimation:
                    offer(number // decimation, block, arrival_ns, 0, now_ns)

    def _follow_trigger(self, station: DeviceStation, frame: bytes, config: DeviceConfig) -> None:
        stat, (second, word) = int.from_bytes(frame[station.start : station.start + 2]), _STAMP.unpack_from(frame)
        if station.name:  # it gets one at the next tick
            station.trigger_bit = stat >> 8 & _TRIGGERED
            if station.trigger_bit:
                utc_ns = second * NS + (word & 0xFFFFFF) * NS // config.config.time_base
                self._journal.note_trigger(station.name, stat, utc_ns, self._now())

    def _archive_frame(self, archive: ArchiveWriter, config: DeviceConfig, frame: bytes) -> None:
        if self._keep is None or self._sinks != (config, archive):
            self._sinks, self._keep = (config, archive), archive.stream(self.name, config.raw)
        self._keep(frame)

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self.counters.faults[cause] += frames
        self._events.note(ConditionKind.DEVICE_BAD_FRAMES, detail, self._now(), cause)

    def note_error(self, error: Exception) -> None:
        self.log.say("error", "internal error; the device is connected again", logging.ERROR, error)
        self._events.note(ConditionKind.INTERNAL_ERROR, f"its frames caused an error: {error!r:.200}", self._now())

    def is_up(self, now_ns: int) -> bool:
        ring = self._ring
        return ring is not None and now_ns - ring.updated_ns < FRESH_NS + 2 * ring.config.interval_ns

    @property
    def has_suspect_time(self) -> bool:
        """An unsynchronised host may be the one that is wrong."""
        is_off_grid = self.clock.status.updated_ns - self._off_grid_ns < _OFF_GRID_LASTS_NS
        return is_off_grid or (self.clock.is_wrong and self._host.is_reference)

    def inspect(self, now_ns: int) -> None:
        """The work that need not be done for each frame."""
        self.clock.claims_sync = any(station.claims_sync for station in self.stations)
        self.clock.inspect()
        self._ration.refill(now_ns)
        expected, missing = self._completeness.count(self._ring, self.clock, now_ns)
        self.counters.end_period(expected, missing, now_ns)
        if self.is_up(now_ns):
            self.connection_trouble = ""
            if 0 < missing < expected:
                detail = f"{100 * (1 - self.counters.completeness):.3g} % of its recent frames are missing"
                self._events.note(ConditionKind.PACKETS_LOST, detail, now_ns)
        found = [each for station in self.stations for each in station.conditions(now_ns)]
        self._journal.follow(self, found or self.conditions(now_ns), now_ns)

    def conditions(self, now_ns: int) -> Iterator[Condition]:
        yield from self._events.current(now_ns, self.name)
        if not self.is_up(now_ns):
            kind = ConditionKind.DEVICE_SILENT if self.is_connected else ConditionKind.DEVICE_UNREACHABLE
            detail = self.connection_trouble or ("no usable frames come" if self.is_connected else "connecting")
            yield Condition(kind, f"{self.settings.description}: {detail}", self.name)
        elif self.clock.is_wrong:
            lag_s = self.clock.lag_ns / NS
            detail = f"its timestamps are {abs(lag_s):.3f} s {'behind' if lag_s > 0 else 'ahead of'} the host's clock"
            yield Condition(ConditionKind.DEVICE_TIME_WRONG, detail, self.name)
        elif self.has_suspect_time:
            detail = "its timestamps lie between the reporting instants, so streams mark it as not synchronised"
            yield Condition(ConditionKind.DEVICE_TIME_WRONG, detail, self.name)

    def readings(self, now_ns: int) -> Iterator[Reading]:
        yield Reading("device_up", {}, self.is_up(now_ns))
        yield from self.counters.readings()
