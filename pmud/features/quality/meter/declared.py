"""The declared voltage, which the events are measured against."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats

# Without a rating, it is the median of a chunk's clean half-cycle values. A phase needs so many of them.
_DECLARING_VALUES = 6
# Phases that differ by more than this ratio are in a fault, whose end is awaited for so many chunks.
BALANCED_RATIO = 1.15
_AWAITED_CHUNKS = 30
# No swell is this many times the supply's voltage. So what was found before was induced on a dead line.
ENERGISED_RATIO = 3
# Until then, the values wait. Of a long wait, the first chunk and the latest ones are kept.
_MOST_WAITING = 60


class HalfCycles(NamedTuple):
    """Each phase's RMS values of one chunk, and their times since the origin."""

    times_ns: Sequence[Floats]
    values: Sequence[Floats]
    origin_ns: int


class DeclaredVoltage:
    """One circuit's declared voltage. Without a rating, it is learnt from the samples."""

    def __init__(self, rated_v: float | None, surveyed_v: float | None) -> None:
        self.volts = rated_v or surveyed_v
        self._is_rated = bool(rated_v)
        self._faulted_chunks = 0
        self._waiting: list[HalfCycles] = []

    def may_learn(self, values: Sequence[Floats]) -> bool:
        return not self._is_rated and any((own > self._least_v).any() for own in values)

    @property
    def _least_v(self) -> float:
        return ENERGISED_RATIO * (self.volts or 0)

    def learn(self, clean_values: Sequence[Floats], is_last: bool) -> None:
        live = [own[own > self._least_v] for own in clean_values]
        if not (levels := [float(np.median(own)) for own in live if len(own) >= _DECLARING_VALUES]):
            return
        is_balanced = len(levels) == len(live) and max(levels) < BALANCED_RATIO * min(levels)
        self._faulted_chunks += not is_balanced
        if is_balanced or (not self.volts and (is_last or self._faulted_chunks > _AWAITED_CHUNKS)):
            self.volts = float(np.median(levels))

    def in_percent(self, new: HalfCycles, is_last: bool) -> Iterator[HalfCycles]:
        """Those that have waited come first. While the voltage is unknown, there are none."""
        self._waiting.append(new)
        del self._waiting[1:-_MOST_WAITING]
        if self.volts:
            yield from (each._replace(values=[100 * own / self.volts for own in each.values]) for each in self._waiting)
        if self.volts or is_last:
            self._waiting = []
