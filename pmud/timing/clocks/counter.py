"""The clock of a merging unit, whose sample counter gives only the place in the second."""

import math

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS, SampleBlock
from pmud.timing.clocks.base import ClockContext
from pmud.timing.clocks.checked import CheckedClock
from pmud.timing.thresholds import THRESHOLDS
from pmud.timing.validation import SecondMarkValidator, whole_seconds_ns


def _is_stray(span_ns: int) -> bool:
    """Whether two places in the second are further apart than jitter explains."""
    return THRESHOLDS.stray_count_ns < span_ns % NS < NS - THRESHOLDS.stray_count_ns


def _blank(block: SampleBlock) -> None:
    block.samples = block.samples * math.nan


class CounterClock(CheckedClock):
    """The clock of an ADC that gives each sample's place in the second.

    It counts the seconds on from the first block. The validator then says which second of UTC that was.
    """

    __slots__ = ("_last_end_ns", "_last_stray_ns", "_scatter_ends_ns", "_shuffled_until_ns")

    def __init__(self, context: ClockContext) -> None:
        super().__init__(context, SecondMarkValidator(context.host, context.rules.max_delay_ns))
        self._last_end_ns = self._last_stray_ns = 0
        self._scatter_ends_ns = self._shuffled_until_ns = LONG_AGO

    def repair(self, block: SampleBlock, arrival_ns: MonotonicNs) -> None:
        """Put the block in the earliest second that fits. Whole seconds that were lost then show as a lag."""
        if expected_ns := self._context.sequencer.end_ns:
            earliest_ns = self._earliest_start_ns(block, expected_ns, arrival_ns)
            block.start_ns = earliest_ns + (block.start_ns - earliest_ns) % NS
            if _is_stray(block.start_ns - expected_ns):
                self._note_stray(block.start_ns - expected_ns, block.duration_ns, arrival_ns)
        elif self._last_end_ns:
            block.start_ns += whole_seconds_ns(self._last_end_ns - block.start_ns)
        self._last_end_ns = block.end_ns
        if arrival_ns < self._shuffled_until_ns:
            _blank(block)
            self._context.on_loss("wild_time", 1)

    def _earliest_start_ns(self, block: SampleBlock, expected_ns: int, arrival_ns: MonotonicNs) -> int:
        slack_ns = THRESHOLDS.same_count_ns
        if (block.start_ns - self._last_end_ns + slack_ns) % NS <= 2 * slack_ns:
            return self._last_end_ns - slack_ns
        # While blocks flow, one may be a little out of order. After a pause, none from before it is expected.
        return expected_ns - (slack_ns if self._context.sequencer.has_paused(arrival_ns) else THRESHOLDS.stray_count_ns)

    def _note_stray(self, stray_ns: int, duration_ns: int, now_ns: MonotonicNs) -> None:
        """Recognise a backlog of several seconds that drains out of order.

        Copies of old packets all stray by the same span, and wrong counts are few. Only such a backlog gives
        scattered counts faster than the samples are taken.
        """
        if _is_stray(stray_ns - self._last_stray_ns):
            scatter_ends_ns = max(self._scatter_ends_ns, now_ns) + duration_ns
            self._scatter_ends_ns = min(scatter_ends_ns, now_ns + THRESHOLDS.stray_count_ns)
            if self._scatter_ends_ns - now_ns > max(duration_ns, THRESHOLDS.reorder_ns):
                self._distrust_counts(now_ns)
        self._last_stray_ns = stray_ns

    def _distrust_counts(self, now_ns: MonotonicNs) -> None:
        """In such a backlog, even a block with the expected count may belong to another second."""
        if now_ns >= self._shuffled_until_ns:
            for held in self._context.sequencer.held:
                _blank(held)
        self._shuffled_until_ns = now_ns + THRESHOLDS.shuffled_for_ns

    def time(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        block.clock = self._with_stated_error(block.clock)
        return self._check(block, arrival_ns)

    def _expected_lag_ns(self, block: SampleBlock, arrival_ns: MonotonicNs) -> int:
        # The first blocks may be a backlog of any age. They count as late, so they must be seen to come steadily.
        return arrival_ns - block.end_ns - NS
