"""Everything that follows from a configuration, worked out and checked before anything runs."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pmud.adc import sv
from pmud.base.errors import InputError
from pmud.base.files import read_toml, validate
from pmud.base.samples import check_rate
from pmud.c37118.prepared import DataEncoder
from pmud.config.http import HttpAccess
from pmud.config.schema import ChannelSettings, CircuitSettings, PmuSettings, Settings, StreamSettings
from pmud.config.selection import select
from pmud.config.stream_plan import Member, StreamPlan
from pmud.config.tls import TlsContext
from pmud.estimation import Channel, Circuit, Output, default_bank, load_bank
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.linux.alsa import PERIOD_S

_COMMON_RATE = math.gcd(50, 60) * SAMPLES_PER_CYCLE
_SIMULATED = {
    "http": {},
    "pmu": [
        {
            "station": "SIMULATED",
            "idcode": 1,
            "nominal_hz": 60,
            "source": {"type": "simulated"},
            "circuit": [{"name": "BUS1", "channels": [0, 1, 2], "rated": 7200}],
        }
    ],
    "stream": [{"idcode": 1}],
}


@dataclass
class PmuPlan:
    """A local PMU: its settings, its circuits, and the outputs that the streams need of it."""

    settings: PmuSettings
    circuits: tuple[Circuit, ...]
    outputs: list[Output] = field(default_factory=list)

    @property
    def sample_rate_hz(self) -> float:
        """Infinite where only the packets tell."""
        source = self.settings.source
        return source.board.rate_hz if source.board else source.sample_rate or math.inf

    @property
    def packet_s(self) -> float | None:
        """How long the ADC gathers samples before it sends them, where the format settles that."""
        source = self.settings.source
        if source.board:
            return source.board.frame_samples / source.board.rate_hz
        if source.type == "audio":
            return PERIOD_S
        return 0.5 / self.settings.nominal_hz if source.format in ("openpmu", None) else None


@dataclass(frozen=True)
class Plan:
    """A whole configuration, checked and ready to run."""

    settings: Settings
    pmus: dict[str, PmuPlan]
    streams: dict[str, StreamPlan]
    device_tls: dict[str, TlsContext]
    device_file: Path
    """Where the devices' configuration frames are kept."""
    http_access: HttpAccess

    @property
    def bytes_per_s(self) -> int:
        """Of the archived streams' frames, without what the devices add."""
        archived = [each.config for each in self.streams.values() if each.settings.archive and each.local]
        return sum(DataEncoder(config).size * config.rate for config in archived)


def load_plan(path: Path | None) -> Plan:
    """Load and check a configuration. With no file, the built-in simulated grid."""
    settings = validate(_SIMULATED, Settings, "built-in") if path is None else read_toml(path, Settings)
    pmus = {pmu.station: PmuPlan(pmu, _circuits(pmu)) for pmu in settings.pmu}
    streams = {}
    device_tls = dict[str, TlsContext]()
    for index, stream in enumerate(settings.stream):
        with _naming(f"{path}: stream[{index}]"):
            local = [pmus[station] for station in (pmus if stream.pmus is None else stream.pmus)]
            devices = tuple(each.name for each in settings.device) if stream.devices is None else stream.devices
            streams[stream.place] = _plan_stream(stream, local, devices)
    for index, device in enumerate(settings.device):
        with _naming(f"{path}: device[{index}]"):
            device_tls |= {device.name: TlsContext(device.tls)} if device.tls else {}
    for index, pmu in enumerate(pmus.values()):
        if not streams:
            nominal_hz = pmu.settings.nominal_hz
            pmu.outputs.append(Output(default_bank("P", nominal_hz, nominal_hz), nominal_hz))
        if not pmu.outputs:
            raise InputError(f"{path}: pmu[{index}]: no stream carries {pmu.settings.station}; add it to one's pmus")
        if pmu.sample_rate_hz < math.inf and (reason := check_rate(pmu.sample_rate_hz, pmu.settings.nominal_hz)):
            raise InputError(f"{path}: pmu[{index}].source.sample_rate: {reason}")
    with _naming(f"{path}: http"):
        http_access = HttpAccess.load(settings.http) if settings.http else HttpAccess()
    return Plan(settings, pmus, streams, device_tls, _device_file(settings, path or Path("pmud.toml")), http_access)


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _device_file(settings: Settings, path: Path) -> Path:
    if settings.archive:
        return settings.archive.path / "devices.json"
    state_folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(state_folder or path.parent, f"{path.stem}.devices.json")


