"""The route of the console's view of power quality."""

from aiohttp import web

from pmud.base.conditions import ConditionKind
from pmud.base.instants import monotonic_ns
from pmud.base.samples import NS
from pmud.features.quality.console import LiveQuality, QualityQuery, answer
from pmud.features.quality.live import QualityFeature
from pmud.web.parameters import Parameters
from pmud.web.site import SITE

ROUTES = web.RouteTableDef()
_MISTAKES = ConditionKind.MISWIRED, ConditionKind.WRONG_NOMINAL, ConditionKind.WRONG_SAMPLE_RATE


@ROUTES.get("/api/v1/quality")
async def _quality(request: web.Request) -> web.Response:
    site = request.app[SITE]
    meters = QualityFeature.parts(site.state) if site.state else {}
    given = Parameters(request, ("station", "from", "to"))
    station = given.text("station") or next(iter(meters), None)
    live = LiveQuality()
    if station and (meter := meters.get(station)):
        # An archive has all but the last moments.
        ten_minutes = [] if site.archive else [each for own in meter.ten_minutes.values() for each in own]
        conditions = list(meter.pmu.conditions(monotonic_ns()))
        stopped = "".join(each.detail for each in conditions if each.kind is ConditionKind.NO_SAMPLES)
        mistakes = [each.detail for each in conditions if each.kind in _MISTAKES]
        events = [] if site.archive else meter.events.recent
        live = LiveQuality(list(meter.latest.values()), ten_minutes, events, stopped, mistakes)
    first_s, end_s = (None if each is None else each / NS for each in given.span_ns())
    query = QualityQuery(station, first_s, end_s, site.now_s, list(meters), live)
    return await site.query_as_json(answer, site.archive, query)
