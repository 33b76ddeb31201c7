"""Puts blocks in order, and tells a wild timestamp from a lasting jump."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmud.base.samples import NS, SampleBlock, continuity_ns

# A block that is out of order by no more than this costs nothing. It is class P's latency at 50 Hz.
REORDER_NS = 40_000_000
# Stale copies come in short bursts, so going back takes longer to believe.
_BACKWARD_NS = 100_000_000
# A block that came this much sooner after its stamp than the rest of its run has a wild stamp.
_EARLY_NS = 50_000_000
# A longer gap is a jump of the clock or an outage, not a count of packets.
_LONGEST_LOSS_NS = NS // 2
_MAX_HELD = 1024
# Firmware may refine its stated rate from packet to packet.
_SAME_RATE = 1e-4


class _Held(NamedTuple):
    block: SampleBlock
    end_ns: int
    lag_ns: int
    """Its arrival less its end."""
    run_start_ns: int
    """Where the held blocks that lead up to this one without a gap begin."""


def _follows(block: SampleBlock, end_ns: int, rate_hz: float) -> bool:
    return abs(block.start_ns - end_ns) <= continuity_ns(rate_hz) and abs(block.rate_hz / rate_hz - 1) < _SAME_RATE


class Sequencer:
    """`on_loss` gets a cause and a number of packets; `on_jump` gets a description."""

    __slots__ = ("_held", "_on_jump", "_on_loss", "_rate_hz", "_slipped_to_ns", "_unbroken_since_ns", "end_ns")

    def __init__(self, on_loss: Callable[[str, int], None], on_jump: Callable[[str], None]) -> None:
        self._on_loss, self._on_jump = on_loss, on_jump
        self.end_ns = 0
        """Where the next block should start."""
        self._rate_hz = 0.0
        self._unbroken_since_ns = 0
        self._slipped_to_ns = 0  # if the last slip was ahead
        self._held: list[_Held] = []

    @property
    def waiting(self) -> int:
        return len(self._held)

    def forget(self) -> None:
        self.end_ns, self._rate_hz, self._held = 0, 0.0, []

    def takes_at_once(self, block: SampleBlock) -> bool:
        """Take the block if it is exactly the next one and none is held."""
        if -2 < block.start_ns - self.end_ns < 2 and block.rate_hz == self._rate_hz and not self._held:
            self.end_ns = block.end_ns
            return True
        return False

    def slip_to(self, block: SampleBlock) -> None:
        """If the block follows the last but for a second, expect it."""
        # An old copy lags too. So going back must be the counter's first wrap since the start or a slip ahead,
        # or undo such a slip with two blocks.
        since_ns = max(self._unbroken_since_ns + 2 * REORDER_NS, self._slipped_to_ns)
        is_first_wrap = block.start_ns % NS == 0 and block.start_ns < since_ns
        slips = [(NS, block), (-NS, block)] if is_first_wrap else [(NS, block)]
        if self._slipped_to_ns and self._held and _follows(block, self._held[-1].end_ns, block.rate_hz):
            slips.append((-NS, self._held[-1].block))
        for slip_ns, first in slips:
            if self._rate_hz and _follows(first, self.end_ns + slip_ns, self._rate_hz):
                self._on_jump(f"the samples' time jumped by {slip_ns / NS:+.6f} s")
                self.end_ns, self._slipped_to_ns = self.end_ns + slip_ns, first.start_ns if slip_ns > 0 else 0
                return

    def push(self, block: SampleBlock, arrival_ns: int) -> list[SampleBlock]:
        """The blocks that can now go on, in order. `arrival_ns` may be on any steady clock."""
        if self.takes_at_once(block):
            return [block]
        lag_ns = arrival_ns - block.end_ns
        if self._rate_hz and _follows(block, self.end_ns, self._rate_hz):
            self.end_ns, self._rate_hz = block.end_ns, block.rate_hz
            return [block, *self._release_followers(block, lag_ns)] if self._held else [block]
        if self._held and self._rate_hz and _follows(self._held[-1].block, self.end_ns, self._rate_hz):
            # The time has slipped to the one held.
            return self._release_followers(block, lag_ns) + self.push(block, arrival_ns)
        return self._hold(block, lag_ns)

    def _hold(self, block: SampleBlock, lag_ns: int) -> list[SampleBlock]:
        # Of two blocks that claim one instant, the one that came early had the wrong stamp.
        rivals = [held for held in self._held if held.block.start_ns == block.start_ns]
        for held in rivals or self._held[: len(self._held) >= _MAX_HELD]:
            self._held = [other for other in self._held if other is not held]
            is_copy = np.array_equal(block.samples, held.block.samples, equal_nan=True)
            self._on_loss("repeated" if is_copy else "wild_time", 1)
        before = (held for held in reversed(self._held) if _follows(block, held.end_ns, held.block.rate_hz))
        run_start_ns = next((held.run_start_ns for held in before), block.start_ns)
        self._held.append(_Held(block, block.end_ns, lag_ns, run_start_ns))
        is_backward = self._rate_hz and run_start_ns < self.end_ns - continuity_ns(self._rate_hz)
        if block.start_ns - run_start_ns < (_BACKWARD_NS if is_backward else REORDER_NS):
            return []
        return self._follow_run(self._head_of_run(run_start_ns, lag_ns), lag_ns)

    def _head_of_run(self, start_ns: int, lag_ns: int) -> int:
        """The place of the run's first good block. A block that came too early has a lost block's timestamp."""
        run = [k for k, held in enumerate(self._held) if held.run_start_ns == start_ns]
        early = max((k for k in run if self._held[k].lag_ns < lag_ns - _EARLY_NS), default=-1)
        return next(k for k in run if k > early)

    def _follow_run(self, place: int, lag_ns: int) -> list[SampleBlock]:
        """The old timeline has stopped, and a new one has lasted."""
        earlier, self._held = self._held[:place], self._held[place:]
        first = self._held[0].block
        gap_ns = first.start_ns - self.end_ns
        # What came before the run is stranded between two losses, or has a wild stamp that the run would meet.
        if wild := sum(not self.end_ns < held.block.start_ns < first.start_ns for held in earlier):
            self._on_loss("wild_time", wild)
        if not self._rate_hz:
            pass
        elif abs(first.rate_hz / self._rate_hz - 1) >= _SAME_RATE:
            self._on_jump(f"the sample rate changed from {self._rate_hz:g} to {first.rate_hz:g}")
        elif first.duration_ns / 2 < gap_ns < _LONGEST_LOSS_NS:
            self._on_loss("lost", round(gap_ns / first.duration_ns))
        else:
            self._on_jump(f"the samples' time jumped by {gap_ns / NS:+.6f} s")
        self.end_ns = self._unbroken_since_ns = first.start_ns
        self._rate_hz = first.rate_hz
        return self._release_followers(first, lag_ns)

    def _release_followers(self, last: SampleBlock, lag_ns: int) -> list[SampleBlock]:
        """`lag_ns` is that of the block that has just come."""
        released, kept = [], []
        for held in sorted(self._held, key=lambda held: held.block.start_ns):
            block, ahead_ns = held.block, held.block.start_ns - self.end_ns
            # Further out of order than this, one of the two has a wrong timestamp. The held one must not confirm it.
            is_timely = held.lag_ns >= lag_ns - _EARLY_NS - 2 * block.duration_ns
            if is_timely and _follows(block, self.end_ns, self._rate_hz):
                self.end_ns, self._rate_hz = held.end_ns, block.rate_hz
                released.append(block)
            elif is_timely and 0 < ahead_ns <= REORDER_NS + 2 * block.duration_ns:
                kept.append(held)
            elif -_LONGEST_LOSS_NS < ahead_ns < 0 and block.start_ns != last.start_ns:
                self._on_loss("repeated" if block.start_ns >= self._unbroken_since_ns else "late", 1)
            else:
                # If it were kept, it could later be taken for the real block with that timestamp.
                self._on_loss("wild_time", 1)
        self._held = kept
        return released
