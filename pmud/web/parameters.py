"""The parameters of a request to the API. Each fault raises InputError, and names its parameter."""

import math
import re
from collections.abc import Collection
from typing import TYPE_CHECKING
from urllib.parse import parse_qs

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import EARLIEST_NS, LATEST_NS, TimeSpan, read_instant

if TYPE_CHECKING:
    from aiohttp import web

DEFAULT_POINTS = 1000
_MOST_PARAMETERS = 200
# A plus sign that was not escaped arrives as a space.
_LOST_PLUS = re.compile(r"(T[\d:.]+) (\d\d:?\d\d)$")


class Parameters:
    """The query of one request, which may have only the known parameters."""

    def __init__(self, request: "web.Request", known: Collection[str]) -> None:
        try:
            self._values = parse_qs(request.rel_url.raw_query_string, max_num_fields=_MOST_PARAMETERS)
        except ValueError:
            raise InputError(f"a request may have {_MOST_PARAMETERS} parameters at most") from None
        for name in self._values.keys() - set(known):
            raise InputError(
                f"{name!r:.40}: unknown parameter; {suggest(name[:40], list(known)) if known else 'give none'}"
            )

    def every(self, name: str) -> list[str]:
        return self._values.get(name, [])

    def text(self, name: str) -> str | None:
        if len(values := self.every(name)) > 1:
            raise InputError(f"{name}: give it once")
        return values[0] if values else None

    def choice(self, name: str, choices: Collection[str], default: str) -> str:
        if (text := (self.text(name) or default).lower()) not in choices:
            raise InputError(f"{name}: choose from {', '.join(choices)}")
        return text

    def integer(self, name: str, default: int) -> int:
        if not re.fullmatch(r"-?[0-9]{1,18}", text := self.text(name) or str(default)):
            raise InputError(f"{name}: {text!r:.40} is not a whole number")
        return int(text)

    def number(self, name: str, default: float) -> float:
        try:
            if not math.isnan(value := float(self.text(name) or default)):
                return value
        except ValueError:
            pass
        raise InputError(f"{name}: give a number")

    def span(self) -> TimeSpan:
        """`from` and `to`. Without one, the span is open at that end."""
        first_ns, end_ns = self.span_ns()
        return TimeSpan(EARLIEST_NS if first_ns is None else first_ns, LATEST_NS if end_ns is None else end_ns)

    def span_ns(self) -> tuple[int | None, int | None]:
        """`from` and `to`, or None for one that is not given."""
        first_ns, end_ns = (
            None if (text := self.text(name)) is None else read_instant(name, _LOST_PLUS.sub(r"\1+\2", text[:100]))
            for name in ("from", "to")
        )
        if first_ns is not None and end_ns is not None and first_ns >= end_ns:
            raise InputError("from must come before to")
        return first_ns, end_ns
