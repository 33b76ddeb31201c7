"""The routes that ask about the archive. A worker process does all their work, one request at a time."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar

from pmud.base.errors import InputError, RunError
from pmud.base.instants import EARLIEST_NS, LATEST_NS
from pmud.base.json_lists import as_json
from pmud.base.worker import Worker
from pmud.storage.archive import layout
from pmud.storage.archive.journal import JournalEntry
from pmud.storage.history import library, query, timeline, waveforms
from pmud.storage.history.index import OutOfTimeError
from pmud.storage.history.library import Folders
from pmud.web.parameters import Parameters
from pmud.web.replies import RefusalError, Reply, reply

Result = TypeVar("Result")

MAX_WAITING = 24
_DEFAULT_POINTS = 1000


def record_cfg(folders: Folders, name: str | None) -> Path:
    if not (path := layout.record_path(folders.archive, f"{name}.cfg")):
        raise RefusalError(HTTPStatus.NOT_FOUND, "there is no such record")
    return path


class Queries:
    def __init__(self) -> None:
        self._thread, self._worker, self._waiting = ThreadPoolExecutor(1, "queries"), Worker(), 0

    async def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self._waiting >= MAX_WAITING:
            raise RefusalError(HTTPStatus.TOO_MANY_REQUESTS, f"{MAX_WAITING} queries are waiting already; try again")
        self._waiting += 1
        try:
            work = partial(self._worker.call, function, *arguments)
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except OutOfTimeError:
            raise RefusalError(
                HTTPStatus.SERVICE_UNAVAILABLE, "the archive's index is being built; try again"
            ) from None
        except RunError as error:
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, f"the query has failed: {error}") from None
        finally:
            self._waiting -= 1

    async def _json(self, function: Callable[..., object], *arguments: Any) -> Reply:
        return reply(await self.call(as_json, function, *arguments), "application/json")

    async def streams(self, folders: Folders) -> Reply:
        return await self._json(library.catalogue, folders)

    async def stations(self, folders: Folders) -> Reply:
        return await self._json(library.stations, folders)

    async def series(self, folders: Folders, text: str) -> Reply:
        given = Parameters(text, ("stream", "column", "from", "to", "points", "reference", "reference_stream"))
        asked = query.SeriesQuery(
            given.text("stream"),
            given.every("column"),
            *given.span_ns(),
            given.integer("points", _DEFAULT_POINTS),
            given.text("reference"),
            given.text("reference_stream"),
        )
        query.check_limits(asked)
        return await self._json(query.answer, folders, asked)

    async def events(self, source: Path | list[JournalEntry], text: str) -> Reply:
        given = Parameters(text, ("from", "to", "station", "kind", "text", "limit", "after", "general"))
        first_ns, end_ns = given.span_ns()
        asked = timeline.EventQuery(
            EARLIEST_NS if first_ns is None else first_ns,
            LATEST_NS if end_ns is None else end_ns,
            given.every("station"),
            given.every("kind"),
            given.text("text") or "",
            given.integer("limit", 50),
            given.text("after"),
            given.choice("general", ("0", "1"), "0") == "1",
        )
        if isinstance(source, Path):
            return await self._json(timeline.events, source, asked)
        # The few events in memory are not worth a process.
        return reply(await asyncio.to_thread(as_json, timeline.events, source, asked), "application/json")

    async def record(self, folders: Folders, text: str) -> Reply:
        given = Parameters(text, ("name", "from_s", "to_s", "points"))
        path, points = record_cfg(folders, given.text("name")), given.integer("points", _DEFAULT_POINTS)
        if not 2 <= points <= waveforms.MAX_POINTS:
            raise InputError(f"points: give 2 to {waveforms.MAX_POINTS}")
        span_s = given.number("from_s", -math.inf), given.number("to_s", math.inf)
        try:
            return await self._json(waveforms.waveforms, path, *span_s, points)
        except (InputError, OSError):
            raise RefusalError(HTTPStatus.NOT_FOUND, "this record has been deleted, or is damaged") from None

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._worker.close()
