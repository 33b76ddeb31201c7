"""The log, at a bounded rate for anything that the network can provoke."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping

from pmud.base.conditions import Condition, Severity
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS

log = logging.getLogger("pmud")

QUIET_S = 10
_LEVELS = {Severity.CRITICAL: logging.ERROR, Severity.WARNING: logging.WARNING, Severity.NOTICE: logging.INFO}


def _once_in_a_while() -> RateLimit:
    return RateLimit(1, QUIET_S * NS)


class ThrottledLog:
    """At most one line for each topic in QUIET_S. Topics must be a fixed few."""

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._limits: defaultdict[str, RateLimit] = defaultdict(_once_in_a_while)
        self._unsaid: Counter[str] = Counter()

    def say(self, topic: str, message: str, level: int = logging.WARNING, error: Exception | None = None) -> None:
        if not self._limits[topic].admits(monotonic_ns()):
            self._unsaid[topic] += 1
            return
        unsaid = self._unsaid.pop(topic, 0)
        more = f" (and {unsaid} more like it)" if unsaid else ""
        log.log(level, "%s: %s%s", self._owner, message, more, exc_info=error)


class ConditionLog:
    """Logs a line when a condition begins and one when it ends. Each begins in the log at most once in QUIET_S."""

    def __init__(self) -> None:
        self._lasting: set[Condition] = set()
        self._limits: defaultdict[Condition, RateLimit] = defaultdict(_once_in_a_while)

    def update(self, current: Mapping[Condition, Condition], now_ns: MonotonicNs) -> None:
        """Take the conditions that hold now. Each one's key is itself with no detail."""
        for key, condition in current.items():
            if key not in self._lasting and self._limits[key].admits(now_ns):
                log.log(_LEVELS[key.kind.severity], "%s [%s]", condition.sentence, key.kind.label)
                self._lasting.add(key)
        for key in self._lasting - current.keys():
            log.info("%s%s has ended", f"{key.owner}: " if key.owner else "", key.kind.label)
            self._lasting.remove(key)
