"""The routes that only a running daemon has: its metrics, its health and its stations."""

import asyncio
import json
from http import HTTPStatus

from aiohttp import web

from pmud.base.conditions import Severity
from pmud.base.errors import printable
from pmud.base.instants import monotonic_ns
from pmud.core import health
from pmud.core.state import State
from pmud.web import status
from pmud.web.access import IS_ADMITTED
from pmud.web.exposition import Exposition
from pmud.web.overview import Overview
from pmud.web.parameters import Parameters
from pmud.web.replies import reply

# Each view of a station takes the work loop for a moment, so all viewers together get this many a second.
_SNAPSHOTS_PER_S = 40


def _health_reply(is_well: bool, lines: list[str]) -> web.Response:
    text = "".join(f"{line}\n" for line in (["ok", *lines] if is_well else lines))
    return reply(text.encode(), "text/plain", HTTPStatus.OK if is_well else HTTPStatus.SERVICE_UNAVAILABLE)


class LiveRoutes:
    """Answers from the daemon's state, on the work loop."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._exposition = Exposition(state)
        self._overview = Overview(state)
        self._snapshot_turn = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/metrics", self._metrics),
            web.get("/healthz", self._liveness),
            web.get("/readyz", self._readiness),
            web.get("/status.json", self._snapshot),
            web.get("/trends.json", self._trends),
            web.get("/api/v1/stations", self._stations),
        ]

    async def _metrics(self, request: web.Request) -> web.Response:
        return reply(await self._exposition.text(), "text/plain; version=0.0.4")

    async def _liveness(self, request: web.Request) -> web.Response:
        is_alive = health.is_alive(self._state, monotonic_ns())
        return _health_reply(is_alive, [] if is_alive else ["the work loop has stalled"])

    async def _readiness(self, request: web.Request) -> web.Response:
        conditions = health.conditions(self._state, monotonic_ns())
        is_ready = all(each.kind.severity is not Severity.CRITICAL for each in conditions)
        lines = [f"{each.kind.severity} {each.kind.label}: {printable(each.sentence)}" for each in conditions]
        return _health_reply(is_ready, lines if request[IS_ADMITTED] else ["the conditions need the password"])

    async def _snapshot(self, request: web.Request) -> web.Response:
        conditions = await self._overview.conditions()
        async with self._snapshot_turn:
            await asyncio.sleep(1 / _SNAPSHOTS_PER_S)
        content = status.snapshot(self._state, request.query.get("station"), conditions, monotonic_ns())
        return reply(json.dumps(content).encode())

    async def _trends(self, request: web.Request) -> web.Response:
        return reply(await self._overview.trends())

    async def _stations(self, request: web.Request) -> web.Response:
        reference = Parameters(request, ("reference",)).text("reference")
        return reply(await self._overview.text(reference))
