"""The faults that pmud has found in stored frames. The frames stay as they came, and are marked as they are read."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ValidationError

from pmud.archive.layout import Segment
from pmud.c37118 import ConfigFrame, PmuConfig
from pmud.c37118.series import Series
from pmud.c37118.status import DO_NOT_USE, NOT_SYNCHRONISED


class PmuIdentity(NamedTuple):
    """What tells a PMU from the others in a configuration."""

    station: str
    idcode: int
    global_id: str

    @classmethod
    def of(cls, pmu: PmuConfig) -> "PmuIdentity":
        return cls(str(pmu.station), pmu.idcode, pmu.global_id.hex())


class Withdrawal(BaseModel):
    """These PMUs' blocks, from this timestamp to the end of a segment, may have had another layout than the stated."""

    version: Literal[1] = 1
    soc: int = 0
    fracsec: int = 0
    pmus: set[PmuIdentity] | None = None
    """None stands for all."""

    @classmethod
    def load(cls, path: Path) -> "Withdrawal":
        """If the file cannot be read, the whole segment is in doubt."""
        try:
            return cls.model_validate_json(path.read_bytes())
        except (OSError, ValidationError):
            return cls()

    def first_ns(self, config: ConfigFrame) -> int:
        return config.time_ns(self.soc, self.fracsec)

    def places(self, config: ConfigFrame) -> Iterable[int]:
        return (k for k, pmu in enumerate(config.pmus) if self.pmus is None or PmuIdentity.of(pmu) in self.pmus)


def marked_series(segment: Segment, config: ConfigFrame, frames: bytes) -> Series:
    """Some of a segment's frames, with each known fault marked in STAT."""
    series = Series(config, frames)
    # The standard asks for this bit whenever the time quality is bad, but some devices leave it out.
    has_bad_time = np.asarray((series.time_quality & 15 != 0) | segment.has_wrong_time)
    series.mark(NOT_SYNCHRONISED, has_bad_time, range(len(config.pmus)))
    for withdrawal in map(Withdrawal.load, segment.withdrawals):
        series.mark(DO_NOT_USE, series.times_ns >= withdrawal.first_ns(config), withdrawal.places(config))
    return series
