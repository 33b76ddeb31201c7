"""The sockets that a configuration needs. They outlive a reload, and new ones are opened before it begins."""

import os
import socket
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from pmud.adc.sv_filter import frame_filter
from pmud.base.conditions import Condition, ConditionKind
from pmud.base.errors import RunError
from pmud.config.device import DeviceSettings
from pmud.config.fields import Address
from pmud.config.plan import Plan
from pmud.config.schema import PmuSettings, StreamSettings
from pmud.core.state import State
from pmud.daemon.link import Link
from pmud.daemon.poller import Poller
from pmud.linux import network

Socket = Link[socket.socket]


class Need(NamedTuple):
    """One socket, by how it is opened. Equal needs share it."""

    opener: Callable[..., socket.socket]
    arguments: tuple[object, ...]
    interface: str | None = None
    owner: str = ""
    """Set where each PMU needs its own copy of the same packets."""


def source_need(pmu: PmuSettings) -> Need | None:
    """The socket on which a PMU's packets arrive, if they do so."""
    source = pmu.source
    interface = pmu.source.interface
    if source.type == "ethernet":
        return Need(network.ethernet, (interface, frame_filter(source.sv_id)), interface, pmu.station)
    if source.listen and source.listen.ip.is_multicast:
        return Need(network.udp_listener, (source.listen, interface), interface, pmu.station)
    return Need(network.udp_listener, (source.listen, None)) if source.listen else None


def device_need(device: DeviceSettings) -> Need | None:
    """The UDP port on which a device's data arrives, if that is not its connection."""
    if not (address := device.data_address):
        return None
    interface = device.interface if address.ip.is_multicast else None
    return Need(network.udp_listener, (address, interface), interface)


def command_need(stream: StreamSettings) -> Need | None:
    """The socket on which a stream takes commands, if it does."""
    if not stream.listen:
        return None
    return Need(network.udp_listener, (stream.listen, None)) if stream.transport == "udp" else tcp_need(stream.listen)


def data_need(stream: StreamSettings) -> Need | None:
    """The socket from which a stream sends to `send_to`, if it does."""
    arguments = (stream.send_to, stream.interface, stream.multicast_ttl)
    return Need(network.udp_sender, arguments, stream.interface) if stream.send_to else None


def tcp_need(address: Address) -> Need:
    """A TCP listener."""
    return Need(network.tcp_listener, (address,))


def _needs(plan: Plan) -> Iterator[tuple[Need, str, str]]:
    """Each with the station or the stream that it serves."""
    settings = plan.settings
    needs = [(source_need(pmu), pmu.station, "") for pmu in settings.pmu]
    needs += [(device_need(device), device.name, "") for device in settings.device]
    needs += [(need(stream), "", stream.label) for stream in settings.stream for need in (command_need, data_need)]
    needs += [(tcp_need(settings.http.listen), "", "")] if settings.http else []
    return ((need, station, stream) for need, station, stream in needs if need)


def report_to(state: State, station: str = "", stream: str = "") -> Callable[[str | None], None]:
    """A link's `on_trouble`, which keeps its condition."""
    key = object()

    def report(trouble: str | None) -> None:
        if trouble:
            state.port_failures[key] = Condition(ConditionKind.PORT_FAILED, trouble, station, stream)
        else:
            state.port_failures.pop(key, None)

    return report


class SocketPool:
    """The open sockets, by their need."""

    def __init__(self, poller: Poller, state: State) -> None:
        self._poller = poller
        self._state = state
        self._links: dict[Need, Socket] = {}

    def __getitem__(self, need: Need | None) -> Socket:
        assert need is not None
        return self._links[need]

    def prepare(self, plan: Plan) -> None:
        """Open what the plan needs, or raise RunError.

        What is absent is waited for, except that a reload never trades a stream that works for one that does not.
        """
        for pmu in plan.settings.pmu:
            device = pmu.source.port_path
            if device and os.path.exists(device) and not os.access(device, os.R_OK | os.W_OK):
                raise RunError(f"no permission for {device}. Add the user to the device's group, usually dialout.")
        is_first = not self._links
        for need, station, stream in _needs(plan):
            if need not in self._links:
                on_trouble = report_to(self._state, station, stream)
                link = Link(partial(need.opener, *need.arguments), self._poller, on_trouble, need.interface)
                link.open(may_be_absent=is_first or bool(station))
                link.keep_open()
                self._links[need] = link

    def keep_only(self, *plans: Plan) -> None:
        for need in self._links.keys() - {need for plan in plans for need, _, _ in _needs(plan)}:
            self._links.pop(need).close()
