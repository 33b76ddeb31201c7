"""Whether a fault is on: it lasts while it keeps a signal's magnitude away from the usual one, and one window more."""

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Struct
from pmud.estimation.paper.records import FLOAT, INTEGER, fields

FAULT = np.dtype(
    [
        # The usual square of the magnitude, and how long the fault has lasted. That is 0 if there is none.
        *fields(FLOAT, "usual_power", "lasted_s"),
        # The frequency before it, in rad/s.
        *fields(FLOAT, "frequency_before"),
        # The updates in a row with the usual magnitude, and whether that magnitude is known yet.
        *fields(INTEGER, "usual_updates", "is_known"),
    ],
    align=True,
)

# A fault changes the square of the magnitude by more than this factor, which is 7 % of the magnitude.
_POWER_RATIO = 0.87
# Back-up protection has cleared it by then. What lasts longer is the new usual magnitude.
_LONGEST_S = 1.5
# The usual magnitude is the mean over this time. A signal that has come back must be steady for as long.
_MEAN_S = 0.3


@kernel
def begin(fault: Struct, power: float, is_steady: bool) -> None:
    """Take this for the usual square of the magnitude."""
    fault.usual_power = power
    fault.is_known = is_steady
    fault.lasted_s = 0.0
    fault.usual_updates = 0


@kernel
def watch(fault: Struct, power: float, expected_frequency: float, has_stepped: bool, tuning: Struct) -> None:
    """Go on by one update, with this square of the magnitude.

    A fault begins only if the signal `has_stepped`. A large tone or a power swing moves the magnitude too, but
    smoothly. There is then no usual magnitude, until the signal is steady again.
    """
    is_usual = _POWER_RATIO * fault.usual_power < power < fault.usual_power * (1 / _POWER_RATIO)
    fault.usual_updates = fault.usual_updates + 1 if is_usual else 0
    fault.is_known |= fault.usual_updates * tuning.update_s > _MEAN_S
    fault.is_known &= is_usual or has_stepped or fault.lasted_s > 0
    if is_usual or not fault.is_known:
        fault.usual_power += (power - fault.usual_power) * (tuning.update_s * (1 / _MEAN_S))
    if not fault.lasted_s:
        fault.frequency_before = expected_frequency
    is_on = not is_usual or (fault.lasted_s > 0 and fault.usual_updates <= tuning.window_updates)
    fault.lasted_s = fault.lasted_s + tuning.update_s if is_on and fault.is_known else 0.0
    if fault.lasted_s > _LONGEST_S:
        begin(fault, power, False)
