"""The time of a free-running ADC's samples, from when they arrive.

A block can arrive late but never early, so the crystal's rate is the slope of the line under all arrivals.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pmud.base.samples import NS, ClockQuality, SampleBlock
from pmud.timing.host import HostClock

MAX_RATE_ERROR = 450e-6
# Arrivals are watched this long before any sample is timed, in case the first ones were queued.
_WARM_UP_NS = 100_000_000
_BUCKET_NS = NS // 2
_BUCKETS = 240
# A slope over a span much shorter than this is mostly jitter.
_TRUSTED_SPAN_NS = 3 * NS
# An offset is worked off at 10 ppm at most, which is 0.6 mHz, and the rate moves in small steps.
_SLEW = 10e-6
_SLEW_TIME_NS = 20 * NS
_RATE_STEP = 20e-6
# An offset too large to work off is stepped: at once if it is certain, and otherwise when it has lasted.
_STEP_NS = 25_000_000
# After a gap in the count, a block is this near the line if blocks were merely lost.
_FITS_NS = (-100_000_000, 200_000_000)
_STEP_BUCKETS = 6
# The delay of the quickest delivery cannot be seen from here.
TRANSPORT_S = 0.005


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

    def bent(self, adc_ns: int, rate_error: float) -> "Line":
        return Line(adc_ns, self.at(adc_ns), clamp(rate_error, MAX_RATE_ERROR))

    def stamp(self, block: SampleBlock, clock: ClockQuality) -> SampleBlock:
        rate_hz = block.rate_hz / (1 + self.rate_error)
        return replace(block, start_ns=self.at(block.start_ns), rate_hz=rate_hz, clock=clock, free_running=False)


def clamp(value: float, limit: float) -> float:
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
    (x0, y0), (x1, y1) = hull[right - 1], hull[right]
    return (x1, y1), (y1 - y0) / (x1 - x0)


class FreeRunningClock:
    def __init__(self, host: HostClock, on_jump: Callable[[str], None]) -> None:
        self._host, self._on_jump = host, on_jump
        self.line: Line | None = None
        self.restarts = 0
        """How often the ADC's own count was seen to start anew."""
        self.offset_ns = 0
        """The host's offset from the monotonic clock that the line rests on."""
        self._buckets: deque[tuple[int, int]] = deque(maxlen=_BUCKETS)
        self._quickest: tuple[int, int] | None = None
        self._bucket_ends_ns = self._end_ns = self._error_ns = self._far_buckets = 0

    @property
    def is_astray(self) -> bool:
        """Whether the samples have lately come far behind the line, as they do after a stall."""
        return self._far_buckets > 0

    def stamp(self, block: SampleBlock, arrival_ns: int) -> SampleBlock | None:
        """`arrival_ns` is on the monotonic clock. Gives nothing while it warms up."""
        end_ns = block.end_ns
        if abs(block.start_ns - self._end_ns) > 1000 and not self._fits(end_ns, arrival_ns):
            self.restart()
        self._end_ns = end_ns
        if self._quickest is None:
            self._bucket_ends_ns = arrival_ns + (_BUCKET_NS if self.line else _WARM_UP_NS)
        if self._quickest is None or arrival_ns - end_ns < self._quickest[1]:
            self._quickest = end_ns, arrival_ns - end_ns
            # Samples cannot arrive before they are taken, so the line was drawn through delayed ones.
            if self.line and self.line.at(end_ns) - arrival_ns - self.offset_ns > _STEP_NS:
                self._step(self.line, self._quickest)
        if arrival_ns >= self._bucket_ends_ns:
            self._buckets.append(self._quickest)
            self._quickest = None
            self._discipline(block.start_ns)
        if self.line is None:
            return None
        error_s = self._host.kernel.error_s + TRANSPORT_S + abs(self._error_ns) / NS
        return self.line.stamp(block, ClockQuality(True, error_s))

    def restart(self) -> None:
        self.line, self._quickest = None, None
        self._buckets.clear()
        self.restarts += 1

    def _fits(self, adc_ns: int, arrival_ns: int) -> bool:
        """Whether a break in the count is no more than lost blocks."""
        if self.line is None or adc_ns <= self._end_ns:
            return False
        return _FITS_NS[0] < arrival_ns + self.offset_ns - self.line.at(adc_ns) < _FITS_NS[1]

    def _discipline(self, adc_ns: int) -> None:
        newest_ns, newest_lag_ns = self._buckets[-1]
        host_step_ns, self.offset_ns = self._host.offset_ns - self.offset_ns, self._host.offset_ns
        newest = Line(newest_ns, newest_ns + newest_lag_ns + self.offset_ns)
        if self.line is None:
            self.line, self._error_ns, self._far_buckets = newest, 0, 0
            return
        if abs(host_step_ns) > _STEP_NS:
            self._on_jump(f"the samples' time was stepped by {host_step_ns / NS:+.3f} s, with the host's clock")
            self.line = replace(self.line, time_ns=self.line.time_ns + host_step_ns)
        miss_ns = newest.time_ns - self.line.at(newest_ns)
        self._far_buckets = self._far_buckets + 1 if abs(miss_ns) > _STEP_NS else 0
        if self._far_buckets >= _STEP_BUCKETS:
            self._step(self.line, self._buckets[-1])
            self._buckets.append((newest_ns, newest_lag_ns))
        (anchor_ns, lag_ns), slope = line_under(self._buckets)
        span_ns = newest_ns - self._buckets[0][0]
        slope = clamp(slope, MAX_RATE_ERROR) * span_ns**2 / (span_ns**2 + _TRUSTED_SPAN_NS**2)
        target = Line(anchor_ns, anchor_ns + lag_ns + self.offset_ns, slope)
        self._error_ns = target.at(adc_ns) - self.line.at(adc_ns)
        wanted = slope + clamp(self._error_ns / _SLEW_TIME_NS, _SLEW)
        self.line = self.line.bent(adc_ns, self.line.rate_error + clamp(wanted - self.line.rate_error, _RATE_STEP))
        if self._far_buckets:
            self._error_ns = miss_ns

    def _step(self, line: Line, arrival: tuple[int, int]) -> None:
        adc_ns, lag_ns = arrival
        self.line = Line(adc_ns, adc_ns + lag_ns + self.offset_ns, line.rate_error)
        self._on_jump(f"the samples' time was stepped by {(self.line.time_ns - line.at(adc_ns)) / NS:+.3f} s")
        self._buckets.clear()
        self._far_buckets = 0
