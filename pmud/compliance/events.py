"""Grid events on a moving frequency. The standard has no limits for them, so plain SAC is the yardstick."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from pmud.base.samples import Floats
from pmud.compliance.bench import Adc, Device, Measured, SacDevice
from pmud.compliance.standard import Result, by_signal
from pmud.estimation import Output
from pmud.simulation.grid_events import Grid, random_grid

# The error may be this many times plain SAC's, plus a floor in Hz or Hz/s.
_OVER_PLAIN = 1.5
_FLOORS = {"FE": 0.01, "RFE": 0.4}
_GRIDS = 6
# A line is dead for up to a second before it recloses. The longest event lasts a little over a second.
_BEFORE_S = 1.0
_AFTER_S = 1.5
# An earth fault lifts the healthy phases to the line voltage, and the neutral's ringing to twice the rated one.
_HEADROOM = 2.5


def _errors(measured: Measured, grid: Grid, times_s: Floats) -> dict[str, Floats]:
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
    test: str, event: str, devices: Sequence[Device], adc: Adc, lead_s: float, random: np.random.Generator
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
