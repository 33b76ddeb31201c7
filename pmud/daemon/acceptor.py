"""Accepts the connections of a TCP listener."""

import asyncio
import errno
import socket
from collections.abc import Callable

from pmud.base.errors import os_reason
from pmud.config.fields import Address
from pmud.daemon.sockets import Socket

_RETRY_S = 0.5
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
# Any other error is that of one connection, which has gone again.
_BROKEN = (errno.EBADF, errno.EINVAL, errno.ENOTSOCK)


class Acceptor:
    """Gives each new connection to `on_client`. While descriptors are short, it complains and waits."""

    def __init__(
        self, link: Socket, on_client: Callable[[socket.socket, Address], None], complain: Callable[[str], None]
    ) -> None:
        self._link = link
        self._on_client = on_client
        self._complain = complain
        self._retry: asyncio.TimerHandle | None = None
        link.attach(self._accept)

    def _accept(self) -> None:
        assert self._link.handle
        try:
            client, address = self._link.handle.accept()
        except OSError as error:
            if error.errno in _BROKEN:
                self._link.fail(f"cannot accept clients: {os_reason(error)}")
            elif error.errno in _SHORTAGES:  # the connection stays in the queue
                self._complain(f"cannot accept a client: {os_reason(error)}")
                self._link.attach(None)
                self._retry = asyncio.get_running_loop().call_later(_RETRY_S, self._link.attach, self._accept)
            return
        self._on_client(client, Address(*address[:2]))

    def close(self) -> None:
        self._link.attach(None)
        if self._retry:
            self._retry.cancel()
