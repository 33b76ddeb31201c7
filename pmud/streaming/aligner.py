"""Aligns the reports of a stream's stations by their time, and says when each frame leaves."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Generic, TypeVar

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.streaming.pacing import BRIDGED_AHEAD_S, Pacer
from pmud.streaming.time_source import SAME_TIME_NS, TimeSourceSelection
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus

Report = TypeVar("Report")
_SELECTION_INTERVAL_NS = NS // 10


class Gathering(Generic[Report]):
    """The reports that wait for their frames.

    A report that a local PMU has skipped will never come. One of a member that `may_reorder` is still awaited.
    """

    def __init__(self, may_reorder: Sequence[bool], wait_frames: int) -> None:
        self._members = len(may_reorder)
        self._may_reorder = may_reorder
        self._wait_frames = wait_frames
        self._pending: dict[int, tuple[list[Report | None], int]] = {}
        self._latest = [LONG_AGO] * self._members
        self._checked = 0

    def continue_from(self, other: "Gathering[Report]", places: list[int | None]) -> None:
        """Take over the waiting reports. `places` has each member's old place, if it had one."""
        self._latest = [LONG_AGO if old is None else other._latest[old] for old in places]
        for index, (reports, origin_ns) in other._pending.items():
            self._pending[index] = [None if old is None else reports[old] for old in places], origin_ns

    def clear(self) -> None:
        self._pending.clear()
        self._latest = [LONG_AGO] * self._members
        self._checked = 0

    def discard(self, member: int) -> None:
        for reports, _ in self._pending.values():
            reports[member] = None

    def add(self, member: int, index: int, report: Report, origin_ns: int) -> None:
        if index > self._latest[member] or not self._may_reorder[member]:
            self._latest[member] = index
        if index not in self._pending:
            self._pending[index] = [None] * self._members, origin_ns
        self._pending[index][0][member] = report

    def note_late(self, member: int, index: int) -> None:
        if index > self._latest[member] or not self._may_reorder[member]:
            self._latest[member] = index
        # It may have caught up. If it were not looked at again, it would miss every frame that it is the last for.
        self._checked = min(self._checked, member)

    def is_awaited(self, index: int) -> bool:
        """A PMU that has fallen behind by more than the wait is not waited for until it catches up."""
        while (member := self._checked) < self._members:
            if index - self._wait_frames <= (latest := self._latest[member]) < index:
                return True
            if latest > index and self._may_reorder[member]:
                gathered = self._pending.get(index)
                if gathered is None or gathered[0][member] is None:
                    return True
            self._checked += 1
        return max(self._latest) < index

    def is_whole(self, index: int) -> bool:
        return min(self._latest) >= index

    def take(self, index: int) -> tuple[list[Report | None], int | None]:
        """A frame's reports, and when its instant was."""
        self._checked = 0
        return self._pending.pop(index, None) or ([None] * self._members, None)


