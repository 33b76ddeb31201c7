"""Checks a source's samples. Frozen or impossible ones are marked as missing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmud.base.samples import NS, Floats, SampleBlock
from pmud.screening import watch
from pmud.screening.noise import NoiseSurvey, survey

# Each half of a survey must be long enough to part the harmonics, and short enough to cost little.
_SURVEY_CYCLES = 32
_SURVEY_SAMPLES = (512, 4096)
# A quiet channel is surveyed oftener, since it is not watched until it has shown noise.
_QUIET_SURVEY_NS, _NOISY_SURVEY_NS = 5 * NS, 60 * NS
# A hash's length changes in few steps, because each change forgets the cycles before it.
_BITS = (1, 2, 4, 8)
# A channel that is this near its mean, in shares of its last RMS, reads as dead.
_AT_REST = 0.01
# A blip on an idle channel is no spike.
_LEAST_SPIKE_STEPS = 2000
# A channel that is beyond its rating from its first cycles on has the wrong rating.
_FIRST_CYCLES = 2
_UNKNOWN = NoiseSurvey(0, 0, 0, 0, 0)


class ScreenedChannel(NamedTuple):
    """One channel that a circuit uses."""

    channel: int
    circuit: str
    limits: tuple[float, float]
    """The greatest value that this circuit could carry, and that any could; both over the channel's gain."""
    scale: float | None
    """None takes the block's own."""
    offset: float


