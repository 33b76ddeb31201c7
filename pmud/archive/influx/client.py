"""Writes lines to a database, and reads its replies as InfluxDB documents them."""

import gzip
import http.client
import json
import re
import time
from base64 import b64encode
from collections.abc import Callable, Iterable, Sequence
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
# InfluxDB 3 lists every line that it refuses.
_REPLY_BYTES = 1 << 24
# Higher levels save a tenth more, and take twice as long.
_GZIP_LEVEL = 4


class OutageError(Exception):
    """Nothing can be written now. The lines are not at fault."""

    def __init__(self, reason: str, retry_after_s: float = 0) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s


class Rejection(NamedTuple):
    """Lines that a working database will never take."""

    lines: int
    reason: str


class _Refusal(NamedTuple):
    status: int
    text: str
    dropped: int | None
    """How many lines were refused, if the others were stored. None if the request was refused as a whole."""


def _dropped_lines(body: str) -> int | None:
    if "partial write" not in body:
        return None
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        if isinstance(failures := json.loads(body)["data"], list):
            return len(failures)
    if count := re.search(r"dropped=(\d{1,9})", body):
        return max(1, int(count[1]) + body.count("unable to parse"))
    return None  # it does not say which or how many, so they must be found by halving


def read_token(path: Path) -> str:
    """The token, or USER:PASSWORD, that a file holds."""
    token = read_text(path).strip()
    if not (token and token.isprintable() and (token.isascii() or ":" in token)):
        raise InputError(f"{path}: it must hold only the token, or USER:PASSWORD, on one line")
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
    """One connection, for one thread at a time.

    It follows no redirect and uses no proxy, so the token goes to the named host alone.
    """

    def __init__(self, url: str, token_file: Path | None) -> None:
        self._url = urlsplit(url)
        self._token_file = token_file
        kind = http.client.HTTPSConnection if self._url.scheme == "https" else http.client.HTTPConnection
        self._connection = kind(self._url.hostname or "", self._url.port or kind.default_port, timeout=_TIMEOUT_S)
        self._secrets = {unquote(self._url.password or ""), dict(parse_qsl(self._url.query)).get("p", "")}
        self._most_lines = 20_000

    def write(self, lines: Sequence[str], fresh_lines: Callable[[], Iterable[str]]) -> list[Rejection]:
        """Each line is stored or rejected, or else OutageError is raised. `fresh_lines` gives the newest ones."""
        size = self._most_lines
        rejections = []
        is_working = False
        todo = [lines[start : start + size] for start in range(0, len(lines), size)][::-1]
        while todo:
            batch = todo.pop()
            if not (refusal := self._post(batch)):
                continue
            is_too_large = refusal.status == _TOO_LARGE and len(batch) > 1
            took_some = refusal.dropped is not None and refusal.dropped < len(batch)
            if is_too_large:
                self._most_lines = min(self._most_lines, len(batch) // 2)
            elif not (took_some or is_working):
                # A wrong URL or a full database gets the same reply as bad lines do, and must cost no line.
                if all(self._post([line]) for line in fresh_lines()):
                    raise OutageError(f"it refuses every line: {refusal.text}")
                is_working = True
                todo.append(batch)  # the database may have recovered only now
                continue
            if refusal.dropped is not None or len(batch) == 1:
                rejections.append(Rejection(min(refusal.dropped or 1, len(batch)), refusal.text))
            else:
                todo += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
        return rejections

    def _post(self, lines: Sequence[str]) -> _Refusal | None:
        response, body = self._exchange(gzip.compress(("\n".join(lines) + "\n").encode(), _GZIP_LEVEL))
        if 200 <= response.status < 300:
            return None
        dropped = _dropped_lines(body)
        for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
            body = body.replace(secret, "***")
        text = f"HTTP {response.status} {body.strip()}"
        text = printable(text if len(text) <= 300 else f"{text[:200]} ... {text[-90:]}")
        if response.status not in _ABOUT_THE_LINES:
            raise OutageError(text, _retry_after_s(response.getheader("Retry-After", "")))
        return _Refusal(response.status, text, dropped)

    def _exchange(self, content: bytes) -> tuple[http.client.HTTPResponse, str]:
        headers = {
            "Content-Type": "text/plain; charset=utf-8",
            "Content-Encoding": "gzip",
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
                secret = read_token(self._token_file)
            except InputError as error:
                raise OutageError(str(error)) from None
        elif self._url.username:
            secret = f"{unquote(self._url.username)}:{unquote(self._url.password or '')}"
        else:
            return {}
        self._secrets |= {secret, secret.partition(":")[2]}
        # InfluxDB 1.6 takes a user and a password only in the Basic form.
        if not self._token_file or (":" in secret and "/api/v" not in self._url.path):
            self._secrets.add(encoded := b64encode(secret.encode()).decode())
            return {"Authorization": f"Basic {encoded}"}
        return {"Authorization": f"{'Bearer' if '/api/v3/' in self._url.path else 'Token'} {secret}"}
