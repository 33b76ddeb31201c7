"""Checks a source's samples. Frozen or impossible ones are marked as missing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS, Floats, SampleBlock
from pmud.screening import watch
from pmud.screening.noise import NoiseSurvey, survey

# A survey measures each channel's noise. It must be long enough to separate the harmonics, and short enough to cost
# little.
_SURVEY_CYCLES = 32
_SURVEY_SAMPLES = (512, 4096)
# Freezing can be seen only on a channel with noise. So a channel without any is surveyed more often.
_QUIET_SURVEY_NS = 5 * NS
_NOISY_SURVEY_NS = 60 * NS
# A channel's entropy is rounded down to one of these. Each change of it makes the earlier cycles' hashes useless.
_BITS = (1, 2, 4, 8)
# A channel is dead if it is this near to its mean, as a share of its last RMS.
_AT_REST = 0.01
# A spike is at least this many steps of the converter, so that a small pulse on an idle channel is not one.
_LEAST_SPIKE_STEPS = 2000
# If a channel is beyond its limit within this many cycles of the start, its rating is wrong rather than its samples.
_FIRST_CYCLES = 2
_UNKNOWN = NoiseSurvey(0, 0, 0, 0, 0)


class ScreenedChannel(NamedTuple):
    """One channel that a circuit uses."""

    channel: int
    circuit: str
    limits: tuple[float, float]
    """The greatest value that this circuit could carry, and that any circuit could. Both are divided by the gain."""
    scale: float | None
    """None takes the block's own."""
    offset: float


class SampleValidator:
    """Screens the blocks of one source."""

    __slots__ = (
        "_cycle_samples",
        "_detect_frozen",
        "_end_ns",
        "_gathered",
        "_has_wrong_rating",
        "_inputs",
        "_nominal_hz",
        "_on_wild",
        "_pieces",
        "_rate_hz",
        "_repeats",
        "_scales",
        "_surveyed_ns",
        "_surveys",
        "_wanted",
        "_watches",
        "frozen",
    )  # fmt: skip

    def __init__(
        self,
        inputs: Sequence[ScreenedChannel],
        nominal_hz: int,
        detect_frozen: bool,
        on_wild: Callable[[ScreenedChannel], None],
    ) -> None:
        self._inputs = inputs
        self._nominal_hz = nominal_hz
        self._detect_frozen = detect_frozen
        self._on_wild = on_wild
        self._watches = np.zeros(len(inputs), watch.WATCH)
        self._watches["channel"] = [each.channel for each in inputs]
        self._watches["spike_limit"] = math.inf
        self._watches["peak"] = -math.inf
        self._surveys = [_UNKNOWN] * len(inputs)
        self._has_wrong_rating = [False] * len(inputs)
        self._scales: Floats | None = None
        self._rate_hz = 0.0
        self._cycle_samples = self._wanted = self._gathered = self._end_ns = 0
        self._surveyed_ns: MonotonicNs | None = None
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
        """Inspect a long block one cycle at a time, so that a bad sample spoils only its own cycle."""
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
            self._mark_missing(block)
            return bool(self.frozen)
        if self.frozen:
            self.frozen = []
        return False

    def _adjust(self, block: SampleBlock) -> None:
        if not self._rate_hz:
            self._begin_survey(block.rate_hz)
        self._scales = block.scales
        self._rate_hz = block.rate_hz
        self._cycle_samples = round(block.rate_hz / self._nominal_hz)
        for row in range(len(self._inputs)):
            self._watches["limit"][row] = self._limit(row, self._has_wrong_rating[row])

    def _limit(self, row: int, has_wrong_rating: bool) -> float:
        """In counts."""
        each = self._inputs[row]
        scale = abs(each.scale or (1 if self._scales is None else float(self._scales[each.channel])))
        return each.limits[has_wrong_rating] / scale + abs(each.offset) if scale else math.inf

    def _mark_missing(self, block: SampleBlock) -> None:
        watches = self._watches
        frozen = []
        for row, each in enumerate(self._inputs):
            if (
                watches["is_wild"][row]
                and watches["cycles"][row] < _FIRST_CYCLES + block.samples.shape[1] / self._cycle_samples
            ):
                self._has_wrong_rating[row] = True
                watches["limit"][row] = self._limit(row, has_wrong_rating=True)
                watches["is_wild"][row] = np.abs(block.samples[each.channel]).max() > watches["limit"][row]
            if watches["is_flat"][row] and watches["bits"][row] and self._is_dead(each.circuit, block):
                watches["bits"][row] = 0
            is_stuck = watches["is_flat"][row] and not _is_clipped(block, each.channel)
            if watches["bits"][row] and (is_stuck or watches["repeating_cycles"][row]):
                frozen.append(each.channel)
        wild = [each for each, is_wild in zip(self._inputs, watches["is_wild"], strict=True) if is_wild]
        for each in wild:
            self._on_wild(each)
        self.frozen = sorted(set(frozen))
        block.samples = block.samples.copy()
        block.samples[frozen + [each.channel for each in wild]] = np.nan

    def _is_dead(self, circuit: str, block: SampleBlock) -> bool:
        """Whether every phase of the circuit is at rest.

        Then the circuit is dead, and its flat samples are not frozen.
        """
        return all(
            (last := block.samples[each.channel, -1]) == 0 or abs(last - known.mean) <= _AT_REST * known.rms
            for each, known in zip(self._inputs, self._surveys, strict=True)
            if each.circuit == circuit
        )

    def _begin_survey(self, rate_hz: float) -> None:
        least, most = _SURVEY_SAMPLES
        self._wanted = min(max(_SURVEY_CYCLES * round(rate_hz / self._nominal_hz), least), most)
        self._pieces = []
        self._gathered = 0

    def _gather(self, block: SampleBlock) -> None:
        if not self._pieces or not block.continues(self._end_ns, block.rate_hz):
            self._pieces = []
            self._gathered = 0
            self._repeats = self._watches["repeats"].copy()
        self._pieces.append(block.samples)
        self._gathered = self._gathered + block.samples.shape[1]
        self._end_ns = block.end_ns

    def inspect(self, now_ns: MonotonicNs) -> None:
        """The slow part: learn which channels carry noise, and how much they carry at most."""
        if self._pieces and self._gathered >= self._wanted:
            pieces = self._pieces
            self._pieces = []
            learned = [
                self._learn(row, np.concatenate([piece[each.channel] for piece in pieces])[: self._wanted])
                for row, each in enumerate(self._inputs)
            ]
            self._wanted = 0
            self._surveyed_ns = now_ns if any(learned) else None
        rest_ns = _NOISY_SURVEY_NS if self._watches["bits"].all() else _QUIET_SURVEY_NS
        if self._rate_hz and not self._wanted and (self._surveyed_ns is None or now_ns - self._surveyed_ns >= rest_ns):
            self._begin_survey(self._rate_hz)

    def _learn(self, row: int, counts: Floats) -> bool:
        state = self._watches[row]
        if not np.abs(counts).max() <= min(state["limit"], 1e30):
            return False
        found = survey(counts)
        if self._has_wrong_rating[row] and found.peak < self._limit(row, has_wrong_rating=False) / 2:
            self._has_wrong_rating[row] = False
            state["limit"] = self._limit(row, has_wrong_rating=False)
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
    counts = block.samples[channel]
    rails = block.rails
    return bool(block.clipped >> channel & 1) or (
        rails is not None and bool(counts.min() <= rails[0, channel] or counts.max() >= rails[1, channel])
    )
