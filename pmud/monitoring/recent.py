"""The last reports of one output, for trends and extremes."""

import threading

import numpy as np
from numpy.typing import NDArray

from pmud.estimation import Reports, report
from pmud.samples import NS, Floats

# Twice the usual scrape interval, so that every event is in at least one scrape.
RECENT_S = 30
# A measurement whose successor is this overdue is not shown as current.
_FRESH_NS = NS // 2
# Writing to the ring costs about as much for one report as for this many.
_BATCH = 16


class Recent:
    """The work loop adds; any thread may read."""

    __slots__ = ("_end", "_fresh_ns", "_latest", "_lock", "_ring", "_ring_end", "_unwritten", "_updated_ns", "rate")

    def __init__(self, rate: int, signals: int) -> None:
        self.rate, self._fresh_ns = rate, _FRESH_NS + NS // rate
        # Single precision steps by 4 uHz at 60 Hz, which is finer than any display needs.
        self._ring = np.full((RECENT_S * rate, signals, report.COLUMNS), np.nan, np.float32)
        self._ring_end = self._end = 0
        self._unwritten: list[Floats] = []
        self._lock = threading.Lock()
        self._latest: Floats | None = None
        self._updated_ns = 0

    def add(self, reports: Reports, now_ns: int) -> None:
        if reports.first != self._end or len(self._unwritten) >= _BATCH:
            self._write(then_skip_to=reports.first)
        self._unwritten.append(reports.values)
        self._latest, self._end, self._updated_ns = reports.values, reports.first + len(reports.values), now_ns

    def _write(self, then_skip_to: int | None = None) -> None:
        with self._lock:
            ring, count = self._ring, len(self._unwritten)
            if count:
                values = np.concatenate(self._unwritten[:count])
                del self._unwritten[:count]
                values[values[..., report.FLAGS] >= report.INVALID] = np.nan
                ring[np.arange(self._ring_end, self._ring_end + len(values)) % len(ring)] = values
                self._ring_end += len(values)
            if then_skip_to is not None and then_skip_to != self._ring_end:
                skipped = then_skip_to - self._ring_end if 0 < then_skip_to - self._ring_end < len(ring) else len(ring)
                ring[np.arange(then_skip_to - skipped, then_skip_to) % len(ring)] = np.nan
                self._ring_end = then_skip_to

    def latest(self, now_ns: int) -> Floats | None:
        """Signals x columns."""
        is_fresh = now_ns - self._updated_ns < self._fresh_ns
        return self._latest[-1] if self._latest is not None and is_fresh else None

    def window(self, now_ns: int, signals: slice = slice(None)) -> NDArray[np.float32]:
        """Reports x signals x columns, oldest first, with NaN for every invalid or missing report."""
        self._write()
        silent_ns = now_ns - self._updated_ns
        missing = min(len(self._ring), silent_ns * self.rate // NS) if silent_ns >= self._fresh_ns else 0
        values = np.roll(self._ring[:, signals], -((self._ring_end + missing) % len(self._ring)), axis=0)
        values[len(values) - missing :] = np.nan
        return values
