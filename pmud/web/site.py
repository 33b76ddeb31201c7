"""What the routes answer from: a running daemon or an archive, and a worker process for their queries."""

from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web

from pmud.archive.history.index import OutOfTimeError
from pmud.archive.history.library import Folders
from pmud.base.background import AsyncWorker
from pmud.base.errors import RunError
from pmud.base.instants import monotonic_ns
from pmud.base.json_lists import as_json
from pmud.base.samples import NS
from pmud.core.state import State
from pmud.web.replies import RefusalError, reply

Result = TypeVar("Result")

MAX_WAITING = 24


class Site:
    """The data behind the console. A daemon gives its `state`, and `pmud serve` the `folders` of an archive."""

    def __init__(self, state: State | None = None, folders: Folders | None = None) -> None:
        self.state = state
        self._folders = folders
        self._worker = AsyncWorker()
        self._waiting = 0

    @property
    def archive(self) -> Path | None:
        """The archive's folder. A reload may give a daemon another, or none."""
        if self.state and self.state.archive:
            return self.state.archive.folder
        return self._folders.archive if self._folders else None

    @property
    def now_s(self) -> float | None:
        """A daemon's time, in Unix seconds. An archive alone has no present."""
        return self.state.journal.utc_ns(monotonic_ns()) / NS if self.state else None

    def folders(self) -> Folders:
        """Those of the archive, for a request that must be refused if there is none."""
        if not self.archive:
            reason = "pmud keeps no history; add the table [archive] to its configuration"
            raise RefusalError(HTTPStatus.NOT_FOUND, reason)
        return self._folders or Folders.of(self.archive)

    async def query(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Run a function in the worker process, one request at a time."""
        if self._waiting >= MAX_WAITING:
            raise RefusalError(HTTPStatus.TOO_MANY_REQUESTS, f"{MAX_WAITING} queries are waiting already; try again")
        self._waiting += 1
        try:
            return await self._worker.call(function, *arguments)
        except OutOfTimeError:
            reason = "the archive's index is being built; try again"
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, reason) from None
        except RunError as error:
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, f"the query has failed: {error}") from None
        finally:
            self._waiting -= 1

    async def query_as_json(self, function: Callable[..., object], *arguments: Any) -> web.Response:
        """Run a query, and reply with its result."""
        return reply(await self.query(as_json, function, *arguments))

    def close(self) -> None:
        self._worker.close()


SITE = web.AppKey("site", Site)
"""A route finds its site as `request.app[SITE]`."""
