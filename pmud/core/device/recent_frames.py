"""A device's last frames. They are kept as bytes, and decoded only when someone looks."""

import struct
from array import array

import numpy as np
from numpy.typing import NDArray

from pmud.base.instants import MonotonicNs
from pmud.base.phasor_table import DEAD_SHARE
from pmud.base.samples import LONG_AGO
from pmud.c37118.model import FLOAT_FREQUENCY, FLOAT_PHASORS
from pmud.c37118.series import block_type, pmu_series
from pmud.c37118.status import DO_NOT_USE, claims_sync
from pmud.config.layout import StationLayout
from pmud.core.recent import FRESH_NS, RECENT_S, Recent
from pmud.estimation import report
from pmud.pdc.device_config import DeviceConfig

# A frequency that is further from nominal than this share is a device's way to say that it has none.
_FREQUENCY_SHARE = 0.9


class FrameRing:
    """A device's frames of the last RECENT_S.

    Frames are numbered since the epoch. A device that is slower than one a second leaves numbers unused.
    """

    __slots__ = (
        "_frames", "_is_wrong", "_length", "_moved_ns", "_numbers", "_size", "config", "end", "rate", "updated_ns",
    )  # fmt: skip

    def __init__(self, config: DeviceConfig) -> None:
        self.config = config
        self.rate = max(1, config.config.rate)
        self._length = RECENT_S * self.rate
        self._size = config.frame_size
        self._frames = bytearray(self._length * self._size)
        self._numbers = array("q", [-1]) * self._length
        self._is_wrong = bytearray(self._length)
        self.end = 0
        self.updated_ns = self._moved_ns = LONG_AGO

    def add(self, number: int, frame: bytes, has_wrong_time: bool, now_ns: MonotonicNs) -> None:
        slot = number % self._length
        size = self._size
        self._frames[slot * size : slot * size + size] = frame
        self._numbers[slot] = number
        self._is_wrong[slot] = has_wrong_time
        # A late frame leaves the end where it is, but a clock that went back moves it. Then all frames seem late.
        if not -3 * self.rate < number - self.end < 0 or now_ns - self._moved_ns > FRESH_NS:
            self.end = number + 1
            self._moved_ns = now_ns
        self.updated_ns = now_ns

    def count(self, first: int, end: int) -> int:
        numbers = self._numbers
        length = self._length
        return sum(numbers[number % length] == number for number in range(first, end))

    def claims(self, place: int, number: int) -> tuple[int, int]:
        """One PMU's STAT in a frame, and that frame's quality byte."""
        start = number % self._length * self._size
        stat = start + self.config.blocks[place][0]
        return int.from_bytes(self._frames[stat : stat + 2]), self._frames[start + 10]

    def float_frequency(self, place: int, number: int) -> float:
        pmu = self.config.config.pmus[place]
        phasors_bytes = len(pmu.phasors) * (8 if pmu.format & FLOAT_PHASORS else 4)
        start = number % self._length * self._size + self.config.blocks[place][0] + 2 + phasors_bytes
        return float(struct.unpack_from(">f", self._frames, start)[0])

    def has_wrong_time(self, number: int) -> bool:
        """Whether a frame's timestamp was found wrong, or lies between the reporting instants."""
        return bool(self._is_wrong[number % self._length])

    def blocks(self, place: int, first: int, count: int) -> tuple[NDArray[np.void], NDArray[np.bool_]]:
        """One PMU's blocks, and which of them have come."""
        kind = block_type(self.config.config.pmus[place])
        start = self.config.blocks[place][0]
        blocks: NDArray[np.void] = np.ndarray(self._length, kind, self._frames, start, (self._size,))
        numbers = np.arange(first, first + count)
        slots = numbers % self._length
        return blocks[slots], np.frombuffer(self._numbers, np.int64)[slots] == numbers


class RecentFrames(Recent):
    """One PMU of a ring, in the form of a local PMU's reports."""

    __slots__ = ("_layout", "_place", "_ring")

    def __init__(self, ring: FrameRing, place: int, layout: StationLayout) -> None:
        super().__init__(ring.rate, FRESH_NS + ring.config.interval_ns)
        self._ring = ring
        self._place = place
        self._layout = layout

    def _newest(self) -> tuple[int, int]:
        return self._ring.end, self._ring.updated_ns

    def claims(self) -> tuple[int, int]:
        """Those of the newest frame."""
        return self._ring.claims(self._place, self._ring.end - 1)

    def _was_synchronised(self, number: int) -> bool:
        return claims_sync(*self._ring.claims(self._place, number)) and not self._ring.has_wrong_time(number)

    def float_frequency_hz(self) -> float | None:
        """The newest frame's FREQ as it came, if that is a float."""
        if not self._ring.config.config.pmus[self._place].format & FLOAT_FREQUENCY:
            return None
        return self._ring.float_frequency(self._place, self._ring.end - 1)

    def _reports(self, first: int, count: int, signals: slice) -> NDArray[np.float32]:
        layout = self._layout
        blocks, has_come = self._ring.blocks(self._place, first, count)
        values = np.full((count, layout.row_count, report.COLUMNS), np.nan, np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            series = pmu_series(self._ring.config.config.pmus[self._place], blocks)
            phasors = values[:, : series.magnitudes.shape[1]]
            lead = values[:, layout.lead.main_row]
            phasors[..., report.MAGNITUDE] = series.magnitudes
            phasors[..., report.ANGLE] = series.angles
            is_frequency = np.abs(series.frequency_hz / layout.nominal_hz - 1) <= _FREQUENCY_SHARE
            lead[:, report.FREQUENCY] = np.where(is_frequency, series.frequency_hz, np.nan)
            lead[:, report.ROCOF] = series.rocof_hz_s
        values[~np.isfinite(values)] = np.nan
        values[..., report.FLAGS] = 0
        for circuit in (each for each in layout.circuits.values() if each.rated):
            for row in (row for signal, row in circuit.rows.items() if signal not in ("neg", "zero")):
                values[values[:, row, report.MAGNITUDE] < DEAD_SHARE * (circuit.rated or 0), row, report.FLAGS] = (
                    report.DEAD
                )
        is_bad = ~has_come | (series.stat & DO_NOT_USE != 0)
        values[is_bad] = np.nan
        values[is_bad, :, report.FLAGS] = report.MISSING
        return values[:, signals]
