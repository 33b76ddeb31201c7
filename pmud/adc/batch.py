"""Packets that were received together."""

import mmap
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmud.base.instants import MonotonicNs

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

# A row has room for any datagram. Its length is no power of two, so that the rows do not compete for the same cache
# lines.
_ROW_BYTES = 65536 + 4096 + 64


@dataclass(slots=True)
class Batch:
    """Several packets as the rows of one array, each with its size and its arrival."""

    data: Bytes
    """A row for each packet."""
    sizes: Integers
    arrivals_ns: Integers
    """On the monotonic clock."""

    @classmethod
    def empty(cls, rows: int) -> "Batch":
        """With room for any datagrams. Only the pages that packets reach take memory."""
        # NumPy would ask for huge pages, and packets would reach all of those.
        data = np.frombuffer(mmap.mmap(-1, rows * _ROW_BYTES, mmap.MAP_PRIVATE), np.uint8).reshape(rows, -1)
        return cls(data, np.zeros(rows, np.int64), np.zeros(rows, np.int64))

    @classmethod
    def of_one(cls, packet: bytes, arrival_ns: MonotonicNs) -> "Batch":
        return cls(np.frombuffer(bytearray(packet), np.uint8)[None], np.array([len(packet)]), np.array([arrival_ns]))

    def packet(self, row: int) -> bytes:
        return self.data[row, : self.sizes[row]].tobytes()
