"""Packets that were received together."""

import mmap

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

# Room for any datagram. The odd part keeps the rows from sharing the cache's sets.
_ROW_BYTES = 65536 + 4096 + 64


class Batch:
    """A row of `data` for each packet. Only the pages that packets reach take memory."""

    __slots__ = ("arrivals_ns", "data", "sizes")

    def __init__(self, rows: int) -> None:
        # NumPy would ask for huge pages, and those would all be reached.
        self.data: Bytes = np.frombuffer(mmap.mmap(-1, rows * _ROW_BYTES, mmap.MAP_PRIVATE), np.uint8).reshape(rows, -1)
        self.sizes: Integers = np.zeros(rows, np.int64)
        self.arrivals_ns: Integers = np.zeros(rows, np.int64)
        """On the monotonic clock."""

    def packet(self, row: int) -> bytes:
        return self.data[row, : self.sizes[row]].tobytes()
