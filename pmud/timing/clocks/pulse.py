"""Disciplines a free-running ADC's time with a GNSS pulse per second on one of its channels."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from pmud.base.conditions import ConditionKind
from pmud.base.samples import NS, ClockQuality, SampleBlock
from pmud.timing.clocks.free_running import MAX_RATE_ERROR, FreeRunningClock, Line
from pmud.timing.edges.finder import SEARCH_S, Edge, EdgeFinder
from pmud.timing.host import HostClock
from pmud.timing.validation import LONGEST_DELAY_NS, ClockProblem, TimeRules

_PULSES = 10
_PULSES_TO_LOCK = 4
_PULSES_TO_SEE_DRIFT = 7
# One pulse may be missed without losing the lock, but not if one like it came at another time.
_LOCK_TIMEOUT_S = 2.5
_SHIFTED_TIMEOUT_S = 1.1 + SEARCH_S
_STRAY_S = 20e-6
# An edge that is vaguer than this could never make frames synchronised, and would only shake the frequency.
_USEFUL_S = 25e-6
# More than this is stepped; less is worked off over the next second.
_STEP_S = 20e-6
# The receiver's own error, and how fast a plain crystal may wander in holdover.
_RECEIVER_S = 1e-6
_HOLDOVER_RATE = 2e-6
_HOLDOVER_DRIFT_PER_S = 2e-8
# Of a pulse that is about half a second wide, either edge may be the first.
_AMBIGUOUS_DUTY = 0.4
# A wide pulse looks like a narrow inverted one. A host that is this near to its edge tells them apart.
_WIDEST_DUTY = 0.92
_CLOSE_NS = 25_000_000
_SILENCE_NS, _PATIENCE_NS = 3 * NS, 8 * NS


def _are_alike(one: Edge, other: Edge) -> bool:
    return 0.8 < one.height / other.height < 1.25


def _from_second_ns(time_ns: int) -> int:
    return (time_ns + NS // 2) % NS - NS // 2


class PpsClock:
    def __init__(
        self, rules: TimeRules, coarse: FreeRunningClock, host: HostClock, on_jump: Callable[[str], None]
    ) -> None:
        self._host, self._coarse, self._on_jump = host, coarse, on_jump
        self._channel, self._max_delay_ns = rules.pps_channel or 0, rules.max_delay_ns or LONGEST_DELAY_NS
        self._finder = EdgeFinder(rules)
        self._edges: deque[Edge] = deque(maxlen=200)
        self._pulses: deque[tuple[Edge, int]] = deque(maxlen=_PULSES)  # each with its second
        self._line: Line | None = None
        self._late_ns: int | None = None
        self._restarts, self._was_astray = -1, False
        self._fitted_ns = self._newest_ns = 0
        self._timeout_s = _LOCK_TIMEOUT_S
        self._error_s = self._rate_error = self._drift_per_s = 0.0
        self._obstacle: tuple[ClockProblem, int] | None = None

    @property
    def problem(self) -> ClockProblem | None:
        """Why there is no lock, once there should be one."""
        is_silent = not self._edges or self._newest_ns - self._edges[-1].adc_ns > _SILENCE_NS
        if self._newest_ns - self._fitted_ns < (_SILENCE_NS if is_silent else _PATIENCE_NS):
            return None
        if self._obstacle and self._newest_ns - self._obstacle[1] < _PATIENCE_NS:
            return self._obstacle[0]
        silent_s = (self._newest_ns - self._fitted_ns) // NS
        return ClockProblem(
            ConditionKind.PULSE_UNUSABLE, f"no pulse per second has come on channel {self._channel} for {silent_s} s"
        )

    def stamp(self, block: SampleBlock) -> SampleBlock | None:
        """The block as the pulse times it, if there has been a lock. The coarse clock must have seen it first."""
        if self._restarts != self._coarse.restarts:
            self._restarts, self._line, self._fitted_ns = self._coarse.restarts, None, block.start_ns
            self._pulses.clear()
            self._edges.clear()
        if self._coarse.is_astray and not self._was_astray:
            self._edges.clear()  # no train may span a stall
        self._newest_ns, self._was_astray = block.end_ns, self._coarse.is_astray
        for edge in self._finder.push(block):
            self._on_edge(edge, block.start_ns)
        if self._line is None:
            return None
        if block.start_ns - self._line.adc_ns > NS:
            self._line = self._line.bent(block.start_ns, self._rate_error)
        return self._line.stamp(block, self._quality(block.end_ns))

    def drop_lock(self) -> None:
        """The sample count may have stood still, so the clock must lock again."""
        self._timeout_s = 0.0
        self._pulses.clear()
        self._edges.clear()

    def _quality(self, adc_ns: int) -> ClockQuality:
        age_s = (adc_ns - self._fitted_ns) / NS
        coasting_s = max(0.0, age_s - 1.5)
        drift_per_s = abs(self._drift_per_s) + _HOLDOVER_DRIFT_PER_S
        error_s = self._error_s + _HOLDOVER_RATE * coasting_s + drift_per_s * age_s * coasting_s / 2
        return ClockQuality(age_s > self._timeout_s, error_s)

    def _on_edge(self, edge: Edge, now_adc_ns: int) -> None:
        if self._edges and edge.adc_ns - self._edges[-1].adc_ns < 1e6:
            return  # seen again, where two searches overlap
        self._edges.append(edge)
        is_locked = self._line is not None and not self._quality(edge.adc_ns).unlocked
        if self._line and self._pulses and _are_alike(edge, self._pulses[-1][0]) and not self._is_refuted(edge):
            time_ns = self._line.at(edge.adc_ns)
            allowed_s = _STRAY_S + 2 * self._quality(edge.adc_ns).error_s
            if abs(_from_second_ns(time_ns)) > allowed_s * NS:
                self._timeout_s = min(self._timeout_s, _SHIFTED_TIMEOUT_S)
            elif edge.uncertainty_s < _USEFUL_S and edge.adc_ns - self._fitted_ns < _PULSES * NS:
                self._pulses.append((edge, (time_ns + NS // 2) // NS))
                self._discipline(now_adc_ns)
                return
        if not is_locked and (train := self._train(edge)) and (second := self._second_of(train)) is not None:
            self._pulses.clear()
            self._pulses.extend((each, second + round((each.adc_ns - edge.adc_ns) / NS)) for each in train)
            self._discipline(now_adc_ns)

    def _is_refuted(self, edge: Edge) -> bool:
        """Whether the reference clock shows that this edge is the end of a wide pulse, not its beginning."""
        line = self._coarse.line
        if edge.duty <= 1 - _AMBIGUOUS_DUTY or not self._host.is_reference or line is None:
            return False
        return abs(_from_second_ns(self._by_host(line, edge))) > self._host.tolerance_ns

    def _by_host(self, coarse: Line, edge: Edge) -> int:
        """The coarse line takes up to half a second to follow a step of the host's clock."""
        return coarse.at(edge.adc_ns) + self._host.offset_ns - self._coarse.offset_ns

    def _train(self, last: Edge) -> list[Edge]:
        """Like edges at even steps of a second that end in this one, if there are enough. One may be missing."""
        alike = [
            each
            for each in self._edges
            if _are_alike(each, last) and NS / 2 < last.adc_ns - each.adc_ns < (_PULSES_TO_LOCK + 0.5) * NS
        ]
        for anchor in alike:
            span_ns = last.adc_ns - anchor.adc_ns
            second_ns = span_ns / round(span_ns / NS)
            train = [
                each
                for each in (*alike, last)
                if abs((last.adc_ns - each.adc_ns + NS / 2) % second_ns - NS / 2)
                < (_STRAY_S + each.uncertainty_s + last.uncertainty_s) * NS
            ]
            if abs(second_ns / NS - 1) < MAX_RATE_ERROR and len(train) >= _PULSES_TO_LOCK:
                return train
        return []

    def _second_of(self, train: list[Edge]) -> int | None:
        """The second that the train's last edge marks, if it can be believed to mark one."""
        edge, host = train[-1], self._host
        if self._coarse.line is None or self._coarse.is_astray:
            return None
        # A clock in holdover knows the second better than an unsynchronised host does.
        held = None if host.is_reference or self._line is None else self._line.at(edge.adc_ns)
        is_held = held is not None and abs(_from_second_ns(held)) < host.tolerance_ns
        time_ns = held if held is not None and is_held else self._by_host(self._coarse.line, edge)
        late_ns = (time_ns + host.tolerance_ns) % NS - host.tolerance_ns
        if not self._begins_pulse(edge, abs(late_ns) < _CLOSE_NS):
            return None
        if max(each.uncertainty_s for each in train) >= _USEFUL_S:
            detail = f"the pulse is too sharp or noisy to be placed better than {edge.uncertainty_s * 1e6:.0f} us"
            self._obstacle = ClockProblem(ConditionKind.PULSE_UNUSABLE, detail), edge.adc_ns
            return None
        rivals = sum(each.height * edge.height > 0 and each.adc_ns > train[0].adc_ns for each in self._edges)
        is_alone = rivals - len(train) < _PULSES_TO_LOCK - 2 and edge.duty < _AMBIGUOUS_DUTY
        # A slow link makes a true pulse seem late, but only ever by the same amount.
        is_as_before = self._late_ns is None or abs(late_ns - self._late_ns) < host.tolerance_ns
        if late_ns >= (self._max_delay_ns if host.is_reference and is_alone and is_as_before else host.tolerance_ns):
            detail = f"the pulse comes {_from_second_ns(time_ns) / NS:+.2f} s from the host's second"
            self._obstacle = ClockProblem(ConditionKind.SECOND_UNKNOWN, detail), edge.adc_ns
            return None
        self._late_ns = late_ns
        return (time_ns - late_ns) // NS

    def _begins_pulse(self, edge: Edge, is_close: bool) -> bool:
        """An inverting input makes the first edge the falling one, so it is known by leaving the resting level."""
        if edge.duty > 1 - _AMBIGUOUS_DUTY:
            return self._host.is_reference and is_close and edge.duty < _WIDEST_DUTY
        # Behind a coupling capacitor, both edges leave it.
        return not any(
            _are_alike(each._replace(height=-each.height), edge)
            and 0 < edge.adc_ns - each.adc_ns < _AMBIGUOUS_DUTY * NS
            for each in self._edges
        )

    def _fit(self) -> tuple[np.polynomial.Polynomial, float]:
        """True time less the ADC's, by seconds from the last pulse; and the pulses' scatter around that."""
        last, last_second = self._pulses[-1]
        ages_s = np.array([(edge.adc_ns - last.adc_ns) / NS for edge, _ in self._pulses])
        offsets_s = np.array([second - last_second for _, second in self._pulses]) - ages_s
        degree = 2 if len(ages_s) >= _PULSES_TO_SEE_DRIFT else 1
        fit = np.polynomial.Polynomial.fit(ages_s, offsets_s, degree)
        return fit, float(np.sqrt(np.sum((fit(ages_s) - offsets_s) ** 2) / (len(ages_s) - degree - 1)))

    def _discipline(self, now_adc_ns: int) -> None:
        last, last_second = self._pulses[-1]
        fit, scatter_s = self._fit()
        # A false pulse that got in must not spoil the fit for as long as it is remembered.
        while scatter_s > _RECEIVER_S + last.uncertainty_s + _STRAY_S / 4 and len(self._pulses) > _PULSES_TO_LOCK:
            self._pulses.popleft()
            fit, scatter_s = self._fit()

        def fitted_ns(adc_ns: int) -> int:
            return last_second * NS + adc_ns - last.adc_ns + round(float(fit((adc_ns - last.adc_ns) / NS)) * NS)

        self._rate_error, self._drift_per_s = float(fit.deriv()(1.0)), float(fit.deriv(2)(0.0))
        step_ns = (_STEP_S + 2 * last.uncertainty_s) * NS
        if self._line is None or abs(fitted_ns(now_adc_ns) - self._line.at(now_adc_ns)) > step_ns:
            self._on_jump("the samples' time is now locked to the pulse per second")
            self._line = Line(now_adc_ns, fitted_ns(now_adc_ns))
        start_ns = self._line.at(now_adc_ns)
        self._line = self._line.bent(now_adc_ns, (fitted_ns(now_adc_ns + NS) - start_ns) / NS - 1)
        edge_s = math.hypot(last.uncertainty_s, 4 * scatter_s)
        self._error_s = _RECEIVER_S + edge_s + abs(fitted_ns(now_adc_ns) - start_ns) / NS
        self._fitted_ns, self._timeout_s = last.adc_ns, _LOCK_TIMEOUT_S
