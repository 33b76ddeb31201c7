"""The route of the console's view of power quality."""

from aiohttp import web

from pmud.base.samples import NS
from pmud.features.quality.console import QualityQuery, answer
from pmud.features.quality.live import QualityFeature
from pmud.features.quality.model import Results
from pmud.web.parameters import Parameters
from pmud.web.site import SITE

ROUTES = web.RouteTableDef()


@ROUTES.get("/api/v1/quality")
async def _quality(request: web.Request) -> web.Response:
    site = request.app[SITE]
    meters = QualityFeature.parts(site.state) if site.state else {}
    given = Parameters(request, ("station", "from", "to"))
    station = given.text("station") or next(iter(meters), None)
    live = Results.none()
    if station and (meter := meters.get(station)):
        live.three_seconds.extend(meter.latest.values())
        if not site.archive:
            live.ten_minutes.extend(each for own in meter.ten_minutes.values() for each in own)
            live.events.extend(meter.events)
    first_s, end_s = (None if each is None else each / NS for each in given.span_ns())
    return await site.query_as_json(answer, site.archive, QualityQuery(station, first_s, end_s, list(meters), live))
