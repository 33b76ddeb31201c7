"""Instants and spans of UTC, and how people write them."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

from pmud.base.errors import InputError
from pmud.base.samples import DAY_S, NS

EARLIEST_NS, LATEST_NS = -(2**63) + 1, 2**63 - 1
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


def as_utc(time_ns: int) -> str:
    moment = _EPOCH + timedelta(microseconds=time_ns // 1000)
    return f"{moment:%Y-%m-%dT%H:%M:%S.%f}".removesuffix(".000000") + "Z"


def read_instant(option: str, text: str, unit_s: float = 1.0) -> int:
    with suppress(ArithmeticError):
        if abs(seconds := Decimal(text) * Decimal(repr(unit_s))) < 2**63 // NS:
            return round(seconds * NS)
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise InputError(f"{option}: {text!r:.60} is neither seconds nor a time like 2026-03-31T22:01:11Z") from None
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return max(EARLIEST_NS, min(LATEST_NS, elapsed // timedelta(microseconds=1) * 1000))


def read_span(first: str | None, end: str | None, unit_s: float = 1.0) -> TimeSpan:
    """--from and --to in nanoseconds. Each is a number of this unit or ISO 8601, in UTC unless it names a zone."""
    first_ns = EARLIEST_NS if first is None else read_instant("--from", first, unit_s)
    end_ns = LATEST_NS if end is None else read_instant("--to", end, unit_s)
    if first_ns >= end_ns:
        raise InputError("--from must come before --to")
    return TimeSpan(first_ns, end_ns)
