"""The routes that give files. Each export has a worker process of its own, so that queries do not wait for it."""

import asyncio
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http import HTTPStatus
from io import FileIO
from pathlib import Path
from typing import Any

from pmud.base.errors import InputError, RunError, os_reason
from pmud.base.instants import EARLIEST_NS, LATEST_NS
from pmud.base.samples import NS
from pmud.base.worker import Worker
from pmud.storage.archive import layout
from pmud.storage.history import downloads
from pmud.storage.history.library import Folders
from pmud.web.parameters import Parameters
from pmud.web.queries import Queries, record_cfg
from pmud.web.replies import RefusalError, Reply, attachment, reply

MAX_EXPORTS = 2
_CHUNK_BYTES = 1 << 16


def _open_plain_file(path: Path) -> tuple[FileIO, int]:
    """Gives the open file and its size. A link or a pipe in the archive is not followed."""
    file = FileIO(path, opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK))
    if not stat.S_ISREG((found := os.fstat(file.fileno())).st_mode):
        file.close()
        raise FileNotFoundError
    return file, found.st_size


def _scratch_folder(archive: Path) -> Path:
    """A container may have no writable folder but the archive's. The index's builder clears up what a crash leaves."""
    with suppress(OSError):
        return Path(tempfile.mkdtemp(prefix="pmud-"))
    (archive / layout.HISTORY).mkdir(exist_ok=True)
    return Path(tempfile.mkdtemp(prefix=".download-", dir=archive / layout.HISTORY))


def _made(worker: Worker, archive: Path, make: Callable[..., Path], *arguments: Any) -> tuple[FileIO, int, str]:
    """The file is deleted at once, and lives on only while it is open."""
    folder = _scratch_folder(archive)
    try:
        path = worker.call(make, *arguments, folder)
        return *_open_plain_file(path), path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class _FileBody:
    def __init__(self, file: FileIO, disk: ThreadPoolExecutor, on_close: Callable[[], None] = lambda: None) -> None:
        self._file, self._disk, self._on_close = file, disk, on_close

    async def read(self) -> bytes:
        return await asyncio.get_running_loop().run_in_executor(self._disk, self._file.read, _CHUNK_BYTES)

    def close(self) -> None:
        self._on_close()
        # Closing frees a large file's blocks, which takes time.
        with suppress(RuntimeError):
            self._disk.submit(self._file.close)


class Downloads:
    def __init__(self, queries: Queries) -> None:
        self._queries, self._exports = queries, 0
        self._disk, self._makers = ThreadPoolExecutor(1, "files"), ThreadPoolExecutor(MAX_EXPORTS, "exports")

    async def record_file(self, folders: Folders, name: str) -> Reply:
        if path := layout.record_path(folders.archive, name):
            with suppress(OSError):
                file, size = await asyncio.get_running_loop().run_in_executor(self._disk, _open_plain_file, path)
                return attachment(_FileBody(file, self._disk), size, name)
        raise RefusalError(HTTPStatus.NOT_FOUND, "there is no such file")

    async def export(self, folders: Folders, text: str) -> Reply:
        given = Parameters(text, ("stream", "from", "to", "format", "revision", "record", "dry_run"))
        self._check_room()
        if name := given.text("record"):
            given.choice("revision", ("1999",), "1999")
            return await self._make(folders, downloads.export_record, record_cfg(folders, name))
        first_ns, end_ns = given.span_ns()
        asked = downloads.ExportQuery(
            given.text("stream"),
            EARLIEST_NS if first_ns is None else first_ns,
            LATEST_NS if end_ns is None else end_ns,
            given.choice("format", downloads.SUFFIXES, "csv"),
            int(given.choice("revision", ("2013", "1999"), "2013")),
        )
        asked = asked._replace(stream=await self._queries.call(downloads.check_export, folders, asked))
        if given.text("dry_run"):
            return reply(b"{}", "application/json")
        moment = time.strftime("-%Y%m%dT%H%M%SZ", time.gmtime(max(0, first_ns) // NS)) if first_ns else ""
        return await self._make(folders, downloads.export_span, folders.archive, asked, f"pmud{moment}")

    def _check_room(self) -> None:
        if self._exports >= MAX_EXPORTS:
            reason = f"{MAX_EXPORTS} downloads are running, which is the limit; try again when one has ended"
            raise RefusalError(HTTPStatus.TOO_MANY_REQUESTS, reason)

    async def _make(self, folders: Folders, make: Callable[..., Path], *arguments: Any) -> Reply:
        self._check_room()
        self._exports += 1
        try:
            with closing(Worker()) as worker:
                loop = asyncio.get_running_loop()
                file, size, name = await loop.run_in_executor(
                    self._makers, _made, worker, folders.archive, make, *arguments
                )
        except BaseException as error:
            self._release()
            if isinstance(error, OSError | RunError):
                reason = os_reason(error) if isinstance(error, OSError) else error
                raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, f"the file cannot be made: {reason}") from None
            if isinstance(error, InputError) and make is downloads.export_record:
                raise RefusalError(HTTPStatus.NOT_FOUND, "this record has been deleted, or is damaged") from None
            raise
        return attachment(_FileBody(file, self._disk, self._release), size, name)

    def _release(self) -> None:
        self._exports -= 1

    def close(self) -> None:
        for threads in (self._disk, self._makers):
            threads.shutdown(wait=False, cancel_futures=True)
