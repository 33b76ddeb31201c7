"""A Unix socket on which `pmud reload` asks for a reload, and hears what came of it."""

import asyncio
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from pmud.base.errors import RunError, os_reason
from pmud.daemon.reload_request import REQUEST, ReloadOutcome

_REQUEST_TIMEOUT_S = 10


@asynccontextmanager
async def serving(path: Path, reload: Callable[[], Awaitable[ReloadOutcome]]) -> AsyncIterator[None]:
    """Answer requests for a reload at this path, until the block ends."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError):
            try:
                if await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT_S) == REQUEST:
                    writer.write(json.dumps((await reload())._asdict()).encode())
            finally:
                writer.close()

    server = await asyncio.start_unix_server(answer, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _bind(path: Path) -> socket.socket:
    """Only this user may connect. A socket that a killed daemon left behind is replaced."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        with socket.socket(socket.AF_UNIX) as probe:
            if path.is_socket() and probe.connect_ex(str(path)):
                path.unlink()
        os.fchmod(listener.fileno(), 0o600)
        listener.bind(str(path))
    except OSError as error:
        listener.close()
        raise RunError(f"cannot listen on {path}: {os_reason(error)}. Give --control another path.") from None
    return listener
