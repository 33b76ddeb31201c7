"""Puts one source's blocks in order, checks their time, and moves them to the continuous timescale."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pmud.base.conditions import ConditionKind
from pmud.base.samples import NS, UNSYNCHRONISED, ClockQuality, SampleBlock
from pmud.timing.arrivals import JITTER_NS, Arrivals
from pmud.timing.clocks.counter import MILLISECOND_NS, SecondCounter, Unrounder
from pmud.timing.clocks.free_running import FreeRunningClock
from pmud.timing.clocks.pulse import PpsClock
from pmud.timing.host import HostClock
from pmud.timing.sequencer import Sequencer
from pmud.timing.validation import ClockProblem, TimeRules, TimeValidator, has_possible_date

# The time is checked again after this long, or when the lag has moved by more than this.
_REVIEW_NS = NS // 4
_MOVED_NS = 10_000_000
# A clock in holdover still knows the second.
_KNOWS_UTC_WITHIN_S = 0.25
NEVER = -(2**62)


@dataclass(slots=True, eq=False)
class ClockStatus:
    """What time a PMU keeps, for its streams to choose by."""

    offset_ns: int = 0
    """Its time less the monotonic clock."""
    knows_utc: bool = False
    heard_ns: int = NEVER


class Timekeeper:
    __slots__ = (
        "_advanced_ns",
        "_arrivals",
        "_believed",
        "_claimed",
        "_clock_status",
        "_coarse",
        "_counter",
        "_earliest_ns",
        "_host",
        "_is_plain",
        "_last_locked_ns",
        "_latest_ns",
        "_on_loss",
        "_pps",
        "_review_ns",
        "_reviewed_jumps",
        "_reviewed_lag_ns",
        "_routine_until_ns",
        "_rules",
        "_sequencer",
        "_stated",
        "_timescale",
        "_unrounder",
        "_validator",
    )  # fmt: skip

    def __init__(
        self,
        rules: TimeRules,
        host: HostClock,
        clock_status: ClockStatus,
        on_loss: Callable[[str, int], None],
        on_jump: Callable[[str], None],
    ) -> None:
        self._rules, self._host, self._clock_status, self._on_loss = rules, host, clock_status, on_loss
        self._timescale = host.timescale
        self._sequencer = Sequencer(on_loss, on_jump)
        self._counter, self._unrounder = SecondCounter() if rules.counts_within_second else None, Unrounder()
        self._stated = None if rules.stated_error_s is None else ClockQuality(False, rules.stated_error_s)
        self._coarse = FreeRunningClock(host, on_jump)
        self._pps = None if rules.pps_channel is None else PpsClock(rules, self._coarse, host, on_jump)
        self._validator = TimeValidator(host, rules.max_delay_ns)
        self._arrivals: Arrivals | None = None
        self._last_locked_ns: int | None = None
        self._review_ns = self._routine_until_ns = NEVER
        self._is_plain = rules.pps_channel is None and not rules.counts_within_second
        self._claimed = self._believed = UNSYNCHRONISED
        self._earliest_ns = self._latest_ns = 0
        self._reviewed_lag_ns = self._reviewed_jumps = self._advanced_ns = 0

    @property
    def problems(self) -> list[ClockProblem]:
        rounded = self._unrounder.is_rounded and ClockProblem(
            ConditionKind.TIME_ROUNDED, "the timestamps are rounded to the millisecond"
        )
        problems = self._review_ns != NEVER and self._validator.problem, self._pps and self._pps.problem, rounded
        return [problem for problem in problems if problem]

    @property
    def has_locked(self) -> bool:
        return self._last_locked_ns is not None

    def count_anew(self) -> None:
        """The next block's count says nothing of its time, however well it seems to fit."""
        self._sequencer.forget()
        self._coarse.restart()

    def distrust_pulses(self) -> None:
        """A frozen buffer repeats its pulse too."""
        if self._pps:
            self._pps.drop_lock()

    def push(self, block: SampleBlock, arrival_ns: int) -> list[SampleBlock]:
        """`arrival_ns` is on the monotonic clock."""
        # Most blocks are next in line, on time and like the last, and then the last check still holds.
        if (
            arrival_ns < self._routine_until_ns
            and self._earliest_ns <= arrival_ns - block.end_ns <= self._latest_ns
            and block.clock == self._claimed
            and not block.free_running
            and self._sequencer.takes_at_once(block)
        ):
            block.clock = self._believed
            return [block]
        was_routine, self._routine_until_ns, claimed = self._routine_until_ns != NEVER, NEVER, block.clock
        timed: list[SampleBlock] = []
        if was_routine and self._arrivals:
            self._arrivals.pass_over(self._sequencer.end_ns)
        self._repair(block, arrival_ns)
        for ordered in self._sequencer.push(block, arrival_ns):
            self._advanced_ns = arrival_ns
            if self._counter:  # it may have been held since before the shuffle showed
                self._counter.blank_if_shuffled(ordered, arrival_ns)
            if ordered.free_running:
                timed += self._model(ordered, arrival_ns)
                continue
            if self._stated and (ordered.clock is UNSYNCHRONISED or not ordered.clock.unlocked):
                ordered.clock = self._stated
            if self._unrounder.is_rounded:
                ordered.clock = ClockQuality(True, ordered.clock.error_s + MILLISECOND_NS / NS)
            timed += self._validate(ordered, arrival_ns, self._rules.counts_within_second)
        for each in timed:
            if each.clock.unlocked:
                since_s = math.inf if self._last_locked_ns is None else (arrival_ns - self._last_locked_ns) // NS
                each.clock = ClockQuality(True, each.clock.error_s, since_s)
            else:
                self._last_locked_ns = arrival_ns
        if (
            timed
            and timed[-1] is block
            and not block.clock.unlocked
            and self._is_plain
            and not self._timescale.has_leaps
        ):
            self._begin_routine(block, claimed)
        return timed

    def _begin_routine(self, block: SampleBlock, claimed: ClockQuality) -> None:
        if self._arrivals and self._arrivals.is_caught_up and not self._validator.shift_ns:
            self._routine_until_ns, self._claimed, self._believed = self._review_ns, claimed, block.clock
            self._earliest_ns = self._arrivals.lag_ns - _MOVED_NS
            self._latest_ns = self._earliest_ns + JITTER_NS

    def _repair(self, block: SampleBlock, arrival_ns: int) -> None:
        sequencer = self._sequencer
        if self._counter:
            self._counter.count_on(block, sequencer.end_ns, arrival_ns - self._advanced_ns, arrival_ns)
            if self._counter.blank_if_shuffled(block, arrival_ns):
                self._on_loss("wild_time", 1)
        elif not block.free_running and not self._rules.on_timescale:
            if self._timescale.has_leaps:
                block.start_ns = self._timescale.continuous_ns(block.start_ns, sequencer.end_ns)
            # A clock that is not believed anyway may have its second slip without the usual wait.
            is_suspect = self._validator.problem or (block.clock is UNSYNCHRONISED and not self._stated)
            if is_suspect and arrival_ns - self._advanced_ns < NS // 4:
                sequencer.slip_to(block)
            self._unrounder.mend(block, sequencer.end_ns, arrival_ns)

    def _model(self, block: SampleBlock, arrival_ns: int) -> list[SampleBlock]:
        by_arrival = self._coarse.stamp(block, arrival_ns)
        if self._pps and (by_pulse := self._pps.stamp(block)):
            return self._validate(by_pulse, arrival_ns, marks_only=True)
        if by_arrival is None:
            return []
        self._review_ns = NEVER
        self._set_status(self._coarse.offset_ns, self._host.is_reference, arrival_ns)
        return [by_arrival]

    def _validate(self, block: SampleBlock, arrival_ns: int, marks_only: bool) -> list[SampleBlock]:
        """Check the time that a block claims."""
        end_ns, validator = block.end_ns, self._validator
        if (self._rules.replay or self._rules.on_timescale) and has_possible_date(end_ns):
            self._set_status(end_ns - arrival_ns, not block.clock.unlocked, arrival_ns)
            return [block]
        if (arrivals := self._arrivals) is None:
            # A counter's first blocks may be a backlog of any age, so they must be seen to come steadily.
            lag_ns = arrival_ns - end_ns - NS if self._rules.counts_within_second else -self._host.offset_ns
            arrivals = self._arrivals = Arrivals(lag_ns, validator.tolerance_ns, self._lose_once_begun)
        is_new = self._review_ns == NEVER
        blocks = arrivals.push(block, end_ns, arrival_ns, is_new or not (block.clock.unlocked or validator.problem))
        if blocks and (
            arrival_ns >= self._review_ns
            or arrivals.jumps != self._reviewed_jumps
            or not -_MOVED_NS < arrivals.lag_ns - self._reviewed_lag_ns < _MOVED_NS
        ):
            self._review(arrivals, block, arrival_ns, marks_only)
        if validator.shift_ns or validator.problem:
            for each in blocks:
                each.start_ns += validator.shift_ns
                if validator.problem:
                    each.clock = ClockQuality(True, validator.error_s)
        return blocks

    def _review(self, arrivals: Arrivals, block: SampleBlock, arrival_ns: int, marks_only: bool) -> None:
        if self._pps and self._review_ns != NEVER and arrivals.lag_ns - self._reviewed_lag_ns > JITTER_NS:
            self._pps.drop_lock()
            block.clock = block.clock._replace(unlocked=True)
        validator, host, clock = self._validator, self._host, block.clock
        validator.review(arrivals.lag_ns, arrivals.jumps, block.end_ns, arrival_ns, marks_only)
        self._review_ns = arrival_ns + _REVIEW_NS
        self._reviewed_lag_ns, self._reviewed_jumps = arrivals.lag_ns, arrivals.jumps
        if host.is_reference:
            self._set_status(host.offset_ns, True, arrival_ns)
        else:
            knows_utc = not clock.unlocked or clock.error_s < _KNOWS_UTC_WITHIN_S
            self._set_status(
                validator.shift_ns - arrivals.lag_ns,
                self._clock_status.knows_utc if validator.problem else knows_utc,
                arrival_ns,
            )

    def _set_status(self, offset_ns: int, knows_utc: bool, now_ns: int) -> None:
        clock_status = self._clock_status
        clock_status.offset_ns, clock_status.knows_utc, clock_status.heard_ns = offset_ns, knows_utc, now_ns

    def _lose_once_begun(self, cause: str, packets: int) -> None:
        """Watching the first blocks arrive is no loss."""
        if self._review_ns != NEVER:
            self._on_loss(cause, packets)
