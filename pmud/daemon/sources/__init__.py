"""How samples come in: one adapter for each kind of source."""

from typing import Protocol

from pmud.base.instants import MonotonicNs


class Source(Protocol):
    """What gives one PMU its samples."""

    def inspect(self, now_ns: MonotonicNs) -> None: ...

    def close(self) -> None: ...
