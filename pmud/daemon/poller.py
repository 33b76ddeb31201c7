"""Waits on every socket and port that pmud reads itself."""

import asyncio
import ctypes
import heapq
import os
import select
import time
from collections.abc import Callable

from pmud.base.instants import monotonic_ns
from pmud.base.samples import NS

Reader = Callable[[], int | None]
"""Reads a descriptor. It may return a time on the monotonic clock, and is then not called again before that time."""

_LIBC = ctypes.PyDLL(None, use_errno=True)
_ABSOLUTE = 1


class Poller:
    """Calls each descriptor's reader when it has input.

    uvloop stops watching a socket for good at its first POLLERR.

    So the sockets are in an epoll of our own, and uvloop watches only that.
    """

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._readers: dict[int, Reader] = {}
        self._resting: dict[int, int] = {}  # until when
        self._alarms: list[tuple[int, int]] = []  # a heap of the same, with some that are void
        # The loop's own timers count in milliseconds.
        self._timer = _LIBC.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        self._setting = (ctypes.c_int64 * 4)()
        self._set_for_ns = 0
        self._epoll.register(self._timer, select.EPOLLIN)
        asyncio.get_running_loop().add_reader(self._epoll.fileno(), self._dispatch)

    def watch(self, descriptor: int, reader: Reader) -> None:
        if self._resting.pop(descriptor, 0) or descriptor not in self._readers:
            self._epoll.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = reader

    def forget(self, descriptor: int) -> None:
        if self._readers.pop(descriptor, None) and not self._resting.pop(descriptor, None):
            self._epoll.unregister(descriptor)

    def _dispatch(self) -> None:
        readers = self._readers
        resting = self._resting
        alarms = self._alarms
        ready = [descriptor for descriptor, _ in self._epoll.poll(0)]
        now_ns = monotonic_ns()
        while alarms and alarms[0][0] <= now_ns:
            due_ns, descriptor = heapq.heappop(alarms)
            if resting.get(descriptor) == due_ns:
                ready.append(descriptor)
        for descriptor in ready:
            until_ns = (reader := readers.get(descriptor)) and reader()
            if until_ns and descriptor in readers:
                if descriptor not in resting:
                    self._epoll.unregister(descriptor)
                resting[descriptor] = until_ns
                heapq.heappush(alarms, (until_ns, descriptor))
            elif resting.pop(descriptor, None):
                self._epoll.register(descriptor, select.EPOLLIN)
        self._set_timer(alarms[0][0] if alarms else 0)

    def _set_timer(self, due_ns: int) -> None:
        """0 turns the timer off. Setting it also clears its last expiry."""
        if due_ns != self._set_for_ns:
            self._set_for_ns = due_ns
            self._setting[2], self._setting[3] = divmod(due_ns, NS)
            _LIBC.timerfd_settime(self._timer, _ABSOLUTE, self._setting, None)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._epoll.fileno())
        self._epoll.close()
        os.close(self._timer)
