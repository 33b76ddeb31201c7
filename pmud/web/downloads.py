"""The routes that give files. Each export has a worker process of its own, so that queries do not wait for it."""

import asyncio
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http import HTTPStatus
from io import FileIO
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from aiohttp import hdrs, web

from pmud.archive import layout
from pmud.archive.export import downloads
from pmud.archive.export.downloads import Download
from pmud.archive.history.library import Folders
from pmud.base.errors import InputError, RunError, os_reason
from pmud.base.samples import NS
from pmud.base.worker import Worker
from pmud.web.parameters import Parameters
from pmud.web.replies import RefusalError, attachment_headers, reply
from pmud.web.site import Site

MAX_EXPORTS = 2
_CHUNK_BYTES = 1 << 16
# A proxy may refuse a reply whose headers have over 4 kB.
_WARNINGS_BYTES = 3000


class _OpenFile(NamedTuple):
    file: FileIO
    size: int
    headers: dict[str, str]


def record_cfg(folders: Folders, name: str | None) -> Path:
    """The header of the record that a request names."""
    if not (path := layout.record_path(folders.archive, f"{name}.cfg")):
        raise RefusalError(HTTPStatus.NOT_FOUND, "there is no such record")
    return path


def _is_plain_file(path: Path) -> bool:
    """A link or a pipe in the archive is not followed."""
    return os.path.isfile(path) and not os.path.islink(path)


def _scratch_folder(archive: Path) -> Path:
    """A container may have no writable folder but the archive's. The index's builder clears up what a crash leaves."""
    with suppress(OSError):
        return Path(tempfile.mkdtemp(prefix="pmud-"))
    (archive / layout.HISTORY).mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=".download-", dir=archive / layout.HISTORY))


def _warning_header(warnings: Sequence[str]) -> dict[str, str]:
    """As a JSON list, which is plain ASCII on one line."""
    sizes = accumulate(len(json.dumps(each)) + 2 for each in warnings)
    listed = [each for each, size in zip(warnings, sizes, strict=True) if size <= _WARNINGS_BYTES]
    if left_out := len(warnings) - len(listed):
        listed.append(f"there are {left_out} more warnings, which `pmud export` lists")
    return {"Pmud-Warnings": json.dumps(listed)} if listed else {}


def _made(worker: Worker, archive: Path, make: Callable[..., Download], *arguments: Any) -> _OpenFile:
    """The file is deleted at once, and lives on only while it is open."""
    folder = _scratch_folder(archive)
    try:
        path, warnings = worker.call(make, *arguments, folder)
        return _OpenFile(FileIO(path), path.stat().st_size, attachment_headers(path.name) | _warning_header(warnings))
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class Downloads:
    """Sends the files of records as they lie, and exports that are made for each request."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._exports = 0
        self._threads = ThreadPoolExecutor(MAX_EXPORTS, "exports")

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/records/{name}", self._record_file), web.get("/api/v1/export", self._export)]

    async def _record_file(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        path = layout.record_path(self._site.folders().archive, name)
        if path is None or not await asyncio.to_thread(_is_plain_file, path):
            raise RefusalError(HTTPStatus.NOT_FOUND, "there is no such file")
        return web.FileResponse(path, _CHUNK_BYTES, headers=attachment_headers(name))

    async def _export(self, request: web.Request) -> web.StreamResponse:
        folders = self._site.folders()
        given = Parameters(request, ("stream", "from", "to", "format", "revision", "record", "dry_run"))
        self._check_room()
        if name := given.text("record"):
            given.choice("revision", ("1999",), "1999")
            try:
                return await self._send(request, downloads.export_record, record_cfg(folders, name))
            except InputError:
                raise RefusalError(HTTPStatus.NOT_FOUND, "this record has been deleted, or is damaged") from None
        span = given.span()
        asked = downloads.ExportQuery(
            given.text("stream"),
            span,
            given.choice("format", downloads.SUFFIXES, "csv"),
            int(given.choice("revision", ("2013", "1999"), "2013")),
        )
        asked = asked._replace(stream=await self._site.query(downloads.check_export, folders, asked))
        if given.text("dry_run"):
            return reply(b"{}")
        moment = time.strftime("-%Y%m%dT%H%M%SZ", time.gmtime(span.first_ns // NS)) if span.first_ns > 0 else ""
        return await self._send(request, downloads.export_span, folders.archive, asked, f"pmud{moment}")

    def _check_room(self) -> None:
        if self._exports >= MAX_EXPORTS:
            reason = f"{MAX_EXPORTS} downloads are running, which is the limit; try again when one has ended"
            raise RefusalError(HTTPStatus.TOO_MANY_REQUESTS, reason)

    async def _send(self, request: web.Request, make: Callable[..., Download], *arguments: Any) -> web.StreamResponse:
        """A second request may get other bytes, so Range is not offered."""
        self._check_room()
        self._exports += 1
        try:
            file, size, headers = await self._make(make, *arguments)
            try:
                response = web.StreamResponse(headers=headers)
                response.content_length = size
                await response.prepare(request)
                while request.method != hdrs.METH_HEAD and (chunk := await self._read(file)):
                    await response.write(chunk)
                return response
            finally:
                # Closing frees a large file's blocks, which takes time.
                self._threads.submit(file.close)
        finally:
            self._exports -= 1

    async def _make(self, make: Callable[..., Download], *arguments: Any) -> _OpenFile:
        archive = self._site.folders().archive
        try:
            with closing(Worker()) as worker:
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(self._threads, _made, worker, archive, make, *arguments)
        except (OSError, RunError) as error:
            reason = os_reason(error) if isinstance(error, OSError) else error
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, f"the file cannot be made: {reason}") from None

    async def _read(self, file: FileIO) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._threads, file.read, _CHUNK_BYTES)
