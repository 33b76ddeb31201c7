"""The clock of a free-running ADC that has a GNSS receiver's pulse per second on one of its channels."""

import math
from collections import deque

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS, ClockQuality, SampleBlock
from pmud.timing.clocks.base import ClockContext
from pmud.timing.clocks.checked import CheckedClock
from pmud.timing.clocks.free_running import FreeRunningClock
from pmud.timing.edges import trains
from pmud.timing.edges.finder import Edge, EdgeFinder
from pmud.timing.edges.trains import Pulse, fit_pulses
from pmud.timing.line import Line
from pmud.timing.state import ClockProblem, ClockState
from pmud.timing.thresholds import MILLISECOND_NS, THRESHOLDS
from pmud.timing.validation import SecondMarkValidator, whole_seconds_ns

_REMEMBERED_EDGES = 200
# The fit covers the time until the next pulse has been found. The error grows only after that.
_COVERED_S = 1.5


def _from_second_ns(time_ns: int) -> int:
    return time_ns - whole_seconds_ns(time_ns)


class PulseClock(CheckedClock):
    """The pulse shows where each second begins, and the host's clock says which second it is.

    Until the first lock the state is ACQUIRING, and a free-running clock times the samples.
    """

    def __init__(self, context: ClockContext) -> None:
        super().__init__(context, SecondMarkValidator(context.host, context.rules.max_delay_ns))
        self._host = context.host
        self._by_arrival = FreeRunningClock(context)
        self._finder = EdgeFinder(context.rules)
        self._edges: deque[Edge] = deque(maxlen=_REMEMBERED_EDGES)
        self._pulses: deque[Pulse] = deque(maxlen=THRESHOLDS.fitted_pulses)
        self._line: Line | None = None
        self._link_delay_ns: int | None = None  # as it was at the last lock
        self._seen_restarts = -1
        self._last_pulse_ns = self._newest_ns = 0  # both are in the ADC's own time
        self._holdover_after_s = THRESHOLDS.holdover_after_s
        self._error_s = self._rate_error = self._drift_per_s = 0.0
        self._refusal: tuple[ClockProblem, int] | None = None  # why the last train gave no lock, and when

    @property
    def problem(self) -> ClockProblem | None:
        """Why there is no lock, once there should be one."""
        now_ns = self._newest_ns
        waited_ns = self._newest_ns - self._last_pulse_ns
        is_silent = not self._edges or now_ns - self._edges[-1].adc_ns > THRESHOLDS.no_pulse_warning_ns
        if self._by_arrival.problem and self._context.machine.state is not ClockState.LOCKED:
            return self._by_arrival.problem
        if waited_ns < (THRESHOLDS.no_pulse_warning_ns if is_silent else THRESHOLDS.no_lock_warning_ns):
            return None
        if self._refusal and now_ns - self._refusal[1] < THRESHOLDS.no_lock_warning_ns:
            return self._refusal[0]
        detail = f"no pulse per second has come on channel {self._context.rules.pps_channel} for {waited_ns // NS} s"
        return ClockProblem(ConditionKind.PULSE_UNUSABLE, detail)

    def restart(self) -> None:
        self._by_arrival.restart()

    def drop_lock(self) -> None:
        """The sample count may have stood still, so the pulses before now say nothing of the samples after."""
        self._holdover_after_s = 0.0
        self._pulses.clear()
        self._edges.clear()

    def _on_fallen_behind(self, block: SampleBlock) -> None:
        self.drop_lock()
        block.clock = block.clock._replace(unlocked=True)

    def time(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        self._follow_arrival(block, arrival_ns)
        for edge in self._finder.push(block):
            self._on_edge(edge, block.start_ns)
        if self._line:
            if block.start_ns - self._line.adc_ns > NS:  # the offset has been removed, so the plain rate goes on
                self._line = self._line.with_rate(block.start_ns, self._rate_error)
            stamped = self._line.stamp(block, self._quality(block.end_ns))
            # While they come, the pulses show the rate better than the arrivals do.
            if stamped.clock.unlocked:
                stamped = self._by_arrival.without_wrong_rate(stamped)
            return self._check(stamped, arrival_ns)
        if timed := self._by_arrival.stamp(block, arrival_ns):
            self._context.machine.add_unlocked_time(timed, arrival_ns)
        return [timed] if timed else []

    def _follow_arrival(self, block: SampleBlock, arrival_ns: MonotonicNs) -> None:
        by_arrival = self._by_arrival
        was_behind = self._by_arrival.is_behind
        by_arrival.observe(block, arrival_ns)
        if self._seen_restarts != by_arrival.restarts:
            self._seen_restarts = by_arrival.restarts
            self._line = None
            self._last_pulse_ns = block.start_ns
            self.drop_lock()
        if by_arrival.is_behind and not was_behind:
            self._edges.clear()  # the ADC may have stalled, and a train must not span that
        self._newest_ns = block.end_ns

    def _quality(self, adc_ns: int) -> ClockQuality:
        age_s = (adc_ns - self._last_pulse_ns) / NS
        holdover_s = max(0.0, age_s - _COVERED_S)
        drift_per_s = abs(self._drift_per_s) + THRESHOLDS.holdover_drift_per_s
        error_s = self._error_s + THRESHOLDS.holdover_rate * holdover_s + drift_per_s * age_s * holdover_s / 2
        return ClockQuality(age_s > self._holdover_after_s, error_s)

    def _on_edge(self, edge: Edge, now_adc_ns: int) -> None:
        if self._edges and edge.adc_ns - self._edges[-1].adc_ns < MILLISECOND_NS:
            return  # the same edge again, where two searches overlap
        self._edges.append(edge)
        is_locked = self._line is not None and not self._quality(edge.adc_ns).unlocked
        if self._takes_as_next_pulse(edge) or (not is_locked and self._takes_as_new_train(edge)):
            self._discipline(now_adc_ns)

    def _takes_as_next_pulse(self, edge: Edge) -> bool:
        if not (self._line and self._pulses and trains.are_alike(edge.height, self._pulses[-1].edge.height)):
            return False
        if self._is_end_of_wide_pulse(edge):
            return False
        time_ns = self._line.at(edge.adc_ns)
        if abs(_from_second_ns(time_ns)) > (THRESHOLDS.pulse_stray_s + 2 * self._quality(edge.adc_ns).error_s) * NS:
            self._holdover_after_s = min(self._holdover_after_s, THRESHOLDS.moved_pulse_holdover_after_s)
            return False
        is_recent = edge.adc_ns - self._last_pulse_ns < THRESHOLDS.fitted_pulses * NS
        if is_taken := is_recent and edge.uncertainty_s < THRESHOLDS.useful_edge_s:
            self._pulses.append(Pulse(edge, whole_seconds_ns(time_ns) // NS))
        return is_taken

    def _is_end_of_wide_pulse(self, edge: Edge) -> bool:
        """Only the reference clock can show that."""
        host_ns = self._by_arrival.host_time_ns(edge.adc_ns)
        if host_ns is None or not (trains.is_wide(edge) and self._host.is_reference):
            return False
        return abs(_from_second_ns(host_ns)) > self._host.tolerance_ns

    def _takes_as_new_train(self, edge: Edge) -> bool:
        train = trains.find_train(self._edges, edge)
        if not train or (second := self._second_of(train)) is None:
            return False
        self._pulses.clear()
        self._pulses.extend(Pulse(each, second + round((each.adc_ns - edge.adc_ns) / NS)) for each in train)
        return True

    def _second_of(self, train: list[Edge]) -> int | None:
        """The second that the train's last edge marks, or None if the train cannot be trusted to mark one."""
        edge = train[-1]
        host = self._host
        if (time_ns := self._rough_time_ns(edge)) is None:
            return None
        # The samples are timed by their arrival, so a slow link makes a true pulse seem late.
        delay_ns = (time_ns + host.tolerance_ns) % NS - host.tolerance_ns
        if not self._begins_pulse(edge, delay_ns):
            return None
        if max(each.uncertainty_s for each in train) >= THRESHOLDS.useful_edge_s:
            detail = f"the pulse is too sharp or noisy to be placed better than {edge.uncertainty_s * 1e6:.0f} us"
            self._refusal = ClockProblem(ConditionKind.PULSE_UNUSABLE, detail), edge.adc_ns
            return None
        is_same_delay = self._link_delay_ns is None or abs(delay_ns - self._link_delay_ns) < host.tolerance_ns
        may_be_slow_link = host.is_reference and is_same_delay and trains.is_only_train(self._edges, train)
        if delay_ns >= (self._validator.max_delay_ns if may_be_slow_link else host.tolerance_ns):
            detail = f"the pulse comes {_from_second_ns(time_ns) / NS:+.2f} s from the host's second"
            self._refusal = ClockProblem(ConditionKind.SECOND_UNKNOWN, detail), edge.adc_ns
            return None
        self._link_delay_ns = delay_ns
        return (time_ns - delay_ns) // NS

    def _rough_time_ns(self, edge: Edge) -> int | None:
        host_ns = self._by_arrival.host_time_ns(edge.adc_ns)
        if host_ns is None or self._by_arrival.is_behind:
            return None
        # A clock in holdover knows the second better than an unsynchronised host does.
        if self._line and not self._host.is_reference:
            held_ns = self._line.at(edge.adc_ns)
            if abs(_from_second_ns(held_ns)) < self._host.tolerance_ns:
                return held_ns
        return host_ns

    def _begins_pulse(self, edge: Edge, delay_ns: int) -> bool:
        """The input may be inverted, so the first edge is the one that leaves the resting level."""
        if trains.is_wide(edge):
            is_on_second = self._host.is_reference and abs(delay_ns) < THRESHOLDS.wide_pulse_ns
            return is_on_second and edge.duty < THRESHOLDS.widest_duty
        return not trains.ends_a_pulse(self._edges, edge)

    def _discipline(self, now_adc_ns: int) -> None:
        """Bring the line to the pulses: by a step if it is far off, and otherwise over the next second."""
        fit = fit_pulses(self._pulses)
        edge = fit.last.edge
        fitted_ns = fit.time_ns(now_adc_ns)
        self._rate_error = float(fit.offset_s.deriv()(1.0))
        self._drift_per_s = float(fit.offset_s.deriv(2)(0.0))
        step_ns = (THRESHOLDS.pulse_step_s + 2 * edge.uncertainty_s) * NS
        if self._line is None or abs(fitted_ns - self._line.at(now_adc_ns)) > step_ns:
            self._context.on_jump("the samples' time is now locked to the pulse per second")
            self._line = Line(now_adc_ns, fitted_ns)
        start_ns = self._line.at(now_adc_ns)
        self._line = self._line.with_rate(now_adc_ns, (fit.time_ns(now_adc_ns + NS) - start_ns) / NS - 1)
        edge_error_s = math.hypot(edge.uncertainty_s, 4 * fit.scatter_s)
        self._error_s = THRESHOLDS.receiver_error_s + edge_error_s + abs(fitted_ns - start_ns) / NS
        self._last_pulse_ns = edge.adc_ns
        self._holdover_after_s = THRESHOLDS.holdover_after_s

    def _expected_lag_ns(self, block: SampleBlock, arrival_ns: MonotonicNs) -> int:
        return -self._host.offset_ns
