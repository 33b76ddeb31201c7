"""A stream's TCP clients, with or without TLS. Their data may go by UDP instead."""

import asyncio
import logging
import socket
from contextlib import suppress
from functools import partial
from typing import cast

from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.session import Session
from pmud.config.fields import Address, is_allowed
from pmud.core.state import ConnectedPdc
from pmud.core.stream import Stream
from pmud.daemon.acceptor import Acceptor
from pmud.daemon.outputs.udp import DataSender
from pmud.daemon.sockets import Socket

# A client's input is read in small pieces with a rest after each full one, so a flood costs little.
_READ_BYTES = 4096
_REST_S = 0.01
_HANDSHAKE_S = 10
_LEAST_SEND_BUFFER_BYTES = 16384
# Keep-alive probes find a peer that has vanished; one that merely says nothing still answers them.
_TCP_OPTIONS = {socket.TCP_KEEPIDLE: 30, socket.TCP_KEEPINTVL: 10, socket.TCP_KEEPCNT: 3, socket.TCP_NODELAY: 1}


class _PdcConnection(asyncio.BufferedProtocol):
    def __init__(self, server: "TcpServer", stream: Stream, link: socket.socket, peer: Address) -> None:
        self._server = server
        self._stream = stream
        self._link = link
        self.peer = peer
        self._buffer = bytearray(_READ_BYTES)
        self._is_encrypted = stream.plan.tls is not None
        self._is_dropped = False
        self.session = Session(partial(stream.fault, peer))
        self.transport: asyncio.Transport | None = None
        """None until any TLS handshake is over, and again once the connection is."""
        self._opening: asyncio.Task[None] | None = asyncio.create_task(self._open())

    async def _open(self) -> None:
        tls = self._stream.plan.tls.context if self._stream.plan.tls else None
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: self, self._link, ssl=tls, ssl_handshake_timeout=_HANDSHAKE_S if tls else None
            )
        except OSError as error:
            if tls and not self._is_dropped:
                self._stream.fault(self.peer, "tls", f"the TLS handshake failed: {error}")
            self._server.forget(self)
        finally:
            self._opening = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if self._is_dropped:
            self.drop()

    def get_buffer(self, size_hint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, count: int) -> None:
        stream = self._stream
        now_ns = monotonic_ns()
        requests = self.session.receive(bytes(self._buffer[:count]), stream.replies.idcode, now_ns)
        self._server.list_receivers()
        for request in requests:
            if self.transport:
                self.send(stream.reply(request))
                self._server.drop_if_stalled(self)
        if wait_s := self.session.wait_s(now_ns):
            stream.fault(self.peer, "rate_limit", "commands come too fast, and are delayed")
        if self.transport and (wait_s or count == _READ_BYTES):
            self.transport.pause_reading()
            asyncio.get_running_loop().call_later(max(wait_s, _REST_S), self._resume)

    def _resume(self) -> None:
        if self.transport and not self.transport.is_closing():
            self.transport.resume_reading()

    def eof_received(self) -> bool:
        """A client may close its sending side and still read."""
        return self.session.wants_data and not self._is_encrypted and self._server.data_sender is None

    def connection_lost(self, error: Exception | None) -> None:
        self.transport = None
        self._server.forget(self)

    def send(self, frame: bytes) -> None:
        if self.transport and not self.transport.is_closing():
            self.transport.write(frame)

    def drop(self) -> None:
        self._is_dropped = True
        if self.transport:
            self.transport.abort()
        elif self._opening:
            with suppress(OSError):
                self._link.shutdown(socket.SHUT_RDWR)
        self.connection_lost(None)


class TcpServer:
    """A stream's TCP listener and its clients.

    It accepts connections itself, so that the allow-list and the client limit apply before any TLS handshake.
    """

    def __init__(self, stream: Stream, listener: Socket, data_sender: DataSender | None) -> None:
        self._stream = stream
        self.data_sender = data_sender
        self._connections: dict[_PdcConnection, None] = {}  # in order of arrival
        self._receivers: list[_PdcConnection] = []
        self._tls = stream.plan.settings.tls
        self.follow(frames_changed=False)
        self._acceptor = Acceptor(listener, self._on_client, partial(stream.log.say, "accept"))

    def _on_client(self, link: socket.socket, peer: Address) -> None:
        if not self._makes_room_for(peer):
            link.close()
            return
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        # Left to grow, the kernel's buffer would hide a stalled client for many minutes.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, max(_LEAST_SEND_BUFFER_BYTES, self._bytes_per_s // 2))
        for option, value in _TCP_OPTIONS.items():
            link.setsockopt(socket.IPPROTO_TCP, option, value)
        connection = _PdcConnection(self, self._stream, link, peer)
        self._connections[connection] = None
        session = connection.session
        self._stream.state.clients[connection] = ConnectedPdc(str(peer), monotonic_ns(), lambda: session.wants_data)
        self._stream.log.say("connected", f"{peer} connected", logging.INFO)

    def _makes_room_for(self, peer: Address) -> bool:
        stream = self._stream
        settings = self._stream.plan.settings
        if not is_allowed(peer.host, settings.allow):
            stream.fault(peer, "not_allowed", "refused, because `allow` does not list it")
            return False
        if len(self._connections) < settings.max_clients:
            return True
        # The oldest connection that never sent a command is closed to make room, so that idle ones cannot lock a PDC
        # out.
        idler = next((each for each in self._connections if not each.session.has_commanded), None)
        stream.fault(idler.peer if idler else peer, "too_many", f"turned away; max_clients is {settings.max_clients}")
        if idler:
            idler.drop()
        return idler is not None

    def forget(self, connection: _PdcConnection) -> None:
        if connection in self._connections:
            del self._connections[connection], self._stream.state.clients[connection]
            self.list_receivers()
            self._stream.log.say("left", f"{connection.peer} left", logging.INFO)

    def list_receivers(self) -> None:
        self._receivers = [each for each in self._connections if each.session.wants_data]

    def send_data(self, frame: bytes) -> None:
        if self.data_sender is None:
            for connection in self._receivers:
                connection.send(frame)
        elif self._receivers:
            self.data_sender.send(frame)

    def drop_if_stalled(self, connection: _PdcConnection) -> None:
        if connection.transport and connection.transport.get_write_buffer_size() > self._max_queued_bytes:
            self._stream.fault(connection.peer, "too_slow", "dropped, because it has stopped reading")
            connection.drop()

    def inspect(self, now_ns: MonotonicNs) -> None:
        for connection in list(self._connections):
            self.drop_if_stalled(connection)

    def follow(self, frames_changed: bool) -> None:
        stream = self._stream
        plan = self._stream.plan
        self._bytes_per_s = DataEncoder(plan.config).size * plan.config.rate
        self._max_queued_bytes = plan.settings.queue_s * self._bytes_per_s + 4 * stream.replies.largest_bytes
        for connection in list(self._connections):
            if not is_allowed(connection.peer.host, plan.settings.allow) or plan.settings.tls != self._tls:
                connection.drop()
            elif frames_changed:
                for request in connection.session.configs_to_push:
                    connection.send(stream.reply(request))
        self._tls = plan.settings.tls

    def close(self) -> None:
        self._acceptor.close()
        for connection in list(self._connections):
            connection.drop()
