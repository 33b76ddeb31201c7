"""Joins an ADC's short blocks until they complete a report, since what follows costs nearly the same for any length."""

import numpy as np

from pmud.base.samples import Floats, SampleBlock


class BlockCombiner:
    __slots__ = ("_end_ns", "_first", "_pieces", "missing_ns")

    def __init__(self) -> None:
        self.missing_ns = 0.0
        """How many nanoseconds of samples the next report still needs. The caller sets this after each block."""
        self._first: SampleBlock | None = None
        self._pieces: list[Floats] = []
        self._end_ns = 0

    def push(self, block: SampleBlock) -> tuple[SampleBlock, ...]:
        """The blocks that must go on now. A block that does not continue the last one goes on at once."""
        first, samples = self._first, block.samples
        duration_ns = samples.shape[1] * 1e9 / block.rate_hz
        follows = block.follows_exactly(self._end_ns)
        self._end_ns = block.start_ns + int(duration_ns + 0.5)
        self.missing_ns -= duration_ns
        if first is None:
            if follows and self.missing_ns > 0:
                self._first, self._pieces = block, [samples]
                return ()
            self.missing_ns = 0.0
            return (block,)
        if (
            follows
            and block.rate_hz == first.rate_hz
            and block.clock == first.clock
            and block.scales is first.scales
            and block.rails is first.rails
            and block.clipped == first.clipped
            and block.free_running == first.free_running
            and len(samples) == len(first.samples)
        ):
            self._pieces.append(samples)
            return () if self.missing_ns > 0 else (self._join(first),)
        return self._join(first), block

    def _join(self, first: SampleBlock) -> SampleBlock:
        self._first, self.missing_ns, first.samples = None, 0.0, np.concatenate(self._pieces, 1)
        return first