def correction(pmu: PmuSettings, index: int) -> ChannelSettings:
    """A channel's corrections, or the defaults if it has none."""
    return next((each for each in pmu.channel if each.index == index), ChannelSettings(index=index))


def scale(pmu: PmuSettings, circuit: CircuitSettings) -> float | None:
    """A circuit's volts or amperes per count.

    None takes the source's own. Sampled Values do not say which channels are currents.
    """
    return circuit.scale or (sv.SCALES[circuit.kind] if pmu.source.format == "sv" else None)


def delay_s(pmu: PmuSettings, index: int) -> float:
    """A channel's whole delay: the configured one, less the board's own skew."""
    board = pmu.source.board
    return correction(pmu, index).delay_us / 1e6 - (board.skew_s(index) if board else 0)


def _circuits(pmu: PmuSettings) -> tuple[Circuit, ...]:
    def channel(index: int, per_count: float | None) -> Channel:
        fix = correction(pmu, index)
        return Channel(index, per_count, fix.gain, fix.offset, fix.angle_deg, delay_s(pmu, index), fix.highpass_hz)

    return tuple(
        Circuit(each.name, tuple(channel(index, scale(pmu, each)) for index in each.channels), each.kind)
        for each in pmu.circuit
    )


def _output(stream: StreamSettings, nominal_hz: int, rate: int) -> Output:
    key = "bank" if stream.bank else "rate"
    try:
        bank = (
            load_bank(stream.bank) if stream.bank else default_bank(stream.performance_class or "P", nominal_hz, rate)
        )
        if bank.nominal_hz != nominal_hz:
            raise InputError(f"{bank.name} is for a {bank.nominal_hz} Hz grid; name one for {nominal_hz} Hz")
        if stream.performance_class not in (None, bank.performance_class):
            raise InputError(f"{bank.name} is of class {bank.performance_class}; change or remove `class`")
        key = "rate"
        return Output(bank.plain() if stream.plain else bank, rate)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _plan_stream(stream: StreamSettings, pmus: list[PmuPlan], devices: tuple[str, ...]) -> StreamPlan:
    rate = stream.rate or pmus[0].settings.nominal_hz
    if len({pmu.settings.nominal_hz for pmu in pmus}) > 1 and (stream.bank or _COMMON_RATE % rate):
        raise InputError(
            "it mixes 50 and 60 Hz PMUs. Give each grid a stream of its own with `pmus`, "
            "or give this one no bank and a rate that suits both, such as 10."
        )
    members = []
    for pmu in pmus:
        output = _output(stream, pmu.settings.nominal_hz, rate)
        members.append(
            Member(pmu.settings, output, select(pmu.settings, pmu.circuits, stream, output, pmu.sample_rate_hz))
        )
        if output not in pmu.outputs:
            pmu.outputs.append(output)
    matched = {name for member in members for name in member.selection.matched}
    for key, example in (
        ("phasors", '"pos" or "BUS1.A"'),
        ("analogs", '"damping", "BUS1.A.rocof" or "LINE1.active_power"'),
    ):
        for name in set(getattr(stream, key) or ()) - matched if members or key in stream.model_fields_set else ():
            raise InputError(f"{key}: {name!r} names nothing that the local PMUs measure; write it like {example}")
    plan = StreamPlan(stream, rate, tuple(members), devices, TlsContext(stream.tls) if stream.tls else None)
    if plan.largest_bytes > plan.limit_bytes:
        raise InputError(
            f"its configuration frame would take {plan.largest_bytes} bytes, and the limit is {plan.limit_bytes}. "
            "Split the PMUs over several streams with `pmus`, or carry fewer `phasors` and `analogs`."
        )
    return plan
