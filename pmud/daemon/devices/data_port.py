"""A UDP port on which the data of one or several devices arrives."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Protocol

from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.core.device.device import Device
from pmud.daemon.devices.connection import DATAGRAM_BYTES, TimeShare
from pmud.daemon.sockets import Socket
from pmud.pdc.listener import Origin

# So many datagrams are taken at once, before the other sockets get their turn.
_TURN_DATAGRAMS = 64


class DatagramReceiver(Protocol):
    """What takes one device's datagrams from a shared port."""

    device: Device

    def may_send(self, host: str) -> bool: ...

    def receive(self, datagram: bytes, origin: Origin, now_ns: MonotonicNs) -> None: ...


class DataPort:
    """One UDP port, and the devices that send to it.

    It tells the devices apart by their IDCODE, and then by their address.
    """

    def __init__(self, link: Socket, addressees: Iterable[DatagramReceiver]) -> None:
        self._link = link
        self._share = TimeShare()
        self._all = list(addressees)
        self._by_idcode: defaultdict[bytes, list[DatagramReceiver]] = defaultdict(list)
        for each in self._all:
            self._by_idcode[each.device.settings.idcode.to_bytes(2)].append(each)
        link.attach(self._read)

    def _read(self) -> int | None:
        began_ns = monotonic_ns()
        for _ in range(_TURN_DATAGRAMS):
            try:
                if not self._link.handle:
                    break
                datagram, (host, port, *_) = self._link.handle.recvfrom(DATAGRAM_BYTES)
            except OSError:
                break
            self._route(datagram, Origin(host, port))
        rest_ns = self._share.rest_ns(began_ns)
        return monotonic_ns() + rest_ns if rest_ns else None

    def _route(self, datagram: bytes, origin: Origin) -> None:
        named = self._by_idcode.get(datagram[4:6], ())
        for each in named:
            if each.may_send(origin.host):
                each.receive(datagram, origin, monotonic_ns())
                return
        if named:
            detail = f"{origin.host} sends with its IDCODE, and is ignored; if that is the device, list it in `allow`"
            named[0].device.on_fault("unexpected_sender", detail)
            return
        # It may be a device whose idcode is set wrongly, so those that get nothing hear of it.
        is_frame = datagram[:1] == b"\xaa"
        now_ns = monotonic_ns()
        cause, what = ("other_idcode", f"IDCODE {int.from_bytes(datagram[4:6])}") if is_frame else ("malformed", "junk")
        for each in self._all:
            if (len(self._all) == 1 and not is_frame) or not each.device.is_up(now_ns):
                each.device.on_fault(cause, f"{origin.host} sends {what} to its port")
                return

    def close(self) -> None:
        self._link.attach(None)
