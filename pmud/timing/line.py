"""The straight line that turns an ADC's count of samples into time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from pmud.base.samples import ClockQuality, SampleBlock
from pmud.timing.thresholds import THRESHOLDS


class Arrival(NamedTuple):
    """A time on the ADC's count, and how far the monotonic clock was ahead of it at the arrival."""

    adc_ns: int
    """The end of a block, in the ADC's own time."""
    lag_ns: int
    """Its arrival on the monotonic clock, less that."""


@dataclass(frozen=True)
class Line:
    """Maps the ADC's own time to continuous time."""

    adc_ns: int
    time_ns: int
    rate_error: float = 0.0
    """True seconds per second of the ADC, less one."""

    def at(self, adc_ns: int) -> int:
        elapsed_ns = adc_ns - self.adc_ns
        return self.time_ns + elapsed_ns + round(elapsed_ns * self.rate_error)

    def with_rate(self, adc_ns: int, rate_error: float) -> "Line":
        """The line that leaves this one at that instant, with another rate."""
        return Line(adc_ns, self.at(adc_ns), clamp(rate_error, THRESHOLDS.crystal_error))

    def stamp(self, block: SampleBlock, clock: ClockQuality) -> SampleBlock:
        rate_hz = block.rate_hz / (1 + self.rate_error)
        return replace(block, start_ns=self.at(block.start_ns), rate_hz=rate_hz, clock=clock, free_running=False)


def clamp(value: float, limit: float) -> float:
    """A value, kept within plus and minus the limit."""
    return min(max(value, -limit), limit)


def line_under(points: Sequence[tuple[int, int]]) -> tuple[tuple[int, int], float]:
    """A point and the slope of the line that lies under all points and nearest to them."""
    hull: list[tuple[int, int]] = []
    for x, y in points:
        while len(hull) > 1 and (
            (hull[-1][1] - hull[-2][1]) * (x - hull[-1][0]) >= (y - hull[-1][1]) * (hull[-1][0] - hull[-2][0])
        ):
            hull.pop()
        hull.append((x, y))
    if len(hull) == 1:
        return hull[0], 0.0
    middle = (points[0][0] + points[-1][0]) // 2
    right = next(index for index, (x, _) in enumerate(hull) if x > middle)
    x0, y0 = hull[right - 1]
    x1, y1 = hull[right]
    return (x1, y1), (y1 - y0) / (x1 - x0)
