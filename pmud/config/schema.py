"""The configuration file. docs/configuration.md describes every key."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from pmud.base.files import Table, suggest
from pmud.config.device import DeviceSettings
from pmud.config.feature import FeatureOwner, with_feature_tables
from pmud.config.fields import AllowList, Band, IdCode, ListenAddress, Name
from pmud.config.http import HttpSettings
from pmud.config.source import ChannelNumber, SourceSettings
from pmud.config.storage import LEAST_STREAM_BYTES, ArchiveSettings, InfluxSettings, RetentionLimits
from pmud.config.tls import TlsSettings
from pmud.estimation.bank import PerformanceClass, Positive, shipped_names


def _refuse_repeats(what: str, values: Iterable[Hashable]) -> None:
    seen = set()
    for value in values:
        if value in seen:
            raise ValueError(f"{what} {value} is used twice; give each its own")
        seen.add(value)


class ChannelSettings(Table):
    """The table [[pmu.channel]]: one channel's calibration."""

    index: ChannelNumber
    gain: float = 1.0
    offset: float = 0.0
    angle_deg: float = Field(0.0, ge=-360, le=360)
    delay_us: float = Field(0.0, ge=-3000, le=3000)
    highpass_hz: float = Field(0.0, ge=0, le=100)

    @field_validator("gain")
    @classmethod
    def _not_zero(cls, gain: float) -> float:
        if gain == 0:
            raise ValueError("a gain of zero would silence the channel")
        return gain


class CircuitSettings(Table):
    """The table [[pmu.circuit]]: the channels of one voltage or current."""

    name: Name
    kind: Literal["voltage", "current"] = "voltage"
    channels: tuple[ChannelNumber, ...]
    wiring: Literal["phase", "line-to-line"] = "phase"
    scale: Positive | None = None
    rated: Positive | None = None
    full_scale: Annotated[float, Field(gt=0, le=5.4e6)] | None = None
    trigger: Band | None = None
    voltage: Name | None = None

    @model_validator(mode="after")
    def _channels_fit(self) -> Self:
        if self.wiring == "line-to-line" and len(self.channels) != 2:
            raise ValueError("channels: line-to-line wiring takes two, AB and BC")
        if self.wiring == "phase" and len(self.channels) not in (1, 3):
            raise ValueError('channels: give one or three, or two with wiring = "line-to-line"')
        _refuse_repeats("channels: channel", self.channels)
        return self


class TriggerSettings(Table):
    """A PMU's `trigger` limits."""

    frequency_hz: Band | None = None
    rocof_hz_s: Positive | None = None


class Location(Table):
    """A PMU's `location`, for CFG-3."""

    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    elevation_m: float | None = Field(None, ge=-1e4, le=1e5)


if TYPE_CHECKING:
    _Features = FeatureOwner
else:
    _Features = with_feature_tables("pmu")


