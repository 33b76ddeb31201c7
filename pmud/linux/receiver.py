"""Takes all of a socket's datagrams in one call, with the kernel's times of their arrival."""

import ctypes
import errno
import os
import socket
import time

import numpy as np

from pmud.adc.batch import Batch, Integers
from pmud.base.compiler import entry_point
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.screening.senders import Sender

ROWS = 384
_SO_TIMESTAMPNS = 35
# struct mmsghdr, in 64-bit words.
_NAME_AT, _NAME_BYTES, _VECTOR_AT, _VECTORS, _CONTROL_AT, _CONTROL_BYTES, _FLAGS, _SIZE = range(8)
# What each header points to, in rows of our own: the sender's address, a control message with a timespec, and a
# struct iovec. Then comes a copy of the address, since the kernel leaves the rest of a short one as it was.
_NAME = 0
_SECOND = 6
_NANOSECOND = 7
_VECTOR = 8
_SENDER = 10
_CONTROL = 4
_WORDS = 4
# PyDLL keeps the interpreter lock during a call. That is cheaper, and these sockets never block.
_LIBC = ctypes.PyDLL(None, use_errno=True)


@entry_point
def _digest(
    headers: Integers,
    rows: Integers,
    count: int,
    shift_ns: int,
    earliest_ns: int,
    now_ns: int,
    known: Integers,
    sizes: Integers,
    arrivals_ns: Integers,
) -> bool:
    """Note sizes and arrivals, and make the headers ready again. True if every sender is the known one."""
    is_known = True
    for k in range(count):
        header = headers[k]
        row = rows[k]
        arrival_ns = row[_SECOND] * NS + row[_NANOSECOND] + shift_ns if header[_CONTROL_BYTES] else now_ns
        # The kernel stamps packets by the wall clock, which may be stepped. So the time is kept within what is
        # possible.
        sizes[k] = header[_SIZE]
        arrivals_ns[k] = min(max(arrival_ns, earliest_ns), now_ns)
        header[_NAME_BYTES] = header[_CONTROL_BYTES] = 8 * _WORDS
        for word in range(_WORDS):
            is_known &= row[_NAME + word] == known[word]
            row[_SENDER + word] = row[_NAME + word]
            row[_NAME + word] = 0
    return is_known


def stamp_arrivals(link: socket.socket) -> None:
    """Raises OSError if the kernel cannot. A packet's arrival is then taken to be when it is read."""
    link.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def no_address() -> Integers:
    """A socket address that no sender has."""
    return np.zeros(_WORDS, np.int64)


def sender_at(address: Integers) -> Sender:
    """The sender that a socket address names."""
    raw = address.tobytes()
    family = int(address[0]) & 0xFFFF
    port = int.from_bytes(raw[2:4])
    if family == socket.AF_PACKET:
        return Sender(raw[12 : 12 + raw[11]].hex(":"))
    return Sender(socket.inet_ntop(family, raw[4:8] if family == socket.AF_INET else raw[8:24]), port)


class Receiver:
    """One receiver serves all sockets, so that its memory stays in the cache. Each batch overwrites the last."""

    __slots__ = ("_headers", "_pointer", "_rows", "batch", "is_known", "now_ns")

    def __init__(self) -> None:
        self.batch = Batch.empty(ROWS)
        self.is_known = False
        self.now_ns = MonotonicNs(0)
        self._headers = np.zeros((ROWS, 8), np.int64)
        self._rows = np.zeros((ROWS, _SENDER + _WORDS), np.int64)
        self._pointer = ctypes.c_void_p(self._headers.ctypes.data)
        data = self.batch.data
        places = self._rows.ctypes.data + self._rows.strides[0] * np.arange(ROWS)
        self._headers[:, [_NAME_AT, _VECTOR_AT, _CONTROL_AT]] = places[:, None] + 8 * np.array(
            [_NAME, _VECTOR, _CONTROL]
        )
        self._headers[:, [_NAME_BYTES, _VECTORS, _CONTROL_BYTES]] = 8 * _WORDS, 1, 8 * _WORDS
        self._rows[:, _VECTOR] = data.ctypes.data + data.strides[0] * np.arange(ROWS)
        self._rows[:, _VECTOR + 1] = data.shape[1]

    def receive(self, descriptor: int, earliest_ns: int, known: Integers) -> int:
        """How many datagrams there were. None of them came before `earliest_ns`. Raises OSError."""
        if (count := _LIBC.recvmmsg(descriptor, self._pointer, ROWS, 0, None)) < 0:
            if (number := ctypes.get_errno()) not in (errno.EAGAIN, errno.EINTR):
                raise OSError(number, os.strerror(number))
            count = 0
        self.now_ns = now_ns = monotonic_ns()
        batch = self.batch
        shift_ns = now_ns - time.time_ns()
        self.is_known = _digest(
            self._headers, self._rows, count, shift_ns, earliest_ns, now_ns, known, batch.sizes, batch.arrivals_ns
        )
        return int(count)

    def address(self, row: int) -> Integers:
        return self._rows[row, _SENDER:].copy()


def warm_up() -> None:
    """Compile this module's kernels."""
    table = np.zeros((0, 0), np.int64)
    column = no_address()
    _digest(table, table, 0, 0, 0, 0, column, column, column)
