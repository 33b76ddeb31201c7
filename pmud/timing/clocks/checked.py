"""The part that stamped, counter and pulse clocks share: the time that they give is checked before it is trusted."""

import math
from abc import abstractmethod

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS, UNSYNCHRONISED, ClockQuality, SampleBlock
from pmud.timing.arrivals import Arrivals
from pmud.timing.clocks.base import Clock, ClockContext
from pmud.timing.state import ClockState
from pmud.timing.thresholds import THRESHOLDS
from pmud.timing.validation import TimeValidator, has_possible_date, whole_seconds_ns


class CheckedClock(Clock):
    """A clock whose time passes through the checks, and moves its state."""

    __slots__ = (
        "_arrival_error_s", "_arrivals", "_checked_jumps", "_checked_lag_ns", "_context", "_next_check_ns",
        "_shift_ns", "_validator",
    )  # fmt: skip

    def __init__(self, context: ClockContext, validator: TimeValidator) -> None:
        self._context = context
        self._validator = validator
        self._arrivals: Arrivals | None = None
        self._next_check_ns = LONG_AGO
        self._checked_lag_ns = self._checked_jumps = 0
        # This is added to the source's time. It names a counter's second, or times a suspect source by arrival.
        self._shift_ns = 0
        self._arrival_error_s = math.inf

    @abstractmethod
    def _expected_lag_ns(self, block: SampleBlock, arrival_ns: MonotonicNs) -> int:
        """The lag at which the first block counts as on time."""

    def _on_fallen_behind(self, block: SampleBlock) -> None:
        """Since the last check, the blocks have begun to come later than jitter explains."""

    def _with_stated_error(self, quality: ClockQuality) -> ClockQuality:
        """The operator's stated error replaces the source's, unless the source says that it is unlocked."""
        error_s = self._context.rules.stated_error_s
        says_unlocked = quality.unlocked and quality is not UNSYNCHRONISED
        return quality if error_s is None or says_unlocked else ClockQuality(False, error_s)

    def _check(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        """Take a block that the source's clock has timed. Give the blocks that may go on, with their final time."""
        rules = self._context.rules
        machine = self._context.machine
        end_ns = block.end_ns
        if (rules.replay or rules.on_timescale) and has_possible_date(end_ns):
            self._trust(block, arrival_ns)
            return [block]
        if self._arrivals is None:
            lag_ns = self._expected_lag_ns(block, arrival_ns)
            self._arrivals = Arrivals(lag_ns, self._validator.tolerance_ns, self._on_late_blocks)
        arrivals = self._arrivals
        is_acquiring = machine.state is ClockState.ACQUIRING
        # Holding a late block back protects synchronised frames. Other frames are better sent than held.
        may_hold = is_acquiring or not (block.clock.unlocked or machine.state is ClockState.SUSPECT)
        blocks = arrivals.push(block, arrival_ns, may_hold)
        if blocks and (is_acquiring or self._is_check_due(arrivals, arrival_ns)):
            if not is_acquiring and arrivals.lag_ns - self._checked_lag_ns > THRESHOLDS.jitter_ns:
                self._on_fallen_behind(block)
            self._validate(arrivals, block, arrival_ns)
        for each in blocks:
            each.start_ns += self._shift_ns
            if machine.state is ClockState.SUSPECT:
                each.clock = ClockQuality(True, self._arrival_error_s)
            machine.note_time(each, arrival_ns)
        return blocks

    def _trust(self, block: SampleBlock, arrival_ns: MonotonicNs) -> None:
        """Replayed timestamps cannot be checked, and the host's own need not be."""
        machine = self._context.machine
        if machine.state is ClockState.SUSPECT:
            machine.restart()
        machine.note_time(block, arrival_ns)
        self._context.status.update(block.end_ns - arrival_ns, not block.clock.unlocked, arrival_ns)

    def _is_check_due(self, arrivals: Arrivals, now_ns: MonotonicNs) -> bool:
        return (
            now_ns >= self._next_check_ns
            or arrivals.jumps != self._checked_jumps
            or abs(arrivals.lag_ns - self._checked_lag_ns) >= THRESHOLDS.recheck_lag_ns
        )

    def _validate(self, arrivals: Arrivals, block: SampleBlock, now_ns: MonotonicNs) -> None:
        machine = self._context.machine
        validator = self._validator
        lag_ns = arrivals.lag_ns
        machine.note_check(validator.check(lag_ns, arrivals.jumps, block.end_ns), now_ns)
        if machine.state is ClockState.SUSPECT:
            self._time_by_arrival(lag_ns - validator.true_lag_ns)
        else:
            self._shift_ns = validator.accept(lag_ns, not block.clock.unlocked, now_ns)
        self._next_check_ns = now_ns + THRESHOLDS.check_interval_ns
        self._checked_lag_ns = lag_ns
        self._checked_jumps = arrivals.jumps
        self._update_status(block.clock, now_ns)

    def _time_by_arrival(self, wanted_shift_ns: int) -> None:
        # A shift by whole seconds keeps the samples of a wrong or stuck second in one unbroken run.
        self._shift_ns += whole_seconds_ns(wanted_shift_ns - self._shift_ns)
        if abs(wanted_shift_ns - self._shift_ns) > THRESHOLDS.host_agreement_ns:
            self._shift_ns = wanted_shift_ns
        self._arrival_error_s = self._context.host.arrival_error_s + abs(wanted_shift_ns - self._shift_ns) / NS

    def _update_status(self, quality: ClockQuality, now_ns: MonotonicNs) -> None:
        host = self._context.host
        status = self._context.status
        if host.is_reference:
            status.update(host.offset_ns, True, now_ns)
            return
        if self._context.machine.state is ClockState.SUSPECT:
            knows_utc = status.knows_utc  # its samples are timed by the lag that it had when it was last trusted
        else:
            knows_utc = not quality.unlocked or quality.error_s < THRESHOLDS.knows_utc_error_s
        status.update(self._shift_ns - self._checked_lag_ns, knows_utc, now_ns)

    def _on_late_blocks(self, count: int) -> None:
        # The first blocks are only watched, to learn the link's delay. They do not count as lost.
        if self._context.machine.state is not ClockState.ACQUIRING:
            self._context.on_loss("late", count)
