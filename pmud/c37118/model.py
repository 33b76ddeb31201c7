"""What frames say, in plain units."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

from pmud.base.instants import UtcNs
from pmud.base.samples import NS

TIME_BASE = 1_000_000
POLAR = 1
FLOAT_PHASORS = 2
FLOAT_ANALOGS = 4
FLOAT_FREQUENCY = 8

# CFG-3's flags for what was done to a phasor.
DECIMATED = 1 << 3
MAGNITUDE_CALIBRATED = 1 << 7
ANGLE_CALIBRATED = 1 << 8
DERIVED = 1 << 10
# The first kind of analog value that the standard leaves to the user.
USER_ANALOG = 65

ConfigKind = Literal[1, 2, 3]


class Command(IntEnum):
    """What a command frame asks for."""

    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6


class Stamp(NamedTuple):
    """SOC, FRACSEC in counts of the time base, and the time-quality byte."""

    second: int = 0
    fraction: int = 0
    quality: int = 0


UNSTAMPED = Stamp()


@dataclass(frozen=True)
class PhasorChannel:
    """One phasor, as a configuration frame describes it."""

    name: str
    is_current: bool = False
    scale: float = 1.0
    """Volts or amperes per count. It applies to integers only, as does the offset."""
    angle_offset: float = 0.0
    component: int = 1
    """0, 1, 2 for the zero, positive and negative sequence; 4, 5, 6 for phases A, B, C."""
    modifications: int = 0
    """CFG-3's flags for what was done to the phasor."""


@dataclass(frozen=True)
class AnalogChannel:
    """One analog value, as a configuration frame describes it."""

    name: str
    kind: int = 0
    user_scale: int = 1
    """CFG-2's field, whose meaning the standard leaves to the user."""
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class DigitalWord:
    """Sixteen digital channels, as a configuration frame describes them."""

    names: tuple[str, ...]
    normal: int = 0
    in_use: int = 0xFFFF


@dataclass(frozen=True)
class PmuConfig:
    """One PMU's part of a configuration frame."""

    station: str
    idcode: int
    nominal_hz: int
    phasors: tuple[PhasorChannel, ...]
    analogs: tuple[AnalogChannel, ...] = ()
    digitals: tuple[DigitalWord, ...] = ()
    format: int = POLAR | FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY
    change_count: int = 0
    # CFG-3 alone carries the rest.
    global_id: bytes = bytes(16)
    latitude: float = math.inf
    longitude: float = math.inf
    elevation_m: float = math.inf
    performance_class: str = "P"
    window_us: int = 0
    group_delay_us: int = 0


@dataclass(frozen=True)
class ConfigFrame:
    """A CFG-1, CFG-2 or CFG-3 frame."""

    idcode: int
    pmus: tuple[PmuConfig, ...]
    rate: int
    """Frames a second; if negative, seconds a frame."""
    kind: ConfigKind = 2
    time_base: int = TIME_BASE
    stamp: Stamp = UNSTAMPED

    def time_ns(self, second: int, fraction: int) -> UtcNs:
        """The instant that a data frame's SOC and FRACSEC name."""
        return UtcNs(second * NS + fraction * NS // self.time_base)


@dataclass(frozen=True)
class PmuData:
    """Absent values are NaN."""

    stat: int
    phasors: tuple[tuple[float, float], ...]
    """RMS magnitude, and angle in radians."""
    frequency_hz: float
    rocof_hz_s: float
    analogs: tuple[float, ...] = ()
    digitals: tuple[int, ...] = ()


@dataclass(frozen=True)
class DataFrame:
    """A data frame: the values of each PMU at one instant."""

    idcode: int
    pmus: tuple[PmuData, ...]
    stamp: Stamp = UNSTAMPED


@dataclass(frozen=True)
class HeaderFrame:
    """A header frame, which has text for people."""

    idcode: int
    text: str
    stamp: Stamp = UNSTAMPED


@dataclass(frozen=True)
class CommandFrame:
    """A command frame."""

    idcode: int
    command: int
    extension: bytes = b""
    stamp: Stamp = UNSTAMPED


Frame = DataFrame | ConfigFrame | HeaderFrame | CommandFrame
