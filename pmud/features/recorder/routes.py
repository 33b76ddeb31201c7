"""The route of the console's view of one record."""

import math
from http import HTTPStatus

from aiohttp import web

from pmud.base.errors import InputError
from pmud.features.recorder import waveforms
from pmud.web.downloads import record_cfg
from pmud.web.parameters import DEFAULT_POINTS, Parameters
from pmud.web.replies import RefusalError
from pmud.web.site import SITE

ROUTES = web.RouteTableDef()


@ROUTES.get("/api/v1/record")
async def _record(request: web.Request) -> web.Response:
    site = request.app[SITE]
    folders = site.folders()
    given = Parameters(request, ("name", "from_s", "to_s", "points"))
    path = record_cfg(folders, given.text("name"))
    points = given.integer("points", DEFAULT_POINTS)
    if not 2 <= points <= waveforms.MAX_POINTS:
        raise InputError(f"points: give 2 to {waveforms.MAX_POINTS}")
    span_s = given.number("from_s", -math.inf), given.number("to_s", math.inf)
    try:
        return await site.query_as_json(waveforms.waveforms, path, *span_s, points)
    except (InputError, OSError):
        raise RefusalError(HTTPStatus.NOT_FOUND, "this record has been deleted, or is damaged") from None
