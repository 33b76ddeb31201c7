"""The clock of an ADC that only counts its samples. They are timed by when they reach the host.

A block can arrive late but never early. So the crystal's rate is the slope of the line under all arrivals.
"""

import math
from collections import deque
from dataclasses import replace

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS, ClockQuality, SampleBlock
from pmud.timing.clocks.base import Clock, ClockContext
from pmud.timing.line import Arrival, Line, clamp, line_under
from pmud.timing.rate_check import RateCheck
from pmud.timing.state import ClockProblem
from pmud.timing.thresholds import THRESHOLDS


class FreeRunningClock(Clock):
    """Times an ADC's count of samples by the host's clock."""

    def __init__(self, context: ClockContext) -> None:
        self._context = context
        self._host = context.host
        self.line: Line | None = None
        """None during the warm-up."""
        self.restarts = 0
        """How often the ADC's count has begun anew."""
        self._host_offset_ns = 0  # the one that the line was made with
        self._arrivals: deque[Arrival] = deque(maxlen=THRESHOLDS.fitted_intervals)  # the quickest of each interval
        self._quickest: Arrival | None = None  # of the present interval
        self._interval_ends_ns = self._end_ns = self._error_ns = self._late_intervals = 0
        self._rate_check = RateCheck()
        self._stated_hz = 0.0

    @property
    def problem(self) -> ClockProblem | None:
        if not (ratio := self._rate_check.ratio):
            return None
        detail = f"the ADC gives {ratio * self._stated_hz:.0f} samples a second, but states {self._stated_hz:.0f}"
        return ClockProblem(ConditionKind.WRONG_SAMPLE_RATE, f"{detail}, so its samples are not used")

    @property
    def is_behind(self) -> bool:
        """Whether the samples have lately come far behind the line, as they do after the ADC has stalled."""
        return self._late_intervals > 0

    def host_time_ns(self, adc_ns: int) -> int | None:
        """The host's present idea of that instant. The line takes up to an interval to follow a step of the host."""
        return None if self.line is None else self.line.at(adc_ns) + self._host.offset_ns - self._host_offset_ns

    def restart(self) -> None:
        self.line = None
        self._quickest = None
        self._arrivals.clear()
        self._rate_check.restart()
        self.restarts += 1
        self._context.machine.restart()

    def drop_lock(self) -> None:
        """This clock is never locked."""

    def time(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        self.observe(block, arrival_ns)
        if timed := self.stamp(block, arrival_ns):
            self._context.machine.note_time(timed, arrival_ns)
        return [timed] if timed else []

    def observe(self, block: SampleBlock, arrival_ns: MonotonicNs) -> None:
        """Improve the line by one block's arrival."""
        end_ns = block.end_ns
        if abs(block.start_ns - self._end_ns) > THRESHOLDS.same_count_ns and not self._follows_loss(end_ns, arrival_ns):
            self.restart()
        self._end_ns = end_ns
        self._stated_hz = block.rate_hz
        self._rate_check.observe(Arrival(end_ns, arrival_ns - end_ns))
        if self._quickest is None:
            self._interval_ends_ns = arrival_ns + (THRESHOLDS.interval_ns if self.line else THRESHOLDS.warm_up_ns)
        if self._quickest is None or arrival_ns - end_ns < self._quickest.lag_ns:
            self._quickest = Arrival(end_ns, arrival_ns - end_ns)
            # Samples cannot arrive before they are taken. If they seem to, the line went through delayed ones.
            if self.line and self._delay_ns(self.line, end_ns, arrival_ns) < -THRESHOLDS.step_ns:
                self._step(self.line, self._quickest)
        if arrival_ns >= self._interval_ends_ns:
            self._arrivals.append(self._quickest)
            self._quickest = None
            self._discipline(block.start_ns)

    def stamp(self, block: SampleBlock, arrival_ns: MonotonicNs) -> SampleBlock | None:
        """The block as the line times it, once there is a line."""
        if self.line is None:
            return None
        self._context.status.update(self._host_offset_ns, self._host.is_reference, arrival_ns)
        error_s = self._host.arrival_error_s + abs(self._error_ns) / NS
        return self.without_wrong_rate(self.line.stamp(block, ClockQuality(True, error_s)))

    def without_wrong_rate(self, block: SampleBlock) -> SampleBlock:
        """At a wrong rate the frequency would be wrong, so the samples become missing ones."""
        return replace(block, samples=block.samples * math.nan) if self._rate_check.ratio else block

    def _delay_ns(self, line: Line, adc_ns: int, arrival_ns: MonotonicNs) -> int:
        return arrival_ns + self._host_offset_ns - line.at(adc_ns)

    def _follows_loss(self, adc_ns: int, arrival_ns: MonotonicNs) -> bool:
        """Whether lost packets explain a break in the count."""
        if self.line is None or adc_ns <= self._end_ns:
            return False
        least_ns, greatest_ns = THRESHOLDS.gap_lag_ns
        return least_ns < self._delay_ns(self.line, adc_ns, arrival_ns) < greatest_ns

    def _discipline(self, adc_ns: int) -> None:
        """Follow the newest interval: by a step if the line is far off, and otherwise by a small change of rate."""
        newest = self._arrivals[-1]
        host_step_ns = self._host.offset_ns - self._host_offset_ns
        self._host_offset_ns = self._host.offset_ns
        if self.line is None:
            self.line = self._line_through(newest, 0.0)
            self._error_ns = 0
            self._late_intervals = 0
            return
        if abs(host_step_ns) > THRESHOLDS.step_ns:
            self._context.on_jump(f"the samples' time was stepped by {host_step_ns / NS:+.3f} s, with the host's clock")
            self.line = replace(self.line, time_ns=self.line.time_ns + host_step_ns)
        delay_ns = self._delay_ns(self.line, newest.adc_ns, MonotonicNs(newest.adc_ns + newest.lag_ns))
        self._late_intervals = self._late_intervals + 1 if abs(delay_ns) > THRESHOLDS.step_ns else 0
        if self._late_intervals >= THRESHOLDS.late_intervals:
            self._step(self.line, newest)
            self._arrivals.append(newest)
        target = self._fit()
        offset_ns = target.at(adc_ns) - self.line.at(adc_ns)
        wanted = target.rate_error + clamp(offset_ns / THRESHOLDS.slew_time_ns, THRESHOLDS.slew)
        rate_error = self.line.rate_error + clamp(wanted - self.line.rate_error, THRESHOLDS.rate_step)
        self.line = self.line.with_rate(adc_ns, rate_error)
        self._error_ns = delay_ns if self.is_behind else offset_ns

    def _fit(self) -> Line:
        anchor, slope = line_under(self._arrivals)
        span_ns = self._arrivals[-1].adc_ns - self._arrivals[0].adc_ns
        slope = clamp(slope, THRESHOLDS.crystal_error) * span_ns**2 / (span_ns**2 + THRESHOLDS.trusted_span_ns**2)
        return self._line_through(Arrival(*anchor), slope)

    def _line_through(self, arrival: Arrival, rate_error: float) -> Line:
        return Line(arrival.adc_ns, arrival.adc_ns + arrival.lag_ns + self._host_offset_ns, rate_error)

    def _step(self, line: Line, arrival: Arrival) -> None:
        self.line = self._line_through(arrival, line.rate_error)
        step_s = (self.line.time_ns - line.at(arrival.adc_ns)) / NS
        self._context.on_jump(f"the samples' time was stepped by {step_s:+.3f} s")
        self._arrivals.clear()
        self._late_intervals = 0
