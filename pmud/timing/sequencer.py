"""Puts blocks in order, and tells a wild timestamp from a lasting jump."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmud.samples import NS, SampleBlock, continuity_ns

# A block that is out of order by no more than this costs nothing. It is class P's latency at 50 Hz.
REORDER_NS = 40_000_000
# Stale copies come in short bursts, so going back takes longer to believe.
_BACKWARD_NS = 100_000_000
# A longer gap is a jump of the clock or an outage, not a count of packets.
_LONGEST_LOSS_NS = NS
_MAX_HELD = 1024
_RECENT_BLOCKS = 32
# Firmware may refine its stated rate from packet to packet.
_SAME_RATE = 1e-4


class _Held(NamedTuple):
    block: SampleBlock
    run_start_ns: int


def _follows(block: SampleBlock, end_ns: int, rate_hz: float) -> bool:
    return abs(block.start_ns - end_ns) <= continuity_ns(rate_hz) and abs(block.rate_hz / rate_hz - 1) < _SAME_RATE


class Sequencer:
    """`on_loss` gets a cause and a number of packets; `on_jump` gets a description."""

    def __init__(self, on_loss: Callable[[str, int], None], on_jump: Callable[[str], None]) -> None:
        self._on_loss, self._on_jump = on_loss, on_jump
        self.end_ns = 0
        """Where the next block should start."""
        self._rate_hz = 0.0
        self._held: list[_Held] = []
        self._recent: deque[SampleBlock] = deque(maxlen=_RECENT_BLOCKS)

    def push(self, block: SampleBlock) -> list[SampleBlock]:
        """The blocks that can now go on, in order."""
        if self._rate_hz and _follows(block, self.end_ns, self._rate_hz):
            self._accept(block)
            return [block, *self._release_followers()] if self._held else [block]
        if any(_same(block, other) for other in self._recent):
            self._on_loss("repeated", 1)
            return []
        return self._hold(block)

    def _accept(self, block: SampleBlock) -> None:
        self.end_ns, self._rate_hz = block.end_ns, block.rate_hz
        self._recent.append(block)

    def _hold(self, block: SampleBlock) -> list[SampleBlock]:
        # Of two blocks that claim one instant, the one that came early had the wrong stamp.
        for rival in [held for held in self._held if held.block.start_ns == block.start_ns]:
            self._drop(rival, "repeated" if _same(block, rival.block) else "wild_time")
        if len(self._held) >= _MAX_HELD:
            self._drop(self._held[0], "wild_time")
        previous = next((h for h in reversed(self._held) if _follows(block, h.block.end_ns, h.block.rate_hz)), None)
        run_start_ns = previous.run_start_ns if previous else block.start_ns
        self._held.append(_Held(block, run_start_ns))
        backward = self._rate_hz and run_start_ns < self.end_ns - continuity_ns(self._rate_hz)
        if block.start_ns - run_start_ns < (_BACKWARD_NS if backward else REORDER_NS):
            return []
        return self._follow_run(run_start_ns)

    def _follow_run(self, start_ns: int) -> list[SampleBlock]:
        """The old timeline has stopped, and a new one has lasted."""
        first = min((h.block for h in self._held if h.block.start_ns >= start_ns), key=lambda b: b.start_ns)
        gap_ns = first.start_ns - self.end_ns
        if not self._rate_hz:
            pass
        elif abs(first.rate_hz / self._rate_hz - 1) >= _SAME_RATE:
            self._on_jump(f"the sample rate changed from {self._rate_hz:g} to {first.rate_hz:g}")
        elif first.duration_ns / 2 < gap_ns < _LONGEST_LOSS_NS:
            # Blocks stranded between two losses are too short to use, so they count as lost too.
            self._held = [held for held in self._held if not self.end_ns < held.block.start_ns < start_ns]
            self._on_loss("lost", round(gap_ns / first.duration_ns))
        else:
            self._on_jump(f"the samples' time jumped by {gap_ns / NS:+.6f} s")
        self.end_ns, self._rate_hz = first.start_ns, first.rate_hz
        self._recent.clear()
        return self._release_followers()

    def _release_followers(self) -> list[SampleBlock]:
        released, kept = [], []
        for held in sorted(self._held, key=lambda held: held.block.start_ns):
            block = held.block
            if _follows(block, self.end_ns, self._rate_hz):
                self._accept(block)
                released.append(block)
            elif block.start_ns < self.end_ns:
                self._on_loss("late" if self.end_ns - block.start_ns < _LONGEST_LOSS_NS // 2 else "wild_time", 1)
            elif block.start_ns - self.end_ns > REORDER_NS + 2 * block.duration_ns:
                # Kept, it would one day pass for the block that truly belongs there.
                self._on_loss("wild_time", 1)
            else:
                kept.append(held)
        self._held = kept
        return released

    def _drop(self, held: _Held, cause: str) -> None:
        self._held = [other for other in self._held if other is not held]
        self._on_loss(cause, 1)


def _same(one: SampleBlock, other: SampleBlock) -> bool:
    return one.start_ns == other.start_ns and np.array_equal(one.samples, other.samples, equal_nan=True)
