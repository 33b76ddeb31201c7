"""The state of the host's clock, as the kernel knows it (adjtimex)."""

import ctypes
import math
import sys
from functools import cache
from typing import NamedTuple

_TIME_INS, _TIME_DEL, _TIME_ERROR = 1, 2, 5
_STA_UNSYNC = 0x0040


class KernelClock(NamedTuple):
    state: str
    """synchronised, unsynchronised or unknown."""
    error_s: float = math.inf
    leap_direction: int = 0


UNKNOWN = KernelClock("unknown")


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


def interpret(result: int, status: int, max_error_us: int) -> KernelClock:
    if result < 0:
        return UNKNOWN
    if result == _TIME_ERROR or status & _STA_UNSYNC:
        return KernelClock("unsynchronised")
    return KernelClock("synchronised", max_error_us / 1e6, {_TIME_INS: 1, _TIME_DEL: -1}.get(result, 0))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def read_kernel_clock() -> KernelClock:
    if sys.platform != "linux":
        return UNKNOWN
    timex = _Timex()  # with no modes set, the call changes nothing
    return interpret(_libc().adjtimex(ctypes.byref(timex)), timex.status, timex.maxerror)
