"""The records that the kernels work on: a bank's settings, and all that is known of one signal."""

import math
from typing import NamedTuple

import numpy as np

from pmud.estimation.adaptation import STEP_HZ
from pmud.estimation.bank import Bank
from pmud.samples import Floats, Record


def _record(**fields: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(name, kind) for kind, names in fields.items() for name in names]


TUNING = np.dtype(
    _record(
        c16=("lower_rate", "lower_curvature", "upper_curvature"),
        f8=(
            *("sample_s", "update_s", "cycle_s", "nominal", "lowest", "highest", "upper_damping"),
            *("rows_per_rad_s", "slope_threshold", "scan_step"),
            *("rate_gain", "rate_knee", "curvature_gain", "curvature_knee"),
            *("least_noise", "least_step", "floor_rise", "floor_fall"),
        ),
        i8=("taps", "max_iterations", "follow_prior", "stride", "cycle_updates", "window_updates", "settle_updates"),
    ),
    align=True,
)
TREND = np.dtype(
    _record(
        # The estimate and its first two derivatives, per cycle; then their covariances, in units of `noise`.
        f8=(
            *("level", "slope", "bend", "p00", "p01", "p02", "p11", "p12", "p22", "noise", "activity"),
            *("last_level", "last_slope", "earlier_level", "earlier_slope"),
        ),
        i8=("run", "lessons", "lull"),
    ),
    align=True,
)
SIGNAL = np.dtype(
    [
        # What the signal is. A phase is the weighted sum of two rows of the history.
        *_record(i8=("role", "phase", "row", "other_row"), f8=("weight", "other_weight")),
        # Its phasor is multiplied by `rotation`: the calibration, and what undoes a high-pass with this corner.
        *_record(c16=("rotation", "calibration"), f8=("corner",)),
        # SAC's last estimate. `rejected` has a bit for each part that kept its prior, `rejections` updates in a row.
        *_record(c16=("phasor", "rate", "curvature", "last_curvature"), f8=("adapted_to", "unrest")),
        *_record(i8=("rejected", "rejections", "iterations")),
        # Whether there is a signal. `streak` counts the updates in a row that fitted; 0 means no prior.
        *_record(f8=("residual", "variance", "settled_variance"), i8=("flags", "streak", "doubt", "alert")),
        # Steps. `disturbed` counts the updates in a row with one in the window.
        *_record(
            f8=("aperiodic", "distortion", "burst", "floor", "roughness"),
            i8=("disturbed", "patience", "has_calmed", "is_held", "holds"),
        ),
        ("decaying", TREND),
        ("turning", TREND),
    ],
    align=True,
)
PHASE, POSITIVE, NEGATIVE, ZERO, UNKNOWABLE = range(5)

# Rows of the work array: the positive sequence's complex window, and the factor that shifts it.
REAL, IMAGINARY, SHIFT_REAL, SHIFT_IMAGINARY = range(4)
WORK_ROWS = 4
# A fit that is only fair must last this long to prove a signal.
_SETTLE_CYCLES = 8
# The share of the way that the floor under steps moves in one window's time.
_FLOOR_RISE, _FLOOR_FALL = 0.2, 0.5


class Tools(NamedTuple):
    """What every stage works with."""

    tuning: Record
    filters: Floats
    constants: Record
    work: Floats


def make_tuning(bank: Bank, update_hz: int) -> Record:
    """A bank's settings in the kernel's units: seconds and radians. A stage that is off has zeros."""
    tracking, turn = bank.tracking, 2 * math.pi
    per_cycle = update_hz // bank.nominal_hz
    tuning = np.zeros(1, TUNING)
    tuning["lower_rate"] = complex(tracking.lower.damping_per_s, turn * tracking.lower.frequency_hz)
    tuning["lower_curvature"] = complex(tracking.lower.rocod_per_s2, turn * tracking.lower.rocof_hz_s)
    tuning["upper_curvature"] = complex(tracking.upper.rocod_per_s2, turn * tracking.upper.rocof_hz_s)
    tuning["upper_damping"] = tracking.upper.damping_per_s
    tuning["lowest"], tuning["highest"] = (turn * edge_hz for edge_hz in bank.frequency_range_hz)
    tuning["nominal"], tuning["cycle_s"] = turn * bank.nominal_hz, 1 / bank.nominal_hz
    tuning["sample_s"], tuning["update_s"] = 1 / bank.grid_hz, 1 / update_hz
    tuning["stride"], tuning["cycle_updates"] = bank.grid_hz // update_hz, per_cycle
    tuning["rows_per_rad_s"] = 1 / (turn * STEP_HZ) if tracking.adapt_filters else 0
    tuning["taps"], tuning["max_iterations"] = len(bank.tap_times_s), tracking.max_iterations
    tuning["slope_threshold"] = tracking.offset_slope_per_s or math.inf
    tuning["follow_prior"] = tracking.follow_prior
    for name, smoothing in (("rate", tracking.first_order_smoothing), ("curvature", tracking.second_order_smoothing)):
        if smoothing:
            tuning[f"{name}_gain"] = 1 - (1 - smoothing.gain_per_cycle) ** (1 / per_cycle)
            tuning[f"{name}_knee"] = smoothing.knee
    tuning["least_noise"] = (turn * (tracking.least_noise_hz_s or 0) / bank.nominal_hz**2) ** 2
    tuning["least_step"] = tracking.least_step or 0
    tuning["floor_rise"], tuning["floor_fall"] = np.array([_FLOOR_RISE, _FLOOR_FALL]) / bank.window_cycles / per_cycle
    # A quarter of the window's resolution starts every search well inside the contractive range.
    tuning["scan_step"] = turn / (4 * bank.window_s)
    # A step has passed through the window and the resampler by then.
    tuning["window_updates"] = (bank.window_cycles + 1) * per_cycle
    tuning["settle_updates"] = _SETTLE_CYCLES * per_cycle
    return tuning
