"""Everything that follows from a configuration, worked out and checked before anything runs."""

import math
import ssl
from binascii import crc_hqx
from dataclasses import dataclass, field, replace
from pathlib import Path

from pmud import __version__
from pmud.adc import sv
from pmud.base.errors import InputError, os_reason
from pmud.base.files import read_toml, validate
from pmud.base.samples import check_rate
from pmud.c37118 import ConfigFrame, wire
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.session import Replies
from pmud.config.schema import ChannelSettings, CircuitSettings, PmuSettings, Settings, StreamSettings, TlsSettings
from pmud.config.selection import Selection, select
from pmud.estimation import Channel, Circuit, Output, default_bank, load_bank
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.linux.alsa import PERIOD_S

_MAX_DATAGRAM_BYTES = 65507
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
class Member:
    """One station's place in a stream."""

    pmu: PmuSettings
    output: Output
    selection: Selection

    @property
    def station(self) -> str:
        return self.pmu.station


@dataclass(frozen=True)
class StreamPlan:
    settings: StreamSettings
    members: tuple[Member, ...]
    config: ConfigFrame
    header: str
    tls: "TlsContext | None"
    replies: Replies

    @property
    def delay_s(self) -> float:
        return max(pmu.group_delay_us for pmu in self.config.pmus) / 1e6

    @property
    def latency_limit_s(self) -> float:
        return self.members[0].output.latency_limit_s

    def same_frames(self, other: "StreamPlan") -> bool:
        return (self.config, self.members) == (other.config, other.members)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    pmus: dict[str, PmuPlan]
    streams: dict[str, StreamPlan]

    @property
    def bytes_per_s(self) -> int:
        """Of all streams' frames."""
        return sum(DataEncoder(each.config).size * each.config.rate for each in self.streams.values())


def load_plan(path: Path | None) -> Plan:
    """With no file, the built-in simulated grid."""
    settings = validate(_SIMULATED, Settings, "built-in") if path is None else read_toml(path, Settings)
    pmus = {pmu.station: PmuPlan(pmu, _circuits(pmu)) for pmu in settings.pmu}
    streams = {}
    for index, stream in enumerate(settings.stream):
        try:
            streams[stream.place] = _plan_stream(stream, [pmus[station] for station in stream.pmus or pmus])
        except InputError as error:
            raise InputError(f"{path}: stream[{index}]: {error}") from None
    for index, pmu in enumerate(pmus.values()):
        if not pmu.outputs:
            raise InputError(f"{path}: pmu[{index}]: no stream carries {pmu.settings.station}; add it to one's pmus")
        if pmu.sample_rate_hz < math.inf and (reason := check_rate(pmu.sample_rate_hz, pmu.settings.nominal_hz)):
            raise InputError(f"{path}: pmu[{index}].source.sample_rate: {reason}")
    return Plan(settings, pmus, streams)


def correction(pmu: PmuSettings, index: int) -> ChannelSettings:
    return next((each for each in pmu.channel if each.index == index), ChannelSettings(index=index))


def scale(pmu: PmuSettings, circuit: CircuitSettings) -> float | None:
    """None takes the source's own. Sampled Values do not say which channels are currents."""
    return circuit.scale or (sv.SCALES[circuit.kind] if pmu.source.format == "sv" else None)


def delay_s(pmu: PmuSettings, index: int) -> float:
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


def _plan_stream(stream: StreamSettings, pmus: list[PmuPlan]) -> StreamPlan:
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
        for name in set(getattr(stream, key) or ()) - matched:
            raise InputError(f"{key}: {name!r} names nothing that these PMUs measure; write it like {example}")
    configs = tuple(member.selection.config for member in members)
    # CFGCNT follows from the layout, so that it differs after a change even across a restart.
    meaning = [(member.pmu.circuit, member.pmu.channel, member.output.bank.name) for member in members]
    change_count = crc_hqx(repr((stream.idcode, rate, configs, meaning)).encode(), 0)
    config = ConfigFrame(stream.idcode, tuple(replace(each, change_count=change_count) for each in configs), rate)
    banks = ", ".join(sorted({member.output.bank.name for member in members}))
    header = f"pmud {__version__}. SAC estimator with bank {banks}. Damping is in 1/s, ROCOD in 1/s^2."
    header += " P is in W, Q in var, UNBAL in percent." * any(member.selection.derived for member in members)
    replies = Replies(config, header)
    size = max(replies.largest_bytes, DataEncoder(config).size)
    limit = _MAX_DATAGRAM_BYTES if stream.transport in ("udp", "spontaneous") else wire.MAX_FRAME_BYTES
    if size > limit:
        raise InputError(
            f"its configuration frame would take {size} bytes, and the limit is {limit}. "
            "Split the PMUs over several streams with `pmus`, or carry fewer `phasors` and `analogs`."
        )
    return StreamPlan(stream, tuple(members), config, header, TlsContext(stream.tls) if stream.tls else None, replies)


class TlsContext:
    """An SSL context cannot be sent between processes, so a copy of this loads the files again."""

    def __init__(self, settings: TlsSettings) -> None:
        self._settings, self.context = settings, _tls_context(settings)

    def __reduce__(self) -> tuple[type["TlsContext"], tuple[TlsSettings]]:
        return TlsContext, (self._settings,)


def _tls_context(tls: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    files = f"{tls.certificate} with {tls.key}"
    try:
        # The empty password turns an encrypted key into an error instead of a prompt.
        context.load_cert_chain(tls.certificate, tls.key, password="")
        if tls.client_ca:
            files = str(tls.client_ca)
            context.load_verify_locations(tls.client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InputError(
            f"tls: cannot load {files}: {os_reason(error)}. Give readable, unencrypted PEM files."
        ) from None
    return context
