"""The quick way through OpenPMU datagrams that are laid out like the last one."""

import re
import string
from functools import lru_cache

import numpy as np

from pmud.adc.batch import Bytes, Integers
from pmud.base.compiler import entry_point, kernel
from pmud.base.samples import Floats

# The only parts of the usual layout that change, besides the payloads.
_STAMP = re.compile(
    rb"<Date>(\d{4}-\d\d-\d\d)</Date>[ \t\r\n]*<Time>(\d\d:\d\d:\d\d)\.(\d{1,9})</Time>[ \t\r\n]*"
    rb"<Frame>(\d{1,9})</Frame>"
)
_PAYLOAD = re.compile(rb"<Payload>[ \t\r\n]*([A-Za-z0-9+/]+)=*[ \t\r\n]*</Payload>")
_TAGS = re.compile(rb"<(?:[^/<>]*:)?(Date|Time|Frame|Payload|Channel_\d+)\b")
_SEXTETS = np.full(256, -1, np.int64)
_SEXTETS[list(f"{string.ascii_uppercase}{string.ascii_lowercase}{string.digits}+/".encode())] = range(64)

# A stamp: the digits of the date and the time as one number, the decimals in nanoseconds, and the frame's number.
DIGITS, FRACTION_NS, FRAME = range(3)
# A little under what the plain decoder allows between Time and Frame, so that it decides the close cases.
_SLACK_NS = 999_000


@kernel
def _group(packet: Bytes, start: int, characters: int) -> int:
    """Up to eight base64 characters as 48 bits. Negative if one of them is not base64."""
    bits = 0
    for k in range(characters):
        bits |= int(_SEXTETS[packet[np.uint64(start + k)]]) << 42 - 6 * k
    return bits


@kernel
def _decode_payload(packet: Bytes, start: int, length: int, counts: Floats) -> bool:
    """Big-endian 16-bit counts from base64. Three counts take eight characters."""
    whole = counts.size // 3
    seen = 0
    for group in range(whole):
        bits = _group(packet, start + 8 * group, 8)
        seen |= bits
        for k in range(3):
            counts[3 * group + k] = np.int16(bits >> 32 - 16 * k)
    bits = _group(packet, start + 8 * whole, length - 8 * whole)
    for k in range(counts.size - 3 * whole):
        counts[3 * whole + k] = np.int16(bits >> 32 - 16 * k)
    return seen | bits >= 0


@kernel
def _differs(packet: Bytes, template: Bytes) -> bool:
    differences = np.uint8(0)
    for i in range(template.size):
        differences = np.uint8(differences | packet[i] ^ template[i])
    return bool(differences)


@kernel
def _number(packet: Bytes, start: int) -> tuple[int, int]:
    """Up to nine digits: their value, and how many they are."""
    value = count = 0
    while count < 9 and start + count < packet.size and 48 <= packet[start + count] <= 57:
        value = 10 * value + int(packet[start + count]) - 48
        count = count + 1
    return value, count


@kernel
def _read_stamp(packet: Bytes, template: Bytes, head: int, middle: int) -> tuple[int, int, int, int]:
    """The stamp, and how far the packet's rest lies behind the template's; -1 if it is laid out otherwise."""
    digits = 0
    is_wrong = packet.size < template.size
    for i in range(0 if is_wrong else head):
        if template[i]:
            is_wrong |= packet[i] != template[i]
        else:
            digits = 10 * digits + int(packet[i]) - 48
            is_wrong = is_wrong or not 48 <= packet[i] <= 57
    fraction, decimals = _number(packet, head)
    frame, places = _number(packet, middle + decimals)
    if is_wrong or not (decimals and places) or packet.size != template.size + decimals + places:
        return 0, 0, 0, -1
    shift = -1 if _differs(packet[head + decimals :], template[head:middle]) else decimals + places
    return digits, fraction * 10 ** (9 - decimals), frame, shift


@kernel
def _read_payloads(packet: Bytes, template: Bytes, spans: Integers, samples: Floats, first: int, count: int) -> bool:
    """Whether the packet equals the template from the stamp on, but for base64 in the payloads' spans."""
    for channel in range(len(samples) + 1):
        position = spans[channel, 1]
        start = spans[channel + 1, 0]
        end = spans[channel + 1, 1]
        if _differs(packet[position:], template[position:start]):
            return False
        if channel < len(samples) and not _decode_payload(
            packet, start, end - start, samples[channel, first : first + count]
        ):
            return False
    return True


