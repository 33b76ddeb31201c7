"""What real grids carry and the standard leaves out: tones, noise, steps, grid events and distorted currents.

The standard has no limits for grid events on a moving frequency, so plain SAC is their yardstick.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from pmud.base.samples import NS, Floats, SampleBlock
from pmud.compliance.bench import EPOCH_S, VOLTAGE_HEADROOM, Adc, Estimates, EstimatorUnderTest, SacDevice, compare
from pmud.compliance.standard import Result, Suite, Test, by_signal, error_results
from pmud.estimation import Output
from pmud.simulation.grid_events import EVENTS, Grid, random_grid
from pmud.simulation.signals import Signal, balanced

# The error may be this many times plain SAC's, plus a floor in Hz or Hz/s.
_OVER_PLAIN = 1.5
_FLOORS = {"FE": 0.01, "RFE": 0.4}
_GRIDS = 6
# A line is dead for up to a second before it recloses. The longest event lasts a little over a second.
_BEFORE_S = 1.0
_AFTER_S = 1.5
# An earth fault lifts the healthy phases to the line voltage, and the neutral's ringing to twice the rated one.
_HEADROOM = 2.5
# The noise of a fair ADC, unless another is asked for.
USUAL_NOISE_DB = 80
_OFF_NOMINAL_HZ = 0.05
_THROUGH_STEPS = {"FE": 0.02, "RFE": 0.4}
# Where in a cycle each step falls.
_PLACES = np.arange(7) / 7
_SAG_S = 0.1
# A ramp after a jump must show this long after the jump has left the window: 120 ms after the jump for class P.
_RAMP_SHOWS_S = 0.095
# Of a single-phase rectifier with a capacitor: 126 % in all.
_RECTIFIER = ((3, 0.85), (5, 0.68), (7, 0.5), (9, 0.32), (11, 0.19), (13, 0.1), (15, 0.05))
# A badly distorted supply: 10.7 % in all.
_DISTORTION = ((3, 0.05), (5, 0.06), (7, 0.05), (11, 0.035), (13, 0.03), (17, 0.02), (19, 0.015))

Case = tuple[float, Signal, float]
"""Its place on the axis, its signal, and from when it is scored."""


def _errors(measured: Estimates, grid: Grid, times_s: Floats) -> dict[str, Floats]:
    """At these times, as reports x signals. They are NaN where there is no valid value."""
    rows = np.searchsorted(measured.times_s, times_s - 1e-9).clip(max=len(measured.times_s) - 1)
    is_reported = np.abs(measured.times_s[rows] - times_s) < 1e-9
    truth = grid.truth(times_s)
    is_valid = ~np.isnan(measured.phasor[rows]) & is_reported[:, None]
    errors = {
        "FE": measured.frequency_hz[rows] - truth.frequency_hz[:, None],
        "RFE": measured.rocof_hz_s[rows] - truth.rocof_hz_s[:, None],
    }
    return {metric: np.where(is_valid, np.abs(error), np.nan) for metric, error in errors.items()}


def _is_dead(grid: Grid, times_s: Floats) -> NDArray[np.bool_]:
    """Reports x the three phases and the positive sequence."""
    rows = [*grid.is_dead, grid.is_dead.all(axis=0)]
    return np.array([np.interp(times_s, grid.times_s, row) > 0 for row in rows]).T


def against_plain(
    test: str, event: str, devices: Sequence[EstimatorUnderTest], adc: Adc, lead_s: float, random: np.random.Generator
) -> Iterator[Result]:
    """Each device's worst error on a few random grids with this event, as a multiple of plain SAC's.

    A report is left out if its window reaches a time at which the signal is dead, or plain SAC has no value.
    """
    assert isinstance(devices[0], SacDevice)
    # At a low rate, one estimator's worst moment could fall on a report and the other's between two.
    bank = devices[0].output.bank
    rate = devices[0].output.update_hz
    plain = SacDevice(Output(bank.plain(), rate))
    event_s = lead_s + _BEFORE_S
    times_s = np.arange(round(lead_s * rate), round((event_s + _AFTER_S + lead_s) * rate)) / rate
    reach = math.ceil(bank.window_s / 2 * rate) + 1
    worst = {(device, metric): np.zeros(len(device.signals)) for device in (plain, *devices) for metric in _FLOORS}
    columns = {device: [plain.signals.index(signal) for signal in device.signals] for device in (plain, *devices)}
    for _ in range(_GRIDS):
        grid = random_grid(random, bank.nominal_hz, adc.rate_hz, [event], event_s, times_s[-1] + lead_s)
        block = adc.convert(grid.samples(), random, _HEADROOM)
        errors = {device: _errors(device.measure(block), grid, times_s) for device in columns}
        for (device, metric), so_far in worst.items():
            is_left_out = _is_dead(grid, times_s) | np.isnan(errors[plain][metric])
            is_scored = ~maximum_filter1d(is_left_out, 2 * reach + 1, axis=0)[:, columns[device]]
            np.maximum(so_far, np.nan_to_num(errors[device][metric] * is_scored).max(axis=0), out=so_far)
    for device in devices:
        for metric, floor in _FLOORS.items():
            ratios = worst[device, metric] / (worst[plain, metric][columns[device]] + floor / _OVER_PLAIN)
            yield Result(device.name, test, metric, "x plain", _OVER_PLAIN, by_signal(device, ratios))


class FieldSuite(Suite):
    """The tests of `pmud comply --field`."""

    name = "Field tests"

    def tests(self) -> dict[str, Test]:
        tests: dict[str, Callable[[str], Iterator[Result]]] = {
            "2 % tone": self._tones,
            "noise at 60 dB": self._noise,
            "phase jump": self._jumps,
            "distorted jump": self._distorted_jumps,
            "tap change": self._taps,
            "sag": self._sags,
            "jump, then ramp": self._islanding,
            "rectifier": self._rectifier,
            "idle channel": self._idle,
        }
        tests |= {f"swing and {event}": partial(self._event, event) for event in EVENTS}
        return {name: partial(test, name) for name, test in tests.items()}

    @property
    def _grid(self) -> Signal:
        return replace(self._nominal, offset_hz=_OFF_NOMINAL_HZ)

    def _stepped(self, signal: Signal) -> list[Signal]:
        first_s = 2 * self._lead_s + 0.2
        return [replace(signal, step_s=first_s + place / self._limits.nominal_hz) for place in _PLACES]

    def _score(self, test: str, axis: str, cases: Iterable[Case], limits: dict[str, float]) -> Iterator[Result]:
        """The worst report of the cases at each place."""
        worst: dict[float, list[list[dict[str, Floats]]]] = {}
        for point, signal, from_s in cases:
            runs = self._run(signal, 2 * self._lead_s + 0.6)
            worst.setdefault(point, []).append([{name: run.worst(name, from_s) for name in limits} for run in runs])
        for index, device in enumerate(self._devices):
            curves = {
                name: np.array([np.max([case[index][name] for case in each], axis=0) for each in worst.values()])
                for name in limits
            }
            yield from error_results(device, test, axis, np.array(list(worst)), curves, limits)

    def _tones(self, test: str) -> Iterator[Result]:
        orders = np.concatenate([np.arange(3.2, 7, 0.037), np.arange(7, self.highest_harmonic, 0.43)])
        tones_hz = orders[orders < self.highest_harmonic] * self._limits.nominal_hz
        cases = [(each, replace(self._grid, tone_hz=each, tone_level=0.02), self._lead_s) for each in tones_hz]
        return self._score(test, "tone, Hz", cases, {"FE": 0.003, "RFE": 0.1})

    def _noise(self, test: str) -> Iterator[Result]:
        block = replace(self._adc, snr_db=60).sample(self._grid, 10 + self._lead_s, self._random, VOLTAGE_HEADROOM)
        limits = {"FE": 0.005, "RFE": 0.15}
        for device in self._devices:
            run = compare(device, block, self._grid)
            scored = run.times_s >= self._lead_s
            curves = {name: run.by_metric[name][scored] for name in limits}
            yield from error_results(device, test, "time, s", run.times_s[scored], curves, limits)

    def _jumps(self, test: str) -> Iterator[Result]:
        sizes = (1, 2, 5, 17, 30, 60, 90, 135, 180)
        cases = [
            (degrees, signal, self._lead_s)
            for degrees in sorted(sign * size for sign, size in product((1, -1), sizes))
            for signal in self._stepped(replace(self._grid, angle_step=math.radians(degrees)))
        ]
        return self._score(test, "jump, degrees", cases, _THROUGH_STEPS)

    def _distorted_jumps(self, test: str) -> Iterator[Result]:
        harmonics = tuple(each for each in _DISTORTION if each[0] <= self.highest_harmonic)
        cases = [
            (degrees, signal, self._lead_s)
            for degrees in (-17, 17)
            for signal in self._stepped(replace(self._grid, angle_step=math.radians(degrees), harmonics=harmonics))
        ]
        return self._score(test, "jump, degrees", cases, _THROUGH_STEPS)

    def _event(self, event: str, test: str) -> Iterator[Result]:
        return against_plain(test, event, self._devices, self._adc, self._lead_s, self._random)

    def _taps(self, test: str) -> Iterator[Result]:
        cases = [
            (percent, signal, self._lead_s)
            for percent in (-2.5, -1.25, -0.625, 0.625, 1.25, 2.5)
            for signal in self._stepped(replace(self._grid, magnitude_step=percent / 100))
        ]
        return self._score(test, "change, %", cases, _THROUGH_STEPS)

    def _sags(self, test: str) -> Iterator[Result]:
        cases = [
            (percent, signal, self._lead_s)
            for percent in range(30, 100, 10)
            for signal in self._stepped(replace(self._grid, magnitude_step=percent / 100 - 1, step_for_s=_SAG_S))
        ]
        return self._score(test, f"level for {_SAG_S} s, %", cases, _THROUGH_STEPS)

    def _islanding(self, test: str) -> Iterator[Result]:
        cases = [
            (
                ramp_hz_s,
                replace(signal, ramp_hz_s=ramp_hz_s, ramp_span_s=(signal.step_s, 99)),
                signal.step_s + self._window_s / 2 + _RAMP_SHOWS_S,
            )
            for ramp_hz_s in (-3, -2, 2, 3)
            for signal in self._stepped(replace(self._grid, angle_step=math.radians(12)))
        ]
        return self._score(test, "ramp, Hz/s", cases, {"FE": 0.01, "RFE": 0.4})

    def _rectifier(self, test: str) -> Iterator[Result]:
        harmonics = tuple(each for each in _RECTIFIER if each[0] <= self.highest_harmonic)
        signals = [replace(self._nominal, offset_hz=each, harmonics=harmonics) for each in (-0.5, -0.1, 0.03, 0.5)]
        cases = [(each.nominal_hz + each.offset_hz, each, self._lead_s) for each in signals]
        return self._score(test, "frequency, Hz", cases, {"TVE": 1, "FE": 0.02})

    def _idle(self, test: str) -> Iterator[Result]:
        """Noise that falls off from 2, 20 or 100 Hz, without hum and with as much hum as noise."""
        rate_hz = self._adc.rate_hz
        invalid = np.zeros((len(self._devices), 4))
        times_s = np.arange(round((10 + self._lead_s) * rate_hz)) / rate_hz
        for corner_hz, hum in product((2, 20, 100), (0, 1)):
            noise = lfilter(
                [1], [1, -math.exp(-2 * math.pi * corner_hz / rate_hz)], self._random.normal(size=(3, len(times_s)))
            )
            samples = 1e-4 * (noise / noise.std() + balanced(hum, 2 * math.pi * self._limits.nominal_hz * times_s))
            for index, device in enumerate(self._devices):
                measured = device.measure(SampleBlock(EPOCH_S * NS, rate_hz, samples))
                shares = np.isnan(measured.phasor[measured.times_s >= self._lead_s]).mean(axis=0)
                invalid[index] = np.maximum(invalid[index], 100 * shares)
        for device, percents in zip(self._devices, invalid, strict=True):
            yield Result(device.name, test, "invalid", "%", 0.1, by_signal(device, percents[: len(device.signals)]))
