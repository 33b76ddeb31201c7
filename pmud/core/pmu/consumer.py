"""A sample consumer: something that works on a PMU's samples once they are timed and screened."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from pmud.base.samples import SampleBlock
from pmud.core.station import Reading


class SampleConsumer(ABC):
    """Times are on the monotonic clock. An exception in any method restarts the PMU."""

    __slots__ = ()

    @abstractmethod
    def take(self, block: SampleBlock, now_ns: int) -> None:
        """The next block. It has every configured channel and a usable rate, and must not be changed.

        Its time may jump from that of the block before.
        """

    @abstractmethod
    def readings(self) -> Iterator[Reading]: ...

    def inspect(self, now_ns: int) -> None:
        """Work that need not be done for each block. It is called twice a second."""

    def restart(self) -> None:
        """Drop whatever an exception may have left half changed."""

    def close(self) -> None:
        """The PMU is ending. Hand over what is unfinished."""
