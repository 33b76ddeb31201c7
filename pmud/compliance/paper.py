"""The SAC paper's tests, and its published figures."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

from pmud.base.samples import Floats
from pmud.compliance.bench import VOLTAGE_HEADROOM, Adc, EstimatorUnderTest, SacDevice, compare
from pmud.compliance.reference import ReferenceDevice
from pmud.compliance.steps import StepResponse
from pmud.estimation import Output, default_bank, load_bank
from pmud.simulation.signals import Signal, Truth, Waveform, balanced

_NOMINAL_HZ = 60
ERROR_COLUMNS = {"AE": "pu", "PE": "rad", "TVE": "%", "FE": "Hz", "DE": "1/s", "RFE": "Hz/s", "RDE": "1/s^2"}
STEP_COLUMNS = {"overshoot": "%", "TVE": "s", "FE": "s", "DE": "s", "RFE": "s", "RDE": "s"}
COMPARED_METRICS = ("TVE", "FE", "DE", "RFE", "RDE")

PUBLISHED = "published SAC"
PAPER_BANK = "paper bank, 1920/s"
DEFAULT_BANK = "default P, 60/s"
REFERENCE = "reference, 1920/s"
PUBLISHED_REFERENCE = "published reference"

# For each test: the paper's figures for SAC, then for the standard's algorithm.
_PUBLISHED_ERRORS = {
    "A1": (
        (8.9415e-5, 9.0944e-5, 0.0096, 0.0012, 0.0078, 0.1688, 1.0641),
        (0.2193, 8.2336e-5, 21.9288, 0.0034, 0.1423, 14.7719, 598.5252),
    ),
    "A2": (
        (9.7480e-5, 1.0019e-4, 0.0102, 0.0072, 0.0078, 0.1744, 1.0670),
        (0.2231, 0.0026, 22.3070, 0.1782, 6.5213, 554.8150, 2.5687e4),
    ),
    "A3": (
        (9.4300e-5, 1.0835e-4, 0.0112, 0.0084, 0.0144, 0.1555, 1.0552),
        (0.3031, 0.0487, 30.3112, 7.6028, 321.4530, 1.7683e4, 1.1325e6),
    ),
    "B1": (
        (6.3672e-5, 6.5001e-5, 0.0068, 0.0010, 0.0055, 0.1004, 0.4069),
        (0.2187, 3.5572e-4, 21.8652, 0.0036, 0.1383, 9.6899, 450.7530),
    ),
    "B2": (
        (7.5743e-5, 7.4745e-5, 0.0084, 0.0016, 0.0090, 0.2663, 1.4563),
        (7.7686e-4, 7.8009e-4, 0.1144, 0.0032, 0.0199, 6.7630, 45.1783),
    ),
    "B3": (
        (1.8363e-4, 1.7879e-4, 0.0233, 0.0121, 0.0806, 1.2611, 8.6851),
        (0.0047, 0.0047, 0.6981, 0.0261, 0.1603, 8.2548, 55.2348),
    ),
    "C1": (
        (6.5510e-5, 6.4767e-5, 0.0070, 8.8005e-4, 0.0067, 0.1372, 1.0653),
        (0.0026, 4.7742e-4, 0.2501, 0.0023, 0.0152, 6.7818, 48.3326),
    ),
    "C2": (
        (7.5912e-5, 6.6228e-5, 0.0074, 8.5263e-4, 0.0057, 0.1290, 0.7502),
        (7.8080e-4, 0.0010, 0.1303, 0.0023, 0.0136, 8.5739, 50.0218),
    ),
    "C3": (
        (7.3535e-5, 6.6000e-5, 0.0075, 8.3744e-4, 0.0074, 0.1367, 1.2403),
        (0.0011, 7.0928e-4, 0.1253, 0.0025, 0.0161, 7.5543, 52.7143),
    ),
}
_PUBLISHED_STEPS = {
    "amplitude step": ((1.5877, 0.0141, 0, 0.0339, 0, 0.0385), (0.0282, 0.0271, 0, 0.0349, math.inf, math.inf)),
    "phase step": (
        (0.7111, 0.0161, 0.0339, 0.0339, 0.0401, 0.0380),
        (0.0191, 0.0307, 0.0349, 0.0359, math.inf, math.inf),
    ),
}
TESTS = (*_PUBLISHED_ERRORS, *_PUBLISHED_STEPS)

_ADC = Adc(1920.0, snr_db=75)
_NOMINAL = Signal(60)
_THRESHOLDS = {"TVE": 1, "FE": 0.005, "DE": 2 * math.pi * 0.005, "RFE": 0.4, "RDE": 2 * math.pi * 0.4}
# Cycles from the last switching until each metric is scored.
_RESPONSE_CYCLES = {"AE": 2, "PE": 2, "TVE": 2, "FE": 4.5, "DE": 4.5, "RFE": 6, "RDE": 6}
_SETTLED = dict.fromkeys(ERROR_COLUMNS, 0.1)

Rows = dict[str, dict[str, float]]
"""Figures by who made them, then by column."""


class Fault:
    """A simulated fault's bus voltage, as a waveform whose true values are known.

    It comes from a transient-stability simulation, whose origin is in faults/README.md.
    """

    def __init__(self, name: str) -> None:
        table = np.loadtxt(Path(__file__).parent / "faults" / f"{name}.csv", delimiter=",", skiprows=1)
        # A switching instant has two rows, and nothing may be interpolated across them.
        pieces = np.split(table, np.flatnonzero(np.diff(table[:, 0]) == 0) + 1)
        self.switching_s = [float(piece[0, 0]) for piece in pieces[1:]]
        self.duration_s = float(table[-1, 0])
        self._splines = [make_interp_spline(piece[:, 0], piece[:, 1:], k=5) for piece in pieces]

    def truth(self, times_s: Floats) -> Truth:
        (magnitude, angle), first, second = (self._evaluate(times_s, order) for order in range(3))
        damping = -first[0] / magnitude
        frequency_hz = _NOMINAL_HZ + first[1] / (2 * np.pi)
        rocof_hz_s = second[1] / (2 * np.pi)
        return Truth(magnitude, angle, frequency_hz, rocof_hz_s, damping, damping**2 - second[0] / magnitude)

    def samples(self, times_s: Floats) -> Floats:
        magnitude, angle = self._evaluate(times_s, 0)
        return balanced(magnitude, 2 * np.pi * _NOMINAL_HZ * times_s + angle)

    def _evaluate(self, times_s: Floats, derivative: int) -> Floats:
        pieces = np.searchsorted(self.switching_s, times_s, side="right")
        values = np.empty((len(times_s), 2))
        for index, spline in enumerate(self._splines):
            values[pieces == index] = spline(times_s[pieces == index], derivative)
        return values.T


@dataclass(frozen=True)
class _Case:
    waveform: Waveform
    duration_s: float
    scored_from_s: dict[str, float]
    scored_until_s: float = math.inf


@dataclass(frozen=True)
class PaperTables:
    """The errors and the step responses, beside the paper's."""

    errors: dict[str, Rows]
    steps: dict[str, Rows]

    def ratios(self, row: str) -> list[float]:
        """The 45 cells of TVE, FE, DE, RFE and RDE, over the published ones."""
        tests = self.errors.values()
        return [rows[row][metric] / rows[PUBLISHED][metric] for rows in tests for metric in COMPARED_METRICS]


