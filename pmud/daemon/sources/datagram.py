"""An ADC on UDP or raw Ethernet."""

import fcntl
import socket
import struct
import time
from typing import Any

from pmud.config.fields import is_allowed
from pmud.core.pmu import Pmu
from pmud.daemon.sockets import Socket
from pmud.errors import os_reason
from pmud.samples import NS
from pmud.screening.senders import Sender

_MAX_DATAGRAM_BYTES = 65535
# A backlog older than this is thrown away, so that an overloaded daemon never falls ever further behind.
MAX_BACKLOG_NS = NS // 4
# From this much on the kernel is asked when each datagram came, so that our own delay is not blamed on the ADC.
_BACKLOG_NS = NS // 25
_BACKLOG_CHECK_NS = NS // 10
_MAX_SHED = 5000
# A group's membership ends in silence with its interface, so a silent one is joined again.
_REJOIN_NS = 3 * NS
_SIOCGSTAMPNS = 0x8907
_TIMESPEC = struct.Struct("ll")
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("9I")


class DatagramSource:
    __slots__ = ("_address", "_check_ns", "_link", "_overflows", "_pmu", "_sender", "_socket")

    def __init__(self, pmu: Pmu, link: Socket) -> None:
        self._pmu, self._link = pmu, link
        self._address: object = None
        self._sender: Sender | None = None
        self._check_ns = self._overflows = 0
        link.attach(self._read, self._begin)

    def close(self) -> None:
        self._link.attach(None)

    def _begin(self, handle: socket.socket) -> None:
        self._socket, self._check_ns = handle, time.monotonic_ns()
        self._waited_ns()  # the first call turns the kernel's timestamps on
        # What gathered while a reload gave notice is stale, and no sign of overload.
        self._shed()
        self._overflows = self._kernel_drops()

    def _read(self) -> None:
        # One datagram for each turn of the loop: no source can starve another, and no read comes back empty.
        try:
            packet, address = self._socket.recvfrom(_MAX_DATAGRAM_BYTES)
        except OSError as error:
            self._fail(error)
            return
        now_ns, waited_ns = time.monotonic_ns(), 0
        if now_ns >= self._check_ns:
            waited_ns = self._waited_ns()
            self._check_ns = now_ns + _BACKLOG_CHECK_NS * (waited_ns < _BACKLOG_NS)
            if waited_ns >= MAX_BACKLOG_NS:
                self._pmu.lose("overload", 1 + self._shed(), "the daemon fell behind and shed input")
                return
        if sender := self._sender if address == self._address else self._identify(address):
            self._pmu.receive(packet, sender, now_ns, waited_ns)

    def _identify(self, address: Any) -> Sender | None:
        source = self._pmu.settings.source
        if source.type == "ethernet":
            self._sender = Sender(address[4].hex(":"))
        elif is_allowed(address[0], source.allow):
            self._sender = Sender(*address[:2])
        else:
            self._pmu.lose("unexpected_sender", 1, f"a datagram from {address[0]}, which `allow` does not list")
            return None
        self._address = address
        return self._sender

    def _shed(self) -> int:
        shed = 0
        try:
            while shed < _MAX_SHED:
                self._socket.recv(1)
                shed += 1
        except OSError as error:
            self._fail(error)
        return shed

    def _fail(self, error: OSError) -> None:
        if not isinstance(error, BlockingIOError):
            self._link.fail(f"cannot receive {self._pmu.settings.source.description}: {os_reason(error)}")

    def _waited_ns(self) -> int:
        """How long the last datagram lay in the socket."""
        try:
            seconds, nanoseconds = _TIMESPEC.unpack(
                fcntl.ioctl(self._socket.fileno(), _SIOCGSTAMPNS, bytes(_TIMESPEC.size))
            )
        except OSError:
            return 0
        return max(0, int(time.time_ns() - seconds * NS - nanoseconds))

    def _kernel_drops(self) -> int:
        try:
            return int(_MEMINFO.unpack(self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
        except (OSError, struct.error):
            return 0

    def inspect(self, now_ns: int) -> None:
        if self._link.handle is None:
            return
        drops, listen = self._kernel_drops(), self._pmu.settings.source.listen
        if drops > self._overflows:
            self._pmu.lose("overload", drops - self._overflows, "the socket's buffer overflowed")
        self._overflows = drops
        if now_ns - self._check_ns > _REJOIN_NS and listen and listen.ip.is_multicast:
            self._link.fail(None)
