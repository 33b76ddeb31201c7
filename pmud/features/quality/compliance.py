"""`pmud comply --quality`: the test points of IEC 62586-2 and IEC 61000-4-15, run through the power quality meter."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import NS, TEN_MINUTES_S, Floats, SampleBlock
from pmud.cli.common import progress_bar
from pmud.compliance.outcome import finite
from pmud.compliance.tables import print_table
from pmud.estimation import Channel, Circuit
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.model import ORDERS, Aggregate, Measured, Results, Setup
from pmud.simulation.signals import PHASE_ANGLES

DISCLAIMER = (
    "This is a simulation of the class A methods with an ideal ADC. It is not a certificate. "
    "The test points and limits were compiled from public sources, not from the standards themselves."
)
DECLARED_V = {50: 230, 60: 120}
_FREQUENCIES_HZ = {50: (42.5, 50.05, 57.5), 60: (51, 59.95, 69)}
_OVERLAP_HZ = {50: (49.99, 50.125), 60: (59.99, 60.15)}
# Each order's percent of the fundamental. They all stand at 180 degrees.
_MIX = {3: -10, 7: -10, 11: -10, 15: -4, 19: -5, 23: -5}
_UNBALANCES = (((73, 80, 87), (0, -120, 120)), ((152, 140, 128), (0, -120, 120)), ((100, 90, 100), (0, -122, 118)))
_EVENT_CYCLES = (1, 1.5, 2.5, 10, 30, 150)
# For each grid and its lamp: the depth in percent that gives 1, by hertz for Pinst and by changes a minute for Pst.
_SINES = {
    50: {0.5: 2.325, 1.5: 1.067, 8.8: 0.250, 20: 0.704, 25: 1.037, 100 / 3: 2.128},
    60: {0.5: 2.453, 1.5: 1.126, 8.8: 0.321, 20: 0.977, 25: 1.464, 100 / 3: 2.570, 40: 4.393},
}
_SQUARES = {
    50: {0.5: 0.509, 3.5: 0.342, 8.8: 0.196, 18: 0.446, 21.5: 0.592, 25: 0.764, 28: 0.915, 30.5: 0.847, 100 / 3: 1.671},
    60: {0.5: 0.598, 3.5: 0.408, 8.8: 0.252, 18: 0.626, 22: 0.851, 25.5: 1.072, 100 / 3: 1.823, 37: 1.304, 40: 3.451},
}
PST_POINTS = {
    50: {1: 2.715, 2: 2.191, 7: 1.450, 39: 0.894, 110: 0.722, 1620: 0.407, 4000: 2.343},
    60: {1: 3.181, 2: 2.564, 7: 1.694, 39: 1.040, 110: 0.844, 1620: 0.548, 4800: 4.837},
}
_SETTLING_S = 120
_FIRST_CHANGE_S = 2.5
_BLOCK_S = 10

Waveform = Callable[[Floats], Floats]
"""Phases x samples in percent of the declared voltage, at seconds from a tick of ten minutes."""


class Check(NamedTuple):
    """One test point's error, and its limit."""

    test: str
    point: str
    unit: str
    error: float
    limit: float

    @property
    def passed(self) -> bool:
        return self.error <= self.limit


def tone(hertz: float, orders: dict[float, float], phases: Floats = PHASE_ANGLES) -> Waveform:
    """A steady waveform with these orders of the frequency, and their sizes."""

    def waveform(times_s: Floats) -> Floats:
        angles = math.tau * hertz * times_s + phases[:, None]
        return np.asarray(math.sqrt(2) * sum(percent * np.sin(order * angles) for order, percent in orders.items()))

    return waveform


def flickering(hertz: float, modulation_hz: float, depth_percent: float, is_square: bool, rate_hz: float) -> Waveform:
    """A waveform whose magnitude is modulated by a sine or a square."""

    def waveform(times_s: Floats) -> Floats:
        turns = modulation_hz * (times_s - _FIRST_CHANGE_S)
        wave = np.sin(math.tau * turns)
        if is_square:  # a sample at a change has its share of either level
            wave = np.clip(wave * rate_hz / (math.pi * modulation_hz), -1, 1)
        return np.asarray(tone(hertz, {1: 100}, np.zeros(1))(times_s) * (1 + depth_percent / 200 * wave))

    return waveform


def _unbalanced(hertz: float, phasors: NDArray[np.complex128]) -> Waveform:
    unit = tone(hertz, {1: 1}, np.angle(phasors))
    return lambda times_s: np.abs(phasors)[:, None] * unit(times_s)


def _worst(values: Sequence[float | None], truth: float) -> float:
    return max((math.inf if each is None else abs(each - truth) for each in values), default=math.inf)


