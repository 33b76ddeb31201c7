"""The C37.118 frames in a capture, on any TCP or UDP port."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import dpkt

from pmud.base.errors import InputError
from pmud.formats.capture.frames import frames
from pmud.formats.capture.reassembly import IpFragments, TcpStream
from pmud.pdc.intake import device_splitter
from pmud.pdc.listener import Origin

# Each connection keeps up to a frame and some segments. Beyond this many, the one that was silent longest is forgotten.
_MOST_CONNECTIONS = 2048
_ETHERNET_HEADER_BYTES = 14
_IPV6_HEADER_BYTES = 40
_TUNNEL_PROTOCOLS = (dpkt.ip.IP_PROTO_IPIP, dpkt.ip.IP_PROTO_IP6, dpkt.ip.IP_PROTO_GRE, dpkt.ip.IP_PROTO_ESP)


class _TcpDirection:
    """One direction of a TCP connection."""

    def __init__(self) -> None:
        self.stream = TcpStream()
        self._splitter = device_splitter()

    def cut(self, pieces: list[bytes]) -> list[bytes]:
        return [frame for piece in pieces for frame in self._splitter.feed(piece)]


@dataclass
class Obstacles:
    """Counts of the packets that may hide frames."""

    cut: int = 0
    tunnelled: int = 0


def _segment(ethernet: bytes, fragments: IpFragments, obstacles: Obstacles) -> tuple[Origin, Any] | None:
    try:
        packet = dpkt.ethernet.Ethernet(ethernet).data
        if not isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
            return None
        stated_bytes = packet.len if isinstance(packet, dpkt.ip.IP) else _IPV6_HEADER_BYTES + packet.plen
        obstacles.cut += stated_bytes > len(ethernet) - _ETHERNET_HEADER_BYTES
        obstacles.tunnelled += getattr(packet, "p", None) in _TUNNEL_PROTOCOLS
        segment = fragments.whole_payload(packet)
    except (dpkt.Error, struct.error, IndexError, AttributeError, RecursionError):
        return None
    if not isinstance(segment, dpkt.tcp.TCP | dpkt.udp.UDP):
        return None
    flow = isinstance(segment, dpkt.tcp.TCP), bytes(packet.dst), segment.dport
    return Origin(str(ip_address(packet.src)), segment.sport, flow), segment


def synchrophasor_frames(
    path: Path, obstacles: Obstacles, say: Callable[[str], None]
) -> Iterator[tuple[Origin, bytes, int]]:
    """Each intact frame, with its sender and its time of capture. A capture that is cut short is read up to there."""
    connections: dict[Origin, _TcpDirection] = {}
    fragments = IpFragments()
    time_ns = 0
    has_packets = False
    try:
        for time_ns, ethernet, _ in frames(path):
            has_packets = True
            if not (found := _segment(ethernet, fragments, obstacles)):
                continue
            origin, segment = found
            if isinstance(segment, dpkt.udp.UDP):
                cut = device_splitter().feed(bytes(segment.data)) if b"\xaa" in segment.data else []
            else:
                connection = connections.pop(origin) if origin in connections else _TcpDirection()
                connections[origin] = connection
                is_first = bool(segment.flags & dpkt.tcp.TH_SYN)
                cut = connection.cut(connection.stream.add(segment.seq, bytes(segment.data), is_first))
                if len(connections) > _MOST_CONNECTIONS:
                    del connections[next(iter(connections))]
            yield from ((origin, frame, time_ns) for frame in cut)
    except InputError as error:
        if not has_packets:
            raise
        say(f"{error}. What comes before that is read.")
    for origin, connection in connections.items():
        yield from ((origin, frame, time_ns) for frame in connection.cut(connection.stream.finish()))
