"""A station's last reports, for trends and extremes."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from pmud.base.instants import ContinuousNs, MonotonicNs
from pmud.base.samples import LONG_AGO, NS, Floats
from pmud.c37118.status import SYNCHRONISED_WITHIN_S
from pmud.estimation import Reports, report

# Twice the usual scrape interval, so that every event is in at least one scrape.
RECENT_S = 30
# A measurement whose successor is this overdue is not shown as current.
FRESH_NS = NS // 2


class Recent(ABC):
    """A station's reports of the last RECENT_S.

    Reports are numbered since the epoch. Their values are (reports x) signals x columns.
    """

    __slots__ = ("_fresh_ns", "_length", "rate")

    def __init__(self, rate: int, fresh_ns: int) -> None:
        self.rate = rate
        self._fresh_ns = fresh_ns
        self._length = RECENT_S * rate

    @abstractmethod
    def _newest(self) -> tuple[int, int]:
        """The number after the newest report's, and when the last report came."""

    @abstractmethod
    def _reports(self, first: int, count: int, signals: slice) -> NDArray[np.float32]:
        """A copy of reports that lie within the last RECENT_S."""

    @abstractmethod
    def _was_synchronised(self, number: int) -> bool: ...

    @property
    def is_synchronised(self) -> bool:
        return self._was_synchronised(self._newest()[0] - 1)

    @property
    def updated_ns(self) -> int:
        """When the newest report came, or LONG_AGO."""
        return self._newest()[1]

    @property
    def newest_s(self) -> float:
        return (self._newest()[0] - 1) / self.rate

    @property
    def newest_ns(self) -> ContinuousNs:
        return ContinuousNs((self._newest()[0] - 1) * NS // self.rate)

    def synchronised_angle(self, second: int, row: int) -> float:
        """In radians, at a whole second, which every rate has. NaN unless the report was good and synchronised."""
        number = second * self.rate
        if not 0 < self._newest()[0] - number <= self._length or not self._was_synchronised(number):
            return math.nan
        values = self._reports(number, 1, slice(row, row + 1))[0, 0]
        return float(values[report.ANGLE]) if values[report.FLAGS] == 0 else math.nan

    def latest(self, now_ns: MonotonicNs) -> Floats | None:
        end, updated_ns = self._newest()
        if now_ns - updated_ns >= self._fresh_ns:
            return None
        return np.asarray(self._reports(end - 1, 1, slice(None))[0], np.float64)

    def window(self, now_ns: MonotonicNs, signals: slice = slice(None), seconds: int = RECENT_S) -> NDArray[np.float32]:
        """The last seconds, oldest first, with NaN for every invalid or missing report."""
        end, updated_ns = self._newest()
        length = seconds * self.rate
        silent_ns = now_ns - updated_ns
        missing = min(length, silent_ns * self.rate // NS) if silent_ns >= self._fresh_ns else 0
        values = self._reports(end + missing - length, length, signals)
        values[length - missing :] = np.nan
        values[values[..., report.FLAGS] >= report.INVALID] = np.nan
        return values

    def since(self, first: int) -> tuple[int, NDArray[np.float32]]:
        """The reports from that one on, or from the newest if it is not at hand; and the number of the first."""
        end, _ = self._newest()
        if not 0 <= end - first < self._length - self.rate:
            first = end
        return first, self._reports(first, end - first, slice(None))


class RecentReports(Recent):
    """The recent reports of a local PMU's first output."""

    __slots__ = ("_end", "_latest", "_ring", "_synchronised_from", "_updated_ns")

    def __init__(self, rate: int, signals: int) -> None:
        super().__init__(rate, FRESH_NS + NS // rate)
        # Single precision steps by 4 uHz at 60 Hz, which is finer than any display needs.
        self._ring = np.full((self._length, signals, report.COLUMNS), np.nan, np.float32)
        self._latest: Floats | None = None
        self._end = 0
        self._updated_ns = LONG_AGO
        self._synchronised_from = 0

    def add(self, reports: Reports, now_ns: MonotonicNs) -> None:
        first = reports.first
        values = reports.values
        length = self._length
        if first != self._end:
            skipped = first - self._end if 0 < first - self._end < length else length
            self._ring[np.arange(first - skipped, first) % length] = np.nan
        if (start := first % length) + len(values) <= length:
            self._ring[start : start + len(values)] = values
        else:
            self._ring[np.arange(first, first + len(values)) % length] = values
        self._latest = values
        self._end = first + len(values)
        self._updated_ns = now_ns
        if reports.clock.unlocked or reports.clock.error_s >= SYNCHRONISED_WITHIN_S:
            self._synchronised_from = self._end
        elif first < self._synchronised_from:  # its time has gone back
            self._synchronised_from = first

    def _was_synchronised(self, number: int) -> bool:
        return number >= self._synchronised_from

    def latest(self, now_ns: MonotonicNs) -> Floats | None:
        is_fresh = now_ns - self._updated_ns < self._fresh_ns
        return self._latest[-1] if self._latest is not None and is_fresh else None

    def _newest(self) -> tuple[int, int]:
        return self._end, self._updated_ns

    def _reports(self, first: int, count: int, signals: slice) -> NDArray[np.float32]:
        return self._ring[:, signals].take(np.arange(first, first + count) % self._length, axis=0)
