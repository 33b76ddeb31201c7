"""Puts TCP segments and IP fragments back together."""

import heapq
from typing import Any

import dpkt

_SEQUENCE_RANGE = 1 << 32
# When this much waits behind a hole, the capture has missed that segment, and it will not be sent again.
_MOST_WAITING_BYTES = 1 << 16
# A sequence number that is further off than this belongs to a new connection on the same ports.
_WINDOW_BYTES = 1 << 24
_MOST_PACKETS = 64
_MOST_FRAGMENTS = 128


class TcpStream:
    """One direction's bytes, in order and without repeats. A hole that is never filled is passed over."""

    def __init__(self) -> None:
        self._next: int | None = None  # a sequence number that does not wrap
        self._waiting: list[tuple[int, bytes]] = []
        self._waiting_bytes = 0

    def add(self, sequence: int, data: bytes, is_first: bool) -> list[bytes]:
        pieces = []
        ahead = (sequence - (self._next or 0) + _SEQUENCE_RANGE // 2) % _SEQUENCE_RANGE - _SEQUENCE_RANGE // 2
        if self._next is None or is_first or (data and abs(ahead) > _WINDOW_BYTES):
            pieces = self.finish()
            self._next = sequence + is_first
            ahead = 0
        if data:
            heapq.heappush(self._waiting, (self._next + ahead, data))
            self._waiting_bytes += len(data)
        return pieces + self._take(_MOST_WAITING_BYTES)

    def finish(self) -> list[bytes]:
        return self._take(0)

    def _take(self, most_waiting_bytes: int) -> list[bytes]:
        pieces = []
        waiting = self._waiting
        position = self._next or 0
        while waiting and (waiting[0][0] <= position or self._waiting_bytes > most_waiting_bytes):
            start, data = heapq.heappop(waiting)
            self._waiting_bytes -= len(data)
            if fresh := data[max(0, position - start) :]:
                pieces.append(fresh)
                position = self._next = start + len(data)
        return pieces


class IpFragments:
    """A large configuration frame on UDP is sent in fragments."""

    def __init__(self) -> None:
        self._packets: dict[object, dict[int, tuple[bytes, bool]]] = {}

    def whole_payload(self, packet: Any) -> Any:
        """The TCP segment or UDP datagram that this packet holds or completes, or else None."""
        if isinstance(packet, dpkt.ip.IP):
            name = packet.id
            offset = 8 * packet.offset
            has_more = bool(packet.mf)
        elif header := packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
            name = header.id
            offset = 8 * header.frag_off
            has_more = bool(header.m_flag)
        else:
            return packet.data
        if not (offset or has_more):
            return packet.data
        key = packet.src, packet.dst, name
        parts = self._packets.setdefault(key, {})
        if len(parts) < _MOST_FRAGMENTS:
            parts[offset] = bytes(packet.data), has_more
        if len(self._packets) > _MOST_PACKETS:
            del self._packets[next(iter(self._packets))]
        payload = b""
        while has_part := parts.get(len(payload)):
            payload += has_part[0]
            if not has_part[1] or not has_part[0]:
                self._packets.pop(key, None)
                return dpkt.udp.UDP(payload) if packet.p == dpkt.ip.IP_PROTO_UDP else None
        return None
