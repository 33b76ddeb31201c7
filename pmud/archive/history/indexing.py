"""The job that keeps an archive's index up to date."""

from collections.abc import Callable, Iterable
from functools import partial

from pmud.archive.history.library import Folders, build_some
from pmud.base.instants import MonotonicNs
from pmud.base.jobs import Job

_TURN_S = 2.0
_PAUSE_S = 10.0
_IDLE_S = 1.0


class Indexing(Job):
    """Builds some more of the index in each turn, and is its own schedule.

    `folders` gives None while there is nothing to index.
    """

    def __init__(self, folders: Callable[[], Folders | None], on_error: Callable[[Exception], None]) -> None:
        self._folders = folders
        self._on_error = on_error
        self._pause_s = _IDLE_S

    def jobs(self) -> Iterable[Job]:
        return [self]

    def pause_s(self, busy_s: float) -> float:
        return self._pause_s

    def next_call(self, now_ns: MonotonicNs) -> Callable[[], bool] | None:
        self._pause_s = _IDLE_S
        return partial(build_some, folders, _TURN_S) if (folders := self._folders()) else None

    def accept(self, is_up_to_date: bool) -> None:
        self._pause_s = _PAUSE_S if is_up_to_date else 0

    def fail(self, error: Exception, now_ns: MonotonicNs) -> None:
        self._on_error(error)
        self._pause_s = _PAUSE_S
