"""The clock of an ADC that sends a full UTC timestamp in each packet."""

from typing import NamedTuple

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs, UtcNs
from pmud.base.samples import LONG_AGO, NS, UNSYNCHRONISED, ClockQuality, SampleBlock
from pmud.timing.clocks.base import ClockContext
from pmud.timing.clocks.checked import CheckedClock
from pmud.timing.state import ClockProblem, ClockState
from pmud.timing.thresholds import MILLISECOND_NS, THRESHOLDS
from pmud.timing.validation import TimestampValidator


class _PassedCheck(NamedTuple):
    """The blocks that the last check also covers."""

    until_ns: int
    least_lag_ns: int
    greatest_lag_ns: int
    claimed: ClockQuality
    """What the ADC said of its clock."""
    granted: ClockQuality
    """What the check made of that."""


class StampedClock(CheckedClock):
    """Takes each packet's own timestamp, and checks it."""

    __slots__ = ("_is_rounded", "_last_end_ns", "_passed", "_rounded_until_ns")

    def __init__(self, context: ClockContext) -> None:
        super().__init__(context, TimestampValidator(context.host, context.rules.max_delay_ns))
        self._passed: _PassedCheck | None = None
        self._last_end_ns = 0
        self._rounded_until_ns = LONG_AGO
        self._is_rounded = False

    @property
    def problem(self) -> ClockProblem | None:
        if not self._is_rounded:
            return None
        return ClockProblem(ConditionKind.TIME_ROUNDED, "the timestamps are rounded to the millisecond")

    def times_like_the_last(self, block: SampleBlock, arrival_ns: MonotonicNs) -> bool:
        """Most blocks are next in order, on time and locked like the last one. The last check then still holds."""
        if (passed := self._passed) is None:
            return False
        if (
            arrival_ns < passed.until_ns
            and passed.least_lag_ns <= arrival_ns - block.end_ns <= passed.greatest_lag_ns
            and block.clock == passed.claimed
            and not block.free_running
            and self._context.sequencer.takes_at_once(block, arrival_ns)
        ):
            block.clock = passed.granted
            return True
        self._passed = None
        if self._arrivals:
            self._arrivals.skip_to(self._context.sequencer.end_ns)
        return False

    def repair(self, block: SampleBlock, arrival_ns: MonotonicNs) -> None:
        """Where a timestamp has several readings, choose the one that continues the blocks before it.

        That is so around a leap second, when the second has slipped, and when the timestamp was rounded.
        """
        rules = self._context.rules
        timescale = self._context.host.timescale
        sequencer = self._context.sequencer
        if block.free_running or rules.on_timescale:
            return
        if timescale.has_leaps:
            block.start_ns = timescale.continuous_ns(UtcNs(block.start_ns), sequencer.end_ns)
        # The sequencer waits before it follows a jump, to protect synchronised frames. Others need no wait.
        has_no_lock_flag = block.clock is UNSYNCHRONISED and rules.stated_error_s is None
        is_untrusted = has_no_lock_flag or self._context.machine.state is ClockState.SUSPECT
        if is_untrusted and not sequencer.has_paused(arrival_ns):
            sequencer.follow_slipped_second(block)
        self._undo_rounding(block, arrival_ns)

    def _undo_rounding(self, block: SampleBlock, arrival_ns: MonotonicNs) -> None:
        """With timestamps that are rounded to the millisecond, no block would continue the one before it."""
        if block.start_ns % MILLISECOND_NS == 0:
            for end_ns in (self._context.sequencer.end_ns, self._last_end_ns):
                if not block.continues(end_ns, block.rate_hz) and abs(block.start_ns - end_ns) < MILLISECOND_NS:
                    block.start_ns = end_ns
                    self._rounded_until_ns = arrival_ns + THRESHOLDS.rounded_for_ns
                    break
        self._last_end_ns = block.end_ns
        self._is_rounded = arrival_ns < self._rounded_until_ns

    def time(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        claimed = block.clock
        block.clock = self._with_stated_error(claimed)
        if self._is_rounded:
            block.clock = ClockQuality(True, block.clock.error_s + MILLISECOND_NS / NS)
        blocks = self._check(block, arrival_ns)
        self._passed = self._passed_check(claimed, block.clock) if blocks else None
        return blocks

    def _passed_check(self, claimed: ClockQuality, granted: ClockQuality) -> _PassedCheck | None:
        arrivals = self._arrivals
        context = self._context
        is_steady = context.machine.state is ClockState.LOCKED and not context.host.timescale.has_leaps
        if not (is_steady and arrivals and arrivals.is_caught_up):
            return None
        least_lag_ns = arrivals.lag_ns - THRESHOLDS.recheck_lag_ns
        return _PassedCheck(self._next_check_ns, least_lag_ns, least_lag_ns + THRESHOLDS.jitter_ns, claimed, granted)

    def _expected_lag_ns(self, block: SampleBlock, arrival_ns: MonotonicNs) -> int:
        return -self._context.host.offset_ns