class QualitySuite:
    """The test points of power quality, for one grid and one ADC rate."""

    def __init__(self, nominal_hz: int, rate_hz: float) -> None:
        self.nominal_hz = nominal_hz
        self.rate_hz = rate_hz
        self._declared_v = DECLARED_V[nominal_hz]

    def measure(self, waveform: Waveform, from_s: float, to_s: float) -> Results:
        channels = tuple(Channel(k, self._declared_v / 100) for k in range(len(waveform(np.zeros(1)))))
        meter = Meter(Setup((Measured(Circuit("test", channels), self._declared_v),), self.nominal_hz))
        results = Results.none()
        first = round(from_s * self.rate_hz)
        end = round(to_s * self.rate_hz)
        for start in range(first, end, step := round(_BLOCK_S * self.rate_hz)):
            samples = waveform(np.arange(start, min(end, start + step)) / self.rate_hz)
            meter.push(SampleBlock(round(start * NS / self.rate_hz), self.rate_hz, samples), results)
        meter.finish(results)
        return results

    def _steady(self, waveform: Waveform, seconds: float = 3.1) -> Aggregate:
        return self.measure(waveform, 0, seconds).ten_minutes[0]

    def _carries(self, order: float, hertz: float) -> bool:
        return (order + 0.5) * hertz < self.rate_hz / 2

    def tests(self) -> list[Callable[[], Iterator[Check]]]:
        grid = self.nominal_hz
        steady = (self._frequency, self._magnitude, self._harmonics, self._unbalance)
        return [
            *(partial(test, hertz) for test in steady for hertz in _FREQUENCIES_HZ[grid]),
            *(partial(self._overlap, hertz) for hertz in _OVERLAP_HZ[grid]),
            partial(self._events, "dip", 20),
            partial(self._events, "swell", 200),
            self._flagging,
            *(partial(self._pinst, *point, False) for point in _SINES[grid].items()),
            *(partial(self._pinst, *point, True) for point in _SQUARES[grid].items()),
            *(partial(self.pst, *point) for point in PST_POINTS[grid].items()),
        ]

    def _frequency(self, hertz: float) -> Iterator[Check]:
        mix = {1.0: 100.0} | {order: percent for order, percent in _MIX.items() if self._carries(order, hertz)}
        for name, orders in (("", {1.0: 100.0}), (" at 10 %", {1.0: 10.0}), (" with harmonics", mix)):
            found = self._steady(tone(hertz, orders), 10).frequency_hz[:1]
            yield Check("Frequency", f"{hertz:g} Hz{name}", "mHz", 1e3 * _worst(found, hertz), 10)

    def _magnitude(self, hertz: float) -> Iterator[Check]:
        for percent in (10, 80, 150):
            found = [each.rms for each in self._steady(tone(hertz, {1: percent})).phases.values()]
            error = 100 * _worst(found, self._declared_v * percent / 100) / self._declared_v
            yield Check("Magnitude", f"{percent} % at {hertz:g} Hz", "% of declared", error, 0.1)

    def _harmonics(self, hertz: float) -> Iterator[Check]:
        for order, percent in ((2, 5), (3, 10), (ORDERS, 1), (1.5, 5), (7.5, 10), (ORDERS - 0.5, 1)):
            if self._carries(order, hertz):
                phases = self._steady(tone(hertz, {1: 100, order: percent})).phases.values()
                found = [
                    each.interharmonics_percent[int(order)] if order % 1 else each.harmonics_percent[int(order) - 1]
                    for each in phases
                ]
                error = 100 * _worst(found, percent) / percent
                yield Check("Harmonics", f"order {order:g} at {hertz:g} Hz", "% of reading", error, 5)

    def _unbalance(self, hertz: float) -> Iterator[Check]:
        for sizes, degrees in _UNBALANCES:
            phasors = np.array(sizes) * np.exp(1j * np.radians(degrees))
            positive, negative, zero = (abs(np.sum(phasors * np.exp(-1j * k * PHASE_ANGLES))) for k in (1, -1, 0))
            found = self._steady(_unbalanced(hertz, phasors))
            errors = (
                _worst([found.unbalance_percent], 100 * negative / positive),
                _worst([found.zero_unbalance_percent], 100 * zero / positive),
            )
            yield Check("Unbalance", f"{'/'.join(map(str, sizes))} % at {hertz:g} Hz", "points", max(errors), 0.15)

    def _overlap(self, hertz: float) -> Iterator[Check]:
        """A new window begins at the tick, and the one that is under way runs to its end."""
        results = self.measure(tone(hertz, {1: 100}, np.zeros(1)), -TEN_MINUTES_S, 60)
        after = next(each for each in results.three_seconds if each.start > -1e-3)
        yield Check("Overlap", f"start at the tick, {hertz:g} Hz", "ms", 1e3 * abs(after.start), 1e3 / self.nominal_hz)
        window_s = self.nominal_hz // 5 / hertz
        errors = abs(results.ten_minutes[0].measured_s / window_s - math.ceil(TEN_MINUTES_S / window_s))
        yield Check("Overlap", f"windows in ten minutes, {hertz:g} Hz", "windows", errors, 0.01)

    def _stepped(self, percents: Sequence[float], cycles: float) -> Results:
        """The step is at a zero crossing of phase A, a second after the start."""

        def gains(times_s: Floats) -> Floats:
            is_on = (times_s >= 1) & (times_s < 1 + cycles / self.nominal_hz)
            return np.where(is_on, np.array(percents)[:, None] / 100, 1)

        return self.measure(partial(_scaled, tone(self.nominal_hz, {1: 100}), gains), 0, 9.5)

    def _events(self, kind: str, percent: float) -> Iterator[Check]:
        for cycles in _EVENT_CYCLES:
            events = self._stepped((percent, 100, 100), cycles).events
            found = events if [each.kind for each in events] == [kind] else []
            point = f"{percent:g} % for {cycles:g} cycles"
            durations = [e.duration_s * self.nominal_hz for e in found]
            yield Check(kind.title(), point, "% of declared", _worst([e.extreme_percent for e in found], percent), 0.2)
            yield Check(kind.title(), point, "cycles", _worst(durations, cycles), 1)

    def _flagging(self) -> Iterator[Check]:
        for percents in ((70, 100, 100), (120, 120, 100), (0, 0, 0), (100, 100, 100)):
            results = self._stepped(percents, self.nominal_hz / 10)
            is_event = percents != (100, 100, 100)
            flags = [each.flagged for each in (results.ten_minutes[0], *results.three_seconds[:3])]
            wrong = sum(flag != (is_event and k < 2) for k, flag in enumerate(flags))
            yield Check("Flagging", f"{'/'.join(map(str, percents))} % for 100 ms", "wrong flags", wrong, 0)

    def _pinst(self, hertz: float, depth_percent: float, is_square: bool) -> Iterator[Check]:
        waveform = flickering(self.nominal_hz, hertz, depth_percent, is_square, self.rate_hz)
        found = self.measure(waveform, -_SETTLING_S, 6).ten_minutes[-1].phases["A"].greatest_pinst
        yield Check("Pinst", f"{'square' if is_square else 'sine'} of {hertz:.3g} Hz", "%", 100 * _worst([found], 1), 8)

    def pst(self, changes: float, depth_percent: float) -> Iterator[Check]:
        waveform = flickering(self.nominal_hz, changes / 120, depth_percent, True, self.rate_hz)
        found = self.measure(waveform, -_SETTLING_S, TEN_MINUTES_S).ten_minutes[-1].phases["A"].pst
        yield Check("Pst", f"{changes:g} changes a minute", "%", 100 * _worst([found], 1), 5)


