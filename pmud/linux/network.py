"""Opening sockets, with errors that say what to do."""

import errno
import socket
import struct
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ipaddress import ip_address

from pmud.base.errors import RunError, os_reason

Endpoint = tuple[str, int]

# About a second of a fast ADC, where the system allows that much.
_RECEIVE_BUFFER_BYTES = 1 << 20
_REMEDIES = {
    errno.EADDRINUSE: "Stop the program that holds it (`ss -tulpn` shows which), or choose another port.",
    errno.EACCES: "Choose a port above 1023, or grant CAP_NET_BIND_SERVICE.",
    errno.EPERM: "A firewall or a sandbox forbids it.",
    errno.EADDRNOTAVAIL: "Use one of this host's addresses (`ip address` lists them).",
    errno.EAFNOSUPPORT: "This host or sandbox does not offer that kind of socket.",
}
_RAW_ETHERNET_REMEDY = (
    "It needs the capability CAP_NET_RAW. Under systemd, copy deploy/systemd/raw-ethernet.conf into "
    "/etc/systemd/system/pmud.service.d/, run `systemctl daemon-reload`, and restart."
)
# Looking up an interface by its name fails with no number.
_ABSENT = (None, errno.ENODEV, errno.ENXIO, errno.EADDRNOTAVAIL, errno.ENETDOWN)
_INTERFACE_REMEDY = "Set `interface` to one that `ip link` lists."


class AbsentError(RunError):
    """An interface, address or device that is not there now, but may come."""


@contextmanager
def _opening(what: str, family: int, kind: int) -> Iterator[socket.socket]:
    link = None
    try:
        link = socket.socket(family, kind)
        yield link
    except OSError as error:
        if link:
            link.close()
        remedy = _REMEDIES.get(error.errno or 0, _INTERFACE_REMEDY)
        # systemd's sandbox refuses the whole family of sockets, before the kernel looks at the capability.
        if family == socket.AF_PACKET and error.errno in (errno.EPERM, errno.EAFNOSUPPORT):
            remedy = _RAW_ETHERNET_REMEDY
        failure = AbsentError if error.errno in _ABSENT else RunError
        raise failure(f"cannot open {what}: {os_reason(error)}. {remedy}") from None
    link.setblocking(False)


def _family(address: Endpoint) -> int:
    return socket.AF_INET6 if ":" in address[0] else socket.AF_INET


def resolved(address: Endpoint) -> tuple[object, ...]:
    """The address as a socket takes it, with an IPv6 zone as its number."""
    return socket.getaddrinfo(*address, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST)[0][4]


def look_up(address: Endpoint) -> Endpoint:
    """The IP address behind a name, IPv4 for preference."""
    try:
        found = min(socket.getaddrinfo(*address, type=socket.SOCK_DGRAM), key=lambda each: each[0] != socket.AF_INET)
    except (OSError, UnicodeError):
        raise RunError(f"cannot find the host {address[0]!r}; check its name, or give its address") from None
    return address if ":" in address[0] else (str(found[4][0]), address[1])


def interface_index(interface: str | None) -> int:
    """A network interface's number, or 0 if there is no such interface."""
    try:
        return socket.if_nametoindex(interface) if interface else 0
    except OSError:
        return 0


def tcp_listener(address: Endpoint) -> socket.socket:
    """A socket that listens for TCP connections."""
    with _opening(f"TCP {address}", _family(address), socket.SOCK_STREAM) as link:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        link.bind(resolved(address))
        link.listen(512)
    return link


def udp_listener(address: Endpoint, interface: str | None = None) -> socket.socket:
    """A socket that receives datagrams at this address.

    A multicast address is joined, on the given interface or the system's choice.
    """
    group = ip_address(address[0])
    with _opening(f"UDP {address}", _family(address), socket.SOCK_DGRAM) as link:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        if not group.is_multicast:
            link.bind(resolved(address))
        else:
            index = socket.if_nametoindex(interface) if interface else 0
            link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if group.version == 4:
                link.bind(address)
                link.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group.packed + struct.pack("4xi", index))
            else:
                link.bind((*address, 0, index))
                link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group.packed + struct.pack("I", index))
    return link


def udp_sender(address: Endpoint, interface: str | None = None, multicast_ttl: int = 1) -> socket.socket:
    """A socket for sending to this address, which may be a multicast group."""
    with _opening(f"UDP to {address}", _family(address), socket.SOCK_DGRAM) as link:
        index = socket.if_nametoindex(interface) if interface else 0
        if link.family == socket.AF_INET:
            link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, multicast_ttl)
            link.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, struct.pack("8xi", index))
        else:
            link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, multicast_ttl)
            link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
    return link


def ethernet(interface: str, frame_filter: Sequence[Sequence[int]]) -> socket.socket:
    """A packet socket behind a BPF program, which also takes the multicast frames that the card would filter."""
    sol_packet = 263
    add_membership = 1
    all_multicast = 2
    all_protocols = 3
    with _opening(f"raw Ethernet on {interface}", socket.AF_PACKET, socket.SOCK_RAW) as link:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        attach_filter(link, frame_filter)
        link.bind((interface, all_protocols))
        membership = struct.pack("iHH8x", socket.if_nametoindex(interface), all_multicast, 0)
        link.setsockopt(sol_packet, add_membership, membership)
    return link


def attach_filter(link: socket.socket, steps: Sequence[Sequence[int]]) -> None:
    """Have the kernel run a classic BPF program on a socket's packets."""
    so_attach_filter = 26
    program = array("B", b"".join(struct.pack("HBBI", *step) for step in steps))
    link.setsockopt(socket.SOL_SOCKET, so_attach_filter, struct.pack("HP", len(steps), program.buffer_info()[0]))
