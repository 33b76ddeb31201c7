"""How samples come in: one adapter for each kind of source."""

from typing import Protocol


class Source(Protocol):
    def inspect(self, now_ns: int) -> None: ...

    def close(self) -> None: ...
