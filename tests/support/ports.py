"""Loopback ports for a test's own servers."""

import os
import socket

# Below the kernel's range for outgoing connections, and apart for each process, so that none is taken meanwhile.
_candidates = iter(range(10_000 + os.getpid() % 20 * 1000, 32_000))


def free_port():
    for port in _candidates:
        try:
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
                with socket.socket(type=kind) as probe:
                    probe.bind(("127.0.0.1", port))
        except OSError:
            continue
        return port
    raise RuntimeError("no free port")
