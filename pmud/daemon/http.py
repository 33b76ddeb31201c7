"""The HTTP server, which never holds more than a few of the descriptors that PDCs need."""

import asyncio
import socket
from contextlib import suppress
from functools import partial

from aiohttp import web

from pmud.config.fields import Address
from pmud.core.log import ThrottledLog
from pmud.daemon.acceptor import Acceptor
from pmud.daemon.sockets import Socket
from pmud.monitoring.state import State
from pmud.monitoring.web import make_app

MAX_CONNECTIONS = 32


class HttpServer:
    def __init__(self, state: State, link: Socket) -> None:
        app = make_app(state)
        app.on_response_prepare.append(self._note_use)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
        self._link = link
        self._idle: list[asyncio.Transport] = []  # both oldest first
        self._used: list[asyncio.Transport] = []
        self._opening: set[asyncio.Task[None]] = set()

    async def start(self) -> None:
        await self._runner.setup()
        self._acceptor = Acceptor(self._link, self._on_client, partial(ThrottledLog("HTTP").say, "accept"))

    def _on_client(self, client: socket.socket, peer: Address) -> None:
        task = asyncio.create_task(self._serve(client))
        self._opening.add(task)
        task.add_done_callback(self._opening.discard)

    async def _serve(self, client: socket.socket) -> None:
        assert self._runner.server
        self._idle, self._used = ([t for t in each if not t.is_closing()] for each in (self._idle, self._used))
        if len(self._idle) + len(self._used) >= MAX_CONNECTIONS:
            # One that never asked for anything goes first, so idlers cannot push a scraper out.
            (self._idle if len(self._idle) > MAX_CONNECTIONS // 4 else self._used).pop(0).abort()
        with suppress(OSError):
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(self._runner.server, client)
            self._idle.append(transport)

    async def _note_use(self, request: web.Request, response: web.StreamResponse) -> None:
        for transports in (self._idle, self._used):
            if request.transport in transports:
                self._used.append(transports.pop(transports.index(request.transport)))
                return

    def stop_accepting(self) -> None:
        self._acceptor.close()

    async def close(self) -> None:
        await self._runner.cleanup()
