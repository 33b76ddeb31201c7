"""The read-only HTTP routes."""

import asyncio
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiohttp import web
from prometheus_client import generate_latest

from pmud.background import politely
from pmud.conditions import Severity
from pmud.errors import printable
from pmud.monitoring import events, health, status
from pmud.monitoring.metrics import make_registry
from pmud.monitoring.state import State

_PAGE = Path(__file__).parent / "page"
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/dom.js": ("dom.js", "text/javascript"),
    "/events.js": ("events.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_DOWNLOAD = {"Content-Type": "application/octet-stream", "Content-Disposition": "attachment"}
_CHUNK_BYTES = 1 << 16
# Each view of the page takes the work loop for a moment, so all viewers together get this many a second.
_SNAPSHOTS_PER_S = 40


def make_app(state: State) -> web.Application:
    registry = make_registry(state)
    files = {route: (_PAGE / name).read_bytes() for route, (name, _) in _FILES.items()}
    # A large scrape takes longer than a frame's interval, so it runs beside the work loop, one at a time.
    scraper = ThreadPoolExecutor(1, "metrics")
    # The disk may be slow, and must not hold up a scrape.
    reader = ThreadPoolExecutor(1, "records")
    snapshot_turn = asyncio.Lock()

    async def metrics(request: web.Request) -> web.Response:
        body = await asyncio.get_running_loop().run_in_executor(scraper, politely, partial(generate_latest, registry))
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def healthz(request: web.Request) -> web.Response:
        alive = health.is_alive(state, time.monotonic_ns())
        return web.Response(text="ok\n" if alive else "the work loop has stalled\n", status=200 if alive else 503)

    async def readyz(request: web.Request) -> web.Response:
        conditions = health.conditions(state, time.monotonic_ns())
        is_ready = all(each.kind.severity is not Severity.CRITICAL for each in conditions)
        lines = ["ok"] * is_ready + [f"{c.kind.severity} {c.kind.label}: {printable(c.sentence)}" for c in conditions]
        return web.Response(text="\n".join(lines) + "\n", status=200 if is_ready else 503, headers=_HEADERS)

    async def snapshot(request: web.Request) -> web.Response:
        async with snapshot_turn:
            await asyncio.sleep(1 / _SNAPSHOTS_PER_S)
        content = status.snapshot(state, request.query.get("station"), time.monotonic_ns())
        return web.json_response(content, headers=_HEADERS)

    async def event(request: web.Request) -> web.Response:
        if path := events.path_of(state.archive, request.query.get("name", "") + ".cfg"):
            with suppress(OSError, ValueError, IndexError):  # retention has taken it, or it is damaged
                work = partial(politely, lambda: json.dumps(events.picture(path)))
                return web.json_response(
                    text=await asyncio.get_running_loop().run_in_executor(reader, work), headers=_HEADERS
                )
        raise web.HTTPNotFound

    async def record_file(request: web.Request) -> web.StreamResponse:
        beside = partial(asyncio.get_running_loop().run_in_executor, reader)
        try:
            if not (path := events.path_of(state.archive, request.match_info["name"])):
                raise FileNotFoundError
            descriptor = await beside(partial(os.open, path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK))
        except OSError:
            raise web.HTTPNotFound from None
        response = web.StreamResponse(headers=_HEADERS | _DOWNLOAD)
        with open(descriptor, "rb", 0) as file, suppress(ConnectionError):  # noqa: ASYNC230
            await response.prepare(request)
            while request.method == "GET" and (chunk := await beside(partial(file.read, _CHUNK_BYTES))):
                await response.write(chunk)
        return response

    async def page(request: web.Request) -> web.Response:
        content_type = _FILES[request.path][1]
        return web.Response(body=files[request.path], content_type=content_type, charset="utf-8", headers=_HEADERS)

    async def close(app: web.Application) -> None:
        for executor in (scraper, reader):
            executor.shutdown(wait=False, cancel_futures=True)

    app = web.Application(client_max_size=1024)
    routes = {"/metrics": metrics, "/healthz": healthz, "/readyz": readyz, "/status.json": snapshot}
    app.add_routes([web.get("/event.json", event), web.get("/records/{name}", record_file)])
    app.add_routes(web.get(route, handler) for route, handler in (routes | dict.fromkeys(_FILES, page)).items())
    app.on_cleanup.append(close)
    return app
