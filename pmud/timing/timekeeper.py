"""One source's blocks as they arrive in, ordered blocks on the continuous timescale out."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pmud.samples import NS, UNSYNCHRONISED, ClockQuality, SampleBlock
from pmud.timing.free_running import FreeRunningClock
from pmud.timing.host import HostClock
from pmud.timing.pps import PpsClock, second_is_certain
from pmud.timing.sequencer import Sequencer

# Frames count their seconds in 32 bits.
_LAST_INSTANT_NS = (2**32 - 100) * NS


@dataclass(frozen=True)
class TimeRules:
    stated_error_s: float | None = None
    """The operator's word for a format that has no lock flag."""
    pps_channel: int | None = None
    pps_skew_s: float = 0.0
    second_from_host: bool = False
    """The format gives only the place in the second."""
    on_timescale: bool = False
    """The timestamps are continuous already, not UTC."""


class Timekeeper:
    __slots__ = (
        "_host", "_last_locked_ns", "_model", "_on_loss", "_rules", "_second_certain_until_ns", "_sequencer",
        "_stated", "_timescale",
    )  # fmt: skip

    def __init__(
        self, rules: TimeRules, host: HostClock, on_loss: Callable[[str, int], None], on_jump: Callable[[str], None]
    ) -> None:
        self._rules, self._host, self._on_loss = rules, host, on_loss
        self._sequencer = Sequencer(on_loss, on_jump)
        self._stated = None if rules.stated_error_s is None else ClockQuality(False, rules.stated_error_s)
        self._model = (
            FreeRunningClock(host, on_jump)
            if rules.pps_channel is None
            else PpsClock(rules.pps_channel, rules.pps_skew_s, host, on_jump)
        )
        self._timescale = host.timescale
        self._last_locked_ns: int | None = None
        self._second_certain_until_ns = 0

    def push(self, block: SampleBlock, arrival_ns: int) -> list[SampleBlock]:
        """`arrival_ns` is on the monotonic clock."""
        if not block.free_running:
            if not 0 <= block.start_ns < _LAST_INSTANT_NS:
                self._on_loss("wild_time", 1)
                return []
            if self._timescale.has_leaps and not self._rules.on_timescale:
                block.start_ns = self._timescale.continuous_ns(block.start_ns, self._sequencer.end_ns)
        timed = []
        for ordered in self._sequencer.push(block):
            stamped = (
                self._model.stamp(ordered, arrival_ns) if ordered.free_running else self._judge(ordered, arrival_ns)
            )
            if stamped is None:
                continue
            if stamped.clock.unlocked:
                since_s = math.inf if self._last_locked_ns is None else (arrival_ns - self._last_locked_ns) // NS
                stamped.clock = ClockQuality(True, stamped.clock.error_s, since_s)
            else:
                self._last_locked_ns = arrival_ns
            timed.append(stamped)
        return timed

    def _judge(self, block: SampleBlock, arrival_ns: int) -> SampleBlock:
        if self._stated and (block.clock is UNSYNCHRONISED or not block.clock.unlocked):
            block.clock = self._stated
        if self._rules.second_from_host:
            # A late delivery says nothing against the host's clock, so one good sign lasts a while.
            if second_is_certain(arrival_ns + self._host.offset_ns - block.start_ns, self._host):
                self._second_certain_until_ns = arrival_ns + NS // 4
            elif arrival_ns > self._second_certain_until_ns:
                block.clock = UNSYNCHRONISED
        return block
