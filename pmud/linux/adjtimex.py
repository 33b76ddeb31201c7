"""Reads the state of the host's clock from the kernel."""

import ctypes
import math
import sys
from functools import cache

from pmud.timing.host import UNKNOWN, KernelClock

_TIME_INS = 1
_TIME_DEL = 2
_TIME_ERROR = 5
_STA_INS = 0x10
_STA_DEL = 0x20
_STA_UNSYNC = 0x40
# Between polls the kernel widens its bound at 500 ppm, the worst crystal that it can correct. NTP expects 15 ppm.
_LIKELY_SHARE_OF_BOUND = 15 / 500


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("esterror", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_byte * 256),
    )


def interpret(result: int, status: int, max_error_us: int, estimated_error_us: int) -> KernelClock:
    """The clock's state, from what adjtimex has given."""
    if result < 0:
        return UNKNOWN
    if result == _TIME_ERROR or status & _STA_UNSYNC:
        # It will leap all the same, if it was told to.
        return KernelClock(
            "unsynchronised", math.inf, {_STA_INS: 1, _STA_DEL: -1}.get(status & (_STA_INS | _STA_DEL), 0)
        )
    # An estimate beyond the bound is one that the time service never set.
    estimate_us = estimated_error_us if estimated_error_us <= max_error_us else 0
    likely_us = estimate_us + (max_error_us - estimate_us) * _LIKELY_SHARE_OF_BOUND
    leap_direction = {_TIME_INS: 1, _TIME_DEL: -1}.get(result, 0)
    return KernelClock("synchronised", max_error_us / 1e6, leap_direction, likely_us / 1e6)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def read_kernel_clock() -> KernelClock:
    """The clock's state now."""
    if sys.platform != "linux":
        return UNKNOWN
    timex = _Timex()  # with no modes set, the call changes nothing
    return interpret(_libc().adjtimex(ctypes.byref(timex)), timex.status, timex.maxerror, timex.esterror)
