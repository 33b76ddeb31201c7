"""Slow work that a worker process does again and again. `pmud.base.background` runs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from pmud.base.instants import MonotonicNs


class Job(ABC):
    """One piece of such work. Its methods run on the work loop, so they must be quick."""

    __slots__ = ()

    @abstractmethod
    def next_call(self, now_ns: MonotonicNs) -> Callable[[], Any] | None:
        """What the worker process is to do now, if anything. The call and its result must be fit for pickle."""

    @abstractmethod
    def accept(self, result: Any) -> None:
        """Take the result of that call."""

    @abstractmethod
    def fail(self, error: Exception, now_ns: MonotonicNs) -> None:
        """One of the two has raised an exception, or the call has. The job gets its next turn all the same."""


class Schedule(Protocol):
    """The jobs that share one worker process, and their pace."""

    def jobs(self) -> Iterable[Job]:
        """Those of the next round. Each gets one turn."""

    def pause_s(self, busy_s: float) -> float:
        """How long to wait after a round that took this long."""
