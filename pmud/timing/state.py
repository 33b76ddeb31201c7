"""The states of a source's clock, and every transition between them."""

import math
from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum, auto
from typing import NamedTuple

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS, ClockQuality, SampleBlock
from pmud.timing.thresholds import THRESHOLDS


class ClockState(StrEnum):
    """How far a source's time can be trusted."""

    ACQUIRING = "acquiring"
    """The source's own clock has not yet given a time that could be checked."""
    FREE_RUNNING = "free-running"
    """The samples are timed by a clock that has never been locked to UTC."""
    LOCKED = "locked"
    """The clock is locked to UTC and passes the checks. Only this state gives synchronised frames."""
    HOLDOVER = "holdover"
    """The clock was locked, and now runs on by itself."""
    SUSPECT = "suspect"
    """The clock has failed a check. The samples are timed by their arrival."""


class ClockEvent(Enum):
    """What can change a clock's state."""

    RESTARTED = auto()
    """The source has begun to count anew, or has changed to another kind of clock."""
    FAILED_CHECK = auto()
    """The clock has failed a check within the recovery time."""
    PASSED_CHECKS = auto()
    """The clock has passed every check for the recovery time."""
    GAVE_LOCKED_TIME = auto()
    GAVE_UNLOCKED_TIME = auto()


def next_state(state: ClockState, event: ClockEvent, was_ever_locked: bool) -> ClockState:
    """The state after an event."""
    match state, event:
        case _, ClockEvent.FAILED_CHECK:
            return ClockState.SUSPECT
        case (_, ClockEvent.RESTARTED) | (ClockState.SUSPECT, ClockEvent.PASSED_CHECKS):
            return ClockState.ACQUIRING
        case (ClockState.SUSPECT, _) | (_, ClockEvent.PASSED_CHECKS):
            return state
        case _, ClockEvent.GAVE_LOCKED_TIME:
            return ClockState.LOCKED
        case _:
            return ClockState.HOLDOVER if was_ever_locked else ClockState.FREE_RUNNING


class ClockProblem(NamedTuple):
    """What is wrong with a source's time."""

    kind: ConditionKind
    detail: str


class Trust(IntEnum):
    """How far a stream trusts a station's time. A device's is checked against the site's time."""

    WRONG = 0
    SLOW = 1
    """It may have a slow link, or a clock that is a little behind."""
    EARLY = 2
    """Its frames come before their timestamps, but by so little that the site's time may be the one that is off."""
    FULL = 3


@dataclass(slots=True, eq=False)
class ClockStatus:
    """Which time a station keeps. The site's time and each stream's are selected by this."""

    offset_ns: int = 0
    """The station's time less the monotonic clock."""
    knows_utc: bool = False
    updated_ns: int = LONG_AGO
    link_delay_ns: int = 0
    """A device's offset comes from its frames' arrival. Its true offset may be greater by up to this much."""
    trust: Trust = Trust.FULL
    steps: int = 0
    """How often a device's timestamps have stepped. A link that gets slower or quicker makes no step."""

    def update(self, offset_ns: int, knows_utc: bool, now_ns: MonotonicNs) -> None:
        self.offset_ns = offset_ns
        self.knows_utc = knows_utc
        self.updated_ns = now_ns


class StateMachine:
    """One source's state. Its clocks report to it, with times on the monotonic clock."""

    __slots__ = ("_failed_ns", "_failure", "_locked_ns", "state")

    def __init__(self) -> None:
        self.state = ClockState.ACQUIRING
        self._failure: ClockProblem | None = None
        self._failed_ns = LONG_AGO
        self._locked_ns: MonotonicNs | None = None

    @property
    def problem(self) -> ClockProblem | None:
        """Why the clock is suspect, while it is."""
        return self._failure if self.state is ClockState.SUSPECT else None

    @property
    def has_lost_lock(self) -> bool:
        return self._locked_ns is not None and self.state is not ClockState.LOCKED

    def restart(self) -> None:
        self._apply(ClockEvent.RESTARTED)

    def note_check(self, problem: ClockProblem | None, now_ns: MonotonicNs) -> None:
        if problem:
            self._failure = problem
            self._failed_ns = now_ns
        has_recovered = now_ns - self._failed_ns >= THRESHOLDS.recovery_ns
        self._apply(ClockEvent.PASSED_CHECKS if has_recovered else ClockEvent.FAILED_CHECK)

    def note_time(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        """The source's own clock has timed this block."""
        if block.clock.unlocked:
            self._apply(ClockEvent.GAVE_UNLOCKED_TIME)
            self.add_unlocked_time(block, now_ns)
            return
        if self.state is not ClockState.LOCKED:  # it usually is, and this runs for every block
            self._apply(ClockEvent.GAVE_LOCKED_TIME)
        self._locked_ns = now_ns

    def add_unlocked_time(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        """Say in an unlocked block how long ago the lock was lost, which STAT carries."""
        unlocked_for_s = math.inf if self._locked_ns is None else (now_ns - self._locked_ns) // NS
        block.clock = ClockQuality(True, block.clock.error_s, unlocked_for_s)

    def _apply(self, event: ClockEvent) -> None:
        self.state = next_state(self.state, event, self._locked_ns is not None)
