"""Where a simulated ADC sends its packets."""

import os
import select
import tty
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from pmud.adc.sv_filter import TAKE_NOTHING
from pmud.adc.sv_wire import ETHERTYPE
from pmud.base.errors import InputError, RunError, os_reason
from pmud.linux import network

# A reader that has not made room by then is absent, and the packet is lost as it would be on a wire.
_PATIENCE_S = 0.05


class Carrier(Protocol):
    """A socket or a port that takes a simulated ADC's packets."""

    def send(self, packet: bytes) -> None: ...

    def close(self) -> None: ...


class Datagrams:
    """UDP to an address, or raw Ethernet on an interface if there is no address."""

    def __init__(self, address: network.Endpoint | None, interface: str | None) -> None:
        if address:
            address = network.look_up(address)
        self._link = (
            network.udp_sender(address, interface) if address else network.ethernet(str(interface), TAKE_NOTHING)
        )
        self._target = network.resolved(address) if address else (interface, ETHERTYPE)

    def send(self, packet: bytes) -> None:
        try:
            with suppress(BlockingIOError):
                self._link.sendto(packet, self._target)
        except OSError as error:
            raise RunError(f"cannot send to {self._target[0]}: {os_reason(error)}") from None

    def close(self) -> None:
        self._link.close()


class Terminal:
    """A pseudo-terminal, with a link to it at a path of the user's choice."""

    def __init__(self, link: Path) -> None:
        if link.exists() and not (link.is_symlink() and str(link.readlink()).startswith("/dev/pts/")):
            raise InputError(f"{link}: exists already; name a new path for the pseudo-terminal")
        self._master, self._slave = os.openpty()
        self._link = link
        self._is_heard = True
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        try:
            link.unlink(missing_ok=True)
            link.symlink_to(os.ttyname(self._slave))
        except OSError as error:
            raise InputError(f"{link}: cannot be made: {os_reason(error)}") from None

    def send(self, packet: bytes) -> None:
        while packet and select.select([], [self._master], [], _PATIENCE_S * self._is_heard)[1]:
            with suppress(BlockingIOError):
                packet = packet[os.write(self._master, packet) :]
        self._is_heard = not packet

    def receive(self, timeout_s: float) -> bytes:
        return os.read(self._master, 4096) if select.select([self._master], [], [], timeout_s)[0] else b""

    def close(self) -> None:
        self._link.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)
