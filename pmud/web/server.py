"""The HTTP server, which never holds more than a few of the descriptors that PDCs need."""

import asyncio
import logging
import socket
from contextlib import closing, nullcontext, suppress
from email.utils import formatdate
from http import HTTPStatus

import h11

from pmud.config.fields import Address
from pmud.core.log import ThrottledLog
from pmud.web.replies import Reply, refusal
from pmud.web.routes import ArchiveSite

MAX_CONNECTIONS = 32
_HEAD_BYTES = 1 << 15
# Requests are answered at least this far apart, so that a flood of them cannot delay the frames.
_TURN_S = 0.001
_STALLED_S = 30


class HttpServer:
    def __init__(self, site: ArchiveSite) -> None:
        self._site, self.log, self._turn = site, ThrottledLog("HTTP"), asyncio.Lock()
        self._has_asked: dict[asyncio.Task[None], bool] = {}  # for each connection; the longest silent is first

    def serve(self, client: socket.socket, peer: Address) -> None:
        """Take a connection that has just been accepted."""
        if len(self._has_asked) >= MAX_CONNECTIONS:
            # A connection that never made a request is closed first, so that idle ones cannot push a scraper out.
            idle = [task for task, has_asked in self._has_asked.items() if not has_asked]
            is_idlers_turn = len(idle) > MAX_CONNECTIONS // 4
            self._drop(next(task for task, has_asked in self._has_asked.items() if has_asked != is_idlers_turn))
        task = asyncio.create_task(self._serve(client))
        task.add_done_callback(lambda _: client.close())
        task.add_done_callback(self._drop)
        self._has_asked[task] = False

    def _drop(self, task: asyncio.Task[None]) -> None:
        self._has_asked.pop(task, None)
        task.cancel()

    async def _serve(self, client: socket.socket) -> None:
        task = asyncio.current_task()
        assert task
        with suppress(OSError, h11.LocalProtocolError):  # the second, if a file changes while it is sent
            connection = _HttpConnection(client)
            while request := await connection.next_request():
                del self._has_asked[task]
                self._has_asked[task] = True
                async with self._turn:
                    await asyncio.sleep(_TURN_S)
                await connection.send(await self._answer(request), has_body=request.method != b"HEAD")

    async def _answer(self, request: h11.Request) -> Reply:
        if request.method not in (b"GET", b"HEAD"):
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED)
        try:
            host = dict(request.headers).get(
                b"host", b"localhost"
            )  # only HTTP/1.0 may leave it out, and no browser does
            return await self._site.answer(request.target.decode(), host.decode("latin-1"))
        except Exception as error:
            self.log.say("answer", "internal error; a request has failed", logging.ERROR, error)
            return refusal(HTTPStatus.INTERNAL_SERVER_ERROR)

    def close(self) -> None:
        for task in list(self._has_asked):
            self._drop(task)
        self._site.close()


class _HttpConnection:
    def __init__(self, client: socket.socket) -> None:
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, self._loop = client, asyncio.get_running_loop()
        self._protocol = h11.Connection(h11.SERVER, _HEAD_BYTES)

    async def next_request(self) -> h11.Request | None:
        """None when the connection is over. No route takes a body, so a request with one is its last."""
        protocol = self._protocol
        try:
            if protocol.our_state is not h11.IDLE:
                if not isinstance(protocol.next_event(), h11.EndOfMessage) or protocol.our_state is not h11.DONE:
                    return None
                protocol.start_next_cycle()
            while (event := protocol.next_event()) is h11.NEED_DATA:
                protocol.receive_data(await self._loop.sock_recv(self._client, _HEAD_BYTES))
        except h11.ProtocolError:
            if protocol.our_state is h11.IDLE:
                await self.send(refusal(HTTPStatus.BAD_REQUEST), has_body=True)
            return None
        return event if isinstance(event, h11.Request) else None

    async def send(self, reply: Reply, has_body: bool) -> None:
        headers = [*reply.headers.items(), ("Date", formatdate(usegmt=True))]
        body = reply.body
        with nullcontext() if isinstance(body, bytes) else closing(body):
            events: list[h11.Event] = [
                h11.Response(status_code=reply.status, reason=reply.status.phrase, headers=headers)
            ]
            if isinstance(body, bytes):
                await self._send(*events, *[h11.Data(body)] * has_body, h11.EndOfMessage())
                return
            await self._send(*events)
            while has_body and (chunk := await body.read()):
                # A client that has stopped reading must not keep its place among the downloads.
                async with asyncio.timeout(_STALLED_S):
                    await self._send(h11.Data(chunk))
            await self._send(h11.EndOfMessage())

    async def _send(self, *events: h11.Event) -> None:
        await self._loop.sock_sendall(self._client, b"".join(self._protocol.send(each) or b"" for each in events))