@entry_point
def _scan(
    data: Bytes,
    sizes: Integers,
    first: int,
    end: int,
    template: Bytes,
    spans: Integers,
    packet_ns: float,
    stamp: Integers,
    samples: Floats,
) -> int:
    """Read rows while they are like the template, and say how many. With `packet_ns`, each must follow the stamp."""
    count = samples.shape[1] // (end - first)
    for row in range(first, end):
        packet = data[row, : sizes[row]]
        digits, fraction_ns, frame, shift = _read_stamp(packet, template, spans[0, 0], spans[0, 1])
        follows = (
            digits == stamp[DIGITS] and frame == stamp[FRAME] + 1 and abs(frame * packet_ns - fraction_ns) < _SLACK_NS
        )
        if shift < 0 or (packet_ns and not follows):
            return row - first
        if not _read_payloads(packet[shift:], template, spans, samples, (row - first) * count, count):
            return row - first
        stamp[DIGITS] = digits
        stamp[FRACTION_NS] = fraction_ns
        stamp[FRAME] = frame
    return end - first


class Scanner:
    """Reads the datagrams that match one template.

    Its template is a datagram with NULs for the digits of the date and the time, and no decimals or frame number.
    """

    __slots__ = ("_shape", "_spans", "_template")

    def __init__(self, head: bytes, middle: bytes, rest: bytes, shape: tuple[int, int]) -> None:
        template = head + middle + rest
        self._shape = shape
        self._template = np.frombuffer(bytearray(template), np.uint8)
        # The empty span at the end stands for what follows the last payload.
        payloads = [match.span(1) for match in _PAYLOAD.finditer(template)]
        self._spans = np.array([(len(head), len(head + middle)), *payloads, (len(template), len(template))])

    @staticmethod
    def learn(packet: bytes, shape: tuple[int, int]) -> "Scanner | None":
        """Make a scanner from a datagram that the XML parser has read.

        It gives None if the datagram uses XML features that a comparison of bytes could misread.
        """
        tags = [tag for index in range(shape[0]) for tag in (b"Channel_%d" % index, b"Payload")]
        is_plain = b"<!" not in packet and packet.rfind(b"<?") <= 0 and b"xmlns" not in packet and b"\0" not in packet
        stamp = _STAMP.search(packet)
        if not (stamp and is_plain and _TAGS.findall(packet) == [b"Date", b"Time", b"Frame", *tags]):
            return None
        if [len(payload) for payload in _PAYLOAD.findall(packet)] != [-(-16 * shape[1] // 6)] * shape[0]:
            return None
        blank = bytearray(packet)
        for match in _PAYLOAD.finditer(packet):
            blank[match.start(1) : match.end(1)] = b"A" * len(match[1])
        head = packet[: stamp.start()] + re.sub(rb"\d", b"\0", packet[stamp.start() : stamp.start(3)])
        return _shared(head, packet[stamp.end(3) : stamp.start(4)], bytes(blank[stamp.end(4) :]), shape)

    def scan(self, data: Bytes, sizes: Integers, first: int, end: int, packet_ns: float, stamp: Integers) -> Floats:
        """The counts of as many of those rows as can be read. `stamp` becomes the last one's."""
        channels, count = self._shape
        samples = np.empty((channels, count * (end - first)))
        rows = _scan(data, sizes, first, end, self._template, self._spans, packet_ns, stamp, samples)
        return samples if rows == end - first else samples[:, : rows * count].copy()

    def scan_one(self, packet: bytes, stamp: Integers) -> Floats:
        return self.scan(np.frombuffer(bytearray(packet), np.uint8)[None], np.array([len(packet)]), 0, 1, 0.0, stamp)


# ADCs of one make share a scanner, which keeps it in the processor's cache.
_shared = lru_cache(maxsize=64)(Scanner)


def warm_up() -> None:
    """Compile this module's kernels."""
    Scanner(b"", b"", b"", (1, 1)).scan_one(b"", np.zeros(3, np.int64))
