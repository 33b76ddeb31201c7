"""Writes lines to a database, and reads its replies as InfluxDB documents them."""

import http.client
import re
import time
from base64 import b64encode
from collections.abc import Callable, Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from pmud import __version__
from pmud.base.errors import InputError, os_reason, printable
from pmud.base.files import read_text

_TIMEOUT_S = 30
_LONGEST_WAIT_S = 3600
_TOO_LARGE = 413
_ABOUT_THE_LINES = (400, _TOO_LARGE, 422)
_REPLY_BYTES = 1 << 16


class OutageError(Exception):
    """Nothing can be written now. The lines are not at fault."""

    def __init__(self, reason: str, retry_after_s: float = 0) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s


class _Refusal(NamedTuple):
    status: int
    text: str


def read_token(path: Path) -> str:
    token = read_text(path).strip()
    if not (token and token.isascii() and token.isprintable()):
        raise InputError(f"{path}: it must hold the token alone, on one line")
    return token


def _retry_after_s(header: str) -> float:
    """Seconds, or a date."""
    with suppress(ValueError, OverflowError):
        wait_s = (
            float(header) if header.strip().isdecimal() else parsedate_to_datetime(header).timestamp() - time.time()
        )
        return min(max(wait_s, 0), _LONGEST_WAIT_S)
    return 0


class InfluxClient:
    """It follows no redirect and uses no proxy, so the token goes to the named host alone."""

    def __init__(self, url: str, token_file: Path | None, on_rejected: Callable[[int, str], None]) -> None:
        self._url, self._token_file, self._on_rejected = urlsplit(url), token_file, on_rejected
        kind = http.client.HTTPSConnection if self._url.scheme == "https" else http.client.HTTPConnection
        self._connection = kind(self._url.hostname or "", self._url.port or kind.default_port, timeout=_TIMEOUT_S)
        self._secrets = {unquote(self._url.password or ""), dict(parse_qsl(self._url.query)).get("p", "")}
        self._most_lines = 5000

    def write(self, lines: Sequence[str], fresh_lines: Callable[[], Sequence[str]]) -> None:
        """Each line is taken, or reported as rejected; or else OutageError is raised."""
        size, is_proven = self._most_lines, False
        todo = [lines[start : start + size] for start in range(0, len(lines), size)][::-1]
        while todo:
            batch = todo.pop()
            if not (refusal := self._post(batch)):
                continue
            if "partial write" in refusal.text:  # the other lines are in
                dropped = re.search(r"dropped=(\d+)", refusal.text)
                self._on_rejected(max(1, int(dropped[1])) if dropped else 1, refusal.text)
                continue
            if refusal.status == _TOO_LARGE and len(batch) > 1:
                self._most_lines = min(self._most_lines, len(batch) // 2)
            # A wrong URL gets the same reply as a bad line, and must not cost a single one.
            elif not (is_proven := is_proven or any(not self._post([line]) for line in fresh_lines())):
                raise OutageError(f"it refuses every line: {refusal.text}")
            if len(batch) == 1:
                self._on_rejected(1, refusal.text)
            else:
                todo += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]

    def _post(self, lines: Sequence[str]) -> _Refusal | None:
        response, body = self._exchange(("\n".join(lines) + "\n").encode())
        if 200 <= response.status < 300:
            return None
        for secret in filter(None, self._secrets):
            body = body.replace(secret, "***")
        text = printable(f"HTTP {response.status} {body.strip()}")
        text = text if len(text) <= 300 else f"{text[:200]} ... {text[-90:]}"
        if response.status not in _ABOUT_THE_LINES:
            raise OutageError(text, _retry_after_s(response.getheader("Retry-After", "")))
        return _Refusal(response.status, text)

    def _exchange(self, content: bytes) -> tuple[http.client.HTTPResponse, str]:
        headers = {
            "Content-Type": "text/plain; charset=utf-8",
            "User-Agent": f"pmud/{__version__}",
            **self._credentials(),
        }
        is_reused = self._connection.sock is not None
        try:
            self._connection.request(
                "POST", self._url._replace(scheme="", netloc="", fragment="").geturl(), content, headers
            )
            response = self._connection.getresponse()
            body = response.read(_REPLY_BYTES)
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            self._connection.close()
            if is_reused and isinstance(error, ConnectionError):  # the server had closed an idle connection
                return self._exchange(content)
            raise OutageError(os_reason(error) if isinstance(error, OSError) else "its reply is not HTTP") from None
        if not response.isclosed():
            self._connection.close()
        return response, body.decode(errors="replace")

    def _credentials(self) -> dict[str, str]:
        """The token is read each time, so that it can be replaced without a reload."""
        if self._token_file:
            try:
                scheme, secret = "Bearer" if "/api/v3/" in self._url.path else "Token", read_token(self._token_file)
            except InputError as error:
                raise OutageError(str(error)) from None
        elif self._url.username:
            pair = f"{unquote(self._url.username)}:{unquote(self._url.password or '')}"
            scheme, secret = "Basic", b64encode(pair.encode()).decode()
        else:
            return {}
        self._secrets.add(secret)
        return {"Authorization": f"{scheme} {secret}"}
