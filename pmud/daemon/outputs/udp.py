"""A stream's UDP transports: commanded and spontaneous."""

import errno
import socket
from contextlib import suppress
from functools import partial
from typing import Any

from pmud.base.errors import os_reason
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.c37118 import Command, wire
from pmud.c37118.session import MAX_COMMAND_BYTES, Session
from pmud.c37118.status import CHANGE_PENDING
from pmud.config.fields import Address, is_allowed
from pmud.core.state import ConnectedPdc
from pmud.core.stream import Stream
from pmud.daemon.sockets import Socket, SocketPool, data_need
from pmud.linux import network

_IDLE_NS = 60 * NS
_NO_WAY_OUT = (errno.ENETUNREACH, errno.ENETDOWN, errno.ENODEV, errno.EADDRNOTAVAIL, errno.EBADF)
_IP_PKTINFO = 8
_IP_RECVERR = 11
_IPV6_RECVERR = 25
_Ancillary = list[tuple[int, int, bytes]]


class DataSender:
    """Sends to the stream's `send_to`."""

    def __init__(self, stream: Stream, sockets: SocketPool) -> None:
        self._stream = stream
        self._sockets = sockets
        self._settings: object = None

    def send(self, frame: bytes) -> None:
        settings = self._stream.plan.settings
        try:
            if settings is not self._settings and settings.send_to:
                self._link = self._sockets[data_need(settings)]
                self._target = network.resolved(settings.send_to)
                self._settings = settings
            if self._link.handle:
                self._link.handle.sendto(frame, self._target)
        except OSError as error:
            self._stream.fault(settings.send_to, "send_failed", f"cannot send: {os_reason(error)}")
            if error.errno in _NO_WAY_OUT:
                self._link.fail(f"cannot send to {settings.send_to}: {os_reason(error)}")


class Spontaneous:
    """Data without pause, and a CFG-2 now and then for whoever has just begun to listen."""

    def __init__(self, stream: Stream, sender: DataSender) -> None:
        self._stream = stream
        self._sender = sender
        self._frames_to_config = 0
        self._notice = 0

    def send_data(self, frame: bytes) -> None:
        plan = self._stream.plan
        if self._frames_to_config <= 0:
            self._sender.send(self._stream.reply(Command.SEND_CFG2))
            self._frames_to_config = round(plan.settings.config_interval_s * plan.config.rate)
        self._frames_to_config -= 1
        self._sender.send(frame)
        # A receiver that sees the change bit move must know the layout, and cannot ask.
        if (notice := frame[wire.BODY_START] << 8 & CHANGE_PENDING) != self._notice:
            self._notice = notice
            self._sender.send(self._stream.reply(Command.SEND_CFG2))

    def follow(self, frames_changed: bool) -> None:
        self._frames_to_config = 0

    def inspect(self, now_ns: MonotonicNs) -> None:
        """There are no clients to look after."""

    def close(self) -> None:
        """The socket belongs to the pool."""


def _from_the_address_asked(received: _Ancillary) -> _Ancillary:
    """Reply from the address that was asked. A socket on all addresses would use the route's own.

    The interface index is set to zero, which leaves the choice of interface to the route.
    """
    return [
        (level, kind, bytes(4) + data[4:] if level == socket.IPPROTO_IP else data[:16] + bytes(4))
        for level, kind, data in received
    ]


class UdpServer:
    """Commands come in datagrams, and everything goes back to the port that they came from."""

    def __init__(self, stream: Stream, link: Socket) -> None:
        self._stream = stream
        self._link = link
        self._sessions: dict[Any, Session] = {}
        self._heard_ns: dict[Any, int] = {}
        self._origins: dict[Any, _Ancillary] = {}
        link.attach(self._read, self._begin)

    def _begin(self, handle: socket.socket) -> None:
        self._socket = handle
        # UDP does not say when a peer leaves, but the host of a closed port answers with "port unreachable".
        handle.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
        if handle.family == socket.AF_INET6:
            handle.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, 1)
            handle.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        else:
            handle.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)

    def _read(self) -> None:
        try:
            datagram, ancillary, _, peer = self._socket.recvmsg(MAX_COMMAND_BYTES, socket.CMSG_SPACE(32))
        except OSError:
            self._forget_unreachable()
            return
        stream = self._stream
        settings = self._stream.plan.settings
        address = Address(*peer[:2])
        now_ns = monotonic_ns()
        session = self._sessions.get(peer) or Session(partial(stream.fault, address))
        if not is_allowed(address.host, settings.allow):
            stream.fault(address, "not_allowed", "ignored, because `allow` does not list it")
        elif peer not in self._sessions and len(self._sessions) >= settings.max_clients:
            stream.fault(address, "too_many", f"ignored, because max_clients is {settings.max_clients}")
        elif session.wait_s(now_ns):
            stream.fault(address, "rate_limit", "commands come too fast, and are ignored")
        else:
            requests = session.receive(datagram, stream.replies.idcode, now_ns)
            # A sender counts as a client only after a valid command.
            if requests or session.wants_data:
                self._remember(peer, address, session)
                self._origins[peer] = _from_the_address_asked(ancillary)
            for request in dict.fromkeys(requests):
                self._send(stream.reply(request), peer)

    def _remember(self, peer: Any, address: Address, session: Session) -> None:
        self._sessions[peer] = session
        self._heard_ns[peer] = monotonic_ns()
        client = ConnectedPdc(str(address), self._heard_ns[peer], lambda: session.wants_data)
        self._stream.state.clients.setdefault(peer, client)

    def _forget(self, peer: Any) -> None:
        for table in (self._sessions, self._heard_ns, self._origins, self._stream.state.clients):
            table.pop(peer, None)

    def _forget_unreachable(self) -> None:
        with suppress(OSError):
            while True:
                self._forget(self._socket.recvmsg(1, 256, socket.MSG_ERRQUEUE)[3])

    def _send(self, frame: bytes, peer: Any) -> None:
        # The kernel reports one peer's error at the next send, whoever that is for.
        for last_try in (False, True):
            try:
                self._socket.sendmsg([frame], self._origins.get(peer, []), 0, peer)
                return
            except OSError as error:
                self._forget_unreachable()
                if last_try:
                    self._stream.fault(Address(*peer[:2]), "send_failed", f"cannot send: {os_reason(error)}")

    def send_data(self, frame: bytes) -> None:
        for peer in [peer for peer, session in self._sessions.items() if session.wants_data]:
            self._send(frame, peer)

    def follow(self, frames_changed: bool) -> None:
        for peer, session in list(self._sessions.items()):
            if not is_allowed(peer[0], self._stream.plan.settings.allow):
                self._forget(peer)
            elif frames_changed:
                for request in session.configs_to_push:
                    self._send(self._stream.reply(request), peer)

    def inspect(self, now_ns: MonotonicNs) -> None:
        for peer, session in list(self._sessions.items()):
            if not session.wants_data and now_ns - self._heard_ns[peer] > _IDLE_NS:
                self._forget(peer)

    def close(self) -> None:
        self._link.attach(None)
