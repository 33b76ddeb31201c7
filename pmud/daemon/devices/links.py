"""Keeps each device connected, from one plan to the next."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

from pmud.base.errors import RunError
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.limiting import Backoff
from pmud.base.samples import NS
from pmud.config.fields import is_allowed
from pmud.config.plan import Plan
from pmud.config.tls import TlsContext
from pmud.core.device.device import Device
from pmud.core.device.spontaneous import SpontaneousInput
from pmud.daemon.devices.connection import Connection, Route
from pmud.daemon.devices.data_port import DataPort
from pmud.daemon.sockets import Need, SocketPool, device_need
from pmud.pdc.listener import Origin
from pmud.pdc.subscription import SilenceError, Subscription, SubscriptionSettings

# A device that gives no usable frame for this long is connected again.
TIMEOUT_S = 5.0
_LONGEST_WAIT_NS = 2 * NS

# Parsing an address takes longer than all the other work on a frame.
_is_allowed = lru_cache(maxsize=4096)(is_allowed)


class _Commanded:
    def __init__(self, device: Device) -> None:
        settings = device.settings
        self.device = device
        self.tls: TlsContext | None = None
        terms = SubscriptionSettings(settings.idcode, settings.cfg3, settings.transport, TIMEOUT_S)
        self._subscription = Subscription(terms, device)
        self._connection: Connection | None = None
        self._host: str | None = settings.address.host  # its data may come before the first connection

    async def run(self) -> None:
        device = self.device
        backoff = Backoff(_LONGEST_WAIT_NS)
        while True:
            route = Route(
                device.settings.address, device.settings.transport == "udp", self.tls.context if self.tls else None
            )
            self._connection = Connection(route, self._subscription, self._on_open)
            try:
                await self._connection.run()
            except RunError as error:
                device.on_disconnected(str(error), isinstance(error, SilenceError))
            except Exception as error:
                self._restart(error)
            await asyncio.sleep(backoff.after_failure(monotonic_ns()) / NS)

    def _on_open(self) -> None:
        self._host = self._connection.peer if self._connection else None
        self.device.on_connected()

    def may_send(self, host: str) -> bool:
        allow = self.device.settings.allow
        return _is_allowed(host, allow) if allow else host.removeprefix("::ffff:") == self._host

    def receive(self, datagram: bytes, origin: Origin, now_ns: MonotonicNs) -> None:
        try:
            if self._connection:
                self._connection.receive_beside(datagram, now_ns)
        except Exception as error:
            self._restart(error)

    def _restart(self, error: Exception) -> None:
        self.device.note_error(error)
        self._subscription = Subscription(self._subscription.terms, self.device)
        self._connection = None


class _Spontaneous:
    def __init__(self, device: Device) -> None:
        self.device = device
        self._input = SpontaneousInput(device)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            try:
                self._input.inspect(monotonic_ns())
            except Exception as error:
                self._restart(error)

    def may_send(self, host: str) -> bool:
        return _is_allowed(host, self.device.settings.allow)

    def receive(self, datagram: bytes, origin: Origin, now_ns: MonotonicNs) -> None:
        try:
            self._input.receive(datagram, origin, now_ns)
        except Exception as error:
            self._restart(error)

    def _restart(self, error: Exception) -> None:
        self.device.note_error(error)
        self._input = SpontaneousInput(self.device)


class DeviceLinks:
    """The connections and data ports of all the devices."""

    def __init__(self, sockets: SocketPool) -> None:
        self._sockets = sockets
        self._links: dict[Device, tuple[_Commanded | _Spontaneous, asyncio.Task[None]]] = {}
        self._ports: list[DataPort] = []

    def apply(self, plan: Plan, devices: Mapping[str, Device]) -> None:
        """The plan's sockets must be open. A renewed certificate is used from the next connection on."""
        for device in self._links.keys() - set(devices.values()):
            self._links.pop(device)[1].cancel()
        sharing: defaultdict[Need, list[_Commanded | _Spontaneous]] = defaultdict(list)
        for name, device in devices.items():
            if device not in self._links:
                link = _Spontaneous(device) if device.settings.transport == "spontaneous" else _Commanded(device)
                self._links[device] = link, asyncio.create_task(link.run())
            link = self._links[device][0]
            if isinstance(link, _Commanded):
                link.tls = plan.device_tls.get(name)
            if need := device_need(device.settings):
                sharing[need].append(link)
        self._ports = [DataPort(self._sockets[need], links) for need, links in sharing.items()]

    def release_ports(self) -> None:
        """Call this before a new plan gives their sockets to others."""
        for port in self._ports:
            port.close()
        self._ports = []

    async def close(self) -> None:
        self.release_ports()
        tasks = [task for _, task in self._links.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
