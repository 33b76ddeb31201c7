"""Logging: one line for each record, and a bounded rate for anything that the network can provoke."""

import json
import logging
import os
import sys
import time
from datetime import UTC, datetime

from pmud.errors import printable

log = logging.getLogger("pmud")

QUIET_S = 10.0
_JOURNAL_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json
        self._to_journal = "JOURNAL_STREAM" in os.environ
        self._clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        if record.exc_info:
            message += f": {self.formatException(record.exc_info)}"
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._as_json:
            return json.dumps({"time": moment, "level": record.levelname.lower(), "message": message})
        if self._to_journal:
            return f"<{_JOURNAL_PRIORITIES.get(record.levelno, 7)}>{printable(message)}"
        return f"{self._clear_line}{moment[:-6]}Z {record.levelname.lower():7} {printable(message)}"


def configure(as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)
    # aiohttp would log a traceback for every malformed request.
    logging.getLogger("aiohttp").setLevel(logging.CRITICAL)


class ThrottledLog:
    """At most one line for each topic in QUIET_S. Topics must be a fixed few."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._topics: dict[str, tuple[float, int]] = {}

    def say(self, topic: str, message: str, level: int = logging.WARNING) -> None:
        now_s = time.monotonic()
        quiet_until_s, unsaid = self._topics.get(topic, (0.0, 0))
        if now_s < quiet_until_s:
            self._topics[topic] = quiet_until_s, unsaid + 1
            return
        self._topics[topic] = now_s + QUIET_S, 0
        log.log(level, "%s: %s%s", self._owner, message, f" (and {unsaid} more like it)" if unsaid else "")
