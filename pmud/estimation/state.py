"""The two records of the main loop: a bank's settings, and all that is known of one signal."""

import math

import numpy as np

from pmud.base.samples import Struct
from pmud.estimation.additions.fault import FAULT
from pmud.estimation.additions.gate import GATE
from pmud.estimation.additions.offset import OFFSET
from pmud.estimation.additions.prediction import PREDICTION
from pmud.estimation.additions.smoothing import TRENDS
from pmud.estimation.additions.steps import STEPS
from pmud.estimation.additions.tones import TONES
from pmud.estimation.bank import Bank
from pmud.estimation.paper.adaptation import STEP_HZ
from pmud.estimation.paper.records import COMPLEX, ESTIMATE, FLOAT, INTEGER, PARAMETERS, fields

TUNING = np.dtype(
    [
        *PARAMETERS,
        # The nominal frequency, and the step of the search for a first one, in rad/s.
        *fields(FLOAT, "nominal", "scan_step"),
        # An update moves the window on by `stride` samples.
        *fields(FLOAT, "cycle_s"),
        *fields(INTEGER, "stride", "cycle_updates", "window_updates", "settle_updates"),
        # The additions to the paper. One that is off has zeros, or an infinite threshold.
        *fields(FLOAT, "slope_threshold", "least_noise", "least_step", "least_tone"),
        *fields(INTEGER, "coasts", "repairs"),
    ],
    align=True,
)
PUBLISHED = np.dtype(
    [
        *fields(COMPLEX, "phasor", "rate", "curvature"),
        *fields(FLOAT, "residual"),
        # `stale` has SAC's REJECTED bits for the quantities that are not known.
        *fields(INTEGER, "flags", "stale", "is_held"),
    ],
    align=True,
)
SIGNAL = np.dtype(
    [
        # What the signal is. A phase is the weighted sum of two rows of the resampler's history.
        *fields(INTEGER, "role", "row", "other_row"),
        *fields(FLOAT, "weight", "other_weight"),
        # Its phasor is multiplied by `rotation`: the calibration, and what undoes a high-pass with this corner.
        *fields(COMPLEX, "rotation", "calibration"),
        *fields(FLOAT, "corner"),
        # The positive sequence weights phases B and C with these, where their corrections differ from A's.
        *fields(COMPLEX, "weight_b", "weight_c"),
        *ESTIMATE,
        # How far SAC's last rate was from its prior, and the square of its phasor's magnitude.
        *fields(COMPLEX, "miss"),
        *fields(FLOAT, "power"),
        # Whether there is a signal. `streak` counts the updates in a row that fitted; 0 means that there is no prior.
        # `rejections` counts those in which SAC rejected something.
        # `window_power` is that of the real window's phasor, which for the positive sequence includes the negative one.
        *fields(FLOAT, "residual", "variance", "window_power"),
        *fields(INTEGER, "flags", "streak", "rejections", "stray_updates", "alert"),
        # Whether the frequency was taken from a line voltage, and the updates so far in which it was held.
        *fields(INTEGER, "is_from_line", "was_from_line", "holds"),
        ("offset", OFFSET),
        ("steps", STEPS),
        ("prediction", PREDICTION),
        ("trends", TRENDS),
        ("fault", FAULT),
        ("gate", GATE),
        ("published", PUBLISHED),
        ("tones", TONES),
    ],
    align=True,
)
# A fit that is only fair must last this long to prove a signal.
_SETTLE_CYCLES = 8


def make_tuning(bank: Bank, update_hz: int) -> Struct:
    """A bank's settings in the compiled code's units: seconds and radians."""
    tracking = bank.tracking
    turn = 2 * math.pi
    per_cycle = update_hz // bank.nominal_hz
    tuning = np.zeros(1, TUNING)
    tuning["lower_rate"] = complex(tracking.lower.damping_per_s, turn * tracking.lower.frequency_hz)
    tuning["lower_curvature"] = complex(tracking.lower.rocod_per_s2, turn * tracking.lower.rocof_hz_s)
    tuning["upper_curvature"] = complex(tracking.upper.rocod_per_s2, turn * tracking.upper.rocof_hz_s)
    tuning["upper_damping"] = tracking.upper.damping_per_s
    tuning["lowest"], tuning["highest"] = (turn * edge_hz for edge_hz in bank.frequency_range_hz)
    tuning["nominal"] = turn * bank.nominal_hz
    tuning["cycle_s"] = 1 / bank.nominal_hz
    tuning["sample_s"] = 1 / bank.grid_hz
    tuning["update_s"] = 1 / update_hz
    tuning["stride"] = bank.grid_hz // update_hz
    tuning["cycle_updates"] = per_cycle
    tuning["rows_per_rad_s"] = 1 / (turn * STEP_HZ) if tracking.adapt_filters else 0
    tuning["taps"] = len(bank.tap_times_s)
    tuning["max_iterations"] = tracking.max_iterations
    tuning["slope_threshold"] = tracking.offset_slope_per_s or math.inf
    tuning["follow_prior"] = tracking.follow_prior
    tuning["least_noise"] = (turn * (tracking.least_noise_hz_s or 0) / bank.nominal_hz**2) ** 2
    tuning["least_step"] = tracking.least_step or 0
    tuning["least_tone"] = tracking.least_tone or 0
    tuning["coasts"] = bool(tracking.least_step) and not bank.repairs_steps
    tuning["repairs"] = bank.repairs_steps
    # A quarter of the window's resolution starts every search well inside the contractive range.
    tuning["scan_step"] = turn / (4 * bank.window_s)
    # A step has passed through the window and the resampler by then.
    tuning["window_updates"] = (bank.window_cycles + 1) * per_cycle
    tuning["settle_updates"] = _SETTLE_CYCLES * per_cycle
    return tuning
