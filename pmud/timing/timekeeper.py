"""Puts one source's blocks in order, and has the right kind of clock time them."""

from collections.abc import Callable

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import SampleBlock
from pmud.timing.clocks.base import Clock, ClockContext
from pmud.timing.clocks.counter import CounterClock
from pmud.timing.clocks.free_running import FreeRunningClock
from pmud.timing.clocks.pulse import PulseClock
from pmud.timing.clocks.stamped import StampedClock
from pmud.timing.host import HostClock
from pmud.timing.rules import TimeRules
from pmud.timing.sequencer import Sequencer
from pmud.timing.state import ClockProblem, ClockState, ClockStatus, StateMachine


class Timekeeper:
    """Gives each of a source's blocks its time and its quality.

    A source has two clocks, because each packet may say that its time is only a count of samples.

    `on_loss` gets a cause and a number of packets. `on_jump` gets a description of a jump of the time. Both may be
    replaced.
    """

    __slots__ = ("_active", "_for_counts", "_for_timestamps", "_machine", "_sequencer", "on_jump", "on_loss", "rules")

    def __init__(
        self,
        rules: TimeRules,
        host: HostClock,
        status: ClockStatus,
        on_loss: Callable[[str, int], None],
        on_jump: Callable[[str], None],
    ) -> None:
        self.rules = rules
        self.on_loss = on_loss
        self.on_jump = on_jump
        self._machine = StateMachine()
        self._sequencer = Sequencer(self._lose, self._jump)
        context = ClockContext(rules, host, self._sequencer, self._machine, status, self._lose, self._jump)
        self._for_timestamps = CounterClock(context) if rules.counts_within_second else StampedClock(context)
        self._for_counts = FreeRunningClock(context) if rules.pps_channel is None else PulseClock(context)
        self._active: Clock = self._for_timestamps

    @property
    def state(self) -> ClockState:
        return self._machine.state

    @property
    def problems(self) -> list[ClockProblem]:
        if problems := [problem for problem in (self._machine.problem, self._active.problem) if problem]:
            return problems
        if self._machine.has_lost_lock:
            return [ClockProblem(ConditionKind.CLOCK_UNLOCKED, "the ADC's clock has lost its lock")]
        return []

    def push(self, block: SampleBlock, arrival_ns: MonotonicNs) -> list[SampleBlock]:
        """The blocks that are now in order and timed. `arrival_ns` is on the monotonic clock."""
        if self._active.times_like_the_last(block, arrival_ns):
            return [block]
        self._for_timestamps.repair(block, arrival_ns)
        timed: list[SampleBlock] = []
        for ordered in self._sequencer.push(block, arrival_ns):
            clock = self._for_counts if ordered.free_running else self._for_timestamps
            if clock is not self._active:
                self._active = clock
                self._machine.restart()
            timed += clock.time(ordered, arrival_ns)
        return timed

    def restart_count(self) -> None:
        """The source has lost count of its samples. The next count says nothing of the time, even if it fits."""
        self._sequencer.forget()
        self._for_counts.restart()

    def note_frozen_samples(self) -> None:
        """A frozen buffer repeats its pulse too, so the pulse no longer shows the time."""
        self._for_counts.drop_lock()

    def _lose(self, cause: str, packets: int) -> None:
        self.on_loss(cause, packets)

    def _jump(self, description: str) -> None:
        self.on_jump(description)
