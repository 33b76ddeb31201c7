"""The table [pmu.source]."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pmud.adc.daqopen import ADC_INPUTS, DIFFERENTIAL_PINS, Board
from pmud.base.files import Table
from pmud.base.samples import MAX_CHANNELS
from pmud.config.fields import AllowList, ListenAddress
from pmud.linux.alsa import USUAL_RATE_HZ

ChannelNumber = Annotated[int, Field(ge=0, lt=MAX_CHANNELS, strict=True)]

_FORMATS = {
    "udp": ("openpmu", "native", "sv"),
    "serial": ("native", "openpmu", "daqopen"),
    "ethernet": ("sv",),
    "audio": (None,),
    "simulated": (None,),
}
_EVERY_FORMAT = ("sample_rate", "max_delay_ms", "detect_frozen")
# The keys that each type and each format needs, and those that it may have.
_KEYS: dict[str | None, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "udp": (("listen",), ("interface", "allow")),
    "serial": (("device",), ("baud",)),
    "ethernet": (("interface",), ()),
    "audio": (("device",), ("bits", "channels", "pps_channel", "pps_width_us", *_EVERY_FORMAT)),
    "simulated": ((), ("time_error_us", "angle_deg", "sag_every_s", "swing_every_s", "swing_mhz")),
    None: ((), ()),
    "openpmu": ((), ("time_error_us", "replay", *_EVERY_FORMAT)),
    "native": ((), ("pps_channel", "time_error_us", "replay", *_EVERY_FORMAT)),
    "daqopen": (("pins", "sample_rate"), ("differential", "pps_channel", *_EVERY_FORMAT)),
    "sv": ((), ("sv_id", "time_error_us", *_EVERY_FORMAT)),
}
SIMULATED_CHANNELS = 6
SIMULATED_SAMPLES_PER_CYCLE = 128


class SourceSettings(Table):
    """Where a PMU's samples come from, and how they are timed."""

    type: Literal["udp", "serial", "ethernet", "audio", "simulated"]
    format: Literal["openpmu", "native", "daqopen", "sv"] | None = None
    listen: ListenAddress | None = None
    interface: str | None = None
    allow: AllowList | None = None
    device: str | None = None
    baud: int = Field(3_000_000, gt=0, lt=2**31)
    time_error_us: float | None = Field(None, ge=0)
    sample_rate: float | None = Field(None, gt=0)
    pins: tuple[str, ...] = ()
    differential: bool = False
    pps_channel: ChannelNumber | None = None
    pps_width_us: float | None = Field(None, gt=0, le=400_000)
    bits: Literal[16, 24, 32] = 16
    channels: int | None = Field(None, ge=1, le=256, strict=True)
    sv_id: str | None = None
    replay: bool = False
    max_delay_ms: float | None = Field(None, ge=10, le=700)
    detect_frozen: bool = True
    sag_every_s: int | None = Field(None, ge=2, strict=True)
    swing_every_s: int | None = Field(None, ge=2, strict=True)
    swing_mhz: float = Field(60, ge=-1000, le=1000)
    angle_deg: float = Field(0, ge=-360, le=360)

    @model_validator(mode="before")
    @classmethod
    def _usual_rate_of_a_sound_card(cls, table: object) -> object:
        return (
            {"sample_rate": USUAL_RATE_HZ, **table}
            if isinstance(table, dict) and table.get("type") == "audio"
            else table
        )

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if self.format not in _FORMATS[self.type]:
            choices = " or ".join(f'"{each}"' for each in _FORMATS[self.type] if each)
            raise ValueError(f"format: a {self.type} source takes {choices or 'none; remove this key'}")
        type_needs, type_takes = _KEYS[self.type]
        format_needs, format_takes = _KEYS[self.format]
        for key in type_needs + format_needs:
            if not getattr(self, key):
                raise ValueError(f"{key}: missing; a {self.type} source of this format needs it")
        usable = {"type", "format", *type_needs, *type_takes, *format_needs, *format_takes}
        for key in sorted(self.model_fields_set - usable):
            raise ValueError(f"{key}: does not apply to a {self.type} source of this format; remove it")
        if self.type == "audio" and (self.sample_rate or 0) % 1:
            raise ValueError("sample_rate: a sound card's is a whole number")
        if len(set(self.pins) & ADC_INPUTS.keys()) < len(self.pins):
            raise ValueError("pins: name each pin once, from A0 to A11")
        for pin in (each for each in self.pins if self.differential and each not in DIFFERENTIAL_PINS):
            raise ValueError(f"pins: {pin} is the negative half of a pair; choose from {', '.join(DIFFERENTIAL_PINS)}")
        return self

    @property
    def board(self) -> Board | None:
        return Board.nearest(self.pins, self.sample_rate, self.differential) if self.pins and self.sample_rate else None

    @property
    def channel_count(self) -> int:
        """The most channels that this source can have."""
        return SIMULATED_CHANNELS if self.type == "simulated" else len(self.pins) or self.channels or MAX_CHANNELS

    @property
    def port_path(self) -> str | None:
        return self.device if self.type == "serial" else None

    @property
    def description(self) -> str:
        if self.type == "audio":
            return f"the sound card {self.device}"
        place = self.listen or self.device or self.interface
        return f"{self.format} on {self.type} {place}" if place else "the simulated grid"
