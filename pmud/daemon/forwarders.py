"""The job that sends the archive to one database. It has a worker process of its own, where it cannot delay a frame."""

import random
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from pmud.archive.influx.forwarder import forward_some
from pmud.archive.influx.progress import Progress, Turn
from pmud.base.conditions import ConditionKind
from pmud.base.errors import RunError
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.jobs import Job
from pmud.config.storage import InfluxSettings
from pmud.core.state import State

_POLL_S = 1.0
_LONGEST_BACKOFF_S = 10.0
_RESTART_S = 5.0


class Forwarding(Job):
    """Sends some more in each turn, and is its own schedule. It keeps its progress in the daemon's state."""

    def __init__(self, archive: Path, settings: InfluxSettings, state: State) -> None:
        self._call = partial(forward_some, archive, settings)
        self._label = settings.label
        self._state = state
        self._pause_s = 0.0
        self._backoff_s = 0.0
        self._losses = 0
        state.influx[self._label] = Progress()

    def jobs(self) -> Iterable[Job]:
        return [self]

    def pause_s(self, busy_s: float) -> float:
        return self._pause_s

    def next_call(self, now_ns: MonotonicNs) -> Callable[[], Turn]:
        return self._call

    def accept(self, step: Turn) -> None:
        progress = self._state.influx[self._label] = step.progress
        if progress.losses > self._losses:
            detail = f"{self._label}: {progress.last_loss}"
            self._state.recent_conditions.note(ConditionKind.INFLUX_LOSS, detail, monotonic_ns(), self._label)
        self._losses = progress.losses
        if step.retry_after_s is None:
            self._backoff_s = 0
            self._pause_s = 0 if step.has_more else _POLL_S
        else:
            self._backoff_s = min(max(_POLL_S, 2 * self._backoff_s), _LONGEST_BACKOFF_S)
            self._pause_s = max(self._backoff_s * random.uniform(0.7, 1), step.retry_after_s)

    def fail(self, error: Exception, now_ns: MonotonicNs) -> None:
        # An exception's words might hold the URL's password.
        reason = error if isinstance(error, RunError) else type(error).__name__
        self._state.influx[self._label].trouble = f"its forwarder failed: {reason}"
        self._pause_s = _RESTART_S
