"""The sockets that a configuration needs. They outlive a reload, and new ones are opened before it begins."""

import os
import socket
from collections.abc import Callable
from typing import NamedTuple

from pmud import network
from pmud.adc.sv_wire import ETHERTYPE
from pmud.config.fields import Address
from pmud.config.plan import Plan
from pmud.config.schema import PmuSettings, StreamSettings
from pmud.errors import RunError


class Need(NamedTuple):
    opener: Callable[..., socket.socket]
    arguments: tuple[object, ...]
    owner: str = ""
    """Set where each PMU needs its own copy of the same packets."""


def source_need(pmu: PmuSettings) -> Need | None:
    source = pmu.source
    if source.listen:
        return Need(
            network.udp_listener, (source.listen, source.interface), pmu.station * source.listen.ip.is_multicast
        )
    return Need(network.ethernet, (source.interface, ETHERTYPE), pmu.station) if source.type == "ethernet" else None


def command_need(stream: StreamSettings) -> Need | None:
    if not stream.listen:
        return None
    return Need(network.udp_listener, (stream.listen, None)) if stream.transport == "udp" else tcp_need(stream.listen)


def data_need(stream: StreamSettings) -> Need | None:
    return (
        Need(network.udp_sender, (stream.send_to, stream.interface, stream.multicast_ttl)) if stream.send_to else None
    )


def tcp_need(address: Address) -> Need:
    return Need(network.tcp_listener, (address,))


def _needs(plan: Plan) -> list[Need]:
    settings = plan.settings
    needs = [source_need(pmu) for pmu in settings.pmu] + [settings.http and tcp_need(settings.http.listen)]
    needs += [need(stream) for stream in settings.stream for need in (command_need, data_need)]
    return [need for need in needs if need]


class SocketPool:
    def __init__(self) -> None:
        self._open: dict[Need, socket.socket] = {}

    def __getitem__(self, need: Need | None) -> socket.socket:
        assert need is not None
        return self._open[need]

    def prepare(self, plan: Plan) -> None:
        """Open what the plan needs, or raise RunError."""
        for pmu in plan.settings.pmu:
            device = pmu.source.device
            if device and os.path.exists(device) and not os.access(device, os.R_OK | os.W_OK):
                raise RunError(f"no permission for {device}. Add the user to the device's group, usually dialout.")
        for need in _needs(plan):
            if need not in self._open:
                self._open[need] = need.opener(*need.arguments)

    def keep_only(self, *plans: Plan) -> None:
        for need in self._open.keys() - {need for plan in plans for need in _needs(plan)}:
            self._open.pop(need).close()
