"""The routes that ask about the archive's frames and events."""

import asyncio

from aiohttp import web

from pmud.archive.events import timeline
from pmud.archive.history import catalogue, query
from pmud.base.errors import InputError
from pmud.base.events import CONDITION, RECORD, START, STOP, TRIGGER
from pmud.base.features import event_kinds
from pmud.base.json_lists import as_json
from pmud.web.parameters import DEFAULT_POINTS, Parameters
from pmud.web.replies import reply
from pmud.web.site import SITE

EVENT_KINDS = (RECORD, TRIGGER, *event_kinds(), CONDITION, START, STOP)
ROUTES = web.RouteTableDef()
WITHOUT_DAEMON = web.RouteTableDef()
"""What `pmud serve` has in the place of a daemon's own routes."""


@WITHOUT_DAEMON.get("/healthz")
async def _liveness(request: web.Request) -> web.Response:
    return reply(b"ok\n", "text/plain")


@WITHOUT_DAEMON.get("/api/v1/stations")
async def _stations(request: web.Request) -> web.Response:
    site = request.app[SITE]
    return await site.query_as_json(catalogue.stations, site.folders())


@ROUTES.get("/api/v1/streams")
async def _streams(request: web.Request) -> web.Response:
    site = request.app[SITE]
    return await site.query_as_json(catalogue.catalogue, site.folders(), site.now_s)


@ROUTES.get("/api/v1/series")
async def _series(request: web.Request) -> web.Response:
    site = request.app[SITE]
    folders = site.folders()
    given = Parameters(request, ("stream", "column", "from", "to", "points", "reference", "reference_stream"))
    asked = query.SeriesQuery(
        given.text("stream"),
        given.every("column"),
        *given.span_ns(),
        given.integer("points", DEFAULT_POINTS),
        given.text("reference"),
        given.text("reference_stream"),
    )
    query.check_limits(asked)
    return await site.query_as_json(query.answer, folders, asked)


@ROUTES.get("/api/v1/events")
async def _events(request: web.Request) -> web.Response:
    site = request.app[SITE]
    given = Parameters(request, ("from", "to", "station", "kind", "text", "limit", "after", "general"))
    for kind in set(given.every("kind")) - set(EVENT_KINDS):
        raise InputError(f"kind: there is no kind {kind!r:.40}; choose from {', '.join(EVENT_KINDS)}")
    asked = timeline.EventQuery(
        given.span(),
        given.every("station"),
        given.every("kind"),
        given.text("text") or "",
        given.integer("limit", 50),
        given.text("after"),
        given.choice("general", ("0", "1"), "0") == "1",
    )
    devices = {name: each.identity.device for name, each in site.state.stations.items()} if site.state else {}
    devices = dict.fromkeys(site.state.devices if site.state else (), "") | devices
    if site.state and not site.archive:
        # The few events in memory are not worth a process.
        recent = site.state.journal.recent
        return reply(await asyncio.to_thread(as_json, timeline.station_events, recent, asked, devices))
    return await site.query_as_json(timeline.station_events, site.archive, asked, devices)
