"""The tests of IEEE C37.118.1, run on a simulated bench."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pmud.base.samples import Floats
from pmud.compliance.bench import CURRENT_HEADROOM, VOLTAGE_HEADROOM, Adc, Errors, EstimatorUnderTest, compare
from pmud.compliance.limits import UNITS, StandardLimits
from pmud.compliance.steps import StepResponse
from pmud.simulation.signals import Signal


@dataclass(frozen=True)
class Result:
    """One device's worst value of one metric in one test."""

    device: str
    test: str
    metric: str
    unit: str
    limit: float
    by_signal: dict[str, float]
    axis: str = ""
    points: Floats = field(default_factory=lambda: np.empty(0))
    curves: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Points x signals."""
    curve_label: str = ""
    curve_limits: tuple[float, ...] = ()

    @property
    def worst(self) -> float:
        return max(self.by_signal.values())

    @property
    def passed(self) -> bool:
        return self.worst <= self.limit

    @property
    def margin_percent(self) -> float:
        return 100 * (1 - self.worst / self.limit)


Test = Callable[[], Iterator[Result]]


class Suite:
    """Every device gets the same samples."""

    name = "IEEE C37.118.1 tests"

    def __init__(
        self, limits: StandardLimits, adc: Adc, devices: Sequence[EstimatorUnderTest], window_s: float, seed: int = 0
    ) -> None:
        self._limits = limits
        self._adc = adc
        self._devices = devices
        self._window_s = window_s
        self._nominal = Signal(limits.nominal_hz)
        # Room at each end of a run for half of any device's window, and for the start to be forgotten.
        self._lead_s = math.ceil((max(window_s / 2, limits.latency_s) + 0.2) * limits.rate) / limits.rate
        self._random = np.random.default_rng(seed)

    @property
    def highest_harmonic(self) -> int:
        """Harmonics from half the ADC's rate upward are left to its anti-alias filter."""
        return min(50, math.ceil(self._adc.rate_hz / 2 / self._limits.nominal_hz) - 1)

    def tests(self) -> dict[str, Test]:
        tests: dict[str, Callable[[str], Iterator[Result]]] = {
            "frequency range": self._frequency,
            "voltage magnitude": partial(self._magnitude, self._limits.least_voltage_percent, 120, VOLTAGE_HEADROOM),
            "current magnitude": partial(self._magnitude, 10, 200, CURRENT_HEADROOM),
            "phase angle": self._angle,
            "harmonics": self._harmonics,
            "out of band": self._out_of_band,
            "amplitude modulation": partial(self._modulation, replace(self._nominal, amplitude_depth=0.1)),
            "phase modulation": partial(self._modulation, replace(self._nominal, phase_depth=0.1)),
            "ramp up": partial(self._ramp, 1),
            "ramp down": partial(self._ramp, -1),
            "magnitude step up": partial(self._step, replace(self._nominal, magnitude_step=0.1)),
            "magnitude step down": partial(self._step, replace(self._nominal, magnitude_step=-0.1)),
            "phase step up": partial(self._step, replace(self._nominal, angle_step=math.pi / 18)),
            "phase step down": partial(self._step, replace(self._nominal, angle_step=-math.pi / 18)),
            "latency": self._latency,
        }
        if self._limits.is_class_p:
            del tests["out of band"]
        return {name: partial(test, name) for name, test in tests.items()}

    def _run(self, signal: Signal, scored_s: float, headroom: float = VOLTAGE_HEADROOM) -> list[Errors]:
        block = self._adc.sample(signal, scored_s + 2 * self._lead_s, self._random, headroom)
        return [compare(device, block, signal) for device in self._devices]

    def _sweep(
        self,
        test: str,
        axis: str,
        cases: Iterable[tuple[float, Signal, float]],
        limits: dict[str, float],
        headroom: float = VOLTAGE_HEADROOM,
    ) -> Iterator[Result]:
        """Each case is its place on the axis, its signal, and the seconds to score."""
        points = []
        worst = []
        for point, signal, scored_s in cases:
            points.append(point)
            runs = self._run(signal, scored_s, headroom)
            worst.append([{metric: run.worst(metric, self._lead_s) for metric in limits} for run in runs])
        for index, device in enumerate(self._devices):
            curves = {metric: np.array([case[index][metric] for case in worst]) for metric in limits}
            yield from error_results(device, test, axis, np.array(points), curves, limits)

    def _frequency(self, test: str) -> Iterator[Result]:
        tenths = round(10 * self._limits.frequency_range_hz)
        signals = [replace(self._nominal, offset_hz=tenth / 10) for tenth in range(-tenths, tenths + 1)]
        cases = [(signal.nominal_hz + signal.offset_hz, signal, 5.0) for signal in signals]
        return self._sweep(test, "frequency, Hz", cases, self._limits.steady)

    def _magnitude(self, least: int, greatest: int, headroom: float, test: str) -> Iterator[Result]:
        percents = range(least, greatest + 1, 10)
        cases = [(percent, replace(self._nominal, magnitude=percent / 100), 1.0) for percent in percents]
        return self._sweep(test, "magnitude, % of rated", cases, {"TVE": 1}, headroom)

    def _angle(self, test: str) -> Iterator[Result]:
        cases = [(angle, replace(self._nominal, angle=math.radians(angle)), 0.5) for angle in range(-180, 181, 20)]
        return self._sweep(test, "angle, degrees", cases, {"TVE": 1})

    def _harmonics(self, test: str) -> Iterator[Result]:
        level = self._limits.harmonic_level
        orders = range(2, self.highest_harmonic + 1)
        cases = [(order, replace(self._nominal, harmonics=((order, level),)), 1.0) for order in orders]
        return self._sweep(test, "harmonic", cases, self._limits.harmonic)

    def _out_of_band(self, test: str) -> Iterator[Result]:
        nominal_hz = self._limits.nominal_hz
        rate = self._limits.rate
        # Dense at the band's edge, which is the hard point, and wider apart away from it.
        distances_hz = rate / 2 + np.concatenate([[0], np.geomspace(0.1, nominal_hz, 36)])
        tones_hz = np.concatenate([nominal_hz - distances_hz, nominal_hz + distances_hz, [10, 2 * nominal_hz]])
        outside = np.abs(tones_hz - nominal_hz) >= rate / 2
        tones_hz = np.unique(tones_hz[outside & (tones_hz >= 10) & (tones_hz <= 2 * nominal_hz)])
        shift_hz = min(rate / 20, 5)
        cases = [
            (tone_hz, replace(self._nominal, offset_hz=offset_hz, tone_hz=tone_hz, tone_level=0.1), 2.0)
            for tone_hz in tones_hz
            for offset_hz in (-shift_hz, 0, shift_hz)
        ]
        return self._sweep(test, "interfering tone, Hz", cases, self._limits.out_of_band)

    def _modulation(self, signal: Signal, test: str) -> Iterator[Result]:
        top_hz = self._limits.modulation_range_hz
        frequencies_hz = np.linspace(0.1, top_hz, math.ceil(top_hz / 0.2) + 1)
        cases = [(each, replace(signal, modulation_hz=each), max(5, 2 / each)) for each in frequencies_hz]
        return self._sweep(test, "modulation, Hz", cases, self._limits.modulation)

    def _ramp(self, ramp_hz_s: int, test: str) -> Iterator[Result]:
        range_hz = self._limits.ramp_range_hz
        exclusion_s = self._limits.ramp_exclusion_s
        start_s = self._lead_s
        end_s = self._lead_s + 2 * range_hz
        signal = replace(
            self._nominal, offset_hz=-ramp_hz_s * range_hz, ramp_hz_s=ramp_hz_s, ramp_span_s=(start_s, end_s)
        )
        for device, run in zip(self._devices, self._run(signal, end_s - start_s), strict=True):
            scored = (run.times_s >= start_s + exclusion_s - 1e-9) & (run.times_s <= end_s - exclusion_s + 1e-9)
            curves = {metric: run.by_metric[metric][scored] for metric in self._limits.ramp}
            points = run.truth.frequency_hz[scored]
            yield from error_results(device, test, "frequency, Hz", points, curves, self._limits.ramp)

    def _step(self, signal: Signal, test: str) -> Iterator[Result]:
        limits = self._limits
        # Class P's limits are in cycles, so its slow rates need more than the usual ten positions.
        positions = max(10, 10 * limits.nominal_hz // limits.rate) if limits.is_class_p else 10
        reach_s = 1.5 * max(limits.response_s.values())
        first_s = self._lead_s + reach_s
        signals = [replace(signal, step_s=first_s + n / (positions * limits.rate)) for n in range(positions)]
        runs = [self._run(each, 2 * reach_s + 1 / limits.rate) for each in signals]
        for index, device in enumerate(self._devices):
            own_runs = [(each, run[index]) for each, run in zip(signals, runs, strict=True)]
            yield from _step_results(device, test, StepResponse.interleave(own_runs, reach_s), limits)

    def _latency(self, test: str) -> Iterator[Result]:
        for device in self._devices:
            latencies_ms = dict.fromkeys(device.signals, 1e3 * device.latency_s(self._adc))
            yield Result(device.name, test, "latency", "ms", 1e3 * self._limits.latency_s, latencies_ms)


def by_signal(device: EstimatorUnderTest, values: Floats) -> dict[str, float]:
    """These values under the names of the device's signals."""
    return dict(zip(device.signals, values.tolist(), strict=True))


def error_results(
    device: EstimatorUnderTest,
    test: str,
    axis: str,
    points: Floats,
    curves: dict[str, Floats],
    limits: dict[str, float],
) -> Iterator[Result]:
    """A result for each metric, from its curve of errors."""
    for metric, limit in limits.items():
        worst = by_signal(device, curves[metric].max(axis=0))
        unit = UNITS[metric]
        label = f"{metric}, {unit}"
        yield Result(device.name, test, metric, unit, limit, worst, axis, points, curves[metric], label, (limit,))


def _step_results(
    device: EstimatorUnderTest, test: str, response: StepResponse, limits: StandardLimits
) -> Iterator[Result]:
    result = partial(Result, device.name, test)
    plotted = partial(result, axis="time since the step, ms", points=1e3 * response.times_s)
    for metric, limit_s in limits.response_s.items():
        threshold = limits.steady[metric]
        yield plotted(
            f"{metric} response",
            "ms",
            1e3 * limit_s,
            by_signal(device, 1e3 * response.response_time_s(metric, threshold)),
            curves=response.errors[metric],
            curve_label=f"{metric}, {UNITS[metric]}",
            curve_limits=(threshold,),
        )
    yield result("delay", "ms", 1e3 * limits.delay_s, by_signal(device, 1e3 * response.delay_s()))
    yield plotted(
        "overshoot",
        "%",
        limits.overshoot_percent,
        by_signal(device, response.overshoot_percent()),
        curves=100 * response.progress,
        curve_label="share of the step, %",
        curve_limits=(-limits.overshoot_percent, 100 + limits.overshoot_percent),
    )
