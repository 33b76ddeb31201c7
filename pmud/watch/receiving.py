"""Gets frames for `pmud watch`, until it has enough or the device fails."""

import asyncio
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from pmud.base.errors import RunError
from pmud.base.instants import monotonic_ns
from pmud.base.limiting import Backoff
from pmud.base.samples import NS
from pmud.daemon.devices.connection import DATAGRAM_BYTES, Connection, Route
from pmud.pdc.device_config import DeviceConfig
from pmud.pdc.listener import Listener, Origin
from pmud.pdc.subscription import SilenceError, Subscription, SubscriptionSettings
from pmud.watch.viewer import ViewedStream, Viewer

# A limit is needed, since anyone who can reach the port could fill the memory.
_MOST_STREAMS = 1024
_CHECK_S = 0.25

Attempt = Callable[[], Awaitable[None]]
"""Takes frames until it raises RunError."""


def commanding(route: Route, terms: SubscriptionSettings, data_link: socket.socket | None, viewer: Viewer) -> Attempt:
    """An attempt that connects to a device, commands it, and takes its frames."""
    subscription = Subscription(terms, ViewedStream(viewer, lambda _: f"{route.address} {terms.idcode}"))

    def read(connection: Connection, link: socket.socket) -> None:
        with suppress(OSError):
            connection.receive_beside(link.recv(DATAGRAM_BYTES), monotonic_ns())

    async def attempt() -> None:
        backoff = Backoff()
        while True:
            connection = Connection(route, subscription)
            if data_link:
                asyncio.get_running_loop().add_reader(data_link, read, connection, data_link)
            try:
                await connection.run()
            except RunError as error:
                # A device may close a connection that is idle, while its data goes on.
                if isinstance(error, SilenceError) or not subscription.has_data_beside(monotonic_ns()):
                    raise
            await asyncio.sleep(backoff.after_failure(monotonic_ns()) / NS)

    return attempt


def _spontaneous_name(host: str, config: DeviceConfig) -> str:
    """A device that restarts sends from a new port. So it is known by its address and its first station."""
    station = config.config.pmus[0].station if config.config.pmus else ""
    return f"{host} {config.config.idcode} {station[:40]}".strip()


def listening(link: socket.socket, idcode: int | None, timeout_s: float, viewer: Viewer) -> Attempt:
    """An attempt that takes the frames which come unasked. With an `idcode`, only that stream."""

    def consumer_for(origin: Origin, label: str) -> ViewedStream:
        return ViewedStream(viewer, partial(_spontaneous_name, origin.host), f"{origin.host}{label}: ")

    listener = Listener(lambda origin, code: consumer_for(origin, f", IDCODE {code}"), False, _MOST_STREAMS)

    async def attempt() -> None:
        frames = viewer.frames
        heard_s = time.monotonic()
        checked_s = 0.0
        while (now_s := time.monotonic()) < heard_s + timeout_s + viewer.interval_s:
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_S):
                    datagram, (host, port, *_) = await asyncio.get_running_loop().sock_recvfrom(link, DATAGRAM_BYTES)
                origin = Origin(host, port)
                listener.receive(datagram, origin, idcode, monotonic_ns(), consumer_for(origin, ""))
            if now_s - checked_s >= _CHECK_S:
                checked_s = now_s
                listener.expire(monotonic_ns())
            if viewer.frames > frames:
                frames = viewer.frames
                heard_s = time.monotonic()
            await asyncio.sleep(0)  # under a flood, receiving never waits
        if listener.has_config:
            raise RunError(f"no readable data frame came in {timeout_s:g} s")
        raise RunError(
            f"no configuration frame came in {timeout_s:g} s. Check the address, or give a longer --timeout."
        )

    return attempt


async def _again_and_again(attempt: Attempt, viewer: Viewer, say: Callable[[str], None]) -> None:
    backoff = Backoff()
    while True:
        try:
            await attempt()
        except RunError as error:
            if str(error) != viewer.trouble and not viewer.is_done.is_set():
                viewer.trouble = str(error)
                say(f"{viewer.trouble.rstrip('.')}. Trying again.")
        await asyncio.sleep(backoff.after_failure(monotonic_ns()) / NS)


async def receive(attempt: Attempt, viewer: Viewer, retry_saying: Callable[[str], None] | None) -> None:
    """With `retry_saying`, a failure is told there and the attempt is made again."""
    work = asyncio.ensure_future(_again_and_again(attempt, viewer, retry_saying) if retry_saying else attempt())
    done = asyncio.create_task(viewer.is_done.wait())
    await asyncio.wait([work, done], return_when=asyncio.FIRST_COMPLETED)
    work.cancel()
    done.cancel()
    with suppress(asyncio.CancelledError, *([RunError] if viewer.is_done.is_set() else [])):
        await work
