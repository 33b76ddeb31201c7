"""What a stream carries, and how its frames describe that."""

from binascii import crc_hqx
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

from pmud import __version__
from pmud.c37118 import ConfigFrame, PmuConfig, wire
from pmud.c37118.prepared import DataEncoder, block_struct
from pmud.c37118.session import Replies, part_sizes
from pmud.config.device_member import DeviceMember
from pmud.config.schema import PmuSettings, StreamSettings
from pmud.config.selection import Selection
from pmud.config.tls import TlsContext
from pmud.estimation import Output

_MAX_DATAGRAM_BYTES = 65507
# A configuration frame's envelope and its fields outside the PMUs' parts.
_CONFIG_SHELL_BYTES = wire.ENVELOPE_BYTES + 10
_FIRST_CFG3_PART = wire.BODY_START + 8


@dataclass(frozen=True)
class Member:
    """A local PMU's place in a stream."""

    pmu: PmuSettings
    output: Output
    selection: Selection

    @property
    def station(self) -> str:
        return self.pmu.station

    @property
    def source(self) -> tuple[PmuSettings, Output]:
        """What makes its measurements. Those that wait for a frame outlive a change which keeps this."""
        return self.pmu, self.output


class StreamPlan:
    """The file gives the local PMUs and the names of the devices. The devices' PMUs are added as they become known."""

    def __init__(
        self,
        settings: StreamSettings,
        rate: int,
        local: tuple[Member, ...],
        devices: tuple[str, ...],
        tls: TlsContext | None,
        remote: tuple[DeviceMember, ...] = (),
    ) -> None:
        self.settings = settings
        self.local = local
        self.devices = devices
        self.tls = tls
        self.remote = remote
        self.members: tuple[Member | DeviceMember, ...] = local + remote
        configs = tuple(member.selection.config for member in local) + tuple(member.config for member in remote)
        # CFGCNT follows from the layout, so that it differs after a change even across a restart.
        meaning = [(member.pmu.circuit, member.pmu.channel, member.output.bank.name) for member in local]
        change_count = crc_hqx(repr((settings.idcode, rate, configs, meaning)).encode(), 0)
        pmus = tuple(replace(each, change_count=change_count) for each in configs)
        self.config = ConfigFrame(settings.idcode, pmus, rate)
        self.replies = Replies(self.config, self._header())

    def _header(self) -> str:
        header = f"pmud {__version__}."
        if banks := ", ".join(sorted({member.output.bank.name for member in self.local})):
            header += f" SAC estimator with bank {banks}. Damping is in 1/s, ROCOD in 1/s^2."
        header += (
            " P is in W, Q in var, UNBAL in percent." if any(member.selection.derived for member in self.local) else ""
        )
        return header + (" It passes on the data of other devices." if self.devices else "")

    def with_devices(self, remote: tuple[DeviceMember, ...]) -> "StreamPlan":
        return StreamPlan(self.settings, self.config.rate, self.local, self.devices, self.tls, remote)

    def with_device_tags(self, cfg3: bytes) -> bytes:
        """The stream's CFG-3 as the archive keeps it. Building that frame anew would take long for many PMUs."""
        tagged = bytearray(cfg3[:-2])
        start = _FIRST_CFG3_PART + sum(part_sizes(member.selection.config)[1] for member in self.local)
        for member in self.remote:
            # Before G_PMU_ID come the name's length, the name and the IDCODE.
            place = start + 1 + cfg3[start] + 2
            global_id = member.stored_config.global_id
            tagged[place : place + len(global_id)] = global_id
            start += part_sizes(member.config)[1]
        return wire.with_checksum(bytes(tagged))

    @property
    def delay_s(self) -> float:
        return max((member.selection.config.group_delay_us for member in self.local), default=0) / 1e6

    @property
    def latency_limit_s(self) -> float:
        return self.local[0].output.latency_limit_s if self.local else inf

    @property
    def performance_class(self) -> str:
        """That of the local PMUs, if there are any."""
        return self.local[0].output.bank.performance_class if self.local else ""

    @property
    def largest_bytes(self) -> int:
        return max(self.replies.largest_bytes, DataEncoder(self.config).size)

    @property
    def limit_bytes(self) -> int:
        is_by_udp = self.settings.transport in ("udp", "spontaneous")
        return _MAX_DATAGRAM_BYTES if is_by_udp else wire.MAX_FRAME_BYTES

    def devices_that_fit(self, offers: Sequence[tuple[str, Sequence[DeviceMember]]]) -> set[str]:
        """Each device is taken whole, in this order, while every kind of frame stays within its limit."""
        used = _sizes([member.selection.config for member in self.local])
        fitting = set()
        for device, members in offers:
            total = [a + b for a, b in zip(used, _sizes([member.config for member in members]), strict=True)]
            if max(total) + _CONFIG_SHELL_BYTES <= self.limit_bytes:
                used = total
                fitting.add(device)
        return fitting

    def same_frames(self, other: "StreamPlan") -> bool:
        return self._meaning() == other._meaning()

    def _meaning(self) -> object:
        return (
            self.config,
            self.members,
            self.devices and (self.devices, self.settings.format, self.settings.coordinates),
        )


def _sizes(pmus: Sequence[PmuConfig]) -> list[int]:
    """What these PMUs add to a data frame, a CFG-2 and a CFG-3."""
    return [
        sum(each) for each in zip((0, 0, 0), *((block_struct(pmu).size, *part_sizes(pmu)) for pmu in pmus), strict=True)
    ]
