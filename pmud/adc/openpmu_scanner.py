"""The quick way through an OpenPMU datagram that is laid out like the last one."""

import re
import string
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pmud.compiler import entry_point, kernel
from pmud.samples import Floats

# The only parts of the usual layout that change, besides the payloads.
_STAMP = re.compile(
    rb"<Date>(\d{4}-\d\d-\d\d)</Date>[ \t\r\n]*<Time>(\d\d:\d\d:\d\d)\.(\d{1,9})</Time>[ \t\r\n]*"
    rb"<Frame>(\d{1,9})</Frame>"
)
_PAYLOAD = re.compile(rb"<Payload>[ \t\r\n]*([A-Za-z0-9+/]+)=*[ \t\r\n]*</Payload>")
_TAGS = re.compile(rb"<(?:[^/<>]*:)?(Date|Time|Frame|Payload|Channel_\d+)\b")
_SEXTETS = np.full(256, -1, np.int64)
_SEXTETS[list(f"{string.ascii_uppercase}{string.ascii_lowercase}{string.digits}+/".encode())] = range(64)

Bytes = NDArray[np.uint8]


@kernel
def _group(packet: bytes, start: int, characters: int) -> int:
    """Up to eight base64 characters as 48 bits. Negative if one of them is not base64."""
    bits = 0
    for k in range(characters):
        bits |= int(_SEXTETS[packet[np.uint64(start + k)]]) << 42 - 6 * k
    return bits


@kernel
def _decode_payload(packet: bytes, start: int, length: int, counts: Floats) -> bool:
    """Big-endian 16-bit counts from base64. Three counts take eight characters."""
    whole, seen = counts.size // 3, 0
    for group in range(whole):
        bits = _group(packet, start + 8 * group, 8)
        seen |= bits
        for k in range(3):
            counts[3 * group + k] = np.int16(bits >> 32 - 16 * k)
    bits = _group(packet, start + 8 * whole, length - 8 * whole)
    for k in range(counts.size - 3 * whole):
        counts[3 * whole + k] = np.int16(bits >> 32 - 16 * k)
    return seen | bits >= 0


@entry_point
def _scan(packet: bytes, offset: int, template: Bytes, spans: NDArray[np.int64], samples: Floats) -> bool:
    """Whether the packet's rest equals the template outside the payloads' spans, and holds base64 in them."""
    position = differences = 0
    for channel in range(len(spans)):
        start, end = spans[channel, 0], spans[channel, 1]
        for i in range(np.uint64(position), np.uint64(start)):
            differences |= packet[np.uint64(offset) + i] ^ template[i]
        if channel < len(samples) and not _decode_payload(packet, offset + start, end - start, samples[channel]):
            return False
        position = end
    return differences == 0


class Scanner:
    __slots__ = ("_head", "_shape", "_spans", "_template")

    def __init__(self, head: bytes, rest: bytes, shape: tuple[int, int]) -> None:
        self._head, self._shape = head, shape
        self._template = np.frombuffer(bytearray(rest), np.uint8)
        # The empty span at the end stands for what follows the last payload.
        self._spans = np.array([*(match.span(1) for match in _PAYLOAD.finditer(rest)), (len(rest), len(rest))])

    @staticmethod
    def learn(packet: bytes, shape: tuple[int, int]) -> "Scanner | None":
        """From a datagram that the full parser has read, if a scanner that knows no XML would read it alike."""
        tags = [tag for index in range(shape[0]) for tag in (b"Channel_%d" % index, b"Payload")]
        is_plain = b"<!" not in packet and packet.rfind(b"<?") <= 0 and b"xmlns" not in packet
        stamp = _STAMP.search(packet)
        if not (stamp and is_plain and _TAGS.findall(packet) == [b"Date", b"Time", b"Frame", *tags]):
            return None
        if [len(payload) for payload in _PAYLOAD.findall(packet)] != [-(-16 * shape[1] // 6)] * shape[0]:
            return None
        blank = bytearray(packet)
        for match in _PAYLOAD.finditer(packet):
            blank[match.start(1) : match.end(1)] = b"A" * len(match[1])
        rest = bytes(blank[stamp.end() :])
        return _shared(packet[: stamp.start()], rest, shape)

    def scan(self, packet: bytes) -> tuple[tuple[bytes, ...], Floats] | None:
        """Date, time, decimals and frame, and the counts. None if the datagram is laid out otherwise."""
        stamp = _STAMP.match(packet, len(self._head))
        if not stamp or len(packet) - stamp.end() != len(self._template) or not packet.startswith(self._head):
            return None
        samples = np.empty(self._shape)
        return (stamp.groups(), samples) if _scan(packet, stamp.end(), self._template, self._spans, samples) else None


# ADCs of one make share a scanner, which keeps it in the processor's cache.
_shared = lru_cache(maxsize=64)(Scanner)


def warm_up() -> None:
    _scan(b"", 0, np.zeros(0, np.uint8), np.zeros((1, 2), np.int64), np.empty((0, 0)))