class SampleValidator:
    __slots__ = (
        "_cycle_samples", "_detect_frozen", "_end_ns", "_gathered", "_inputs", "_is_misrated",
        "_nominal_hz", "_on_wild", "_pieces",
        "_rate_hz", "_repeats", "_scales", "_surveyed_ns", "_surveys", "_wanted", "_watches", "frozen",
    )  # fmt: skip

    def __init__(
        self,
        inputs: Sequence[ScreenedChannel],
        nominal_hz: int,
        detect_frozen: bool,
        on_wild: Callable[[ScreenedChannel], None],
    ) -> None:
        self._inputs, self._nominal_hz, self._detect_frozen, self._on_wild = inputs, nominal_hz, detect_frozen, on_wild
        self._watches = np.zeros(len(inputs), watch.WATCH)
        self._watches["channel"] = [each.channel for each in inputs]
        self._watches["spike_limit"], self._watches["peak"] = math.inf, -math.inf
        self._surveys = [_UNKNOWN] * len(inputs)
        self._is_misrated = [False] * len(inputs)
        self._scales: Floats | None = None
        self._rate_hz = 0.0
        self._cycle_samples = self._wanted = self._gathered = self._end_ns = 0
        self._surveyed_ns: int | None = None
        self._pieces: list[Floats] = []
        self._repeats = self._watches["repeats"].copy()
        self.frozen: list[int] = []
        """The channels that were frozen in the last block."""

    def screen(self, block: SampleBlock) -> bool:
        """True if a channel is frozen. Blocks must come in order, and have every channel."""
        if block.scales is not self._scales or block.rate_hz != self._rate_hz:
            self._adjust(block)
        if self._gathered < self._wanted:
            self._gather(block)
        if block.samples.shape[1] < 2 * self._cycle_samples:
            return self._inspect(block)
        before = self._watches.view(np.uint8).copy()
        if self.frozen or watch.inspect(block.samples, block.start_ns, self._cycle_samples, self._watches):
            self._watches.view(np.uint8)[:] = before
            return self._inspect_by_cycles(block)
        return False

    def _inspect_by_cycles(self, block: SampleBlock) -> bool:
        """A fault in a backlog must cost no more samples than it would have, had they come on time."""
        starts = range(0, block.samples.shape[1], self._cycle_samples)
        pieces = [
            replace(block, start_ns=block.start_ns + round(start * NS / block.rate_hz), samples=samples.copy())
            for start, samples in zip(starts, np.hsplit(block.samples, starts[1:]), strict=True)
        ]
        frozen = [self._inspect(piece) for piece in pieces]
        block.samples = np.hstack([piece.samples for piece in pieces])
        return any(frozen)

    def _inspect(self, block: SampleBlock) -> bool:
        if watch.inspect(block.samples, block.start_ns, self._cycle_samples, self._watches):
            self._strike_out(block)
            return bool(self.frozen)
        if self.frozen:
            self.frozen = []
        return False

    def _adjust(self, block: SampleBlock) -> None:
        if not self._rate_hz:
            self._begin_survey(block.rate_hz)
        self._scales, self._rate_hz = block.scales, block.rate_hz
        self._cycle_samples = round(block.rate_hz / self._nominal_hz)
        for row in range(len(self._inputs)):
            self._watches["limit"][row] = self._limit(row, self._is_misrated[row])

    def _limit(self, row: int, is_misrated: bool) -> float:
        """In counts."""
        each = self._inputs[row]
        scale = abs(each.scale or (1 if self._scales is None else float(self._scales[each.channel])))
        return each.limits[is_misrated] / scale + abs(each.offset) if scale else math.inf

    def _strike_out(self, block: SampleBlock) -> None:
        watches, frozen = self._watches, []
        for row, each in enumerate(self._inputs):
            if (
                watches["is_wild"][row]
                and watches["cycles"][row] < _FIRST_CYCLES + block.samples.shape[1] / self._cycle_samples
            ):
                self._is_misrated[row], watches["limit"][row] = True, self._limit(row, is_misrated=True)
                watches["is_wild"][row] = np.abs(block.samples[each.channel]).max() > watches["limit"][row]
            if watches["is_flat"][row] and watches["bits"][row] and self._is_dead(each.circuit, block):
                watches["bits"][row] = 0
            is_stuck = watches["is_flat"][row] and not _is_clipped(block, each.channel)
            if watches["bits"][row] and (is_stuck or watches["repeating_cycles"][row]):
                frozen.append(each.channel)
        wild = [each for each, is_wild in zip(self._inputs, watches["is_wild"], strict=True) if is_wild]
        for each in wild:
            self._on_wild(each)
        self.frozen, block.samples = sorted(set(frozen)), block.samples.copy()
        block.samples[frozen + [each.channel for each in wild]] = np.nan

    def _is_dead(self, circuit: str, block: SampleBlock) -> bool:
        """When every phase rests at once, the noise was the grid's and has gone with it."""
        return all(
            (last := block.samples[each.channel, -1]) == 0 or abs(last - known.mean) <= _AT_REST * known.rms
            for each, known in zip(self._inputs, self._surveys, strict=True)
            if each.circuit == circuit
        )

    def _begin_survey(self, rate_hz: float) -> None:
        least, most = _SURVEY_SAMPLES
        self._wanted = min(max(_SURVEY_CYCLES * round(rate_hz / self._nominal_hz), least), most)
        self._pieces, self._gathered = [], 0

    def _gather(self, block: SampleBlock) -> None:
        if not self._pieces or abs(block.start_ns - self._end_ns) > NS / block.rate_hz / 2:
            self._pieces, self._gathered, self._repeats = [], 0, self._watches["repeats"].copy()
        self._pieces.append(block.samples)
        self._gathered, self._end_ns = self._gathered + block.samples.shape[1], block.end_ns

    def inspect(self, now_ns: int) -> None:
        """The slow part: learn which channels carry noise, and how much they carry at most."""
        if self._pieces and self._gathered >= self._wanted:
            pieces, self._pieces = self._pieces, []
            lessons = [
                self._learn(row, np.concatenate([piece[each.channel] for piece in pieces])[: self._wanted])
                for row, each in enumerate(self._inputs)
            ]
            self._wanted, self._surveyed_ns = 0, now_ns if any(lessons) else None
        rest_ns = _NOISY_SURVEY_NS if self._watches["bits"].all() else _QUIET_SURVEY_NS
        if self._rate_hz and not self._wanted and (self._surveyed_ns is None or now_ns - self._surveyed_ns >= rest_ns):
            self._begin_survey(self._rate_hz)

    def _learn(self, row: int, counts: Floats) -> bool:
        state = self._watches[row]
        if not np.abs(counts).max() <= min(state["limit"], 1e30):
            return False
        found = survey(counts)
        if self._is_misrated[row] and found.peak < self._limit(row, is_misrated=False) / 2:
            self._is_misrated[row], state["limit"] = False, self._limit(row, is_misrated=False)
        spike_limit = max(watch.SPIKE_RATIO * found.peak, _LEAST_SPIKE_STEPS * found.step) or math.inf
        if spike_limit < math.inf:
            known = state["spike_limit"]
            state["spike_limit"] = spike_limit if known == math.inf else max(known, spike_limit)
        # Samples that repeat say nothing of the noise.
        if state["repeats"] == self._repeats[row] and self._detect_frozen:
            self._surveys[row] = found
            if not 0 < state["bits"] <= found.bits < 2 * state["bits"] + 4:
                state["bits"] = max((bits for bits in _BITS if bits <= found.bits), default=0)
        return True


def _is_clipped(block: SampleBlock, channel: int) -> bool:
    counts, rails = block.samples[channel], block.rails
    return bool(block.clipped >> channel & 1) or (
        rails is not None and bool(counts.min() <= rails[0, channel] or counts.max() >= rails[1, channel])
    )
