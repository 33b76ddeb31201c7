"""An ADC on UDP or raw Ethernet."""

import asyncio
import fcntl
import socket
import struct
import time
from contextlib import suppress

from pmud.config.fields import is_allowed
from pmud.daemon.pmu import Pmu
from pmud.errors import os_reason
from pmud.samples import NS

_MAX_DATAGRAM_BYTES = 65535
# The source belongs to one sender until that has been silent for this long.
_SENDER_SILENCE_NS = NS // 10
# A backlog older than this is thrown away, so that an overloaded daemon never falls ever further behind.
MAX_BACKLOG_NS = NS // 4
_BACKLOG_CHECK_NS = NS // 10
_MAX_SHED = 5000
_SIOCGSTAMPNS = 0x8907
_TIMESPEC = struct.Struct("ll")
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("9I")


class DatagramSource:
    __slots__ = (
        "_allow", "_checked_ns", "_heard_ns", "_is_ethernet", "_link", "_overflows", "_pmu", "_sender", "_streak",
    )  # fmt: skip

    def __init__(self, pmu: Pmu, link: socket.socket) -> None:
        self._pmu, self._link = pmu, link
        self._allow = pmu.settings.source.allow
        self._is_ethernet = pmu.settings.source.type == "ethernet"
        self._sender: object = None
        self._heard_ns = self._checked_ns = self._streak = 0
        self._overflows = self._kernel_drops()
        self._waited_ns()  # the first call turns the kernel's timestamps on
        asyncio.get_running_loop().add_reader(link.fileno(), self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._link.fileno())

    def _read(self) -> None:
        # One datagram for each turn of the loop: no source can starve another, and no read comes back empty.
        try:
            packet, sender = self._link.recvfrom(_MAX_DATAGRAM_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._pmu.complain("socket", f"cannot receive: {os_reason(error)}")
            return
        now_ns, pmu = time.monotonic_ns(), self._pmu
        if now_ns - self._checked_ns > _BACKLOG_CHECK_NS and self._sheds_backlog(now_ns):
            return
        if sender != self._sender and not self._is_ethernet and not is_allowed(sender[0], self._allow):
            pmu.lose("unexpected_sender", 1, f"a datagram from {sender[0]}, which `allow` does not list")
            return
        blocks = pmu.decode(packet)
        if not blocks:
            return
        if sender == self._sender:
            self._streak += 1
        elif self._streak > 1 and now_ns - self._heard_ns < _SENDER_SILENCE_NS:
            name = sender[4].hex(":") if self._is_ethernet else f"{sender[0]} port {sender[1]}"
            pmu.lose("unexpected_sender", 1, f"samples from a second sender, {name}")
            return
        else:
            self._sender, self._streak = sender, 0
        self._heard_ns = now_ns
        for block in blocks:
            pmu.take(block, now_ns)

    def _sheds_backlog(self, now_ns: int) -> bool:
        self._checked_ns = now_ns
        if self._waited_ns() < MAX_BACKLOG_NS:
            return False
        shed = 1
        with suppress(OSError):
            while shed < _MAX_SHED:
                self._link.recv(1)
                shed += 1
        self._pmu.lose("overload", shed, "the daemon fell behind and shed input; give it fewer sources or more CPU")
        return True

    def _waited_ns(self) -> int:
        """How long the last datagram lay in the socket."""
        try:
            seconds, nanoseconds = _TIMESPEC.unpack(
                fcntl.ioctl(self._link.fileno(), _SIOCGSTAMPNS, bytes(_TIMESPEC.size))
            )
        except OSError:
            return 0
        return int(time.time_ns() - seconds * NS - nanoseconds)

    def _kernel_drops(self) -> int:
        try:
            return int(_MEMINFO.unpack(self._link.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
        except (OSError, struct.error):
            return 0

    def inspect(self) -> None:
        drops = self._kernel_drops()
        if drops > self._overflows:
            self._pmu.lose("overload", drops - self._overflows, "the socket's buffer overflowed")
        self._overflows = drops
