"""The three clocks that pmud counts by, spans of time, and how people write them.

All count nanoseconds. A sum or a difference is a plain `int`, and must be named as a time again where it is one.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple, NewType, cast

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.samples import DAY_S, NS

MonotonicNs = NewType("MonotonicNs", int)
"""The computer's stopwatch, which never jumps. It times waits and arrivals, and means nothing after a restart."""
ContinuousNs = NewType("ContinuousNs", int)
"""Unix time plus the leap seconds since pmud started. Samples and reports have this time."""
UtcNs = NewType("UtcNs", int)
"""Unix time, as frames, files and events have it."""

monotonic_ns = cast(Callable[[], MonotonicNs], time.monotonic_ns)

EARLIEST_NS = -(2**63) + 1
LATEST_NS = 2**63 - 1
# A recording with no date counts from about zero.
LEAST_DATE_S = 365 * DAY_S
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class TimeSpan(NamedTuple):
    """The UTC instants from `first_ns` up to, but not at, `end_ns`. By default it is all time."""

    first_ns: int = EARLIEST_NS
    end_ns: int = LATEST_NS

    @classmethod
    def of_seconds(cls, first_s: float, end_s: float) -> "TimeSpan":
        """From Unix seconds, which may be infinite."""
        return cls(*(round(max(EARLIEST_NS, min(LATEST_NS, each * NS))) for each in (first_s, end_s)))

    def holds(self, times_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these times lie in it."""
        return (times_ns >= self.first_ns) & (times_ns < self.end_ns)


def start_and_end_ns(start_s: float, duration_s: float) -> tuple[UtcNs, UtcNs]:
    """The times of something that began at these Unix seconds, and lasted so long."""
    start_ns = round(start_s * NS)
    return UtcNs(start_ns), UtcNs(start_ns + round(duration_s * NS))


def as_utc(time_ns: int) -> str:
    """A time in ISO 8601, to the microsecond."""
    moment = _EPOCH + timedelta(microseconds=time_ns // 1000)
    return f"{moment:%Y-%m-%dT%H:%M:%S.%f}".removesuffix(".000000") + "Z"


def read_instant(option: str, text: str, unit_s: float = 1.0) -> UtcNs:
    """A number of this unit, or ISO 8601 in UTC unless it names a zone. An error names the option."""
    with suppress(ArithmeticError):
        if abs(seconds := Decimal(text) * Decimal(repr(unit_s))) < 2**63 // NS:
            return UtcNs(round(seconds * NS))
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise InputError(f"{option}: {text!r:.60} is neither seconds nor a time like 2026-03-31T22:01:11Z") from None
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return UtcNs(max(EARLIEST_NS, min(LATEST_NS, elapsed // timedelta(microseconds=1) * 1000)))


def read_span(first: str | None, end: str | None, unit_s: float = 1.0) -> TimeSpan:
    """--from and --to in nanoseconds. Each is a number of this unit or ISO 8601, in UTC unless it names a zone."""
    first_ns = EARLIEST_NS if first is None else read_instant("--from", first, unit_s)
    end_ns = LATEST_NS if end is None else read_instant("--to", end, unit_s)
    if first_ns >= end_ns:
        raise InputError("--from must come before --to")
    return TimeSpan(first_ns, end_ns)
