"""Aligns the reports of a stream's stations by their time, and says when each frame leaves."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Generic

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.streaming.gathering import Gathering, Report
from pmud.streaming.pacing import BRIDGED_AHEAD_S, Pacer
from pmud.streaming.time_source import SAME_TIME_NS, TimeSourceSelection
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus

_SELECTION_INTERVAL_NS = NS // 10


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
