"""The packets of a pcap or pcapng file, which may be compressed with gzip."""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import dpkt
from dpkt import pcapng

from pmud.base.errors import InputError
from pmud.base.samples import NS

_MAX_RECORD_BYTES = 1 << 20
_GZIP_MARK = b"\x1f\x8b"
_SECTION_MARK = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_BLOCK_HEAD_BYTES = 12
# For each byte order, dpkt's class for each type of block that is read.
_BLOCKS = {
    "<": {
        pcapng.PCAPNG_BT_IDB: pcapng.InterfaceDescriptionBlockLE,
        pcapng.PCAPNG_BT_EPB: pcapng.EnhancedPacketBlockLE,
        pcapng.PCAPNG_BT_PB: pcapng.PacketBlockLE,
    },
    ">": {
        pcapng.PCAPNG_BT_IDB: pcapng.InterfaceDescriptionBlock,
        pcapng.PCAPNG_BT_EPB: pcapng.EnhancedPacketBlock,
        pcapng.PCAPNG_BT_PB: pcapng.PacketBlock,
    },
}


class Packet(NamedTuple):
    """One captured packet."""

    time_ns: int
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    tick_ns: Fraction
    origin_ns: int


class _BoundedReader:
    """A file whose records cannot claim more memory than a packet could need."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_RECORD_BYTES:
            raise ValueError(f"a record claims {size} bytes")
        return self._file.read(size)


def packets(path: Path) -> Iterator[tuple[Packet, float]]:
    """A capture's packets. With each comes the share of the file so far."""
    size = path.stat().st_size
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_MARK) else raw
        try:
            read = _of_pcapng if file.peek(4).startswith(_SECTION_MARK) else _of_pcap
            for packet in read(_BoundedReader(file)):
                yield packet, raw.tell() / size
        except (ValueError, EOFError, IndexError, dpkt.Error, struct.error, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path}: the capture is damaged or cut short at byte {raw.tell()}: {error}") from None


def _of_pcap(file: _BoundedReader) -> Iterator[Packet]:
    reader = dpkt.pcap.Reader(file)
    link_type = reader.datalink()
    for time_s, data in reader:
        yield Packet(int(time_s * NS), link_type, data)


def _of_pcapng(file: _BoundedReader) -> Iterator[Packet]:
    """dpkt's own reader gives every packet the link type and the unit of time of the first interface."""
    order = "<"
    interfaces: list[_Interface] = []
    while head := file.read(_BLOCK_HEAD_BYTES):
        if head.startswith(_SECTION_MARK):
            if head[8:] not in _BYTE_ORDERS:
                raise ValueError("a section has no byte order")
            order = _BYTE_ORDERS[head[8:]]
            interfaces = []
        kind, length = struct.unpack_from(f"{order}II", head)
        data = head + file.read(length - _BLOCK_HEAD_BYTES)
        if kind not in _BLOCKS[order]:
            continue
        block = _BLOCKS[order][kind](data)
        if kind == pcapng.PCAPNG_BT_IDB:
            interfaces.append(_interface(block, order))
            continue
        link_type, tick_ns, origin_ns = interfaces[block.iface_id]
        ticks = block.ts_high << 32 | block.ts_low
        yield Packet(origin_ns + ticks * tick_ns.numerator // tick_ns.denominator, link_type, block.pkt_data)


def _interface(block: Any, order: str) -> _Interface:
    options = {each.code: each.data for each in block.opts}
    resolution = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06")[0]
    base = 2 if resolution & 0x80 else 10
    (origin_s,) = struct.unpack(f"{order}q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    return _Interface(block.linktype, Fraction(NS, base ** (resolution & 0x7F)), origin_s * NS)