class Aligner(Generic[Report]):
    """Gathers the stations' reports of each instant, and says when their frame leaves.

    Times are on the monotonic clock. `emit` gets a frame's number, its reports, and when its instant was.
    """

    def __init__(
        self,
        rate: int,
        members: Sequence[ClockStatus],
        may_reorder: Sequence[bool],
        delay_ns: int,
        wait_ns: int,
        host: HostClock,
        emit: Callable[[int, list[Report | None], int | None], None],
        on_jump: Callable[[float, MonotonicNs], None],
    ) -> None:
        self._members = members
        self._emit = emit
        self._on_jump = on_jump
        self.time_source = TimeSourceSelection(host)
        self._pacer = Pacer(rate, delay_ns, wait_ns)
        # A device may report an instant before the local PMUs' windows around it have ended.
        behind_ns = wait_ns + delay_ns * any(may_reorder)
        self._gathering = Gathering[Report](may_reorder, 1 + behind_ns * rate // NS)
        # The PMUs of one device share a clock, and report together. No frame may leave between them.
        self._is_last = [each is not following for each, following in zip_longest(members, members[1:])]
        self.late_ns = [LONG_AGO] * len(members)
        """When each member's report last came after its frame had left."""
        self._horizon = BRIDGED_AHEAD_S * rate
        self._selected_ns = LONG_AGO
        self._offsets_ns: list[int | None] = [None] * len(members)  # with which each was last admitted

    def continue_from(self, other: "Aligner[Report]", places: list[int | None]) -> None:
        """Take over a timeline, and the waiting reports of the members that had a place in it."""
        self.time_source = other.time_source
        self._pacer.continue_from(other._pacer)
        if self._pacer.rate == other._pacer.rate:
            self._gathering.continue_from(other._gathering, places)

    def offer(
        self, member: int, index: int, report: Report, origin_ns: int, block_ns: int, now_ns: MonotonicNs
    ) -> None:
        """`origin_ns` is when the report's instant was, estimated from its samples' arrival."""
        clock_status = self._members[member]
        time_source = self.time_source
        pacer = self._pacer
        if index > pacer.newest or index < pacer.next or clock_status.offset_ns != self._offsets_ns[member]:
            if not self._admits(clock_status, index, now_ns):
                self._offsets_ns[member] = None
                return
            self._offsets_ns[member] = clock_status.offset_ns
            if time_source.may_set_pace(clock_status):
                pacer.follow_report(index, origin_ns, block_ns, now_ns)
        if index < pacer.next:
            self._gathering.note_late(member, index)
            self.late_ns[member] = now_ns
        else:
            self._gathering.add(member, index, report, origin_ns)
            if self._is_last[member]:
                self._emit_complete(now_ns)

    def _admits(self, clock_status: ClockStatus, index: int, now_ns: MonotonicNs) -> bool:
        time_source = self.time_source
        pacer = self._pacer
        if (
            time_source.agrees(clock_status) != (clock_status in time_source.in_step)
            or index - pacer.next > self._horizon
        ):
            self._select_time_source(now_ns)
        return time_source.agrees(clock_status) and index - pacer.next <= self._horizon + pacer.rate

    def discard(self, member: int) -> None:
        """Drop a member's waiting reports."""
        self._gathering.discard(member)

    def tick(self, now_ns: MonotonicNs) -> None:
        """Send the frames whose wait is over."""
        if now_ns - self._selected_ns >= _SELECTION_INTERVAL_NS:
            self._select_time_source(now_ns)
        while self._pacer.is_due(now_ns):
            self._emit_next(now_ns)
        self._emit_complete(now_ns)

    def _select_time_source(self, now_ns: MonotonicNs) -> None:
        time_source = self.time_source
        pacer = self._pacer
        before_ns = self.time_source.offset_ns
        time_source.select(self._members, now_ns)
        self._selected_ns = now_ns
        has_moved = abs(time_source.offset_ns - before_ns) >= SAME_TIME_NS
        if has_moved or time_source.follows_host or not pacer.has_begun:
            jump = pacer.follow_clock(time_source.offset_ns, now_ns)
        else:
            jump = pacer.skip_standstill(now_ns)
        if jump or has_moved:
            self._gathering.clear()
            self._offsets_ns = [None] * len(self._members)
        if jump:
            self._on_jump(jump / pacer.rate, now_ns)

    def _emit_complete(self, now_ns: MonotonicNs) -> None:
        pacer = self._pacer
        gathering = self._gathering
        # A station whose clock runs ahead must not make frames leave before the others can report.
        while not gathering.is_awaited(pacer.next) and (pacer.has_come(now_ns) or gathering.is_whole(pacer.next)):
            self._emit_next(now_ns)

    def _emit_next(self, now_ns: MonotonicNs) -> None:
        index = self._pacer.advance(now_ns)
        self._emit(index, *self._gathering.take(index))
