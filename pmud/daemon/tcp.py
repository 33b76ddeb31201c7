"""A stream's TCP clients, with or without TLS. Their data may go by UDP instead."""

import asyncio
import logging
import socket
import ssl
import time
from functools import partial
from typing import cast

from pmud.c37118.prepared import DataEncoder
from pmud.c37118.session import Session
from pmud.config.fields import Address, is_allowed
from pmud.daemon.stream import Stream
from pmud.daemon.udp import DataSender
from pmud.monitoring.state import Client

# A client's input is read in small pieces with a rest after each full one, so a flood costs little.
_READ_BYTES = 4096
_REST_S = 0.01
_HANDSHAKE_S = 10
_LEAST_SEND_BUFFER_BYTES = 16384
# Keep-alive probes find a peer that has vanished; one that merely says nothing still answers them.
_KEEP_ALIVE = {socket.TCP_KEEPIDLE: 30, socket.TCP_KEEPINTVL: 10, socket.TCP_KEEPCNT: 3, socket.TCP_NODELAY: 1}


class _Connection(asyncio.BufferedProtocol):
    wire: asyncio.Transport
    """The TCP connection itself. `transport` is the same, or TLS on top of it."""

    def __init__(self, server: "TcpServer", stream: Stream) -> None:
        self._server, self._stream = server, stream
        self._buffer = bytearray(_READ_BYTES)
        self._early = b""
        self._handshake: asyncio.Task[None] | None = None
        self.transport: asyncio.Transport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.wire = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        self.peer = Address(*peer[:2]) if peer else Address("", 0)
        self.session = Session(partial(self._stream.fault, self.peer), time.monotonic())
        if not peer or not self._server.admit(self):
            self.wire.abort()
        elif self._stream.plan.tls:
            self.wire.pause_reading()
            self._handshake = asyncio.create_task(self._start_tls(self._stream.plan.tls))
        else:
            self.transport = self.wire

    async def _start_tls(self, context: ssl.SSLContext) -> None:
        try:
            self.transport = await asyncio.get_running_loop().start_tls(
                self.wire, self, context, server_side=True, ssl_handshake_timeout=_HANDSHAKE_S
            )
        except (OSError, RuntimeError) as error:
            self._stream.fault(self.peer, "tls", f"the TLS handshake failed: {error}")
            self.drop()
        else:
            self._receive(self._early)

    def get_buffer(self, size_hint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, count: int) -> None:
        if self.transport:
            self._receive(bytes(self._buffer[:count]))
        else:  # a command can come in the same segment as the end of the handshake
            self._early = (self._early + self._buffer[:count])[-_READ_BYTES:]

    def _receive(self, data: bytes) -> None:
        stream, now_s = self._stream, time.monotonic()
        requests = self.session.receive(data, stream.replies.idcode, now_s)
        self._server.list_receivers()
        for request in requests:
            if self.is_open:
                self.send(stream.reply(request))
                self._server.drop_if_stalled(self)
        if wait_s := self.session.wait_s(now_s):
            stream.fault(self.peer, "rate_limit", "commands come too fast, and are delayed")
        if self.transport and self.is_open and (wait_s or len(data) == _READ_BYTES):
            self.transport.pause_reading()
            asyncio.get_running_loop().call_later(max(wait_s, _REST_S), self._resume)

    def _resume(self) -> None:
        if self.transport and self.is_open:
            self.transport.resume_reading()

    def eof_received(self) -> bool:
        """A client may close its sending side and still read."""
        return self.session.wants_data and self.transport is self.wire and self._server.data_sender is None

    def connection_lost(self, error: Exception | None) -> None:
        self._server.forget(self)

    @property
    def is_open(self) -> bool:
        return self.transport is not None and not self.wire.is_closing()

    @property
    def queued_bytes(self) -> int:
        return sum(each.get_write_buffer_size() for each in {self.wire, self.transport} if each)

    def send(self, frame: bytes) -> None:
        if self.transport and not self.wire.is_closing():
            self.transport.write(frame)

    def drop(self) -> None:
        self.wire.abort()
        self._server.forget(self)


class TcpServer:
    _server: asyncio.Server

    def __init__(self, stream: Stream, data_sender: DataSender | None) -> None:
        self._stream, self.data_sender = stream, data_sender
        self._connections: dict[_Connection, None] = {}  # in order of arrival
        self._receivers: list[_Connection] = []
        self._tls = stream.plan.settings.tls
        self.follow(frames_changed=False)

    async def start(self, listener: socket.socket) -> None:
        factory = partial(_Connection, self, self._stream)
        self._server = await asyncio.get_running_loop().create_server(factory, sock=listener.dup(), backlog=512)

    def admit(self, connection: _Connection) -> bool:
        stream, settings = self._stream, self._stream.plan.settings
        if not is_allowed(connection.peer.host, settings.allow):
            stream.fault(connection.peer, "not_allowed", "refused, because `allow` does not list it")
            return False
        if len(self._connections) >= settings.max_clients:
            # The oldest connection that never gave a command makes room, so idlers cannot lock a PDC out.
            idler = next((each for each in self._connections if not each.session.has_commanded), connection)
            stream.fault(idler.peer, "too_many", f"turned away, because max_clients is {settings.max_clients}")
            if idler is connection:
                return False
            idler.drop()
        link = connection.wire.get_extra_info("socket")
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        # Left to grow, the kernel's buffer would hide a stalled client for many minutes.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, max(_LEAST_SEND_BUFFER_BYTES, self._bytes_per_s // 2))
        for option, value in _KEEP_ALIVE.items():
            link.setsockopt(socket.IPPROTO_TCP, option, value)
        self._connections[connection] = None
        session = connection.session
        stream.state.clients[connection] = Client(str(connection.peer), time.monotonic_ns(), lambda: session.wants_data)
        stream.log.say("connected", f"{connection.peer} connected", logging.INFO)
        return True

    def forget(self, connection: _Connection) -> None:
        if connection in self._connections:
            del self._connections[connection]
            del self._stream.state.clients[connection]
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

    def drop_if_stalled(self, connection: _Connection) -> None:
        if connection.is_open and connection.queued_bytes > self._max_queued_bytes:
            self._stream.fault(connection.peer, "too_slow", "dropped, because it has stopped reading")
            connection.drop()

    def inspect(self, now_ns: int) -> None:
        for connection in list(self._connections):
            self.drop_if_stalled(connection)

    def follow(self, frames_changed: bool) -> None:
        stream, plan = self._stream, self._stream.plan
        self._bytes_per_s = DataEncoder(plan.config).size * plan.config.rate
        self._max_queued_bytes = plan.settings.queue_s * self._bytes_per_s + 4 * stream.replies.largest_bytes
        for connection in list(self._connections):
            if not is_allowed(connection.peer.host, plan.settings.allow) or plan.settings.tls != self._tls:
                connection.drop()
            elif frames_changed and (request := connection.session.config_to_push):
                connection.send(stream.reply(request))
        self._tls = plan.settings.tls

    def close(self) -> None:
        self._server.close()
        for connection in list(self._connections):
            (connection.transport or connection.wire).close()
            # A peer that has stopped reading would otherwise hold the connection open.
            asyncio.get_running_loop().call_later(1, connection.drop)
