"""A sample consumer: something that works on a PMU's samples once they are timed and screened."""

from abc import ABC, abstractmethod

from pmud.base.instants import MonotonicNs
from pmud.base.samples import SampleBlock


class SampleConsumer(ABC):
    """Takes each of a PMU's blocks. Times are on the monotonic clock. An exception restarts the PMU."""

    __slots__ = ()

    @abstractmethod
    def take(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        """The next block. It has every configured channel and a usable rate, and must not be changed.

        Its time may jump from that of the block before.
        """

    def restart(self) -> None:
        """Drop whatever an exception may have left half changed."""