def run_paper_tests(
    seed: int = 0, on_test_done: Callable[[], object] = lambda: None, plain: bool = False
) -> PaperTables:
    """Run each of the paper's tests on the paper's bank, the default one and the reference."""
    default = default_bank("P", 60, 60)
    random = np.random.default_rng(seed)
    devices: dict[str, EstimatorUnderTest] = {
        PAPER_BANK: SacDevice(Output(load_bank("paper"), 1920)),
        DEFAULT_BANK: SacDevice(Output(default.plain() if plain else default, 60)),
        REFERENCE: ReferenceDevice("P", 60, 1920, per_cycle=32),
    }
    tables = PaperTables({}, {})
    for test, published in _PUBLISHED_ERRORS.items():
        tables.errors[test] = _beside(published, ERROR_COLUMNS, _worst_errors(test, devices, random))
        on_test_done()
    steps = (replace(_NOMINAL, magnitude_step=0.1), replace(_NOMINAL, angle_step=math.pi / 18))
    for (test, figures), signal in zip(_PUBLISHED_STEPS.items(), steps, strict=True):
        rows = {row: _step(signal, device, 32 if row == DEFAULT_BANK else 1, random) for row, device in devices.items()}
        tables.steps[test] = _beside(figures, STEP_COLUMNS, rows)
        on_test_done()
    return tables


