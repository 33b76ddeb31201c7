"""The last reports of one output, for trends and extremes."""

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import NS, Floats
from pmud.estimation import Reports, report

# Twice the usual scrape interval, so that every event is in at least one scrape.
RECENT_S = 30
# A measurement whose successor is this overdue is not shown as current.
_FRESH_NS = NS // 2


class Recent:
    __slots__ = ("_end", "_fresh_ns", "_latest", "_length", "_ring", "_updated_ns", "rate")

    def __init__(self, rate: int, signals: int) -> None:
        self.rate, self._fresh_ns, self._length = rate, _FRESH_NS + NS // rate, RECENT_S * rate
        # Single precision steps by 4 uHz at 60 Hz, which is finer than any display needs.
        self._ring = np.full((self._length, signals, report.COLUMNS), np.nan, np.float32)
        self._latest: Floats | None = None
        self._end = self._updated_ns = 0

    def add(self, reports: Reports, now_ns: int) -> None:
        first, values, length = reports.first, reports.values, self._length
        if first != self._end:
            skipped = first - self._end if 0 < first - self._end < length else length
            self._ring[np.arange(first - skipped, first) % length] = np.nan
        if (start := first % length) + len(values) <= length:
            self._ring[start : start + len(values)] = values
        else:
            self._ring[np.arange(first, first + len(values)) % length] = values
        self._latest, self._end, self._updated_ns = values, first + len(values), now_ns

    def latest(self, now_ns: int) -> Floats | None:
        """Signals x columns."""
        is_fresh = now_ns - self._updated_ns < self._fresh_ns
        return self._latest[-1] if self._latest is not None and is_fresh else None

    def window(self, now_ns: int, signals: slice = slice(None)) -> NDArray[np.float32]:
        """Reports x signals x columns, oldest first, with NaN for every invalid or missing report."""
        silent_ns = now_ns - self._updated_ns
        missing = min(self._length, silent_ns * self.rate // NS) if silent_ns >= self._fresh_ns else 0
        values = np.roll(self._ring[:, signals], -((self._end + missing) % self._length), axis=0)
        values[len(values) - missing :] = np.nan
        values[values[..., report.FLAGS] >= report.INVALID] = np.nan
        return values

    def since(self, first: int) -> tuple[int, NDArray[np.float32]]:
        """The reports from that one on, or from the newest if it is not at hand; and the number of the first."""
        end = self._end
        if not 0 <= end - first < self._length - self.rate:
            first = end
        return first, self._ring[np.arange(first, end) % self._length]
