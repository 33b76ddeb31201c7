"""The names under which the console answers.

A web page can point a name of its own at this machine, and then read whatever answers to that name.
"""

import asyncio
import socket
from collections.abc import Collection
from functools import cache
from ipaddress import ip_address
from urllib.parse import urlsplit

_full_name = cache(socket.getfqdn)


def host_name(header: str) -> str:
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


async def is_own_name(name: str, hosts: Collection[str]) -> bool:
    own = socket.gethostname().lower()
    short = own.partition(".")[0]
    if name in ("localhost", own, short, f"{short}.local") or name in hosts or _is_address(name):
        return True
    # Finding the full name may need a name server, so it is done only when a request could be for that.
    return name.startswith(f"{short}.") and name == (await asyncio.to_thread(_full_name)).lower()
