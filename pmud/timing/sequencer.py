"""Puts blocks in order, and tells one wrong timestamp from a lasting jump of the time.

A block that does not continue the last one is held. If the missing block then comes, both go on. If the held blocks
grow into a run of their own instead, the timeline moves to that run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS, SAME_RATE, SampleBlock, continuity_ns
from pmud.timing.thresholds import THRESHOLDS


class _Held(NamedTuple):
    block: SampleBlock
    end_ns: int
    lag_ns: int
    """Its arrival less its end."""
    run_start_ns: int
    """Where the held blocks that lead up to this one without a gap begin."""


def _follows(block: SampleBlock, end_ns: int, rate_hz: float) -> bool:
    return block.continues(end_ns, rate_hz) and block.has_rate(rate_hz, SAME_RATE)


class Sequencer:
    """Puts a source's blocks in order.

    `on_loss` gets a cause and a number of packets. `on_jump` gets a description. Arrivals are on a steady clock.
    """

    __slots__ = (
        "_advanced_ns", "_held", "_on_jump", "_on_loss", "_rate_hz", "_slipped_ahead_to_ns", "_unbroken_since_ns",
        "end_ns",
    )  # fmt: skip

    def __init__(self, on_loss: Callable[[str, int], None], on_jump: Callable[[str], None]) -> None:
        self._on_loss = on_loss
        self._on_jump = on_jump
        self.end_ns = 0
        """Where the next block should start, or 0 before the first."""
        self._rate_hz = 0.0
        self._unbroken_since_ns = self._slipped_ahead_to_ns = 0
        self._advanced_ns = LONG_AGO
        self._held: list[_Held] = []

    @property
    def held(self) -> list[SampleBlock]:
        return [each.block for each in self._held]

    def has_paused(self, now_ns: MonotonicNs) -> bool:
        return now_ns - self._advanced_ns >= THRESHOLDS.pause_ns

    def forget(self) -> None:
        self.end_ns = 0
        self._rate_hz = 0.0
        self._held = []

    def takes_at_once(self, block: SampleBlock, arrival_ns: MonotonicNs) -> bool:
        """Take the block if it is exactly the next one and none is held."""
        if block.follows_exactly(self.end_ns) and block.rate_hz == self._rate_hz and not self._held:
            self.end_ns = block.end_ns
            self._advanced_ns = arrival_ns
            return True
        return False

    def follow_slipped_second(self, block: SampleBlock) -> None:
        """If the block continues the last one except for a whole second, move the timeline to it without a wait."""
        slips = [(NS, block)]
        # A copy of an old packet also looks like a slip back, so that needs more evidence. One kind is a stuck
        # second: the fraction returns to zero for the first time since the timeline began or slipped ahead.
        began_ns = max(self._unbroken_since_ns + 2 * THRESHOLDS.reorder_ns, self._slipped_ahead_to_ns)
        if block.start_ns % NS == 0 and block.start_ns < began_ns:
            slips.append((-NS, block))
        # The other is two blocks in a row that undo a slip ahead.
        if self._slipped_ahead_to_ns and self._held and _follows(block, self._held[-1].end_ns, block.rate_hz):
            slips.append((-NS, self._held[-1].block))
        for slip_ns, first in slips:
            if self._continues(first, slip_ns):
                self._on_jump(f"the samples' time jumped by {slip_ns / NS:+.6f} s")
                self.end_ns += slip_ns
                self._slipped_ahead_to_ns = first.start_ns if slip_ns > 0 else 0
                return

    def push(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        """The blocks that can now go on, in order."""
        if self.takes_at_once(block, arrival_ns):
            return [block]
        lag_ns = arrival_ns - block.end_ns
        if self._continues(block):
            self.end_ns = block.end_ns
            self._rate_hz = block.rate_hz
            released = [block, *self._release_followers(block, lag_ns)] if self._held else [block]
        elif self._held and self._continues(self._held[-1].block):  # the second has slipped to the held block
            released = self._release_followers(block, lag_ns) + self.push(block, arrival_ns)
        else:
            released = self._hold(block, lag_ns)
        if released:
            self._advanced_ns = arrival_ns
        return released

    def _continues(self, block: SampleBlock, slip_ns: int = 0) -> bool:
        return bool(self._rate_hz) and _follows(block, self.end_ns + slip_ns, self._rate_hz)

    def _hold(self, block: SampleBlock, lag_ns: int) -> list[SampleBlock]:
        # If two blocks have one timestamp, the newer is kept. A block can come late, but not before its time.
        displaced = [held for held in self._held if held.block.start_ns == block.start_ns]
        if not displaced and len(self._held) >= THRESHOLDS.most_held_blocks:
            displaced = self._held[:1]
        for held in displaced:
            self._held = [other for other in self._held if other is not held]
            is_copy = np.array_equal(block.samples, held.block.samples, equal_nan=True)
            self._on_loss("repeated" if is_copy else "wild_time", 1)
        before = (held for held in reversed(self._held) if _follows(block, held.end_ns, held.block.rate_hz))
        run_start_ns = next((held.run_start_ns for held in before), block.start_ns)
        self._held.append(_Held(block, block.end_ns, lag_ns, run_start_ns))
        is_backward = self._rate_hz and run_start_ns < self.end_ns - continuity_ns(self._rate_hz)
        if block.start_ns - run_start_ns < (THRESHOLDS.backward_jump_ns if is_backward else THRESHOLDS.reorder_ns):
            return []
        return self._follow_run(self._head_of_run(run_start_ns, lag_ns), lag_ns)

    def _head_of_run(self, start_ns: int, lag_ns: int) -> int:
        """The place of the run's first good block. One that came too early fits the run only by chance."""
        run = [k for k, held in enumerate(self._held) if held.run_start_ns == start_ns]
        early = max((k for k in run if self._held[k].lag_ns < lag_ns - THRESHOLDS.early_block_ns), default=-1)
        return next(k for k in run if k > early)

    def _follow_run(self, place: int, lag_ns: int) -> list[SampleBlock]:
        """Move the timeline to the run of held blocks that begins at this place."""
        earlier = self._held[:place]
        self._held = self._held[place:]
        first = self._held[0].block
        # Earlier blocks that lie inside the gap are counted with it. Any others have a wrong timestamp.
        if wild := sum(not self.end_ns < held.block.start_ns < first.start_ns for held in earlier):
            self._on_loss("wild_time", wild)
        if self._rate_hz:
            self._report_break(first)
        self.end_ns = self._unbroken_since_ns = first.start_ns
        self._rate_hz = first.rate_hz
        return self._release_followers(first, lag_ns)

    def _report_break(self, first: SampleBlock) -> None:
        gap_ns = first.start_ns - self.end_ns
        if not first.has_rate(self._rate_hz, SAME_RATE):
            self._on_jump(f"the sample rate changed from {self._rate_hz:g} to {first.rate_hz:g}")
        elif first.duration_ns / 2 < gap_ns < THRESHOLDS.longest_loss_ns:
            self._on_loss("lost", round(gap_ns / first.duration_ns))
        else:
            self._on_jump(f"the samples' time jumped by {gap_ns / NS:+.6f} s")

    def _release_followers(self, last: SampleBlock, lag_ns: int) -> list[SampleBlock]:
        """The held blocks that now continue the timeline. `lag_ns` is that of the block that has just come."""
        released = []
        kept = []
        for held in sorted(self._held, key=lambda held: held.block.start_ns):
            block = held.block
            ahead_ns = held.block.start_ns - self.end_ns
            # If the held block came much earlier than the new one, by their timestamps, one of those is wrong.
            is_timely = held.lag_ns >= lag_ns - THRESHOLDS.early_block_ns - 2 * block.duration_ns
            if is_timely and _follows(block, self.end_ns, self._rate_hz):
                self.end_ns = held.end_ns
                self._rate_hz = block.rate_hz
                released.append(block)
            elif is_timely and 0 < ahead_ns <= THRESHOLDS.reorder_ns + 2 * block.duration_ns:
                kept.append(held)
            elif -THRESHOLDS.longest_loss_ns < ahead_ns < 0 and block.start_ns != last.start_ns:
                self._on_loss("repeated" if block.start_ns >= self._unbroken_since_ns else "late", 1)
            else:
                # If it were kept, it could later be taken for the real block with that timestamp.
                self._on_loss("wild_time", 1)
        self._held = kept
        return released
