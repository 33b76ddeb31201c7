"""The life cycle of a socket or a sound card: open, run, fail, and open again after a back-off."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, Protocol, TypeVar

from pmud.base.errors import RunError
from pmud.base.instants import monotonic_ns
from pmud.base.limiting import Backoff
from pmud.base.samples import NS
from pmud.daemon.poller import Poller, Reader
from pmud.linux.network import AbsentError, interface_index

# A link that was opened again must last this long before its condition ends.
RECOVERY_S = 0.25
_INTERFACE_CHECK_S = 0.25


class Closable(Protocol):
    """A socket or a sound card."""

    def fileno(self) -> int: ...

    def close(self) -> None: ...


Handle = TypeVar("Handle", bound=Closable)


class Link(Generic[Handle]):
    """Keeps one socket or sound card open.

    `opener` raises RunError. `on_trouble` gets why the link is down, or None when it is up again.
    """

    def __init__(
        self,
        opener: Callable[[], Handle],
        poller: Poller,
        on_trouble: Callable[[str | None], None],
        interface: str | None = None,
    ) -> None:
        self.handle: Handle | None = None
        self._opener = opener
        self._poller = poller
        self._on_trouble = on_trouble
        self._interface = interface
        self._reader: Reader | None = None
        self._on_open: Callable[[Handle], None] | None = None
        self._failed = asyncio.Event()
        self._index = 0
        self._task: asyncio.Task[None] | None = None

    def open(self, may_be_absent: bool) -> None:
        """Open it now, so that an error which will not go away by itself is raised to the caller."""
        try:
            self._adopt(self._open())
        except AbsentError:
            if not may_be_absent:
                raise

    def keep_open(self) -> None:
        self._task = asyncio.create_task(self._keep_open())

    def attach(self, reader: Reader | None, on_open: Callable[[Handle], None] | None = None) -> None:
        """`reader` runs when there is input or an error. `on_open` gets this handle and every later one."""
        self._reader = reader
        self._on_open = on_open
        if self.handle:
            self._adopt(self.handle)

    def fail(self, reason: str | None) -> None:
        """Close it and open it again. With no reason, no condition is raised."""
        if reason:
            self._on_trouble(reason)
        if self.handle:
            self._poller.forget(self.handle.fileno())
        self._failed.set()

    def close(self) -> None:
        if self._task:
            self._task.cancel()
        if handle := self._release():
            handle.close()
        self._on_trouble(None)

    def _open(self) -> Handle:
        self._index = interface_index(self._interface)
        return self._opener()

    def _adopt(self, handle: Handle) -> None:
        self.handle = handle
        if self._reader:
            self._poller.watch(handle.fileno(), self._reader)
        else:
            self._poller.forget(handle.fileno())
        if self._on_open:
            self._on_open(handle)

    def _release(self) -> Handle | None:
        handle = self.handle
        self.handle = None
        if handle:
            self._poller.forget(handle.fileno())
        return handle

    async def _keep_open(self) -> None:
        backoff = Backoff()
        while True:
            try:
                if self.handle is None:
                    # A device that hangs can take seconds to open or to close.
                    self._adopt(await asyncio.to_thread(self._open))
                await self._run()
            except (RunError, OSError) as error:
                self._on_trouble(str(error))
            if handle := self._release():
                with suppress(OSError):
                    await asyncio.to_thread(handle.close)
            self._failed.clear()
            await asyncio.sleep(backoff.after_failure(monotonic_ns()) / NS)

    async def _run(self) -> None:
        """Until it fails."""
        timeout_s: float | None = RECOVERY_S
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._failed.wait(), timeout_s)
                return
            if interface_index(self._interface) != self._index:
                raise AbsentError(f"the interface {self._interface} has gone")
            self._on_trouble(None)
            timeout_s = _INTERFACE_CHECK_S if self._interface else None
