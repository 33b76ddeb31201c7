"""Disciplines a free-running ADC's time with a GNSS pulse per second on one of its channels."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pmud.samples import NS, ClockQuality, SampleBlock
from pmud.timing.free_running import MAX_RATE_ERROR, FreeRunningClock, Line
from pmud.timing.host import HostClock
from pmud.timing.pulse import Edge, EdgeFinder

_PULSES = 10
_PULSES_TO_LOCK = 4
_PULSES_TO_SEE_DRIFT = 7
# One pulse may be missed without losing the lock.
_LOCK_TIMEOUT_S = 2.5
_STRAYS_TO_RESTART = 3
_STRAY_S = 20e-6
# More than this is stepped; less is worked off over the next second.
_STEP_NS = 20_000
# The receiver's own error, and how fast a plain crystal may wander with nothing to steer it.
_RECEIVER_S = 1e-6
_HOLDOVER_RATE = 2e-6
_HOLDOVER_DRIFT_PER_S = 2e-8


def second_is_certain(disagreement_ns: int, host: HostClock) -> bool:
    """A pulse or a counter marks a second, but only the host's clock says which one it is."""
    if host.synchronised:
        return abs(disagreement_ns) / NS + host.kernel.error_s < 0.5
    # Nothing vouches for the host, except that it agrees closely with the mark.
    return abs(disagreement_ns) < 50_000_000


class PpsClock:
    def __init__(self, channel: int, skew_s: float, host: HostClock, on_jump: Callable[[str], None]) -> None:
        self._host, self._on_jump = host, on_jump
        self._coarse = FreeRunningClock(host, on_jump)
        self._finder = EdgeFinder(channel, skew_s)
        self._pulses: deque[tuple[int, int]] = deque(maxlen=_PULSES)
        self._line: Line | None = None
        self._restarts = self._strays = self._fitted_ns = 0
        self._error_s = self._rate_error = self._drift_per_s = 0.0

    def stamp(self, block: SampleBlock, arrival_ns: int) -> SampleBlock | None:
        coarse = self._coarse.stamp(block, arrival_ns)
        if self._restarts != self._coarse.restarts:
            self._restarts, self._line = self._coarse.restarts, None
            self._pulses.clear()
        edge = self._finder.push(block)
        if edge and self._coarse.line:
            self._on_edge(edge, self._coarse.line.at(edge.adc_ns), block.start_ns)
        if self._line is None:
            return coarse
        if block.start_ns - self._line.adc_ns > NS:
            self._line = self._line.bent(block.start_ns, self._rate_error)
        return self._line.stamp(block, self._quality(block.end_ns))

    def _quality(self, adc_ns: int) -> ClockQuality:
        age_s = (adc_ns - self._fitted_ns) / NS
        coasting_s = max(0.0, age_s - 1.5)
        drift_per_s = abs(self._drift_per_s) + _HOLDOVER_DRIFT_PER_S
        error_s = self._error_s + _HOLDOVER_RATE * coasting_s + drift_per_s * age_s * coasting_s / 2
        return ClockQuality(age_s > _LOCK_TIMEOUT_S, error_s)

    def _on_edge(self, edge: Edge, host_ns: int, now_adc_ns: int) -> None:
        second = (host_ns + NS // 2) // NS
        if not second_is_certain(host_ns - second * NS, self._host):
            self._on_jump("the pulse is too far from the host's second to tell which it marks; set the host's clock")
            return
        if self._pulses and second == self._pulses[-1][1] and abs(edge.adc_ns - self._pulses[-1][0]) < 1e6:
            return  # the same edge, seen again where two searches overlap
        if self._pulses and not self._is_in_step(edge, second):
            self._strays += 1
            if self._strays < _STRAYS_TO_RESTART:
                return
            self._pulses.clear()
        self._strays = 0
        while self._pulses and second - self._pulses[0][1] > 2 * _PULSES:
            self._pulses.popleft()
        self._pulses.append((edge.adc_ns, second))
        if len(self._pulses) >= _PULSES_TO_LOCK:
            self._steer(edge, now_adc_ns)

    def _is_in_step(self, edge: Edge, second: int) -> bool:
        last_ns, last_second = self._pulses[-1]
        elapsed_s = (edge.adc_ns - last_ns) / NS
        if len(self._pulses) < _PULSES_TO_LOCK:
            return second > last_second and abs(second - last_second - elapsed_s) < MAX_RATE_ERROR * elapsed_s
        allowed_s = _STRAY_S + 2 * (edge.uncertainty_s + self._quality(edge.adc_ns).error_s)
        return second > last_second and abs(second - last_second - elapsed_s * (1 + self._rate_error)) < allowed_s

    def _steer(self, edge: Edge, now_adc_ns: int) -> None:
        last_ns, last_second = self._pulses[-1]
        ages_s = np.array([(adc_ns - last_ns) / NS for adc_ns, _ in self._pulses])
        offsets_s = np.array([second - last_second for _, second in self._pulses]) - ages_s
        degree = 2 if len(ages_s) >= _PULSES_TO_SEE_DRIFT else 1
        fit = np.polynomial.Polynomial.fit(ages_s, offsets_s, degree)

        def fitted_ns(adc_ns: int) -> int:
            return last_second * NS + adc_ns - last_ns + round(float(fit((adc_ns - last_ns) / NS)) * NS)

        self._rate_error, self._drift_per_s = float(fit.deriv()(1.0)), float(fit.deriv(2)(0.0))
        if self._line is None or abs(fitted_ns(now_adc_ns) - self._line.at(now_adc_ns)) > _STEP_NS:
            self._on_jump("the samples' time is now locked to the pulse per second")
            self._line = Line(now_adc_ns, fitted_ns(now_adc_ns))
        start_ns = self._line.at(now_adc_ns)
        self._line = self._line.bent(now_adc_ns, (fitted_ns(now_adc_ns + NS) - start_ns) / NS - 1)
        scatter_s = float(np.sqrt(np.sum((fit(ages_s) - offsets_s) ** 2) / (len(ages_s) - degree - 1)))
        self._error_s = _RECEIVER_S + edge.uncertainty_s + 4 * scatter_s + abs(fitted_ns(now_adc_ns) - start_ns) / NS
        self._fitted_ns = last_ns
