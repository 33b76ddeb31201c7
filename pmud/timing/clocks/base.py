"""What every kind of clock has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import SampleBlock
from pmud.timing.host import HostClock
from pmud.timing.rules import TimeRules
from pmud.timing.sequencer import Sequencer
from pmud.timing.state import ClockProblem, ClockStatus, StateMachine


class ClockContext(NamedTuple):
    """What the clocks of one source share."""

    rules: TimeRules
    host: HostClock
    sequencer: Sequencer
    machine: StateMachine
    status: ClockStatus
    on_loss: Callable[[str, int], None]
    on_jump: Callable[[str], None]


class Clock(ABC):
    """Every `arrival_ns` is on the monotonic clock."""

    __slots__ = ()

    @property
    def problem(self) -> ClockProblem | None:
        """What the operator should know about this clock, apart from a failed check."""
        return None

    @abstractmethod
    def time(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        """Take the next block in order. Give those whose time and clock quality are now settled."""

    def times_like_the_last(self, block: SampleBlock, arrival_ns: MonotonicNs) -> bool:
        """A shortcut past the repair, the sequencer and `time`. True if the block has been taken and timed."""
        return False
