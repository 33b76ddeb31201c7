"""Notices a free-running ADC that samples at another rate than it states.

Such an ADC's lag grows or shrinks evenly, which jitter, a stall and a change of the link's delay do not do. A large
error shows in a fraction of a second and a small one in several, so the lag is watched on several scales of time.
"""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise

from pmud.timing.line import Arrival
from pmud.timing.thresholds import THRESHOLDS


class _Scale:
    def __init__(self, arrivals_per_point: int, agreement: float) -> None:
        self._arrivals_per_point = arrivals_per_point
        self._agreement = agreement
        self._gathered: list[Arrival] = []
        self._groups: deque[list[Arrival]] = deque(maxlen=THRESHOLDS.rate_slopes + 1)
        self.points: deque[Arrival] = deque(maxlen=THRESHOLDS.rate_slopes + 1)

    def add(self, arrival: Arrival) -> Arrival | None:
        """Gives the point that this arrival completes."""
        self._gathered.append(arrival)
        if len(self._gathered) < self._arrivals_per_point:
            return None
        self.points.append(_quickest(self._gathered, 0))
        self._groups.append(self._gathered)
        self._gathered = []
        return self.points[-1]

    def even_error(self) -> float | None:
        """The slope of the lag, if it is even and beyond any crystal's error."""
        first = self.points[0]
        last = self.points[-1]
        if abs(last.lag_ns - first.lag_ns) < THRESHOLDS.rate_evidence_ns:
            return None
        # On a steep slope the least lag of a group is at its end, whatever its jitter. So the slope is taken out first.
        trend = _slope(first, last)
        if not (slopes := _slopes([_quickest(group, trend) for group in self._groups])):
            return None
        if min(slopes) * max(slopes) <= 0 or min(slopes) < 1 / THRESHOLDS.backlog_speed - 1:
            return None
        least = min(map(abs, slopes))
        greatest = max(map(abs, slopes))
        return trend if least > THRESHOLDS.crystal_error and greatest < self._agreement * least else None

    def rules_out(self, error: float) -> bool:
        slopes = _slopes(self.points)
        return bool(slopes) and max(map(abs, slopes)) < max(abs(error) / 2, THRESHOLDS.crystal_error)


def _quickest(group: list[Arrival], trend: float) -> Arrival:
    return min(group, key=lambda each: each.lag_ns - trend * (each.adc_ns - group[0].adc_ns))


def _slopes(points: Sequence[Arrival]) -> list[float]:
    """Each is the true seconds per second of the ADC, less one. Empty until there are enough points."""
    if len(points) <= THRESHOLDS.rate_slopes:
        return []
    return [_slope(earlier, later) for earlier, later in pairwise(points)]


def _slope(earlier: Arrival, later: Arrival) -> float:
    return (later.lag_ns - earlier.lag_ns) / (later.adc_ns - earlier.adc_ns)


class RateCheck:
    """Compares one ADC's count of samples with the host's clock."""

    def __init__(self) -> None:
        self.ratio: float | None = None
        """The true rate over the stated one, while they differ."""
        self._finest_place = 0  # of the finest scale that has shown that
        self.restart()

    def restart(self) -> None:
        """The count has begun anew. It is the same ADC, so a wrong rate stays wrong until it is seen to be right."""
        finest, *others = THRESHOLDS.rate_agreement
        self._scales = [_Scale(THRESHOLDS.rate_point_blocks, finest), *(_Scale(2, each) for each in others)]

    def observe(self, arrival: Arrival) -> None:
        """Arrivals must come in the order of their samples."""
        for place, scale in enumerate(self._scales):
            if not (point := scale.add(arrival)):
                return
            arrival = point
            if error := scale.even_error():
                self._finest_place = place if self.ratio is None else min(place, self._finest_place)
                self.ratio = 1 / (1 + error)
            # On a much finer scale, a polled link can hide a small error.
            elif self.ratio and place >= self._finest_place - 1 and scale.rules_out(1 / self.ratio - 1):
                self.ratio = None
