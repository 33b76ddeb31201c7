"""Many sockets behind one callback of the event loop."""

import asyncio
import select
from collections.abc import Callable


class Poller:
    """GNSS-timed ADCs all send at once, and the loop's own dispatch costs more for each than a read does."""

    def __init__(self) -> None:
        self._epoll = select.epoll()
        self._readers: dict[int, Callable[[], None]] = {}

    def add(self, descriptor: int, read: Callable[[], None]) -> None:
        if not self._readers:
            asyncio.get_running_loop().add_reader(self._epoll.fileno(), self._read_ready)
        self._readers[descriptor] = read
        self._epoll.register(descriptor, select.EPOLLIN)

    def remove(self, descriptor: int) -> None:
        self._epoll.unregister(descriptor)
        del self._readers[descriptor]
        if not self._readers:
            asyncio.get_running_loop().remove_reader(self._epoll.fileno())

    def _read_ready(self) -> None:
        readers = self._readers
        for descriptor, _ in self._epoll.poll(0, len(readers)):
            readers[descriptor]()
