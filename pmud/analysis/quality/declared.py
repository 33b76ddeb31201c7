"""The declared voltage, which the events are measured against."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats

# Without a rating, it is the median of so many of each phase's first clean half-cycle values.
_DECLARING_VALUES = 6
# Until then, the values wait. Of a long wait, the first chunk and the latest ones are kept.
_MOST_WAITING = 60


class HalfCycles(NamedTuple):
    """Each phase's RMS values of one chunk, and their times since the origin."""

    times_ns: Sequence[Floats]
    values: Sequence[Floats]
    origin_ns: int


class DeclaredVoltage:
    def __init__(self, volts: float | None) -> None:
        self.volts = volts
        self._waiting: list[HalfCycles] = []

    def learn(self, clean_values: Sequence[Floats]) -> None:
        if enough := [each[:_DECLARING_VALUES] for each in clean_values if len(each) >= _DECLARING_VALUES]:
            self.volts = float(np.median(enough))

    def in_percent(self, new: HalfCycles, is_last: bool) -> Iterator[HalfCycles]:
        """Those that have waited come first. While the voltage is unknown, there are none."""
        self._waiting.append(new)
        del self._waiting[1:-_MOST_WAITING]
        if self.volts:
            yield from (each._replace(values=[100 * own / self.volts for own in each.values]) for each in self._waiting)
        if self.volts or is_last:
            self._waiting = []
