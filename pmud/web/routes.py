"""All the HTTP routes, which are read-only."""

import json
from collections.abc import Iterator
from pathlib import Path

from aiohttp import web

from pmud.base.features import FEATURES, event_kinds, feature_folder, provided
from pmud.web import history
from pmud.web.downloads import Downloads
from pmud.web.live import LiveRoutes
from pmud.web.replies import reply
from pmud.web.site import SITE, Site

_PACKAGE = Path(__file__).parents[1]
_PAGE = _PACKAGE / "web/page"
_KINDS = {".css": "text/css", ".js": "text/javascript"}


def application(site: Site) -> web.Application:
    """The console and the API. A daemon's site also has its stations, health and metrics."""
    app = web.Application()
    app[SITE] = site
    app.add_routes(LiveRoutes(site.state).routes() if site.state else history.WITHOUT_DAEMON)
    app.add_routes(history.ROUTES)
    app.add_routes(Downloads(site).routes())
    app.add_routes(_console_routes())
    for routes in provided("routes", "ROUTES").values():
        app.add_routes(routes)
    return app


def _console_routes() -> Iterator[web.RouteDef]:
    """Each file's URL is its path in the package, so a module's imports hold for the browser and for an editor.

    The files are read now, so that an upgrade cannot give a running daemon the pages of another release.
    """
    yield _fixed_route("/", (_PAGE / "index.html").read_bytes(), "text/html")
    for folder in (_PAGE, *map(feature_folder, FEATURES)):
        for path in (each for each in folder.iterdir() if each.suffix in _KINDS):
            yield _fixed_route(f"/{path.relative_to(_PACKAGE)}", path.read_bytes(), _KINDS[path.suffix])
    with_views = [each for each in FEATURES if (feature_folder(each) / "view.js").exists()]
    features = {"with_views": with_views, "event_kinds": event_kinds()}
    yield _fixed_route("/features.json", json.dumps(features).encode(), "application/json")


def _fixed_route(route: str, content: bytes, kind: str) -> web.RouteDef:
    async def answer(request: web.Request) -> web.Response:
        return reply(content, kind)

    return web.get(route, answer)
