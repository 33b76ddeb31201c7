"""What every reader gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pmud.samples import SampleBlock

Kind = Literal["voltage", "current"]

# Values read at a time, over all channels.
BLOCK_VALUES = 1 << 18
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "\u043a": 1e3}
# The Cyrillic letters are those of Russian recorders.
_UNITS: dict[Kind, tuple[str, ...]] = {
    "voltage": ("volts", "volt", "v", "\u0432"),
    "current": ("amperes", "ampere", "amps", "amp", "a", "\u0430"),
}


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file that does not say it itself."""

    sample_rate_hz: float | None = None
    time_unit: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sv_id: str | None = None


@dataclass(frozen=True)
class ChannelInfo:
    number: int
    name: str
    kind: Kind | None = None
    phase: str = ""
    skew_s: float = 0.0


@dataclass
class Recording:
    path: Path
    channels: list[ChannelInfo]
    read: Callable[[], Iterator[tuple[SampleBlock, float]]]
    """Each call starts from the beginning. With each block comes the share of the file that has been read."""
    nominal_hz: int | None = None
    has_derived_channels: bool = False
    """Relays record magnitudes and angles beside waveforms, in the same units."""
    notes: list[str] = field(default_factory=list)


def read_unit(unit: str) -> tuple[Kind | None, float]:
    """What a unit measures, and its size in volts or amperes."""
    unit = unit.strip()
    for kind, names in _UNITS.items():
        for name in names:
            if unit.lower().endswith(name) and unit[: -len(name)] in _PREFIXES:
                return kind, _PREFIXES[unit[: -len(name)]]
    return None, 1.0
