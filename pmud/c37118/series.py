"""Many data frames of one layout at once, as arrays. Tests compare it with the plain decoder."""

from collections.abc import Iterable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import NS, Floats
from pmud.c37118.model import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR, ConfigFrame, PmuConfig
from pmud.c37118.numbers import ABSENT, COUNTS_PER_HZ, COUNTS_PER_HZ_S, COUNTS_PER_RAD


class PmuSeries(NamedTuple):
    """Frames, or frames x channels. Absent values are NaN, and angles are in radians."""

    config: PmuConfig
    stat: NDArray[np.uint16]
    frequency_hz: Floats
    rocof_hz_s: Floats
    magnitudes: Floats
    angles: Floats
    analogs: Floats
    digitals: NDArray[np.uint16]


class Series:
    """Data frames of one configuration, as they were sent. A PMU's block is decoded only when it is asked for."""

    def __init__(self, config: ConfigFrame, frames: bytes) -> None:
        envelope = [("head", "V6"), ("second", ">u4"), ("fraction", ">u4")]
        blocks = [(str(place), block_type(pmu)) for place, pmu in enumerate(config.pmus)]
        self.config = config
        self._rows = np.frombuffer(frames, [*envelope, *blocks, ("checksum", "V2")])
        fractions = (self._rows["fraction"] & 0xFFFFFF).astype(np.int64)
        self.times_ns = self._rows["second"].astype(np.int64) * NS + fractions * NS // config.time_base

    def __len__(self) -> int:
        return len(self._rows)

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        if not wanted.all():
            self._rows = self._rows[wanted]
            self.times_ns = self.times_ns[wanted]

    def chosen(self, wanted: NDArray[np.bool_] | NDArray[np.intp]) -> "Series":
        if wanted.dtype == np.bool_ and wanted.all():
            return self
        part = copy(self)
        part._rows = self._rows[wanted]
        part.times_ns = self.times_ns[wanted]
        return part

    def mark(self, bits: int, frames: NDArray[np.bool_], places: Iterable[int]) -> None:
        """Add bits to the STAT of these PMUs in these frames."""
        if frames.any():
            self._rows = self._rows.copy()
            for place in places:
                self._rows[str(place)]["stat"][frames] |= bits

    def stat(self, place: int) -> NDArray[np.uint16]:
        return np.asarray(self._rows[str(place)]["stat"], np.uint16)

    def joined(self, later: "Series") -> "Series":
        """Both must have the same configuration."""
        return Series(self.config, self._rows.tobytes() + later._rows.tobytes())

    @property
    def size_bytes(self) -> int:
        return self._rows.nbytes

    @property
    def last_soc(self) -> int:
        return int(self._rows["second"][-1])

    @property
    def time_quality(self) -> NDArray[np.uint16]:
        return np.asarray(self._rows["fraction"] >> 24, np.uint16)

    def pmu(self, place: int) -> PmuSeries:
        with np.errstate(invalid="ignore"):
            return pmu_series(self.config.pmus[place], self._rows[str(place)])


def block_type(pmu: PmuConfig) -> np.dtype[np.void]:
    """The layout of one PMU's block, for NumPy."""

    def number(float_bit: int) -> str:
        return ">f4" if pmu.format & float_bit else ">i2"

    return np.dtype(
        [
            ("stat", ">u2"),
            ("phasors", number(FLOAT_PHASORS), (len(pmu.phasors), 2)),
            ("frequency", number(FLOAT_FREQUENCY), (2,)),
            ("analogs", number(FLOAT_ANALOGS), (len(pmu.analogs),)),
            ("digitals", ">u2", (len(pmu.digitals),)),
        ]
    )


def pmu_series(pmu: PmuConfig, block: Any) -> PmuSeries:
    """One PMU's values, from an array of its blocks."""
    frequency_hz, rocof_hz_s = block["frequency"].astype(np.float64).T
    if not pmu.format & FLOAT_FREQUENCY:
        frequency_hz = pmu.nominal_hz + _present(frequency_hz) / COUNTS_PER_HZ
        rocof_hz_s = _present(rocof_hz_s) / COUNTS_PER_HZ_S
    analogs = block["analogs"].astype(np.float64)
    if not pmu.format & FLOAT_ANALOGS:
        analogs = _present(analogs) * [each.scale for each in pmu.analogs] + [each.offset for each in pmu.analogs]
    stat = block["stat"].astype(np.uint16)
    digitals = block["digitals"].astype(np.uint16)
    return PmuSeries(pmu, stat, frequency_hz, rocof_hz_s, *_polar(pmu, block["phasors"]), analogs, digitals)


def _polar(pmu: PmuConfig, pairs: Any) -> tuple[Floats, Floats]:
    first = pairs[..., 0].astype(np.float64)
    second = pairs[..., 1].astype(np.float64)
    is_polar = bool(pmu.format & POLAR)
    if pmu.format & FLOAT_PHASORS:
        return (first, second) if is_polar else (np.hypot(first, second), np.arctan2(second, first))
    absence = np.where((second == ABSENT) & (is_polar | (first == ABSENT)), np.nan, 0)
    counts = first % 0x10000 if is_polar else np.hypot(first, second)
    angles = second / COUNTS_PER_RAD if is_polar else np.arctan2(second, first)
    scales = [each.scale for each in pmu.phasors]
    offsets = [each.angle_offset for each in pmu.phasors]
    return counts * scales + absence, angles - offsets + absence


def _present(counts: Floats) -> Floats:
    return np.where(counts == ABSENT, np.nan, counts)