class PmuSettings(_Features):
    """The table [[pmu]]: one ADC, and what pmud makes of its samples."""

    station: Name
    idcode: IdCode
    nominal_hz: Literal[50, 60]
    source: SourceSettings
    circuit: tuple[CircuitSettings, ...] = Field(min_length=1)
    channel: tuple[ChannelSettings, ...] = ()
    trigger: TriggerSettings = TriggerSettings()
    location: Location | None = None

    @model_validator(mode="after")
    def _voltages_fit(self) -> Self:
        voltages = {circuit.name: circuit for circuit in self.circuit if circuit.kind == "voltage"}
        for index, circuit in enumerate(self.circuit):
            key = f"circuit[{index}].voltage"
            name = circuit.voltage
            if name and circuit.kind != "current":
                raise ValueError(f'{key}: only a circuit with kind = "current" has power')
            if name and name not in voltages:
                advice = suggest(name, list(voltages)) if voltages else "add one"
                raise ValueError(f"{key}: this PMU has no voltage circuit {name!r}; {advice}")
            if name and (len(circuit.channels) == 1) != (len(voltages[name].channels) == 1):
                raise ValueError(
                    f"{key}: one has three phases and the other one; add a circuit for the matching voltage"
                )
        return self

    @model_validator(mode="after")
    def _channels_exist(self) -> Self:
        _refuse_repeats("circuit: the name", (circuit.name for circuit in self.circuit))
        _refuse_repeats("channel: index", (channel.index for channel in self.channel))
        used = {channel for circuit in self.circuit for channel in circuit.channels}
        pps = self.source.pps_channel
        count = self.source.channel_count
        if pps in used:
            raise ValueError(f"source.pps_channel: channel {pps} is in a circuit; the pulse needs one of its own")
        for key, highest in (("circuit.channels", max(used)), ("source.pps_channel", pps or 0)):
            if highest >= count:
                raise ValueError(f"{key}: channel {highest} does not exist; this source has 0 to {count - 1}")
        for channel in self.channel:
            if channel.index not in used and channel.index != pps:
                raise ValueError(f"channel: index {channel.index} is in no circuit; correct or remove it")
        corners_hz = {channel.index: channel.highpass_hz for channel in self.channel}
        for circuit in (each for each in self.circuit if each.wiring == "line-to-line"):
            if len({corners_hz.get(index, 0) for index in circuit.channels}) > 1:
                raise ValueError(f"channel: the two line voltages of {circuit.name} need the same highpass_hz")
        return self

    @property
    def channels_needed(self) -> int:
        return 1 + max(self.source.pps_channel or 0, *(max(circuit.channels) for circuit in self.circuit))

    @property
    def lead_circuit(self) -> CircuitSettings:
        """The one that gives the PMU its frequency."""
        return next((circuit for circuit in self.circuit if circuit.kind == "voltage"), self.circuit[0])

    @property
    def lead_signal(self) -> tuple[str, str]:
        """That circuit's name, and its positive sequence or its only phase."""
        return self.lead_circuit.name, "A" if len(self.lead_circuit.channels) == 1 else "pos"


class StreamSettings(Table):
    """The table [[stream]]: what is sent, and to whom."""

    idcode: IdCode
    name: Name | None = None
    transport: Literal["tcp", "udp", "tcp+udp", "spontaneous"] = "tcp"
    listen: ListenAddress | None = None
    send_to: ListenAddress | None = None
    interface: str | None = None
    multicast_ttl: int = Field(1, ge=0, le=255)
    config_interval_s: float = Field(60, ge=0.1)
    rate: int | None = Field(None, ge=1, le=240, strict=True)
    performance_class: PerformanceClass | None = Field(None, alias="class")
    bank: str | None = None
    plain: bool = False
    pmus: tuple[str, ...] | None = None
    devices: tuple[str, ...] | None = None
    archive: bool = True
    format: Literal["float", "integer"] = "float"
    coordinates: Literal["polar", "rectangular"] = "polar"
    phasors: tuple[str, ...] | None = None
    analogs: tuple[str, ...] = ("damping", "rocod")
    digitals: tuple[Literal["held"], ...] = Field((), max_length=1)
    mark_held: bool = True
    wait_ms: float = Field(100, ge=10, le=1000)
    change_notice_s: float = Field(60, ge=0, le=3600)
    allow: AllowList | None = None
    max_clients: int = Field(256, ge=1, le=10_000)
    queue_s: float = Field(5, ge=0.1, le=600)
    tls: TlsSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _loopback_by_default(cls, table: object) -> object:
        if not isinstance(table, dict) or table.get("transport") == "spontaneous":
            return table
        return {"listen": f"127.0.0.1:{4713 if table.get('transport') == 'udp' else 4712}", **table}

    @field_validator("bank")
    @classmethod
    def _bank_beside_the_file(cls, bank: str, info: ValidationInfo) -> str:
        return bank if bank in shipped_names() or not info.context else str(info.context["folder"] / bank)

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        if (self.transport in ("tcp+udp", "spontaneous")) != bool(self.send_to):
            raise ValueError('send_to: give it with the transports "tcp+udp" and "spontaneous", and only with them')
        if self.transport == "spontaneous" and (self.listen or self.allow):
            raise ValueError("a spontaneous stream takes no commands; remove listen and allow")
        if self.tls and self.transport != "tcp":
            raise ValueError('tls: UDP would leave the data unprotected; use transport = "tcp"')
        if self.listen and self.listen.ip.is_multicast:
            raise ValueError("listen: commands cannot come by multicast; put the group in send_to")
        if self.transport == "udp" and self.listen and not self.listen.ip.is_loopback and not self.allow:
            raise ValueError("allow: missing; a UDP sender can be forged, so list the PDCs' networks")
        _refuse_repeats("pmus: station", self.pmus or ())
        _refuse_repeats("devices: device", self.devices or ())
        return self

    @property
    def place(self) -> str:
        """What identifies the stream from one configuration to the next."""
        return f"{self.transport} {self.listen or self.send_to}"

    @property
    def label(self) -> str:
        return self.name or self.place


