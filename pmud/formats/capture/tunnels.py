"""Takes mirrored traffic out of its tunnel: GRE, ERSPAN or VXLAN, over IPv4."""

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
