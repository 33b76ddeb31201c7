"""Measurements to and from the numbers in a data frame."""

import cmath
import math
from collections.abc import Sequence

from pmud.c37118.model import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR, PhasorChannel, PmuConfig

ABSENT = -0x8000
LARGEST = 0x7FFF
COUNTS_PER_RAD = 10_000
COUNTS_PER_HZ = 1000
COUNTS_PER_HZ_S = 100


class _Rounder:
    """Rounds and saturates, and remembers whether it had to saturate."""

    saturated = False

    def __call__(self, value: float, least: int = -LARGEST, greatest: int = LARGEST) -> int:
        if math.isnan(value):
            return ABSENT
        self.saturated |= not least - 0.5 <= value <= greatest + 0.5
        return round(min(max(value, least), greatest))


def to_wire(pmu: PmuConfig, values: Sequence[float]) -> tuple[list[float], bool]:
    """The numbers for magnitudes and angles, frequency, ROCOF and analogs, and whether any saturated."""
    rounded = _Rounder()
    end = 2 * len(pmu.phasors)
    numbers: list[float] = []
    for channel, magnitude, angle in zip(pmu.phasors, values[0:end:2], values[1:end:2], strict=True):
        numbers += _phasor_to_wire(pmu.format, channel, magnitude, angle, rounded)
    frequency_hz, rocof_hz_s, *analogs = values[end:]
    if not pmu.format & FLOAT_FREQUENCY:
        frequency_hz = rounded((frequency_hz - pmu.nominal_hz) * COUNTS_PER_HZ)
        rocof_hz_s = rounded(rocof_hz_s * COUNTS_PER_HZ_S)
    if not pmu.format & FLOAT_ANALOGS:
        pairs = zip(pmu.analogs, analogs, strict=True)
        analogs = [rounded((value - analog.offset) / analog.scale) for analog, value in pairs]
    return [*numbers, frequency_hz, rocof_hz_s, *analogs], rounded.saturated


def _phasor_to_wire(
    form: int, channel: PhasorChannel, magnitude: float, angle: float, rounded: _Rounder
) -> tuple[float, float]:
    if form & FLOAT_PHASORS:
        return (magnitude, angle) if form & POLAR else (magnitude * math.cos(angle), magnitude * math.sin(angle))
    if math.isnan(magnitude) or math.isnan(angle):
        # No value of a magnitude is reserved for "absent", so a polar phasor is marked absent by its angle alone.
        return (0 if form & POLAR else ABSENT), ABSENT
    counts = magnitude / channel.scale
    angle = math.remainder(angle + channel.angle_offset, math.tau)
    if form & POLAR:
        return rounded(counts, 0, 0xFFFF), rounded(angle * COUNTS_PER_RAD)
    return rounded(counts * math.cos(angle)), rounded(counts * math.sin(angle))


def phasor_from_wire(form: int, channel: PhasorChannel, first: float, second: float) -> tuple[float, float]:
    """A phasor's magnitude and its angle in radians, from its two numbers in a frame."""
    if form & FLOAT_PHASORS:
        return (first, second) if form & POLAR else cmath.polar(complex(first, second))
    if second == ABSENT and (form & POLAR or first == ABSENT):
        return math.nan, math.nan
    counts, angle = (first, second / COUNTS_PER_RAD) if form & POLAR else cmath.polar(complex(first, second))
    return counts * channel.scale, angle - channel.angle_offset


def frequency_from_wire(pmu: PmuConfig, frequency: float, rocof: float) -> tuple[float, float]:
    """The frequency in Hz and the ROCOF in Hz/s, from FREQ and DFREQ."""
    if pmu.format & FLOAT_FREQUENCY:
        return frequency, rocof
    return pmu.nominal_hz + _present(frequency) / COUNTS_PER_HZ, _present(rocof) / COUNTS_PER_HZ_S


def analogs_from_wire(pmu: PmuConfig, numbers: Sequence[float]) -> tuple[float, ...]:
    """The analog values in their own units, from their numbers in a frame."""
    if pmu.format & FLOAT_ANALOGS:
        return tuple(numbers)
    return tuple(_present(count) * each.scale + each.offset for each, count in zip(pmu.analogs, numbers, strict=True))


def _present(count: float) -> float:
    return math.nan if count == ABSENT else count
