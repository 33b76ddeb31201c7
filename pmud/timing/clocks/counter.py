"""Puts right what some ADCs' timestamps lack, so that their blocks can be put in order."""

import math

from pmud.base.samples import NS, SampleBlock, continuity_ns
from pmud.timing.sequencer import REORDER_NS

MILLISECOND_NS = 1_000_000
# Timestamps count as rounded for this long after the last that had to be moved.
_ROUNDED_FOR_NS = 5 * NS
# No jitter takes a packet this far from its turn.
_FAR_NS = 4 * REORDER_NS
# The last stragglers of a shuffled backlog have come by then.
_SHUFFLED_FOR_NS = NS // 4


def _is_far(span_ns: int) -> bool:
    return _FAR_NS < span_ns % NS < NS - _FAR_NS


class SecondCounter:
    """For a format that gives only the place in the second."""

    def __init__(self) -> None:
        self._end_ns = self._stray_ns = self._scatter_ends_ns = self._shuffled_until_ns = 0

    def count_on(self, block: SampleBlock, expected_ns: int, silent_ns: int, now_ns: int) -> None:
        """Take the earliest second that fits. Whole seconds that were lost then show as a lag."""
        if expected_ns:
            from_ns = self._end_ns - 1000
            if (block.start_ns - from_ns) % NS > 2000:
                from_ns = expected_ns - (_FAR_NS if silent_ns < NS // 4 else 1000)
            block.start_ns = from_ns + (block.start_ns - from_ns) % NS
            if _is_far(block.start_ns - expected_ns):
                self._note_stray(block.start_ns - expected_ns, block.duration_ns, now_ns)
        elif self._end_ns:
            block.start_ns += (self._end_ns - block.start_ns + NS // 2) // NS * NS
        self._end_ns = block.end_ns

    def blank_if_shuffled(self, block: SampleBlock, now_ns: int) -> bool:
        """While a backlog drains out of order, the count that is due may be that of another second."""
        if is_shuffled := now_ns < self._shuffled_until_ns:
            block.samples = block.samples * math.nan
        return is_shuffled

    def _note_stray(self, stray_ns: int, duration_ns: int, now_ns: int) -> None:
        """Copies all stray alike, and wild counts are few. Only a backlog scatters faster than samples are taken."""
        if _is_far(stray_ns - self._stray_ns):
            self._scatter_ends_ns = min(max(self._scatter_ends_ns, now_ns) + duration_ns, now_ns + _FAR_NS)
            if self._scatter_ends_ns - now_ns > max(duration_ns, REORDER_NS):
                self._shuffled_until_ns = now_ns + _SHUFFLED_FOR_NS
        self._stray_ns = stray_ns


class Unrounder:
    """For timestamps that are rounded to the millisecond, so that no block quite follows the last."""

    def __init__(self) -> None:
        self._end_ns = self._rounded_until_ns = 0
        self.is_rounded = False

    def mend(self, block: SampleBlock, expected_ns: int, now_ns: int) -> None:
        for end_ns in (expected_ns, self._end_ns) if block.start_ns % MILLISECOND_NS == 0 else ():
            if continuity_ns(block.rate_hz) < abs(block.start_ns - end_ns) < MILLISECOND_NS:
                block.start_ns, self._rounded_until_ns = end_ns, now_ns + _ROUNDED_FOR_NS
                break
        self._end_ns, self.is_rounded = block.end_ns, now_ns < self._rounded_until_ns
