"""The frames of a pcap or pcapng file, and the Sampled Values in each."""

import struct
from collections.abc import Iterator
from ipaddress import ip_address
from pathlib import Path

import dpkt

from pmud.adc import sv_wire
from pmud.base.errors import InputError
from pmud.formats.capture.packets import packets
from pmud.formats.capture.tunnels import unwrapped

_ETHERNET = 1
_LINUX_COOKED = 113
_LINUX_COOKED_2 = 276
# The loopback of Windows and the BSDs, and tunnels: how many bytes stand before the IP header.
_BEFORE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_READABLE = {_ETHERNET, _LINUX_COOKED, _LINUX_COOKED_2, *_BEFORE_IP}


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
