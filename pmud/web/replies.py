"""What a route gives back."""

from http import HTTPStatus
from typing import NamedTuple, Protocol

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Body(Protocol):
    """A body that is sent in pieces. The server closes it, whether or not it was read."""

    async def read(self) -> bytes:
        """Empty at the end."""

    def close(self) -> None: ...


class Reply(NamedTuple):
    status: HTTPStatus
    headers: dict[str, str]
    body: bytes | Body


class RefusalError(Exception):
    """A request that is not answered, with the reason in words."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def reply(body: bytes, kind: str = "text/plain", status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(status, _HEADERS | {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}, body)


def refusal(status: HTTPStatus) -> Reply:
    refused = reply(f"{status.value} {status.phrase}\n".encode(), status=status)
    refused.headers["Allow"] = "GET, HEAD"
    return refused


def attachment(body: Body, size: int, name: str) -> Reply:
    plain = "".join(each if each.isascii() and (each.isalnum() or each in ".,+-_") else "_" for each in name)
    headers = {"Content-Type": "application/octet-stream", "Content-Disposition": f'attachment; filename="{plain}"'}
    return Reply(HTTPStatus.OK, _HEADERS | headers | {"Content-Length": str(size)}, body)
