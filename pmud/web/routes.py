"""All the HTTP routes, which are read-only."""

from pathlib import Path

from aiohttp import web

from pmud.features.quality import console as quality
from pmud.web import history
from pmud.web.downloads import Downloads
from pmud.web.live import LiveRoutes
from pmud.web.replies import reply
from pmud.web.site import SITE, Site

_PAGE = Path(__file__).parent / "page"
_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def application(site: Site) -> web.Application:
    """The console and the API. A daemon's site also has its stations, health and metrics."""
    app = web.Application()
    app[SITE] = site
    app.add_routes(LiveRoutes(site.state).routes() if site.state else history.WITHOUT_DAEMON)
    app.add_routes(history.ROUTES)
    app.add_routes(Downloads(site).routes())
    app.add_routes(quality.ROUTES)
    app.add_routes(_file_route(f"/{each.name}", each) for each in _PAGE.iterdir() if each.suffix in (".css", ".js"))
    app.add_routes([_file_route("/", _PAGE / "index.html")])
    return app


def _file_route(route: str, path: Path) -> web.RouteDef:
    """The file is read now, so that an upgrade cannot give a running daemon the pages of another release."""
    content = path.read_bytes()

    async def answer(request: web.Request) -> web.Response:
        return reply(content, _KINDS[path.suffix])

    return web.get(route, answer)
