"""systemd's notification protocol."""

import os
import socket
from contextlib import suppress

from pmud.base.instants import MonotonicNs


class Notifier:
    """Tells systemd the daemon's state. Does nothing unless systemd has asked for notifications."""

    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._path = "\0" + path[1:] if path.startswith("@") else path
        own_watchdog = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._feed_every_ns = int(os.environ.get("WATCHDOG_USEC", 0)) * 1000 // 3 if own_watchdog else 0
        self._fed_ns = 0

    @property
    def is_wanted(self) -> bool:
        return bool(self._path)

    def send(self, *lines: str) -> None:
        if self._path:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                link.sendto("\n".join(lines).encode(), socket.MSG_DONTWAIT, self._path)

    def feed_watchdog(self, now_ns: MonotonicNs) -> None:
        if self._feed_every_ns and now_ns - self._fed_ns >= self._feed_every_ns:
            self._fed_ns = now_ns
            self.send("WATCHDOG=1")