def _beside(published: tuple[tuple[float, ...], ...], columns: dict[str, str], measured: Rows) -> Rows:
    sac, reference = (dict(zip(columns, figures, strict=True)) for figures in published)
    return {PUBLISHED: sac, **measured, PUBLISHED_REFERENCE: reference}


def _cases(test: str) -> Iterator[_Case]:
    if test.startswith("A"):
        # The paper's disturbances lie at 1 to 11 times the frequency after abc-dq: orders 2 to 12.
        orders = range(2, 13)
        disturbances: dict[str, list[tuple[tuple[int, float], ...]]] = {
            "A1": [()],
            "A2": [((order, 0.01),) for order in orders],
            "A3": [tuple((order, 0.1) for order in orders)],
        }
        mixes = disturbances[test]
        for tenths in range(-150, 151):
            for mix in mixes:
                signal = replace(_NOMINAL, offset_hz=tenths / 10, harmonics=mix, positive_harmonics=True)
                yield _Case(signal, 0.12 + 1 / len(mixes), _SETTLED)
    elif test == "B1":
        ramp = replace(_NOMINAL, offset_hz=-15, ramp_hz_s=1, ramp_span_s=(1, 31))
        yield _Case(ramp, 32, dict.fromkeys(ERROR_COLUMNS, 1 + 2 / 60), 31 - 2 / 60)
    elif test.startswith("B"):
        modulation_hz = 2 if test == "B2" else 5
        yield _Case(replace(_NOMINAL, modulation_hz=modulation_hz, amplitude_depth=0.1, phase_depth=0.1), 5, _SETTLED)
    else:
        fault = Fault(test.lower())
        starts_s = {metric: fault.switching_s[-1] + cycles / 60 for metric, cycles in _RESPONSE_CYCLES.items()}
        yield _Case(fault, fault.duration_s, starts_s)


def _worst_errors(test: str, devices: dict[str, EstimatorUnderTest], random: np.random.Generator) -> Rows:
    rows = {row: dict.fromkeys(ERROR_COLUMNS, 0.0) for row in devices}
    for case in _cases(test):
        block = _ADC.sample(case.waveform, case.duration_s, random, VOLTAGE_HEADROOM)
        for row, device in devices.items():
            errors = compare(device, block, case.waveform)
            for metric, start_s in case.scored_from_s.items():
                worst = float(errors.worst(metric, start_s, case.scored_until_s)[-1])
                rows[row][metric] = max(rows[row][metric], worst)
    return rows


def _step(signal: Signal, device: EstimatorUnderTest, positions: int, random: np.random.Generator) -> dict[str, float]:
    signals = [replace(signal, step_s=0.5 + (n - 0.5) / 1920) for n in range(positions)]
    runs = [(each, compare(device, _ADC.sample(each, 1, random, VOLTAGE_HEADROOM), each)) for each in signals]
    response = StepResponse.interleave(runs, 0.3)
    # The paper counts from the last good point to the first good one: a step spoils 64 windows, and it gives 65.
    times_s = {metric: float(response.response_time_s(metric, limit, 1)[-1]) for metric, limit in _THRESHOLDS.items()}
    # Noise that crosses the threshold all the time has no response time, even if both ends happen to be under.
    times_s = {metric: math.inf if time_s > 0.15 else time_s for metric, time_s in times_s.items()}
    return {"overshoot": float(response.overshoot_percent()[-1]), **times_s}
