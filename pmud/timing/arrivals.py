"""Measures a source's lag: a block's arrival on the monotonic clock, less the time of its end.

A late block may have been held up on its way, or its ADC may have stood still. Only the blocks after it show which:
a backlog catches up, and a stalled clock does not. So late blocks are held until that is known.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pmud.base.instants import MonotonicNs
from pmud.base.samples import SampleBlock
from pmud.timing.thresholds import THRESHOLDS


@dataclass(slots=True)
class _LateRun:
    """Late blocks are watched in short spans, to see whether they catch up."""

    span_ends_ns: int
    least_lag_ns: int
    earlier_least_lag_ns: int | None = None
    """That of the span before."""

    def has_settled(self, lag_ns: int, arrival_ns: MonotonicNs) -> bool:
        """Take one more late block. True if two whole spans show that the lag has stopped shrinking."""
        if arrival_ns < self.span_ends_ns:
            self.least_lag_ns = min(self.least_lag_ns, lag_ns)
            return False
        earlier_ns = self.earlier_least_lag_ns
        if earlier_ns is not None and abs(self.least_lag_ns - earlier_ns) <= THRESHOLDS.steady_delay_ns:
            return True
        self.earlier_least_lag_ns = self.least_lag_ns
        self.least_lag_ns = lag_ns
        self.span_ends_ns = arrival_ns + THRESHOLDS.delay_span_ns
        return False


class Arrivals:
    """Follows how long after their time a source's blocks arrive.

    `on_dropped` gets the number of held blocks that turned out to be unusable.
    """

    __slots__ = (
        "_end_ns", "_held", "_is_late_after_gap", "_late_run", "_on_dropped", "_skipped_ns", "_tolerance_ns", "jumps",
        "lag_ns",
    )  # fmt: skip

    def __init__(self, lag_ns: int, tolerance_ns: int, on_dropped: Callable[[int], None]) -> None:
        self.lag_ns = lag_ns
        """The lag of the quickest blocks."""
        self.jumps = 0
        """How often the timestamps moved while the arrivals did not move with them."""
        self._tolerance_ns = tolerance_ns
        self._on_dropped = on_dropped
        self._held: deque[SampleBlock] = deque()
        self._late_run: _LateRun | None = None
        self._end_ns: int | None = None
        self._skipped_ns = 0
        self._is_late_after_gap = False

    @property
    def is_caught_up(self) -> bool:
        return self._late_run is None

    def skip_to(self, end_ns: int) -> None:
        """The blocks up to here came on time and without a gap, but were not pushed."""
        self._skipped_ns = end_ns - (self._end_ns or end_ns)
        self._end_ns = end_ns

    def push(self, block: SampleBlock, arrival_ns: MonotonicNs, may_hold: bool) -> list[SampleBlock]:
        """The blocks that `lag_ns` now accounts for. Without `may_hold`, a late one is given too."""
        end_ns = block.end_ns
        lag_ns = arrival_ns - end_ns
        if self._end_ns is not None and abs(block.start_ns - self._end_ns) >= THRESHOLDS.jitter_ns:
            self._cross_gap(block.start_ns - self._end_ns, lag_ns)
        self._end_ns = end_ns
        # When late blocks are not held, a smaller change of the lag can be followed at no cost.
        allowed_ns = self._tolerance_ns if may_hold else 2 * THRESHOLDS.steady_delay_ns
        while lag_ns - self.lag_ns > allowed_ns:
            if self._late_run is None:
                self._late_run = _LateRun(arrival_ns + THRESHOLDS.delay_span_ns, lag_ns)
            if not self._late_run.has_settled(lag_ns, arrival_ns):
                # After a gap, a late block could be joined to samples that it does not follow.
                return self._hold(block) if may_hold or self._is_late_after_gap else [block]
            self._settle_at(self._late_run.least_lag_ns)
        drift_ns = (end_ns - block.start_ns + self._skipped_ns) // THRESHOLDS.drift_parts
        self._skipped_ns = 0
        self.lag_ns = min(lag_ns, self.lag_ns + drift_ns)
        if self._late_run is None:
            return [block]
        caught_up = [*self._held, block]
        self._held.clear()
        self._late_run = None
        self._is_late_after_gap = False
        return caught_up

    def _cross_gap(self, gap_ns: int, lag_ns: int) -> None:
        # Only an unbroken run up to a block that is on time can confirm the held blocks' time.
        self._drop_held()
        if gap_ns < 0:
            self.lag_ns -= gap_ns
        self.jumps += gap_ns < 0 or lag_ns < self.lag_ns - THRESHOLDS.jitter_ns
        self._late_run = None
        self._is_late_after_gap = lag_ns > self.lag_ns + self._tolerance_ns

    def _settle_at(self, lag_ns: int) -> None:
        """The blocks have not caught up. If that began at a gap, the timestamps jumped there."""
        self._drop_held()
        self.lag_ns = lag_ns
        self.jumps = self.jumps + self._is_late_after_gap
        self._late_run = None
        self._is_late_after_gap = False

    def _hold(self, block: SampleBlock) -> list[SampleBlock]:
        self._held.append(block)
        if block.start_ns - self._held[0].start_ns > THRESHOLDS.longest_hold_ns:
            self._held.popleft()
            self._on_dropped(1)
        return []

    def _drop_held(self) -> None:
        if self._held:
            self._on_dropped(len(self._held))
        self._held.clear()
