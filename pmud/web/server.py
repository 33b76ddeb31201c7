"""The HTTP server, which never holds more than a few of the descriptors that PDCs need."""

import asyncio
import json
import logging
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from pmud.base.errors import InputError
from pmud.base.instants import monotonic_ns
from pmud.config.fields import Address, is_allowed
from pmud.config.http import HttpAccess
from pmud.core.log import ThrottledLog
from pmud.web.access import check_access
from pmud.web.replies import RefusalError, compress_if_accepted, reply
from pmud.web.routes import application
from pmud.web.site import Site

MAX_CONNECTIONS = 32
_LINE_BYTES = 1 << 15
# Requests are answered at least this far apart, so that a flood of them cannot delay the frames.
_TURN_S = 0.001
_HANDSHAKE_S = 10
# A client that has stopped reading must not keep its place among the downloads.
_STALLED_MS = 30_000
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Server": "pmud",
}

# aiohttp would log a traceback for each malformed request, and anyone can send those.
_SILENT_LOG = logging.Logger("aiohttp", logging.CRITICAL + 1)


@dataclass(eq=False)
class _Connection:
    """One client's connection, from its acceptance on."""

    link: socket.socket
    peer: Address
    opened_ns: int = field(default_factory=monotonic_ns)
    asked_ns: int | None = None
    """When its last request came."""
    answering: asyncio.Task[object] | None = None
    """The task of its last request. It ends when the whole reply is sent."""
    is_download: bool = False

    @property
    def is_answering(self) -> bool:
        return self.answering is not None and not self.answering.done()


class HttpServer:
    """Serves a site on the connections that it is given. Call `start` first."""

    def __init__(self, site: Site, access: HttpAccess) -> None:
        self.log = ThrottledLog("HTTP")
        self._site = site
        self._access = access
        self._turn = asyncio.Lock()
        self._connections: dict[web.RequestHandler, _Connection] = {}
        self._openings: dict[web.RequestHandler, asyncio.Task[None]] = {}
        app = application(site)
        app.middlewares.append(self._answer)
        app.on_response_prepare.append(self._on_reply)
        self._runner = web.AppRunner(
            app,
            logger=_SILENT_LOG,
            access_log=None,
            handler_cancellation=True,
            max_line_size=_LINE_BYTES,
            max_field_size=_LINE_BYTES,
            # No route takes a body, so none is unpacked or waited for.
            auto_decompress=False,
            lingering_time=0,
        )

    async def start(self) -> None:
        await self._runner.setup()

    def follow(self, access: HttpAccess) -> None:
        """Take up the rules of a reload, and close the connections that they would not have let in."""
        old_tls, new_tls = (each.tls and each.tls.settings for each in (self._access, access))
        self._access = access
        for handler, connection in list(self._connections.items()):
            if old_tls != new_tls or not is_allowed(connection.peer.host, access.allow):
                self._drop(handler)

    def serve(self, link: socket.socket, peer: Address) -> None:
        """Take a connection that has just been accepted. `allow` and the limit apply before any TLS handshake."""
        if not is_allowed(peer.host, self._access.allow):
            self.log.say("not_allowed", f"{peer}: refused, because `allow` does not list it")
            link.close()
            return
        self._make_room()
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_MS)
        assert self._runner.server
        handler = self._runner.server()
        self._connections[handler] = _Connection(link, peer)
        opening = self._openings[handler] = asyncio.create_task(self._open(handler, link, peer))
        opening.add_done_callback(lambda _: self._on_opened(handler, link))

    async def _open(self, handler: web.RequestHandler, link: socket.socket, peer: Address) -> None:
        tls = self._access.tls
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: handler,
                link,
                ssl=tls.context if tls else None,
                ssl_handshake_timeout=_HANDSHAKE_S if tls else None,
            )
        except OSError as error:
            if tls:
                self.log.say("tls", f"{peer}: the TLS handshake failed: {error}")

    def _on_opened(self, handler: web.RequestHandler, link: socket.socket) -> None:
        del self._openings[handler]
        if not handler.transport:
            link.close()

    def _make_room(self) -> None:
        connections = self._connections = {
            handler: each for handler, each in self._connections.items() if each.link.fileno() >= 0
        }
        if len(connections) < MAX_CONNECTIONS:
            return
        # If many have never made a request, they go first, so that they cannot push a scraper out. A few may be new.
        has_idlers = sum(each.asked_ns is None for each in connections.values()) > MAX_CONNECTIONS // 4

        def claim_to_stay(handler: web.RequestHandler) -> tuple[bool, bool, bool, int]:
            each = connections[handler]
            is_spared = (each.asked_ns is None) != has_idlers
            return each.is_answering and each.is_download, is_spared, each.is_answering, each.asked_ns or each.opened_ns

        self._drop(min(connections, key=claim_to_stay))

    def _drop(self, handler: web.RequestHandler) -> None:
        link = self._connections.pop(handler).link
        if handler.transport:
            handler.transport.abort()
        elif handler in self._openings:
            # Its handshake then fails, or it reads the end at once.
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)

    @web.middleware
    async def _answer(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if connection := self._connections.get(request.protocol):
            connection.asked_ns = monotonic_ns()
            connection.answering = asyncio.current_task()
            connection.is_download = False
        async with self._turn:
            await asyncio.sleep(_TURN_S)
        try:
            if request.method not in (hdrs.METH_GET, hdrs.METH_HEAD):
                raise web.HTTPMethodNotAllowed(request.method, (hdrs.METH_GET, hdrs.METH_HEAD))
            await check_access(request, self._access)
            response = await handler(request)
        except InputError as error:
            return _refusal(HTTPStatus.BAD_REQUEST, error)
        except RefusalError as error:
            return _refusal(error.status, error)
        except (web.HTTPException, ConnectionError, TimeoutError):
            raise
        except Exception as error:
            self.log.say("answer", "internal error; a request has failed", logging.ERROR, error)
            raise web.HTTPInternalServerError from None
        compress_if_accepted(request, response)
        return response

    async def _on_reply(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_HEADERS)
        if connection := self._connections.get(request.protocol):
            connection.is_download = hdrs.CONTENT_DISPOSITION in response.headers

    def close(self) -> None:
        for handler in list(self._connections):
            self._drop(handler)
        self._site.close()


def _refusal(status: HTTPStatus, reason: object) -> web.Response:
    response = reply(json.dumps({"error": str(reason)}).encode(), status=status)
    if status in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
        response.headers[hdrs.RETRY_AFTER] = "1"
    if status is HTTPStatus.UNAUTHORIZED:
        response.headers[hdrs.WWW_AUTHENTICATE] = 'Basic realm="pmud", charset="UTF-8"'
    return response
