"""One connection to a device that takes commands, by TCP, TLS or UDP."""

import asyncio
import os
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from pmud.base.errors import RunError, os_reason
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.config.fields import Address
from pmud.pdc.subscription import Subscription

# This takes a whole TLS record, so that nothing waits unseen in the TLS layer. A datagram is taken whole.
_STREAM_READ_BYTES = 16384
DATAGRAM_BYTES = 65536
_WOULD_BLOCK = (BlockingIOError, InterruptedError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
# A sender may keep the work loop busy for this long at once, and then for half of the time.
_BUSY_NS = NS // 2


class Route(NamedTuple):
    """How a device is reached."""

    address: Address
    is_udp: bool
    tls: ssl.SSLContext | None


class TimeShare:
    """Keeps a sender that floods from taking the whole work loop."""

    __slots__ = ("_paid_until_ns",)

    def __init__(self) -> None:
        self._paid_until_ns = 0

    def rest_ns(self, began_ns: int) -> int:
        """How long its input must rest, after work that began then and has just ended."""
        now_ns = monotonic_ns()
        if self._paid_until_ns <= began_ns:
            self._paid_until_ns = began_ns
        self._paid_until_ns += 2 * (now_ns - began_ns)
        rest_ns = self._paid_until_ns - now_ns - _BUSY_NS
        return rest_ns if rest_ns > 0 else 0


class Connection:
    """Carries one subscription's commands and frames, until it fails."""

    __slots__ = (
        "_ended", "_link", "_loop", "_on_open", "_read_bytes", "_rest", "_route", "_share", "_subscription", "_timer",
        "peer",
    )  # fmt: skip

    def __init__(self, route: Route, subscription: Subscription, on_open: Callable[[], None] = lambda: None) -> None:
        self._route = route
        self._subscription = subscription
        self._on_open = on_open
        self._loop = asyncio.get_running_loop()
        self._share = TimeShare()
        self._read_bytes = DATAGRAM_BYTES if route.is_udp else _STREAM_READ_BYTES
        self._timer: asyncio.TimerHandle | None = None
        self._rest: asyncio.TimerHandle | None = None
        self.peer: str | None = None
        """The device's IP address, while it is connected."""

    async def run(self) -> NoReturn:
        """Connect, and take frames until that fails. It raises RunError, or an exception of the frames' consumer."""
        with await _open(self._route, self._subscription.terms.timeout_s) as self._link:
            self._ended: asyncio.Future[NoReturn] = self._loop.create_future()
            try:
                self.peer = self._link.getpeername()[0]
            except OSError as error:
                raise RunError(self._subscription.explain_end(os_reason(error))) from None
            self._subscription.begin(monotonic_ns())
            self._on_open()
            self._listen()
            self._speak()
            try:
                await self._ended
            finally:
                self._stop()
                self._send(self._subscription.farewell(int(time.time())))
        raise AssertionError("a connection ends only with an exception")

    def receive_beside(self, datagram: bytes, now_ns: MonotonicNs) -> None:
        """Data that has come on the UDP port beside the connection. It is taken even when that has ended."""
        if not self.peer:
            self._subscription.receive(datagram, now_ns, is_beside=True)
            return
        try:
            if self._subscription.receive(datagram, now_ns, is_beside=True):
                self._speak()
        except Exception as error:
            self._end(error)

    def _listen(self) -> None:
        self._rest = None
        self._loop.add_reader(self._link.fileno(), self._read)

    def _read(self) -> None:
        try:
            data = self._link.recv(self._read_bytes)
            if not data and not self._route.is_udp:
                raise ConnectionError("the device closed the connection")
        except _WOULD_BLOCK:
            return
        except OSError as error:
            self._end(RunError(self._subscription.explain_end(os_reason(error))))
            return
        now_ns = monotonic_ns()
        try:
            if self._subscription.receive(data, now_ns):
                self._speak()
        except Exception as error:
            self._end(error)
        if (rest_ns := self._share.rest_ns(now_ns)) and self.peer:
            self._loop.remove_reader(self._link.fileno())
            self._rest = self._loop.call_later(rest_ns / NS, self._listen)

    def _on_timer(self) -> None:
        # If this process has stood still, the device must not be taken for silent while its frames wait.
        if not self._rest:
            self._read()
        if self.peer:
            self._speak()

    def _speak(self) -> None:
        if self._timer:
            self._timer.cancel()
        now_ns = monotonic_ns()
        try:
            command, due_ns = self._subscription.speak(now_ns, int(time.time()))
        except Exception as error:
            self._end(error)
            return
        self._send(command)
        # The loop's timers count in milliseconds, and must not fire early.
        self._timer = self._loop.call_later((due_ns - now_ns) / NS + 0.001, self._on_timer)

    def _send(self, command: bytes) -> None:
        # A device that has hung up may still have left frames to read.
        if command:
            with suppress(OSError):
                self._link.send(command)

    def _end(self, error: Exception) -> None:
        self._stop()
        if not self._ended.done():
            self._ended.set_exception(error)

    def _stop(self) -> None:
        self.peer = None
        self._loop.remove_reader(self._link.fileno())
        for timer in filter(None, (self._timer, self._rest)):
            timer.cancel()


async def _open(route: Route, timeout_s: float) -> socket.socket:
    loop = asyncio.get_running_loop()
    kind = socket.SOCK_DGRAM if route.is_udp else socket.SOCK_STREAM
    try:
        found = await loop.getaddrinfo(*route.address, type=kind)
    except (OSError, UnicodeError):
        raise RunError(f"cannot find the host {route.address.host!r}; check its name, or give its address") from None
    reason = "it has no address"
    for family, _, _, _, address in sorted(found, key=lambda each: each[0] != socket.AF_INET):
        try:
            async with asyncio.timeout(timeout_s):
                return await _connect(socket.socket(family, kind), address, route)
        except ssl.SSLError as error:
            raise RunError(
                f"TLS failed: {os_reason(error)}. Check the certificate authority and the device's name."
            ) from None
        except OSError as error:
            reason = os_reason(error) or "it does not answer"
    raise RunError(f"cannot connect: {reason}. Check the address, and that the device runs.")


async def _connect(link: socket.socket, address: Any, route: Route) -> socket.socket:
    try:
        link.setblocking(False)
        with suppress(BlockingIOError):
            link.connect(address)
        await _until_ready(link, is_to_write=True)
        if number := link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(number, os.strerror(number))
        if not route.is_udp:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if route.tls:
            link = route.tls.wrap_socket(link, server_hostname=route.address.host, do_handshake_on_connect=False)
            await _shake_hands(link)
    except BaseException:
        link.close()
        raise
    return link


async def _shake_hands(link: ssl.SSLSocket) -> None:
    while True:
        try:
            return link.do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as want:
            await _until_ready(link, isinstance(want, ssl.SSLWantWriteError))


async def _until_ready(link: socket.socket, is_to_write: bool) -> None:
    loop = asyncio.get_running_loop()
    is_ready = asyncio.Event()
    watch, forget = (loop.add_writer, loop.remove_writer) if is_to_write else (loop.add_reader, loop.remove_reader)
    watch(link.fileno(), is_ready.set)
    try:
        await is_ready.wait()
    finally:
        forget(link.fileno())
