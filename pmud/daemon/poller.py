"""Waits on every socket and port that pmud reads itself."""

import asyncio
import select
from collections.abc import Callable


class Poller:
    """uvloop forgets a reader for good at its first POLLERR. An epoll of our own never has one, and reports theirs."""

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._readers: dict[int, Callable[[], None]] = {}
        asyncio.get_running_loop().add_reader(self._epoll.fileno(), self._dispatch)

    def watch(self, descriptor: int, reader: Callable[[], None]) -> None:
        if descriptor not in self._readers:
            self._epoll.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = reader

    def forget(self, descriptor: int) -> None:
        if self._readers.pop(descriptor, None):
            self._epoll.unregister(descriptor)

    def _dispatch(self) -> None:
        readers = self._readers
        for descriptor, _ in self._epoll.poll(0):
            if reader := readers.get(descriptor):
                reader()

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._epoll.fileno())
        self._epoll.close()
