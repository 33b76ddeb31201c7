"""What every reader gives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pmud.base.errors import InputError
from pmud.base.samples import SampleBlock
from pmud.formats.units import ChannelKind, measures_by_name, read_unit

# Values read at a time, over all channels.
BLOCK_VALUES = 1 << 18
# Each channel may become a circuit with a meter of its own. Large fault recorders have about a hundred.
MAX_FILE_CHANNELS = 1000

Blocks = Iterator[tuple[SampleBlock, float]]
"""With each block comes the share of the file that has been read."""
Notes = dict[str, str]
"""Sentences for the summary, by topic, so that reading a file twice does not say them twice."""


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user has said about a file that does not say it itself."""

    sample_rate_hz: float | None = None
    time_unit: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sv_id: str | None = None
    date_order: str | None = None
    all_samples: bool = False
    test_data: bool = False
    free_counter: bool = False
    encoding: str | None = None


def check_channel_count(path: Path, count: int) -> None:
    """Refuse a file with too many channels."""
    if count > MAX_FILE_CHANNELS:
        raise InputError(
            f"{path}: has more than the limit of {MAX_FILE_CHANNELS} channels; save fewer of them. "
            "In a table, each channel must be a column, and each sample a row."
        )


@dataclass(frozen=True)
class ChannelInfo:
    """What a file says about one channel."""

    number: int
    name: str
    unit: str = ""
    """As the file has it."""
    phase: str = ""
    skew_s: float = 0.0
    ratio: float = 1.0
    """Of the transformer, where the file holds secondary values."""
    angle_deg: float = 0.0
    """To be added to the measured angle."""
    highpass_hz: float = 0.0

    @property
    def kind(self) -> ChannelKind | None:
        return read_unit(self.unit).kind

    @property
    def factor(self) -> float:
        """From the file's unit to primary volts or amperes."""
        return self.ratio * (read_unit(self.unit).factor if self.kind else 1)

    @cached_property
    def measures(self) -> str:
        """A kind or "other", by the unit or else by the name; empty if neither says."""
        by_unit = read_unit(self.unit).measures
        return self.kind or ("other" if by_unit not in ("", "relative") else measures_by_name(self.name))


@dataclass
class Recording:
    """An open file of waveforms, whose samples are read on demand."""

    path: Path
    channels: list[ChannelInfo]
    read: Callable[[], Blocks]
    """Each call starts from the beginning."""
    nominal_hz: int | None = None
    has_derived_channels: bool = False
    """Relays record magnitudes and angles beside waveforms, in the same units."""
    notes: Notes = field(default_factory=dict)
    circuits: list[tuple[str, int]] = field(default_factory=list)
    """Where the file says so: each circuit's name, and how many of the channels it takes in turn."""
