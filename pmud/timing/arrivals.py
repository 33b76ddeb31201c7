"""How far a source's blocks lag their timestamps, on the monotonic clock.

A late block may have been held up on its way, or its ADC may have stood still. Only what follows tells which: a
backlog catches up, and a stalled clock does not.
"""

from collections import deque
from collections.abc import Callable

from pmud.base.samples import NS, SampleBlock

# Jitter stays under this on any link that is fit for a PMU.
JITTER_NS = 80_000_000
# A delay has come to stay when the quickest arrivals of two such spans in a row agree.
_SPAN_NS = 60_000_000
_STEADY_NS = 20_000_000
# No stream waits longer for a report.
_LONGEST_HOLD_NS = NS + NS // 10
# The lag may grow by a part in this many, which covers any crystal.
DRIFT = 1024


class Arrivals:
    __slots__ = (
        "_end_ns", "_held", "_last_quickest_ns", "_on_loss", "_quickest_ns", "_skipped", "_span_ends_ns",
        "_tolerance_ns", "_unseen_ns", "jumps", "lag_ns",
    )  # fmt: skip

    def __init__(self, lag_ns: int, tolerance_ns: int, on_loss: Callable[[str, int], None]) -> None:
        self.lag_ns = lag_ns
        """Arrival less timestamp, for the quickest blocks."""
        self.jumps = 0
        """How often the timestamps moved while the arrivals did not move with them."""
        self._tolerance_ns, self._on_loss = tolerance_ns, on_loss
        self._held: deque[SampleBlock] = deque()
        self._end_ns: int | None = None
        self._span_ends_ns: int | None = None
        self._last_quickest_ns: int | None = None
        self._quickest_ns = self._unseen_ns = 0
        self._skipped = False

    @property
    def is_caught_up(self) -> bool:
        return self._span_ends_ns is None

    def pass_over(self, end_ns: int) -> None:
        """The blocks up to here came on time and without a gap, and were not shown."""
        self._unseen_ns, self._end_ns = end_ns - (self._end_ns or end_ns), end_ns

    def push(self, block: SampleBlock, end_ns: int, arrival_ns: int, may_hold: bool) -> list[SampleBlock]:
        """The blocks that `lag_ns` now accounts for. Without `may_hold`, a late one is given too."""
        if self._end_ns is not None and not -JITTER_NS < block.start_ns - self._end_ns < JITTER_NS:
            self._cross_gap(block.start_ns - self._end_ns, arrival_ns - end_ns)
        self._end_ns = end_ns
        excess_ns = arrival_ns - end_ns - self.lag_ns
        # With nothing to hold back, a lag that was once taken too short is soon put right.
        if excess_ns > (self._tolerance_ns if may_hold else 2 * _STEADY_NS):
            return self._wait(block, arrival_ns - end_ns, arrival_ns, may_hold)
        drift_ns, self._unseen_ns = (end_ns - block.start_ns + self._unseen_ns) // DRIFT, 0
        self.lag_ns += excess_ns if excess_ns < drift_ns else drift_ns
        if self._span_ends_ns is None:
            return [block]
        caught_up = [*self._held, block]
        self._held.clear()
        self._span_ends_ns, self._skipped = None, False
        return caught_up

    def _cross_gap(self, gap_ns: int, lag_ns: int) -> None:
        # A held block's time is confirmed only by an unbroken run up to a block that is on time. The gap ends that.
        self._drop_held()
        if gap_ns < 0:
            self.lag_ns -= gap_ns
        self.jumps += gap_ns < 0 or lag_ns < self.lag_ns - JITTER_NS
        self._span_ends_ns, self._skipped = None, lag_ns > self.lag_ns + self._tolerance_ns

    def _wait(self, block: SampleBlock, lag_ns: int, arrival_ns: int, may_hold: bool) -> list[SampleBlock]:
        if self._span_ends_ns is None:
            self._last_quickest_ns, self._quickest_ns, self._span_ends_ns = None, lag_ns, arrival_ns + _SPAN_NS
        elif arrival_ns < self._span_ends_ns:
            self._quickest_ns = min(self._quickest_ns, lag_ns)
        elif self._last_quickest_ns is None or abs(self._quickest_ns - self._last_quickest_ns) > _STEADY_NS:
            self._last_quickest_ns, self._quickest_ns = self._quickest_ns, lag_ns
            self._span_ends_ns = arrival_ns + _SPAN_NS
        else:
            self._drop_held()
            self.lag_ns, self.jumps = self._quickest_ns, self.jumps + self._skipped
            self._span_ends_ns, self._skipped = None, False
            self._end_ns = block.start_ns
            return self.push(block, arrival_ns - lag_ns, arrival_ns, may_hold)
        # After a gap, a late block could be joined to samples that it does not follow.
        if not (may_hold or self._skipped):
            return [block]
        self._held.append(block)
        if block.start_ns - self._held[0].start_ns > _LONGEST_HOLD_NS:
            self._held.popleft()
            self._on_loss("late", 1)
        return []

    def _drop_held(self) -> None:
        if self._held:
            self._on_loss("late", len(self._held))
        self._held.clear()
