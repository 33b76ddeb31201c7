"""Cuts the samples into chunks of one second, in the same places however the blocks were cut."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import MAX_CHANNELS, NS, SIMILAR_RATE, Floats, SampleBlock
from pmud.estimation import Channel

# A window that begins in a chunk may reach this far beyond it, and the cycles are tracked from this far before.
_AFTER_S = 0.35
_BEFORE_S = 0.2
# A gap up to this long is filled with missing samples. A longer one ends the run.
_LONGEST_GAP_NS = 2 * NS
# So does a jump back of half a cycle. A shorter one is a step of the clock, which is not worth a new run's settling.
_LONGEST_OVERLAP_NS = NS // 100
_AT_RAIL = 1
_STATED = 2


class SampleChunk(NamedTuple):
    """One second of samples, with some more on either side.

    Places count samples from the first one here, which is `offset` samples into its run.
    """

    samples: Floats
    """Channels x samples, in volts and amperes. The chunk itself is the part from `first` to `end`."""
    clipped: NDArray[np.bool_] | None
    first: int
    end: int
    offset: int
    rate_hz: float
    origin_ns: int
    anchors: tuple[Floats, Floats]
    """Some places, and their seconds from the origin. An ADC's clock may be disciplined, so its rate is not exact."""
    is_last: bool

    def seconds(self, places: Floats | float) -> Floats:
        return np.asarray(np.interp(places, *self.anchors))

    def time_ns(self, place: float) -> int:
        return self.origin_ns + round(float(self.seconds(place)) * NS)

    def place(self, time_ns: int) -> float:
        return float(np.interp((time_ns - self.origin_ns) / NS, self.anchors[1], self.anchors[0]))


class Chunker:
    """Gathers blocks, and gives out each chunk when it is whole."""

    def __init__(self, channels: Sequence[Channel], nominal_hz: int) -> None:
        self._channels = channels
        self._rows = [each.index for each in channels]
        self._offsets = np.array([[each.offset] for each in channels])
        self._gains = np.array([[each.gain * math.hypot(1, each.highpass_hz / nominal_hz)] for each in channels])
        self._last: SampleBlock | None = None

    def _begin(self, block: SampleBlock) -> None:
        self._rate_hz = block.rate_hz
        self._waiting = list[SampleBlock]()
        self._samples = np.zeros((len(self._rows), 0))
        self._marks = np.zeros((len(self._rows), 0), np.uint8)
        self._offset = self._next = self._count = 0
        self._anchors: list[tuple[int, int]] = []
        self._length, self._after, self._before = (math.ceil(each * block.rate_hz) for each in (1, _AFTER_S, _BEFORE_S))

    def push(self, block: SampleBlock) -> Iterator[SampleChunk]:
        last = self._last
        gap_ns = block.start_ns - last.end_ns if last else 0
        if (
            not last
            or not -_LONGEST_OVERLAP_NS < gap_ns <= _LONGEST_GAP_NS
            or not block.has_rate(self._rate_hz, SIMILAR_RATE)
        ):
            yield from self.finish()
            self._begin(block)
        elif missing := round(gap_ns * block.rate_hz / NS):
            # After a small jump back, one missing sample marks that the waveform may not be continuous.
            self._add(SampleBlock(last.end_ns, block.rate_hz, np.full((len(block.samples), max(1, missing)), np.nan)))
        self._add(block)
        self._last = block
        while self._count >= self._next + self._length + self._after:
            yield self._cut(is_last=False)

    def finish(self) -> Iterator[SampleChunk]:
        while self._last and self._next < self._count:
            yield self._cut(is_last=self._next + self._length >= self._count)
        self._last = None

    def _add(self, block: SampleBlock) -> None:
        self._anchors.append((self._count, block.start_ns))
        self._waiting.append(block)
        self._count += block.samples.shape[1]

    def _gather(self) -> None:
        samples = [self._samples]
        marks = [self._marks]
        for _, group in groupby(self._waiting, lambda each: (id(each.scales), id(each.rails), each.clipped)):
            blocks = list(group)
            like = blocks[0]
            counts = np.concatenate([each.samples[self._rows] for each in blocks], axis=1)
            mark = np.zeros((len(counts), counts.shape[1]), np.uint8)
            if like.rails is not None:
                mark[(counts <= like.rails[0, self._rows, None]) | (counts >= like.rails[1, self._rows, None])] = (
                    _AT_RAIL
                )
            mark[[bool(like.clipped >> min(row, MAX_CHANNELS) & 1) for row in self._rows]] = _STATED
            scales = [
                [each.scale or (1 if like.scales is None else like.scales[each.index])] for each in self._channels
            ]
            samples.append((counts - self._offsets) * (self._gains * scales))
            marks.append(mark)
        self._samples = np.concatenate(samples, axis=1)
        self._marks = np.concatenate(marks, axis=1)
        self._waiting = []

    def _cut(self, is_last: bool) -> SampleChunk:
        assert self._last
        if self._waiting:
            self._gather()
        start = max(0, self._next - self._before)
        end = min(self._count, self._next + self._length)
        kept = slice(start - self._offset, end + self._after - self._offset)
        samples = self._samples[:, kept]
        marks = self._marks[:, kept]
        clipped = None
        if marks.any():
            # One sample at the rail is a peak that just fits. Two in a row are a flat top.
            clipped = marks == _STATED
            clipped[:, 1:] |= (marks[:, 1:] > 0) & (marks[:, :-1] > 0)
        while len(self._anchors) > 1 and self._anchors[1][0] <= start:
            del self._anchors[0]
        places, times_ns = np.array([*self._anchors, (self._count, self._last.end_ns)]).T
        anchors = (places - start).astype(float), np.maximum.accumulate(times_ns - times_ns[0]) / NS
        chunk = SampleChunk(
            samples, clipped, self._next - start, end - start, start, self._rate_hz, int(times_ns[0]), anchors, is_last
        )
        self._samples = self._samples[:, kept.start :]
        self._marks = self._marks[:, kept.start :]
        self._offset = start
        self._next = end
        return chunk
