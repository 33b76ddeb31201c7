"""Cutting a byte stream into frames, from any starting point and past any damage."""

import math
import re
from collections.abc import Callable

# Looking at a false start takes about as long as checking this many bytes.
_FALSE_START_BYTES = 250


class _Counts:
    damaged = skipped_bytes = 0

    def take_counts(self) -> tuple[int, int]:
        """The frames that began well but failed their check, and the skipped bytes, since the last call."""
        counts = self.damaged, self.skipped_bytes
        self.damaged = self.skipped_bytes = 0
        return counts


class Splitter(_Counts):
    """Cuts a stream of bytes into frames, past any junk.

    `start` matches the first `header_size` bytes of a frame at most. `size_of` gives 0 for a false one.

    Once one call has checked `most_wasted_bytes` in vain, it discards the rest of its input.
    """

    def __init__(
        self,
        start: re.Pattern[bytes],
        header_size: int,
        size_of: Callable[[bytes], int],
        is_intact: Callable[[bytes], bool],
        most_wasted_bytes: float = math.inf,
    ) -> None:
        self._most_wasted_bytes = most_wasted_bytes
        self._start = start
        self._header_size = header_size
        self._size_of = size_of
        self._is_intact = is_intact
        self.waiting = b""
        """What may be the start of a frame."""
        self._searched = 0

    def feed(self, data: bytes) -> list[bytes]:
        """The intact frames that these bytes complete."""
        buffer = self.waiting + data
        frames = []
        used = position = damaged_ahead = wasted_bytes = 0
        unfinished = None
        while (match := self._start.search(buffer, position)) and match.start() + self._header_size <= len(buffer):
            start = match.start()
            end = start + self._size_of(buffer[start : start + self._header_size])
            position = start + 1
            if wasted_bytes > self._most_wasted_bytes:
                unfinished = None
                break
            cost_bytes = _FALSE_START_BYTES + (end - start if self._searched < end <= len(buffer) else 0)
            wasted_bytes += cost_bytes
            if end > len(buffer):
                # A false header must not hold up a whole frame behind it, so the search goes on.
                unfinished = start if unfinished is None else unfinished
            elif end == start:
                continue
            elif end > self._searched and self._is_intact(buffer[start:end]):
                frames.append(buffer[start:end])
                self.skipped_bytes += start - used
                self.damaged += damaged_ahead
                used = position = end
                unfinished = None
                damaged_ahead = 0
                wasted_bytes = wasted_bytes - cost_bytes
            elif unfinished is None:
                self.damaged += 1
            else:
                damaged_ahead += 1
        keep = max(used, len(buffer) - self._header_size + 1) if unfinished is None else unfinished
        self.skipped_bytes += keep - used
        self.waiting = buffer[keep:]
        self._searched = len(self.waiting)
        return frames

    def discard(self) -> None:
        self.skipped_bytes += len(self.waiting)
        self.waiting = b""
        self._searched = 0


class DocumentSplitter(_Counts):
    """Cuts out text documents, which have an opening and a closing tag instead of a size."""

    def __init__(self, opening: re.Pattern[bytes], closing: bytes, max_bytes: int = 65535) -> None:
        self._opening = opening
        self._closing = closing
        self._max_bytes = max_bytes
        self._buffer = b""

    def feed(self, data: bytes) -> list[bytes]:
        *pieces, rest = (self._buffer + data).split(self._closing)
        self._buffer = rest[-self._max_bytes :]
        self.skipped_bytes += len(rest) - len(self._buffer)
        documents = []
        for piece in pieces:
            starts = [match.start() for match in self._opening.finditer(piece)]
            documents += [piece[start:] + self._closing for start in starts[-1:]]
            self.damaged += max(0, len(starts) - 1)
            self.skipped_bytes += 0 if starts else len(piece) + len(self._closing)
        return documents
