"""What the pipeline gives out."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import NS, ClockQuality, Floats

MAGNITUDE, ANGLE, FREQUENCY, ROCOF, DAMPING, ROCOD, FLAGS, RESIDUAL, HELD = range(9)
COLUMNS = 9


class Flag(IntFlag):
    """What is amiss with a signal in a report."""

    DEAD = 1
    """No sinusoid to track: the phasor stands, but there is no frequency."""
    MISSING = 2
    CLIPPED = 4
    OUT_OF_RANGE = 8
    """Mostly a sinusoid at a frequency that the bank cannot track."""


DEAD, MISSING, CLIPPED, OUT_OF_RANGE = (flag.value for flag in Flag)
# Flags from this value up make a report invalid.
INVALID = MISSING


@dataclass(slots=True)
class Reports:
    """Consecutive reports. Each property is reports x signals, NaN where nothing was measured."""

    output: int
    rate: int
    first: int
    """The first report's instant, in reporting intervals since the epoch."""
    values: Floats
    clock: ClockQuality

    def __len__(self) -> int:
        return len(self.values)

    @property
    def times_ns(self) -> NDArray[np.int64]:
        seconds, frames = np.divmod(np.arange(self.first, self.first + len(self)), self.rate)
        return np.asarray(seconds * NS + (frames * NS + self.rate // 2) // self.rate, dtype=np.int64)

    @property
    def phasor(self) -> NDArray[np.complex128]:
        return np.asarray(self.values[..., MAGNITUDE] * np.exp(1j * self.values[..., ANGLE]))

    @property
    def frequency_hz(self) -> Floats:
        return self.values[..., FREQUENCY]

    @property
    def rocof_hz_s(self) -> Floats:
        return self.values[..., ROCOF]

    @property
    def damping_per_s(self) -> Floats:
        return self.values[..., DAMPING]

    @property
    def rocod_per_s2(self) -> Floats:
        return self.values[..., ROCOD]

    @property
    def flags(self) -> NDArray[np.int64]:
        return self.values[..., FLAGS].astype(np.int64)

    @property
    def valid(self) -> NDArray[np.bool_]:
        return self.values[..., FLAGS] < INVALID

    @property
    def held(self) -> NDArray[np.bool_]:
        """Whether the frequency was not measured, but predicted from the time before a step."""
        return self.values[..., HELD] > 0

    @property
    def residual_db(self) -> Floats:
        """What the fitted sinusoid leaves of the window, over that sinusoid."""
        return self.values[..., RESIDUAL]
