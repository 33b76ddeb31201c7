"""The native packet, for firmware written with pmud in mind. docs/native-packet.md describes it."""

import math
import re
import struct
import zlib
from contextlib import nullcontext
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from pmud.adc import DecodeError, Decoder
from pmud.base.framing import Splitter
from pmud.base.instants import ContinuousNs
from pmud.base.samples import MAX_CHANNELS, NS, ClockQuality, Floats, SampleBlock, uniform_rails

MARKER = b"PMUS"
VERSION = 1
MAX_PACKET_BYTES = 32768
LOCKED = 1
CLIPPED = 2
FREE_RUNNING = 4
HAS_SCALES = 8
SAMPLE_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<i4"), 3: np.dtype("<f4")}

_HEADER = struct.Struct("<4sBBBBHBxIIIII")
_CRC_BYTES = 4
_UNKNOWN_ERROR = 0xFFFFFFFF
# What CRC-32 gives over any message that ends in its own CRC.
_CRC_RESIDUE = 0x2144DF1C


def _size(header: bytes) -> int:
    _, version, sample_type, channels, flags, count, *_ = _HEADER.unpack_from(header)
    if version != VERSION or sample_type not in SAMPLE_TYPES or not 0 < channels <= MAX_CHANNELS or not count:
        return 0
    per_channel = count * SAMPLE_TYPES[sample_type].itemsize + (4 if flags & HAS_SCALES else 0)
    size: int = _HEADER.size + channels * per_channel + _CRC_BYTES
    return size if size <= MAX_PACKET_BYTES else 0


def _is_intact(packet: bytes) -> bool:
    return zlib.crc32(packet) == _CRC_RESIDUE


def splitter() -> Splitter:
    """Finds the packets in a stream of bytes, as on a serial line."""
    return Splitter(re.compile(MARKER), _HEADER.size, _size, _is_intact)


class NativeDecoder(Decoder):
    """Decodes native packets."""

    def decode(self, packet: bytes, host_ns: ContinuousNs) -> list[SampleBlock]:
        _check(packet)
        fields = _HEADER.unpack_from(packet)
        sample_type, channels, flags, count, bits, second, nanosecond, samples_in, seconds, error_ns = fields[2:]
        dtype = SAMPLE_TYPES[sample_type]
        if nanosecond >= NS or not samples_in or not seconds or bits > 8 * dtype.itemsize:
            raise DecodeError("malformed", "the time, the rate or the converter's width is out of range")
        offset = _HEADER.size
        scales = None
        rails = None
        if flags & HAS_SCALES:
            scales = _scales(packet[offset : offset + 4 * channels])
            offset = offset + 4 * channels
        # Casting a signalling NaN would warn; it means a missing value like any other.
        with np.errstate(invalid="ignore") if dtype.kind == "f" else nullcontext():
            samples = np.ndarray((count, channels), dtype, packet, offset).T.astype(np.float64, order="C")
        if bits and dtype.kind == "i":
            rails = uniform_rails(2 ** (bits - 1) - 1, channels)
        clock = ClockQuality(not flags & LOCKED, math.inf if error_ns == _UNKNOWN_ERROR else error_ns / NS)
        clipped = -bool(flags & CLIPPED)
        free_running = bool(flags & FREE_RUNNING)
        start_ns = second * NS + nanosecond
        return [SampleBlock(start_ns, samples_in / seconds, samples, clock, scales, rails, clipped, free_running)]


@lru_cache(maxsize=1024)
def _scales(raw: bytes) -> Floats:
    """Give the same array while the scales stay the same. The resampler then skips its checks."""
    return np.array(struct.unpack(f"<{len(raw) // 4}f", raw))


def _check(packet: bytes) -> None:
    if not packet.startswith(MARKER[: len(packet)]):
        raise DecodeError("malformed", "not a native packet; check the source's format")
    if len(packet) < _HEADER.size or len(packet) < _size(packet):
        raise DecodeError("truncated", f"a packet cut short at {len(packet)} bytes")
    if not _is_intact(packet):
        raise DecodeError("checksum", "a packet with a bad CRC")
    if packet[4] != VERSION:
        raise DecodeError("malformed", f"packet version {packet[4]} is unknown to this release")
    if len(packet) != _size(packet):
        raise DecodeError("malformed", "the sample type, the channels or the size is out of range")


def encode(block: SampleBlock, sample_type: int = 1) -> bytes:
    """The block's samples must be counts that fit the type."""
    dtype = SAMPLE_TYPES[sample_type]
    channels, count = block.samples.shape
    flags = LOCKED * (not block.clock.unlocked) | CLIPPED * bool(block.clipped) | FREE_RUNNING * block.free_running
    rate = Fraction(block.rate_hz).limit_denominator(20_000)
    packet = _HEADER.pack(
        MARKER,
        VERSION,
        sample_type,
        channels,
        flags | HAS_SCALES * (block.scales is not None),
        count,
        8 * dtype.itemsize if dtype.kind == "i" else 0,
        *divmod(block.start_ns, NS),
        rate.numerator,
        rate.denominator,
        round(min(block.clock.error_s * NS, _UNKNOWN_ERROR)),
    )
    if block.scales is not None:
        packet += block.scales.astype("<f4").tobytes()
    packet += block.samples.T.astype(dtype).tobytes()
    return packet + zlib.crc32(packet).to_bytes(_CRC_BYTES, "little")
