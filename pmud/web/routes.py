"""The read-only HTTP routes."""

import asyncio
import json
import os
import time
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from io import FileIO
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from pmud.base.conditions import Severity
from pmud.base.errors import printable
from pmud.base.worker import Worker
from pmud.core import health
from pmud.core.state import State
from pmud.web import records, status
from pmud.web.exposition import Exposition

Result = TypeVar("Result")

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
_RECORDS = "/records/"
_CHUNK_BYTES = 1 << 16
# Each view of the page takes the work loop for a moment, so all viewers together get this many a second.
_SNAPSHOTS_PER_S = 40


class Reply(NamedTuple):
    status: HTTPStatus
    headers: dict[str, str]
    body: bytes | AsyncGenerator[bytes, None]


def _reply(body: bytes, kind: str = "text/plain", status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(status, _HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}, body)


def refusal(status: HTTPStatus) -> Reply:
    reply = _reply(f"{status.value} {status.phrase}\n".encode(), status=status)
    reply.headers["Allow"] = "GET, HEAD"
    return reply


def _health_reply(is_well: bool, lines: list[str]) -> Reply:
    text = "".join(f"{line}\n" for line in ["ok"] * is_well + lines)
    return _reply(text.encode(), status=HTTPStatus.OK if is_well else HTTPStatus.SERVICE_UNAVAILABLE)


def _open_plain_file(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK)


class Site:
    def __init__(self, state: State) -> None:
        self._state, self._metrics = state, Exposition(state)
        self._files = {route: _reply((_PAGE / name).read_bytes(), kind) for route, (name, kind) in _FILES.items()}
        # The disk may be slow, so one thread waits for it. A worker process reads the records that the page plots.
        self._reader, self._worker = ThreadPoolExecutor(1, "records"), Worker()
        self._snapshot_turn = asyncio.Lock()

    async def answer(self, target: str) -> Reply:
        try:
            url = urlsplit(target)
        except ValueError:
            return refusal(HTTPStatus.BAD_REQUEST)
        query = dict(parse_qsl(url.query))
        match unquote(url.path):
            case "/metrics":
                return _reply(await self._metrics.text(), "text/plain; version=0.0.4")
            case "/healthz":
                is_alive = health.is_alive(self._state, time.monotonic_ns())
                return _health_reply(is_alive, [] if is_alive else ["the work loop has stalled"])
            case "/readyz":
                return self._readiness()
            case "/status.json":
                return await self._snapshot(query.get("station"))
            case "/event.json":
                return await self._event(query.get("name", ""))
            case route if route.startswith(_RECORDS):
                return await self._record_file(route.removeprefix(_RECORDS))
            case route:
                return self._files.get(route) or refusal(HTTPStatus.NOT_FOUND)

    def _readiness(self) -> Reply:
        conditions = health.conditions(self._state, time.monotonic_ns())
        is_ready = all(each.kind.severity is not Severity.CRITICAL for each in conditions)
        return _health_reply(
            is_ready, [f"{c.kind.severity} {c.kind.label}: {printable(c.sentence)}" for c in conditions]
        )

    async def _snapshot(self, station: str | None) -> Reply:
        async with self._snapshot_turn:
            await asyncio.sleep(1 / _SNAPSHOTS_PER_S)
        content = status.snapshot(self._state, station, time.monotonic_ns())
        return _reply(json.dumps(content).encode(), "application/json")

    async def _event(self, name: str) -> Reply:
        if path := records.path_of(self._state.archive, f"{name}.cfg"):
            with suppress(OSError, ValueError, IndexError):  # retention has taken it, or it is damaged
                text = await self._from_disk(partial(self._worker.call, records.picture_json, path))
                return _reply(text.encode(), "application/json")
        return refusal(HTTPStatus.NOT_FOUND)

    async def _record_file(self, name: str) -> Reply:
        if path := records.path_of(self._state.archive, name):
            with suppress(OSError):
                file = await self._from_disk(lambda: FileIO(path, opener=_open_plain_file))
                return Reply(HTTPStatus.OK, _HEADERS | _DOWNLOAD, self._chunks(file))
        return refusal(HTTPStatus.NOT_FOUND)

    async def _chunks(self, file: FileIO) -> AsyncGenerator[bytes, None]:
        with file:
            while chunk := await self._from_disk(partial(file.read, _CHUNK_BYTES)):
                yield chunk

    async def _from_disk(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._reader, work)

    def close(self) -> None:
        self._reader.shutdown(wait=False, cancel_futures=True)
        self._worker.close()
