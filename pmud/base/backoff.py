"""How long to wait before trying again."""

from pmud.base.samples import NS

_FIRST_NS = NS // 20
# What has worked for this long starts again from the shortest wait.
_RECOVERED_NS = 2 * NS


class Backoff:
    def __init__(self, longest_ns: int = NS) -> None:
        self._wait_ns, self._longest_ns = _FIRST_NS, longest_ns
        self._tried_ns: int | None = None

    def after_failure(self, now_ns: int) -> int:
        is_repeat = self._tried_ns is not None and now_ns - self._tried_ns < _RECOVERED_NS
        self._wait_ns = min(2 * self._wait_ns, self._longest_ns) if is_repeat else _FIRST_NS
        self._tried_ns = now_ns + self._wait_ns
        return self._wait_ns
