"""Refuses a request that comes under a strange name, or without the password.

A web page can point a name of its own at this machine, and then read whatever answers to that name.
"""

import asyncio
import socket
from base64 import b64decode
from collections.abc import Collection
from functools import cache
from http import HTTPStatus
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import hdrs, web

from pmud.config.http import HttpAccess
from pmud.web.replies import RefusalError

# Probes can give no password.
_PROBES = ("/healthz", "/readyz")
# Prometheus and probes reach these under any name of their own.
_FOR_ANY_HOST = ("/metrics", *_PROBES)

IS_ADMITTED = web.RequestKey("is_admitted", bool)
"""False for a probe that lacks the password. It may learn the status, and no more."""

_full_name = cache(socket.getfqdn)


def _host_name(header: str) -> str:
    """The name in a Host header, without its port. It is empty if there is none."""
    try:
        return (urlsplit(f"//{header}").hostname or "").removesuffix(".")
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True


async def _is_own_name(name: str, hosts: Collection[str]) -> bool:
    own = socket.gethostname().lower()
    short = own.partition(".")[0]
    if name in ("localhost", own, short, f"{short}.local") or name in hosts or _is_address(name):
        return True
    # Finding the full name may need a name server, so it is done only when a request could be for that.
    return name.startswith(f"{short}.") and name == (await asyncio.to_thread(_full_name)).lower()


def _has_password(request: web.Request, access: HttpAccess) -> bool:
    scheme, _, encoded = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    try:
        user, _, password = b64decode(encoded).decode().partition(":")
    except ValueError:
        return False
    return scheme.lower() == "basic" and access.accepts(user, password)


async def check_access(request: web.Request, access: HttpAccess) -> None:
    """Raise RefusalError unless the request may be answered."""
    # Only HTTP/1.0 may leave the header out, and no browser does.
    name = _host_name(request.headers.get(hdrs.HOST, "localhost"))
    if request.path not in _FOR_ANY_HOST and not await _is_own_name(name, access.hosts):
        remedy = "add it to `hosts` in [http], or give `pmud serve` the option --host"
        raise RefusalError(HTTPStatus.FORBIDDEN, f"pmud does not answer to the name {name!r:.80}; {remedy}")
    request[IS_ADMITTED] = not access.logins or _has_password(request, access)
    if not request[IS_ADMITTED] and request.path not in _PROBES:
        raise RefusalError(HTTPStatus.UNAUTHORIZED, "give a user and a password from `password_file` in [http]")
