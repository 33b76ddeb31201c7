"""What `pmud serve` does: the console of an archive, with no PMU at work."""

import asyncio
import os
import signal
import socket
import tempfile
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import uvloop

from pmud.archive import layout
from pmud.archive.history.indexing import Indexing
from pmud.archive.history.library import Folders
from pmud.base.background import JobRunner
from pmud.config.fields import Address
from pmud.config.http import HttpAccess
from pmud.linux import network
from pmud.web.server import HttpServer
from pmud.web.site import Site


async def _accept(listener: socket.socket, server: HttpServer) -> None:
    while True:
        try:
            client, address = await asyncio.get_running_loop().sock_accept(listener)
            server.serve(client, Address(*address[:2]))
        except OSError:
            await asyncio.sleep(0.1)


async def _serve(folders: Folders, hosts: list[str], listener: socket.socket, say: Callable[[str], None]) -> None:
    ended = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, ended.set)
    with closing(HttpServer(Site(folders=folders), HttpAccess(tuple(hosts)))) as server:
        await server.start()
        indexing = JobRunner(Indexing(lambda: folders, lambda error: say(f"the index cannot be built: {error!r}")))
        accepting = asyncio.create_task(_accept(listener, server))
        await ended.wait()
        accepting.cancel()
        await indexing.close()
        await asyncio.gather(accepting, return_exceptions=True)


def serve_archive(archive: Path, address: Address, hosts: list[str], say: Callable[[str], None]) -> None:
    """Serve an archive's console until SIGTERM or SIGINT."""
    layout.check(archive)
    folders = Folders.of(Path(os.path.abspath(archive)))
    with suppress(OSError):
        folders.history.mkdir(exist_ok=True)
    with network.tcp_listener(address) as listener, tempfile.TemporaryDirectory(prefix="pmud-") as scratch:
        if not os.access(folders.history, os.W_OK):
            say(f"{archive} cannot be written, so its index is built in a temporary folder")
            folders = folders._replace(history=Path(scratch))
        say(f"the console of {archive} is at http://{address}/")
        uvloop.run(_serve(folders, hosts, listener, say))
