"""The frames of a pcap or pcapng file, and the Sampled Values in each."""

import io
import struct
from collections.abc import Iterator
from ipaddress import ip_address
from pathlib import Path

import dpkt

from pmud.adc import sv_wire
from pmud.base.errors import InputError
from pmud.base.samples import NS

_MAX_RECORD_BYTES = 1 << 20
_ETHERNET, _LINUX_COOKED, _LINUX_COOKED_2 = 1, 113, 276
# The loopback of Windows and the BSDs, and tunnels: how many bytes stand before the IP header.
_BEFORE_IP = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}


class _BoundedFile(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= _MAX_RECORD_BYTES:
            raise ValueError(f"a record claims {size} bytes")
        return super().read(size)


def frames(path: Path) -> Iterator[tuple[int, bytes, float]]:
    """Each frame's time, its bytes as Ethernet, and the share of the file so far."""
    size = path.stat().st_size
    with _BoundedFile(io.FileIO(path)) as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
            if (link := reader.datalink()) not in (_ETHERNET, _LINUX_COOKED, _LINUX_COOKED_2, *_BEFORE_IP):
                raise InputError(f"{path}: link type {link} cannot be read; capture on an Ethernet interface")
            for time_s, frame in reader:
                yield int(time_s * NS), _as_ethernet(frame, link), file.tell() / size
        except InputError:
            raise
        except (ValueError, dpkt.Error, struct.error) as error:
            raise InputError(f"{path}: the capture is damaged or cut short at byte {file.tell()}: {error}") from None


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