class Settings(Table):
    """The whole file."""

    http: HttpSettings | None = None
    pmu: tuple[PmuSettings, ...] = ()
    device: tuple[DeviceSettings, ...] = ()
    stream: tuple[StreamSettings, ...] = ()
    archive: ArchiveSettings | None = None
    influx: tuple[InfluxSettings, ...] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("pmu", "stream") if not self.device else ():
            if not getattr(self, key):
                raise ValueError(f"{key}: missing; add a [[{key}]] table, or a [[device]]")
        stations = [pmu.station for pmu in self.pmu]
        _refuse_repeats("pmu.station:", stations)
        _refuse_repeats("pmu.idcode:", (pmu.idcode for pmu in self.pmu))
        _refuse_repeats("pmu.source.device:", filter(None, (pmu.source.port_path for pmu in self.pmu)))
        _refuse_repeats("stream:", (stream.place for stream in self.stream))
        _refuse_repeats("stream.name:", (stream.label for stream in self.stream))
        udp = [pmu.source.listen for pmu in self.pmu] + [s.listen for s in self.stream if s.transport == "udp"]
        udp += {device.data_address for device in self.device}  # devices may share a port
        _refuse_repeats("listen: UDP address", (each for each in udp if each and not each.ip.is_multicast))
        tcp = [s.listen for s in self.stream if s.transport.startswith("tcp")] + [self.http and self.http.listen]
        _refuse_repeats("listen: TCP address", filter(None, tcp))
        return self

    @model_validator(mode="after")
    def _devices_are_apart(self) -> Self:
        # The archive names its folders after both, and conditions name either a device or a PMU.
        names = [device.name for device in self.device]
        _refuse_repeats("device.name:", [*(stream.label for stream in self.stream), *names])
        _refuse_repeats("device.name:", [*(pmu.station for pmu in self.pmu), *names])
        _refuse_repeats(
            "device: without `allow` to tell them apart, the address",
            (f"{each.address} with IDCODE {each.idcode}" for each in self.device if not each.allow),
        )
        return self

    @model_validator(mode="after")
    def _streams_have_members(self) -> Self:
        stations = [pmu.station for pmu in self.pmu]
        devices = [device.name for device in self.device]
        for index, stream in enumerate(self.stream):
            for key, what, named, known in (
                ("pmus", "station", stream.pmus, stations),
                ("devices", "device", stream.devices, devices),
            ):
                for name in set(named or ()) - set(known):
                    advice = suggest(name, known) if known else "remove it"
                    raise ValueError(f"stream[{index}].{key}: no {what} is called {name!r}; {advice}")
            if not (stations if stream.pmus is None else stream.pmus):
                if not (devices if stream.devices is None else stream.devices):
                    raise ValueError(f"stream[{index}].pmus: the stream carries nothing; name a PMU or a device")
                if not stream.rate:
                    raise ValueError(f"stream[{index}].rate: missing; a stream with no local PMU needs it")
        return self

    @model_validator(mode="after")
    def _archive_is_there(self) -> Self:
        _refuse_repeats("influx.url:", (each.label for each in self.influx))
        users = ["influx"] if self.influx else []
        for index, pmu in enumerate(self.pmu):
            users += [f"pmu[{index}].{each.key}" for each in pmu.features if each.keeps_records]
        if users and not self.archive:
            raise ValueError(f"{users[0]}: it needs the archive; add the table [archive]")
        streams = len(self.device) + sum(each.archive for each in self.stream)
        if self.archive and self.archive.max_gb < (least_gb := streams * LEAST_STREAM_BYTES / 1e9):
            raise ValueError(f"archive.max_gb: {streams} streams and devices need at least {least_gb:g}")
        return self

    @property
    def archive_limits(self) -> RetentionLimits:
        assert self.archive
        keeps_records = any(each.keeps_records for pmu in self.pmu for each in pmu.features)
        return RetentionLimits.of(self.archive.keep_days, self.archive.max_gb, keeps_records)