def _scaled(waveform: Waveform, gains: Waveform, times_s: Floats) -> Floats:
    return waveform(times_s) * gains(times_s)


ChecksByGrid = Mapping[tuple[int, float], Sequence[Check]]
"""By nominal frequency and sample rate."""


def _print_checks(checks: ChecksByGrid) -> None:
    """The worst point of each test."""
    for (nominal_hz, rate_hz), own in checks.items():
        rows = []
        for test, unit in dict.fromkeys((each.test, each.unit) for each in own):
            points = [each for each in own if (each.test, each.unit) == (test, unit)]
            worst = max(points, key=lambda each: (not each.passed, each.error))
            rows.append(
                (
                    test,
                    worst.point,
                    unit,
                    str(len(points)),
                    f"{worst.error:.2g}",
                    f"{worst.limit:.3g}",
                    "pass" if worst.passed else "FAIL",
                )
            )
        title = f"Power quality: {DECLARED_V[nominal_hz]} V, {nominal_hz} Hz, {rate_hz:g} samples a second"
        print_table(title, ("Test", "Worst point", "Unit", "Points", "Error", "Limit", "Result"), 3, rows)
    passed = [each.passed for own in checks.values() for each in own]
    print(f"{'PASS' if all(passed) else 'FAIL'}: {sum(passed)} of {len(passed)} points. {DISCLAIMER}")


def _as_json(checks: ChecksByGrid) -> dict[str, Any]:
    """Every point of power quality, fit for JSON."""
    results = [
        {"nominal_hz": nominal_hz, "adc_rate_hz": rate_hz}
        | each._asdict()
        | {"error": finite(each.error), "passed": bool(each.passed)}
        for (nominal_hz, rate_hz), own in checks.items()
        for each in own
    ]
    return {"passed": all(each["passed"] for each in results), "note": DISCLAIMER, "results": results}


def run_test_points(rates_hz: Mapping[int, float], as_json: bool) -> bool:
    """Test each nominal frequency at its sample rate, and print the results. True if every point passes."""
    checks = {}
    with progress_bar() as bar:
        for nominal_hz, rate_hz in rates_hz.items():
            tests = bar.track(QualitySuite(nominal_hz, rate_hz).tests(), description=f"{nominal_hz} Hz")
            checks[nominal_hz, rate_hz] = [check for test in tests for check in test()]
    if as_json:
        print(json.dumps(_as_json(checks), indent=1))
    else:
        _print_checks(checks)
    return all(each.passed for own in checks.values() for each in own)


TEST_POINTS = run_test_points
