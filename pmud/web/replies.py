"""What a route gives back."""

from http import HTTPStatus

from aiohttp import hdrs, web

# A shorter body fits in one packet anyway.
_LEAST_COMPRESSED_BYTES = 1400


class RefusalError(Exception):
    """A request that is not answered, with the reason in words."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


def reply(body: bytes, kind: str = "application/json", status: HTTPStatus = HTTPStatus.OK) -> web.Response:
    """A reply of UTF-8 text. If it is to be compressed, a thread does that, so that no frame waits."""
    headers = {hdrs.CONTENT_TYPE: f"{kind}; charset=utf-8"}
    return web.Response(body=body, status=status, headers=headers, zlib_executor_size=0)


def compress_if_accepted(request: web.Request, response: web.StreamResponse) -> None:
    """Have a long text sent with gzip, if the client takes that."""
    is_long = isinstance(response, web.Response) and (response.content_length or 0) >= _LEAST_COMPRESSED_BYTES
    if is_long and "gzip" in request.headers.get(hdrs.ACCEPT_ENCODING, ""):
        response.enable_compression(web.ContentCoding.gzip)


def attachment_headers(name: str) -> dict[str, str]:
    """The headers with which a browser saves a reply as a file of this name."""
    plain = "".join(each if each.isascii() and (each.isalnum() or each in ".,+-_") else "_" for each in name)
    return {hdrs.CONTENT_TYPE: "application/octet-stream", hdrs.CONTENT_DISPOSITION: f'attachment; filename="{plain}"'}
