"""IEC 61850-9-2 Sampled Values on the wire: Ethernet frames, R-SV datagrams, and the APDU in both."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pmud.adc import DecodeError
from pmud.base.samples import MAX_CHANNELS

ETHERTYPE = 0x88BA
# What may stand before it, and the length of each: two kinds of VLAN tag, and HSR's.
TAG_BYTES = {0x8100: 4, 0x88A8: 4, 0x892F: 6}
_APPID = 0x4000
_SIMULATED = 0x80
_DESTINATION = bytes.fromhex("010ccd040000")
_LOCAL_SOURCE = bytes.fromhex("020000000001")
_TIME_OF_REFRESH = 0x84
_PACKET_NUMBER = (10, 14)
_SV_ID = 0x80
_COUNT = 0x82
_REVISION = 0x83
_SYNCH = 0x85
_RATE = 0x86
_SAMPLES = 0x87
_RATE_MODE = 0x88


Span = tuple[int, int]


class Places(NamedTuple):
    """Where an ASDU lies in its packet."""

    counter: int
    samples: int
    sv_id: int
    unread: tuple[Span, ...]
    """Bytes that may differ from packet to packet, and mean nothing here."""


class Asdu(NamedTuple):
    """One sampling instant."""

    sv_id: bytes
    counter: int
    synch: int
    samples: bytes
    """A 32-bit value and a 32-bit quality for each channel."""
    rate: int = 0
    rate_is_per_second: bool = False
    simulated: bool = False
    appid: int = _APPID
    places: Places = Places(0, 0, 0, ())


def _elements(data: bytes, position: int, end: int) -> Iterator[tuple[int, Span]]:
    """BER tags, and where their values lie."""
    while position < end:
        if position + 2 > end:
            raise DecodeError("truncated", "an element without a length")
        tag = data[position]
        length = data[position + 1]
        position = position + 2
        if length > 127:
            width = length - 128
            length = int.from_bytes(data[position : position + width])
            position = position + width
        if position + length > end:
            raise DecodeError("truncated", "an element runs past the end of its frame")
        yield tag, (position, position + length)
        position += length


def _asdus(packet: bytes, start: int, simulated: bool, appid: int, unread: list[Span]) -> tuple[list[Asdu], int]:
    """With the end of the APDU. Padding or a trailer may follow it."""
    tag, body = next(_elements(packet, start, len(packet)), (0, (0, 0)))
    if tag != 0x60:
        raise DecodeError("malformed", "not a Sampled Values APDU")
    asdus = []
    for _, content in _elements(packet, *dict(_elements(packet, *body)).get(0xA2, (0, 0))):
        spans = dict(_elements(packet, *content))
        fields = {tag: packet[first:end] for tag, (first, end) in spans.items()}
        samples = fields.get(_SAMPLES, b"")
        count = fields.get(_COUNT, b"")
        if _SV_ID not in fields or len(count) != 2 or len(samples) % 8 or not 0 < len(samples) <= 8 * MAX_CHANNELS:
            raise DecodeError("malformed", "an ASDU without svID, smpCnt or whole samples")
        synch, rate, mode = (int.from_bytes(fields.get(tag, b"")[:2]) for tag in (_SYNCH, _RATE, _RATE_MODE))
        # What follows the APDU is a trailer, unless its first byte begins another.
        trailer = (0, 0) if packet[body[1] : body[1] + 1] == b"\x82" else (body[1] + 1, len(packet))
        own = (*unread, spans.get(_TIME_OF_REFRESH, (0, 0)), trailer)
        places = Places(spans[_COUNT][0], spans[_SAMPLES][0], spans[_SV_ID][0], own)
        asdus.append(
            Asdu(
                fields[_SV_ID],
                int.from_bytes(count),
                synch,
                samples,
                rate * (mode < 2),
                mode == 1,
                simulated,
                appid,
                places,
            )
        )
    return asdus, body[1]


def read_ethernet(frame: bytes) -> list[Asdu]:
    """Frames of other protocols give nothing."""
    position = 12
    tags = []
    while (ethertype := int.from_bytes(frame[position : position + 2])) in TAG_BYTES:
        tags.append((position + 2, position + TAG_BYTES[ethertype]))
        position += TAG_BYTES[ethertype]
    if ethertype != ETHERTYPE:
        return []
    if len(frame) < position + 12:
        raise DecodeError("truncated", "a frame cut short in its header")
    appid = int.from_bytes(frame[position + 2 : position + 4])
    return _asdus(frame, position + 10, bool(frame[position + 6] & _SIMULATED), appid, tags)[0]


def is_routed(datagram: bytes) -> bool:
    """Whether a datagram begins as R-SV does."""
    return datagram.startswith(b"\x01\x40\xa2")


def read_routed(datagram: bytes) -> list[Asdu]:
    """An R-SV datagram. A signature is not checked, and encrypted content is refused."""
    if not is_routed(datagram):
        raise DecodeError("malformed", "not an R-SV datagram; check the source's format")
    try:
        version, first_byte, vector_bytes = struct.unpack_from(">H6xB3xB", datagram, 14)
        if version not in (1, 2) or (version == 1 and first_byte):
            raise DecodeError("malformed", "R-SV that is encrypted or of an unknown version")
        position = 28 if version == 1 else 27 + vector_bytes
        end = position + 4 + struct.unpack_from(">I", datagram, position)[0]
        position = position + 4
        asdus = []
        while position < min(end, len(datagram)) and datagram[position] == 0x82:
            simulated, appid = struct.unpack_from(">x?H", datagram, position)
            # Senders disagree on the element's own length field, so the APDU's is used.
            found, position = _asdus(datagram, position + 6, simulated, appid, [_PACKET_NUMBER])
            asdus += found
    except struct.error:
        raise DecodeError("truncated", "a datagram cut short in its header") from None
    if not asdus:
        raise DecodeError("malformed", "R-SV without readable samples")
    return asdus


def _element(tag: int, value: bytes) -> bytes:
    length = len(value)
    width = 0 if length < 128 else 1 if length < 256 else 2
    return bytes([tag, 128 + width if width else length]) + (length.to_bytes(width) if width else b"") + value


def _apdu(asdus: Sequence[Asdu]) -> bytes:
    contents = [
        _element(_SV_ID, asdu.sv_id)
        + _element(_COUNT, asdu.counter.to_bytes(2))
        + _element(_REVISION, (1).to_bytes(4))
        + _element(_SYNCH, bytes([asdu.synch]))
        + _element(_SAMPLES, asdu.samples)
        for asdu in asdus
    ]
    sequence = b"".join(_element(0x30, content) for content in contents)
    return _element(0x60, _element(0x80, bytes([len(asdus)])) + _element(0xA2, sequence))


def write_ethernet(asdus: Sequence[Asdu]) -> bytes:
    """One Ethernet frame with these ASDUs."""
    apdu = _apdu(asdus)
    return _DESTINATION + _LOCAL_SOURCE + struct.pack(">HHH4x", ETHERTYPE, _APPID, 8 + len(apdu)) + apdu


def write_routed(asdus: Sequence[Asdu], number: int) -> bytes:
    """One R-SV datagram with these ASDUs."""
    apdu = _apdu(asdus)
    payload = struct.pack(">BBHH", 0x82, 0, _APPID, len(apdu) + 2) + apdu
    rest = struct.pack(">IH12xI", number % 2**32, 1, len(payload)) + payload
    return b"\x01\x40\xa2\x18\x80\x16" + len(rest).to_bytes(4) + rest
