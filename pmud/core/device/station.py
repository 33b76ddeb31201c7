"""One PMU of a device, as a station."""

import logging
import math
from collections.abc import Iterator
from typing import Protocol

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.identity import StationIdentity
from pmud.base.instants import MonotonicNs
from pmud.base.samples import Floats
from pmud.c37118 import status
from pmud.config.device import DeviceSettings
from pmud.config.device_layout import device_layout
from pmud.config.device_member import DevicePmu
from pmud.core.device.clock import DeviceClock
from pmud.core.device.counters import DeviceCounters
from pmud.core.device.recent_frames import FrameRing, RecentFrames
from pmud.core.log import ThrottledLog
from pmud.core.station import InputStatus, Offer, Reading, Station
from pmud.core.wiring import Rows, miswirings
from pmud.timing.state import ClockState

# No grid runs outside these shares of its nominal frequency. A device that has no frequency sends zero or NaN.
_POSSIBLE_FREQUENCY = 0.5, 1.9
_LONG_UNLOCKED = 0x30
_INVALID_WORDS = {1: "an error of its own", 2: "test mode or absent data", 3: "an error, and not to be used"}


class StationOwner(Protocol):
    """What a station needs to know of its device."""

    name: str
    settings: DeviceSettings
    clock: DeviceClock
    counters: DeviceCounters
    log: ThrottledLog

    @property
    def has_suspect_time(self) -> bool: ...

    def is_up(self, now_ns: MonotonicNs) -> bool: ...

    def conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]: ...


class DeviceStation(Station):
    """One PMU inside a device's frames."""

    __slots__ = ("_device", "_was_locked", "end", "offers", "source", "start", "trigger_bit")
    recent: RecentFrames

    def __init__(self, device: StationOwner, source: DevicePmu, ring: FrameRing, place: int) -> None:
        layout = device_layout(source.config, device.settings.rated)
        identity = StationIdentity(device.name, source.config.station, source.config.idcode)
        super().__init__(identity, layout, RecentFrames(ring, place, layout), device.clock.status)
        self._device = device
        self.source = source
        self.trigger_bit = 0
        self._was_locked = False
        self.offers: list[tuple[int, Offer]] = []
        """For each stream, the decimation and where to offer the blocks."""
        self.move(ring, place)

    def move(self, ring: FrameRing, place: int) -> None:
        """The device's frames have changed around this PMU's block."""
        self.start, self.end = ring.config.blocks[place]
        self.recent = RecentFrames(ring, place, self.layout)

    @property
    def claims_sync(self) -> bool:
        return status.claims_sync(*self.recent.claims())

    def is_up(self, now_ns: MonotonicNs) -> bool:
        return self._device.is_up(now_ns)

    def _clock_state(self) -> ClockState:
        if self._device.has_suspect_time:
            return ClockState.SUSPECT
        if self.claims_sync:
            return ClockState.LOCKED
        # A PMU that has never been locked can only say that it has been unlocked for the longest time.
        may_never_have_locked = self.recent.claims()[0] & _LONG_UNLOCKED == _LONG_UNLOCKED and not self._was_locked
        return ClockState.FREE_RUNNING if may_never_have_locked else ClockState.HOLDOVER

    def input_status(self, now_ns: MonotonicNs) -> InputStatus:
        device = self._device
        clock_state = self._clock_state()
        is_known = self.is_up(now_ns) and clock_state is not ClockState.SUSPECT
        return InputStatus(
            f"device {device.name}: {device.settings.description}",
            clock_state,
            status.stated_error_s(*self.recent.claims()) if is_known else math.inf,
            0.0,
            {"missing": device.counters.missing, **device.counters.faults},
        )

    def inspect(self, now_ns: MonotonicNs) -> None:
        self._was_locked = self._was_locked or (self.is_up(now_ns) and self.claims_sync)
        self._check_frequency(now_ns)
        self.trend.keep_up(self.recent, self.layout, now_ns)
        for feature, part in self.parts.items():
            try:
                part.inspect(now_ns)
            except Exception as error:
                self._device.log.say("feature", "internal error", logging.ERROR, error)
                self.recent_conditions.note(
                    ConditionKind.INTERNAL_ERROR, f"the feature {feature} failed: {error!r:.200}", now_ns
                )

    def _check_frequency(self, now_ns: MonotonicNs) -> None:
        if not self.is_up(now_ns) or self.recent.claims()[0] & status.DO_NOT_USE:
            return
        frequency_hz = self.recent.float_frequency_hz()
        least, greatest = _POSSIBLE_FREQUENCY
        if (
            frequency_hz
            and math.isfinite(frequency_hz)
            and not least <= frequency_hz / self.layout.nominal_hz <= greatest
        ):
            detail = f"its frequency is {frequency_hz:.4g} Hz; it probably sends FREQ as the deviation from nominal"
            self.recent_conditions.note(ConditionKind.DEVICE_FREQUENCY, detail, now_ns)

    def input_conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]:
        yield from self._device.conditions(now_ns)
        stat, _ = self.recent.claims()
        if self.is_up(now_ns) and stat & status.DO_NOT_USE:
            detail = f"the PMU's STAT is 0x{stat:04X}, which means {_INVALID_WORDS[stat >> 14]}, so no values are shown"
            yield Condition(ConditionKind.DEVICE_INVALID, detail, self.name)
        # A PDC marks a PMU's absence so, and the other bits then say nothing.
        if self.is_up(now_ns) and not self.claims_sync and stat & status.DO_NOT_USE != status.ABSENT_DATA:
            yield Condition(ConditionKind.CLOCK_UNLOCKED, "the PMU says that it is not synchronised", self.name)

    def suspected_mistakes(self, rows: Rows) -> Iterator[Condition]:
        return miswirings(self.name, self.layout, rows)

    def readings(self, now_ns: MonotonicNs) -> Iterator[Reading]:
        yield Reading("clock_locked", {}, self.is_up(now_ns) and self._clock_state() is ClockState.LOCKED)
        yield Reading("device_station_info", {"device": self.identity.device, "idcode": str(self.identity.idcode)}, 1)

    def waveforms(self, cycles: int) -> dict[str, Floats]:
        return {}
