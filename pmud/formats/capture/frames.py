"""The frames of a pcap or pcapng file, and the Sampled Values in each.

Mirrored traffic is first taken out of its tunnel: GRE, ERSPAN or VXLAN, over IPv4.
"""

import struct
from collections.abc import Iterator
from ipaddress import ip_address
from pathlib import Path

import dpkt

from pmud.adc import sv_wire
from pmud.base.errors import InputError
from pmud.formats.capture.packets import packets

_ETHERNET = 1
_LINUX_COOKED = 113
_LINUX_COOKED_2 = 276
# The loopback of Windows and the BSDs, and tunnels: how many bytes stand before the IP header.
_BEFORE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_READABLE = {_ETHERNET, _LINUX_COOKED, _LINUX_COOKED_2, *_BEFORE_IP}
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
_IPV4 = b"\x08\x00"
_IPV6 = b"\x86\xdd"
_GRE = 47
_UDP = 17
_VXLAN_PORT = (4789).to_bytes(2)
_UDP_AND_VXLAN_BYTES = 16
# What GRE carries.
_BRIDGED_ETHERNET = b"\x65\x58"
_ERSPAN = b"\x88\xbe"
_ERSPAN_3 = b"\x22\xeb"
# Each of these flags adds four bytes to GRE's header.
_CHECKSUM = 0x80
_KEY = 0x20
_SEQUENCE = 0x10


def frames(path: Path) -> Iterator[tuple[int, bytes, float]]:
    """Each frame's time, its bytes as Ethernet, and the share of the file so far.

    An interface of another kind, such as USB, is passed over.
    """
    link_types = set()
    for packet, share in packets(path):
        link_types.add(packet.link_type)
        if packet.link_type in _READABLE:
            yield packet.time_ns, unwrapped(_as_ethernet(packet.data, packet.link_type)), share
    if link_types and not link_types & _READABLE:
        raise InputError(f"{path}: link type {min(link_types)} cannot be read; capture on an Ethernet interface")


def _as_ethernet(frame: bytes, link: int) -> bytes:
    """A cooked header keeps the source and the type, but not the destination."""
    if link in _BEFORE_IP:
        packet = frame[_BEFORE_IP[link] :]
        return bytes(12) + (b"\x86\xdd" if packet[:1] >= b"\x60" else b"\x08\x00") + packet
    if link == _LINUX_COOKED:
        return bytes(6) + frame[6:12] + frame[14:]
    return bytes(6) + frame[12:18] + frame[:2] + frame[20:] if link == _LINUX_COOKED_2 else frame


def sampled_values(frame: bytes) -> tuple[str, list[sv_wire.Asdu]]:
    """The sender's MAC or IP address, and the samples; none for a frame of another protocol."""
    if asdus := sv_wire.read_ethernet(frame):
        return frame[6:12].hex(":"), asdus
    try:
        packet = dpkt.ethernet.Ethernet(frame).data
    except (dpkt.Error, struct.error, IndexError, AttributeError):
        return "", []
    datagram = getattr(packet, "data", None)
    if not isinstance(datagram, dpkt.udp.UDP) or not sv_wire.is_routed(datagram.data):
        return "", []
    return str(ip_address(packet.src)), sv_wire.read_routed(datagram.data)


def unwrapped(frame: bytes) -> bytes:
    """The Ethernet frame inside this one, or else this one."""
    start = 14
    while frame[start - 2 : start] in _VLAN_TYPES:
        start += 4
    if frame[start - 2 : start] != _IPV4 or len(frame) < start + 20:
        return frame
    protocol = frame[start + 9]
    is_later_fragment = int.from_bytes(frame[start + 6 : start + 8]) & 0x1FFF
    if is_later_fragment or protocol not in (_GRE, _UDP):
        return frame
    payload = frame[start + 4 * (frame[start] & 0xF) :]
    if protocol == _GRE:
        return _inside_gre(payload) or frame
    # A C37.118 frame begins with 0xAA, and a PDC may by chance have VXLAN's port.
    is_vxlan = payload[2:4] == _VXLAN_PORT and payload[8:9] == b"\x08"
    return payload[_UDP_AND_VXLAN_BYTES:] if is_vxlan else frame


def _inside_gre(packet: bytes) -> bytes | None:
    flags = int.from_bytes(packet[:1])
    kind = packet[2:4]
    inner = packet[4 + 4 * (flags & (_CHECKSUM | _KEY | _SEQUENCE)).bit_count() :]
    if kind in (_IPV4, _IPV6):
        return bytes(12) + kind + inner
    if kind == _ERSPAN:  # type I has no sequence number, and no header of its own
        return inner[8:] if flags & _SEQUENCE else inner
    if kind == _ERSPAN_3:
        has_subheader = int.from_bytes(inner[11:12]) & 1
        return inner[20:] if has_subheader else inner[12:]
    return inner if kind == _BRIDGED_ETHERNET else None
