"""The STAT word and the time-quality byte."""

import math
from bisect import bisect_left, bisect_right
from enum import IntEnum
from functools import lru_cache

from pmud.base.samples import ClockQuality

ABSENT_DATA = 0x8000
DO_NOT_USE = 0xC000
NOT_SYNCHRONISED = 0x2000
SORTED_BY_ARRIVAL = 0x1000
TRIGGERED = 0x0800
CHANGE_PENDING = 0x0400
DATA_MODIFIED = 0x0200

LEAP_DELETED = 0x40
LEAP_OCCURRED = 0x20
LEAP_PENDING = 0x10

# The error that alone makes 1 % TVE at 60 Hz. A clock that may be this far off is not synchronised.
SYNCHRONISED_WITHIN_S = 26e-6
_TIME_ERRORS_S = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_UNLOCKED_ERRORS_S = tuple(float(f"1e{exponent}") for exponent in range(-9, 2))
_UNLOCKED_FOR_S = (10, 100, 1000)
CLOCK_FAULT = 15


class TriggerReason(IntEnum):
    """The reasons in STAT's lowest four bits that pmud itself gives."""

    LOW_MAGNITUDE = 1
    HIGH_MAGNITUDE = 2
    FREQUENCY = 4
    ROCOF = 5


@lru_cache(maxsize=1024)
def clock_bits(clock: ClockQuality) -> tuple[int, int]:
    """STAT's sync, time-error and unlocked-time bits, and the quality nibble."""
    stat = 1 + bisect_left(_TIME_ERRORS_S, clock.error_s) << 6
    if not clock.unlocked and clock.error_s < SYNCHRONISED_WITHIN_S:
        return stat, 0
    nibble = 1 + bisect_left(_UNLOCKED_ERRORS_S, clock.error_s)
    stat |= NOT_SYNCHRONISED | bisect_right(_UNLOCKED_FOR_S, clock.unlocked_for_s) << 4
    return stat, nibble if nibble <= len(_UNLOCKED_ERRORS_S) else CLOCK_FAULT


def claims_sync(stat: int, quality: int) -> bool:
    """Whether both STAT and the frame's time quality say that the PMU is synchronised."""
    return not (stat & NOT_SYNCHRONISED or quality & 15)


def stated_error_s(stat: int, quality: int) -> float:
    """The bound on the time error that a frame states, or infinity if it states none."""
    code = stat >> 6 & 7
    nibble = quality & 15
    if code == 7 or nibble > len(_UNLOCKED_ERRORS_S) or not (code or nibble):
        return math.inf
    return max(_TIME_ERRORS_S[code - 1] if code else 0, _UNLOCKED_ERRORS_S[nibble - 1] if nibble else 0)


def trigger_cause(stat: int) -> str:
    """The reason for a trigger, in words."""
    causes = ("manual", "low magnitude", "high magnitude", "angle", "frequency", "ROCOF", "reserved", "digital")
    return causes[stat & 15] if stat & 15 < len(causes) else "user-defined"


def describe_stat(stat: int) -> list[str]:
    """A STAT word in words. The first is the state of the data."""
    words = [("good", "PMU error", "absent or test data", "PMU error, do not use")[stat >> 14]]
    flags = {
        NOT_SYNCHRONISED: "not synchronised",
        SORTED_BY_ARRIVAL: "sorted by arrival",
        CHANGE_PENDING: "configuration changing",
        DATA_MODIFIED: "data modified",
    }
    words += [meaning for bit, meaning in flags.items() if stat & bit]
    if stat & TRIGGERED:
        words.append(f"trigger: {trigger_cause(stat)}")
    if error := stat >> 6 & 7:
        bounds = ("100 ns", "1 us", "10 us", "100 us", "1 ms", "10 ms")
        words.append(f"time error under {bounds[error - 1]}" if error < 7 else "time error over 10 ms or unknown")
    if unlocked := stat >> 4 & 3:
        words.append(f"unlocked for {_UNLOCKED_FOR_S[unlocked - 1]} s or more")
    return words
