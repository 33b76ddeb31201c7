"""The quick way through Sampled Values that are laid out like the last packet."""

from functools import lru_cache

import numpy as np

from pmud.adc.batch import Batch, Bytes, Integers
from pmud.adc.sv_wire import Asdu, Places
from pmud.base.compiler import entry_point, kernel
from pmud.base.samples import Floats

OVERFLOW = 0x000C
# Every other quality bit forbids use, except "derived", which is normal on a neutral.
UNUSABLE = 0x1FF3
# With an overflow, a merging unit also sets the validity bits, and may set "inaccurate". Those then add nothing.
FOLLOW_OVERFLOW = 0x0203


@kernel
def _word(packet: Bytes, place: int) -> int:
    """Big-endian, of 16 bits."""
    return int(packet[np.uint64(place)]) << 8 | int(packet[np.uint64(place + 1)])


@kernel
def _fits(packet: Bytes, example: Bytes, mask: Bytes) -> bool:
    differences = np.uint8(0)
    for i in range(mask.size):
        differences |= (packet[i] ^ example[i]) & mask[i]
    return not differences


@kernel
def _read_instant(packet: Bytes, place: int, samples: Floats, column: int) -> bool:
    """False if a channel overflowed, which marks a whole packet and is left to the plain decoder."""
    qualities = 0
    for channel in range(len(samples)):
        at = place + 8 * channel
        value = np.int32(_word(packet, at) << 16 | _word(packet, at + 2))
        quality = _word(packet, at + 6)
        samples[channel, column] = np.nan if quality & UNUSABLE else value
        qualities |= quality
    return not qualities & OVERFLOW


@entry_point
def _scan(
    data: Bytes,
    sizes: Integers,
    first: int,
    end: int,
    example: Bytes,
    mask: Bytes,
    places: Integers,
    counter: int,
    rate: int,
    samples: Floats,
) -> int:
    """Read rows while they are like the example and count on from `counter`, and say how many."""
    for row in range(first, end):
        packet = data[row]
        if sizes[row] != mask.size or not _fits(packet, example, mask):
            return row - first
        for instant in range(len(places)):
            column = (row - first) * len(places) + instant
            if _word(packet, places[instant, 0]) != counter or not _read_instant(
                packet, places[instant, 1], samples, column
            ):
                return row - first
            counter = counter + 1 if counter + 1 < rate else 0
    return end - first


@lru_cache(maxsize=64)
def _layout(size: int, channels: int, places: tuple[Places, ...]) -> tuple[Bytes, Integers]:
    """A mask of the bytes that must stay the same, and each ASDU's counter and samples."""
    mask = np.full(size, 0xFF, np.uint8)
    for each in places:
        for first, end in ((each.counter, each.counter + 2), (each.samples, each.samples + 8 * channels), *each.unread):
            mask[first:end] = 0
    return mask, np.array([each[:2] for each in places], np.int64)


class Pattern:
    """The layout of one stream's packets. From a packet whose ASDUs make one block."""

    __slots__ = ("_channels", "_example", "_mask", "_places", "instants")

    def __init__(self, packet: bytes, asdus: list[Asdu]) -> None:
        self._example = np.frombuffer(bytearray(packet), np.uint8)
        self._channels = len(asdus[0].samples) // 8
        self._mask, self._places = _layout(len(packet), self._channels, tuple(each.places for each in asdus))
        self.instants = len(asdus)

    def scan(self, batch: Batch, first: int, end: int, counter: int, rate: int) -> Floats:
        """The counts of as many of those rows as can be read."""
        samples = np.empty((self._channels, self.instants * (end - first)))
        rows = _scan(
            batch.data, batch.sizes, first, end, self._example, self._mask, self._places, counter, rate, samples
        )
        return samples if rows == end - first else samples[:, : rows * self.instants].copy()


def warm_up() -> None:
    """Compile this module's kernels."""
    Pattern(b"", [Asdu(b"", 0, 0, b"")]).scan(Batch.empty(1), 0, 0, 0, 1)
