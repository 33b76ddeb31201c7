"""The read-only HTTP routes."""

import asyncio
import json
import time
from collections.abc import Callable, Collection
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from pmud.base.conditions import Severity
from pmud.base.errors import InputError, printable
from pmud.base.json_lists import as_json
from pmud.core import health
from pmud.core.pmu.quality import PowerQuality
from pmud.core.state import State
from pmud.storage.history.library import Folders
from pmud.web import quality, status
from pmud.web.downloads import Downloads
from pmud.web.exposition import Exposition
from pmud.web.hosts import host_name, is_own_name
from pmud.web.overview import Overview
from pmud.web.parameters import Parameters
from pmud.web.queries import Queries
from pmud.web.replies import RefusalError, Reply, refusal, reply

_PAGE = Path(__file__).parent / "page"
_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_RECORDS = "/records/"
# Prometheus and probes reach these under any name of their own.
_FOR_ANY_HOST = ("/metrics", "/healthz", "/readyz")
# Each view of a station takes the work loop for a moment, so all viewers together get this many a second.
_SNAPSHOTS_PER_S = 40


def _health_reply(is_well: bool, lines: list[str]) -> Reply:
    text = "".join(f"{line}\n" for line in ["ok"] * is_well + lines)
    return reply(text.encode(), status=HTTPStatus.OK if is_well else HTTPStatus.SERVICE_UNAVAILABLE)


def _explained(status: HTTPStatus, reason: object) -> Reply:
    refused = reply(json.dumps({"error": str(reason)}).encode(), "application/json", status)
    if status in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE):
        refused.headers["Retry-After"] = "1"
    return refused


class ArchiveSite:
    """The console and the API of an archive, with no daemon."""

    def __init__(self, folders: Folders | None, hosts: Collection[str] = ()) -> None:
        self.hosts = hosts
        """The names under which it answers, beside the machine's own."""
        self._given_folders = folders
        files = (each for each in _PAGE.iterdir() if each.suffix in _KINDS)
        self._files = {f"/{each.name}": reply(each.read_bytes(), _KINDS[each.suffix]) for each in files}
        self._files["/"] = self._files.pop("/index.html")
        self._queries = Queries()
        self._downloads = Downloads(self._queries)

    async def answer(self, target: str, host: str) -> Reply:
        try:
            url = urlsplit(target)
        except ValueError:
            return refusal(HTTPStatus.BAD_REQUEST)
        try:
            route = unquote(url.path)
            if route not in _FOR_ANY_HOST and not await is_own_name(name := host_name(host), self.hosts):
                remedy = "add it to `hosts` in [http], or give `pmud serve` the option --host"
                raise RefusalError(HTTPStatus.FORBIDDEN, f"pmud does not answer to the name {name!r:.80}; {remedy}")
            return await self._route(route, url.query)
        except InputError as error:
            return _explained(HTTPStatus.BAD_REQUEST, error)
        except RefusalError as error:
            return _explained(error.status, error)

    def _folders(self) -> Folders:
        if not self._given_folders:
            raise RefusalError(
                HTTPStatus.NOT_FOUND, "pmud keeps no history; add the table [archive] to its configuration"
            )
        return self._given_folders

    async def _route(self, route: str, query: str) -> Reply:
        match route:
            case "/healthz":
                return _health_reply(True, [])
            case "/api/v1/stations":
                return await self._queries.stations(self._folders())
            case "/api/v1/streams":
                return await self._queries.streams(self._folders())
            case "/api/v1/series":
                return await self._queries.series(self._folders(), query)
            case "/api/v1/events":
                return await self._queries.events(self._folders().archive, query)
            case "/api/v1/record":
                return await self._queries.record(self._folders(), query)
            case "/api/v1/quality":
                return await self._quality(self._folders().archive, query, {})
            case "/api/v1/export":
                return await self._downloads.export(self._folders(), query)
            case _ if route.startswith(_RECORDS):
                return await self._downloads.record_file(self._folders(), route.removeprefix(_RECORDS))
        return self._files.get(route) or refusal(HTTPStatus.NOT_FOUND)

    async def _quality(self, archive: Path | None, query: str, meters: dict[str, PowerQuality]) -> Reply:
        asked = quality.QualityQuery.of(query, meters, archive is not None)
        return reply(await self._queries.call(as_json, quality.answer, archive, asked), "application/json")

    def close(self) -> None:
        self._downloads.close()
        self._queries.close()


class LiveSite(ArchiveSite):
    """The same for a daemon, with its stations, health and metrics. A reload may give it another archive, or none."""

    def __init__(self, state: State, meters: Callable[[], dict[str, PowerQuality]] = dict) -> None:
        super().__init__(None)
        self._meters = meters
        self._state, self._metrics, self._overview = state, Exposition(state), Overview(state)
        self._snapshot_turn = asyncio.Lock()

    def _folders(self) -> Folders:
        return Folders.of(self._state.archive.folder) if self._state.archive else super()._folders()

    async def _route(self, route: str, query: str) -> Reply:
        match route:
            case "/metrics":
                return reply(await self._metrics.text(), "text/plain; version=0.0.4")
            case "/healthz":
                is_alive = health.is_alive(self._state, time.monotonic_ns())
                return _health_reply(is_alive, [] if is_alive else ["the work loop has stalled"])
            case "/readyz":
                return self._readiness()
            case "/status.json":
                return await self._snapshot(dict(parse_qsl(query)).get("station"))
            case "/api/v1/stations":
                reference = Parameters(query, ("reference",)).text("reference")
                return reply(await self._overview.text(reference), "application/json")
            case "/api/v1/quality":
                archive = self._state.archive
                return await self._quality(archive.folder if archive else None, query, self._meters())
            case "/api/v1/events" if not self._state.archive:
                return await self._queries.events(list(self._state.journal.recent), query)
        return await super()._route(route, query)

    def _readiness(self) -> Reply:
        conditions = health.conditions(self._state, time.monotonic_ns())
        is_ready = all(each.kind.severity is not Severity.CRITICAL for each in conditions)
        return _health_reply(
            is_ready, [f"{c.kind.severity} {c.kind.label}: {printable(c.sentence)}" for c in conditions]
        )

    async def _snapshot(self, station: str | None) -> Reply:
        conditions = await self._overview.conditions()
        async with self._snapshot_turn:
            await asyncio.sleep(1 / _SNAPSHOTS_PER_S)
        content = status.snapshot(self._state, station, conditions, time.monotonic_ns())
        return reply(json.dumps(content).encode(), "application/json")
