"""The log, at a bounded rate for anything that the network can provoke."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from pmud.base.conditions import Condition, Severity
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS

log = logging.getLogger("pmud")

QUIET_S = 10
# The log says nothing of a PMU or a stream that has only just begun.
_STARTING_NS = 3 * NS // 2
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
    """Logs a line when a condition begins and one when it ends. Each begins in the log at most once in QUIET_S.

    `on_change` gets the same: the condition, whether it begins, and the time.
    """

    def __init__(self, started_ns: int, on_change: Callable[[Condition, bool, int], None]) -> None:
        self._started_ns = started_ns
        self._on_change = on_change
        self.lasting: set[Condition] = set()
        self._limits: defaultdict[Condition, RateLimit] = defaultdict(_once_in_a_while)

    def update(self, conditions: Iterable[Condition], now_ns: MonotonicNs) -> None:
        if now_ns - self._started_ns <= _STARTING_NS:
            return
        current = {each._replace(detail=""): each for each in conditions}
        for key, condition in current.items():
            if key not in self.lasting and self._limits[key].admits(now_ns):
                log.log(_LEVELS[key.kind.severity], "%s [%s]", condition.sentence, key.kind.label)
                self._on_change(condition, True, now_ns)
                self.lasting.add(key)
        for key in self.lasting - current.keys():
            log.info("%s%s has ended", f"{key.owner}: " if key.owner else "", key.kind.label)
            self._on_change(key, False, now_ns)
            self.lasting.remove(key)
