"""The records that the compiled code works on: a bank's settings, and all that is known of one signal."""

import math
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats, Struct
from pmud.estimation.bank import Bank
from pmud.estimation.paper.adaptation import STEP_HZ

# A record's layout is a list of these. As in `sac`, a rate is -damping + j 2 pi frequency, in 1/s, and a curvature
# is -ROCOD + j 2 pi ROCOF, in 1/s^2.
_COMPLEX, _FLOAT, _INTEGER, _BOOLEAN = "c16", "f8", "i8", "?"


def _fields(kind: str, *names: str) -> list[tuple[str, str]]:
    return [(name, kind) for name in names]


DEVIATION_CYCLES = 7

TUNING = np.dtype(
    [
        # The paper's thresholds. `lowest` and `highest` bound the frequency, and all frequencies are in rad/s.
        *_fields(_COMPLEX, "lower_rate", "lower_curvature", "upper_curvature"),
        *_fields(_FLOAT, "nominal", "lowest", "highest", "upper_damping"),
        *_fields(_INTEGER, "max_iterations", "follow_prior"),
        # The filter table's rows for each rad/s, and the step of the search for a first frequency.
        *_fields(_FLOAT, "rows_per_rad_s", "scan_step"),
        # An update moves the window on by `stride` samples.
        *_fields(_FLOAT, "sample_s", "update_s", "cycle_s"),
        *_fields(_INTEGER, "taps", "stride", "cycle_updates", "window_updates", "settle_updates"),
        # The additions to the paper. One that is off has zeros, or an infinite threshold.
        *_fields(_FLOAT, "slope_threshold", "least_noise", "least_step"),
        *_fields(_FLOAT, "rate_gain", "rate_knee", "curvature_gain", "curvature_knee"),
        *_fields(_INTEGER, "coasts", "repairs"),
    ],
    align=True,
)
TREND = np.dtype(
    [
        # The estimate and its first two derivatives, with time in cycles. Their covariances are in units of `noise`.
        *_fields(_FLOAT, "level", "slope", "bend", "p00", "p01", "p02", "p11", "p12", "p22"),
        # The variance of SAC's second derivative, and how much faster than usual the grid is moving.
        *_fields(_FLOAT, "noise", "activity"),
        # The slope that is published, and the variance of the measured one about the filter's.
        *_fields(_FLOAT, "smoothed_slope", "slope_scatter"),
        # The last two measurements, of which `run` came without a break.
        *_fields(_FLOAT, "last_level", "last_slope", "earlier_level", "earlier_slope"),
        *_fields(_INTEGER, "run", "noise_samples", "quiet_cycles"),
    ],
    align=True,
)
STEPS = np.dtype(
    [
        # The greatest burst in the window, and its usual size when there is no step. Both are in the samples' unit.
        *_fields(_FLOAT, "burst", "last_burst", "floor"),
        # The time from the window's centre to the burst, which is positive while the burst is still to come.
        *_fields(_FLOAT, "ahead_s"),
        # The variance of the change from one period to the next. A complex signal has one for each part.
        *_fields(_FLOAT, "change", "lesser_change"),
        # The RMS of the harmonics, and the noise as a share of the signal.
        *_fields(_FLOAT, "distortion", "roughness"),
    ],
    align=True,
)
PREDICTION = np.dtype(
    [
        # What is expected for this update, and the greatest recent error of its frequency when there was no step.
        *_fields(_COMPLEX, "rate", "curvature"),
        *_fields(_FLOAT, "usual_miss"),
        # The time since the step, and since a measurement last confirmed the prediction.
        *_fields(_FLOAT, "since_step_s", "unconfirmed_s"),
        # The measured less the predicted frequency in the last cycles, newest first; and the last of ROCOF.
        ("deviations", _FLOAT, (DEVIATION_CYCLES,)),
        *_fields(_FLOAT, "last_rocof_deviation"),
        # The greatest scatter among those deviations.
        *_fields(_FLOAT, "scatter"),
        # How much longer the measurements count as spoiled, whatever they show.
        *_fields(_FLOAT, "spoiled_s"),
        # Whether any step since the coasting began was as large as a fault's.
        *_fields(_BOOLEAN, "is_fault"),
        # Whether the prediction is safer than the measurement, the measurements lie to one side of it, and the
        # disturbance is over.
        *_fields(_BOOLEAN, "is_safer", "is_refuted", "is_over"),
    ],
    align=True,
)
GATE = np.dtype(
    [
        # A `gate.State`, the updates since it began, and the updates in a row in which SAC found no signal.
        *_fields(_INTEGER, "state", "updates", "lost_updates"),
        # The window's variance when the state was last MEASURING, and its greatest recent value.
        *_fields(_FLOAT, "variance", "peak_variance"),
        # The last frequency that was measured on a signal of about that greatest size.
        *_fields(_FLOAT, "live_frequency"),
    ],
    align=True,
)
TRENDS = np.dtype([("damping", TREND), ("frequency", TREND), ("must_restart", _BOOLEAN)], align=True)
PUBLISHED = np.dtype(
    [
        *_fields(_COMPLEX, "phasor", "rate", "curvature"),
        *_fields(_FLOAT, "residual"),
        # `stale` has SAC's REJECTED bits for the quantities that are not known.
        *_fields(_INTEGER, "flags", "stale", "is_held"),
    ],
    align=True,
)
SIGNAL = np.dtype(
    [
        # What the signal is. A phase is the weighted sum of two rows of the resampler's history.
        *_fields(_INTEGER, "role", "row", "other_row"),
        *_fields(_FLOAT, "weight", "other_weight"),
        # Its phasor is multiplied by `rotation`: the calibration, and what undoes a high-pass with this corner.
        *_fields(_COMPLEX, "rotation", "calibration"),
        *_fields(_FLOAT, "corner"),
        # SAC's last estimate, the curvature that its phasor was filtered with, and the filters' frequency.
        *_fields(_COMPLEX, "phasor", "rate", "curvature", "filtered_with"),
        *_fields(_FLOAT, "adapted_to", "unrest"),
        # `rejected` has a bit for each quantity that kept its prior. `rejections` counts such updates in a row.
        *_fields(_INTEGER, "rejected", "rejections", "iterations"),
        # Whether there is a signal. `streak` counts the updates in a row that fitted; 0 means that there is no prior.
        # `window_power` is that of the real window's phasor, which for the positive sequence includes the negative one.
        *_fields(_FLOAT, "residual", "variance", "window_power"),
        *_fields(_INTEGER, "flags", "streak", "stray_updates", "alert"),
        # Whether a decaying offset has been ruled out since the last step, the updates since, and its last slope.
        *_fields(_INTEGER, "has_no_offset", "offset_updates"),
        *_fields(_COMPLEX, "offset_slope"),
        # Whether the frequency was taken from a line voltage, and the updates so far in which it was held.
        *_fields(_INTEGER, "is_from_line", "was_from_line", "holds"),
        ("steps", STEPS),
        ("prediction", PREDICTION),
        ("trends", TRENDS),
        ("gate", GATE),
        ("published", PUBLISHED),
    ],
    align=True,
)
PHASE, POSITIVE, NEGATIVE, ZERO, UNKNOWABLE = range(5)

# The rows of `Tools.work`: the factor that shifts a window, and room for results on the way.
SHIFT_REAL, SHIFT_IMAGINARY, SCRATCH_0, SCRATCH_1, SCRATCH_2 = range(5)
WORK_ROWS = 5
# A fit that is only fair must last this long to prove a signal.
_SETTLE_CYCLES = 8


class Tools(NamedTuple):
    """What every stage works with."""

    tuning: Struct
    filters: Floats
    constants: Struct
    work: Floats


def make_tuning(bank: Bank, update_hz: int) -> Struct:
    """A bank's settings in the compiled code's units: seconds and radians."""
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
    tuning["coasts"], tuning["repairs"] = bool(tracking.least_step) and not bank.repairs_steps, bank.repairs_steps
    # A quarter of the window's resolution starts every search well inside the contractive range.
    tuning["scan_step"] = turn / (4 * bank.window_s)
    # A step has passed through the window and the resampler by then.
    tuning["window_updates"] = (bank.window_cycles + 1) * per_cycle
    tuning["settle_updates"] = _SETTLE_CYCLES * per_cycle
    return tuning
