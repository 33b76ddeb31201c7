"""The block of samples that every source and recording is turned into."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Struct: TypeAlias = Any
"""A structured array or one of its elements, whose fields numba reads as attributes."""

NS = 1_000_000_000
DAY_S = 86_400
TEN_MINUTES_S = 600
LONG_AGO = -(2**62)
"""A time or frame number before all others, for something that has not happened yet."""
MIN_SAMPLES_PER_CYCLE = 8
MAX_RATE_HZ = 200_000
MAX_CHANNELS = 60
SAME_RATE = 1e-4
"""Two sample rates within this share are one rate. Firmware may refine its stated rate in every packet."""
SIMILAR_RATE = 1e-3
"""Blocks whose rates are within this share can be analysed as one run. No crystal or its discipline strays so far."""


class ClockQuality(NamedTuple):
    """How far the timestamps can be trusted. A worse clock compares greater."""

    unlocked: bool
    error_s: float
    unlocked_for_s: float = 0.0


UNSYNCHRONISED = ClockQuality(True, float("inf"), float("inf"))


@dataclass(slots=True)
class SampleBlock:
    """Evenly spaced samples, channels x samples. NaN marks a missing one."""

    start_ns: int
    """A decoder gives the source's own time. After `timing/` it is `ContinuousNs`, and in a file it is the file's."""
    rate_hz: float
    samples: Floats
    clock: ClockQuality = UNSYNCHRONISED
    scales: Floats | None = None
    """Primary volts or amperes per count, for each channel."""
    rails: Floats | None = None
    """Least and greatest count of the converter, 2 x channels. A flat top there is clipping."""
    clipped: int = 0
    """Bit k is set if the ADC itself says that channel k clipped; -1 means all."""
    free_running: bool = False
    """`start_ns` counts on the ADC's own crystal, from no known origin."""

    @property
    def duration_ns(self) -> int:
        return self.end_ns - self.start_ns

    @property
    def end_ns(self) -> int:
        return self.start_ns + int(self.samples.shape[1] * 1e9 / self.rate_hz + 0.5)

    def follows_exactly(self, end_ns: int) -> bool:
        """Whether it begins at that end of an earlier block, but for the rounding to nanoseconds."""
        return -2 <= self.start_ns - end_ns <= 2

    def continues(self, end_ns: int, rate_hz: float) -> bool:
        """Whether it begins so near the end of an earlier block, of that rate, that they are one waveform."""
        return abs(self.start_ns - end_ns) <= continuity_ns(rate_hz)

    def has_rate(self, rate_hz: float, within: float) -> bool:
        """Whether its rate is within that share of this one."""
        return abs(self.rate_hz / rate_hz - 1) < within


@lru_cache(maxsize=64)
def uniform_rails(greatest: float, channels: int) -> Floats:
    """The rails of a converter whose channels all reach from minus this count to plus it."""
    return np.array([[-greatest] * channels, [greatest] * channels], np.float64)


def check_rate(rate_hz: float, nominal_hz: int) -> str | None:
    """Why this sample rate cannot be used, if it cannot."""
    least_hz = MIN_SAMPLES_PER_CYCLE * nominal_hz
    # The slack admits a crystal's error on a rate that sits at a limit.
    if least_hz * 0.99 <= rate_hz <= MAX_RATE_HZ * 1.01:
        return None
    return (
        f"a rate of {rate_hz:g} samples a second is outside the range for a {nominal_hz} Hz grid, "
        f"{least_hz} to {MAX_RATE_HZ}"
    )


def continuity_ns(rate_hz: float) -> float:
    """How far a block may start from the last one's end and still continue it."""
    # It is under half a sample, so that a lost sample is noticed. It is at most 10 us, which is 0.4 % TVE.
    return min(0.45 * NS / rate_hz, 10_000.0)
