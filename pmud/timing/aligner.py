"""Decides when each frame of a stream leaves, and which PMUs' reports are in it.

The stream follows its sources' time. While they are silent it runs on at their last pace.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from pmud.samples import NS
from pmud.timing.host import HostClock

Report = TypeVar("Report")

# Within these a move of the sources' time is bridged, by filler or by a pause. Beyond them the stream jumps.
BRIDGED_AHEAD_S = 3
BRIDGED_BEHIND_S = 1.5
_NEVER = -(2**62)


class Aligner(Generic[Report]):
    """Times are on the monotonic clock. `emit` gets a frame's number, its reports, and when its instant was."""

    def __init__(
        self,
        rate: int,
        members: int,
        delay_ns: int,
        wait_ns: int,
        host: HostClock,
        emit: Callable[[int, list[Report | None], int | None], None],
        on_jump: Callable[[float], None],
    ) -> None:
        self._rate, self._members, self._delay_ns, self._wait_ns = rate, members, delay_ns, wait_ns
        self._host, self._emit, self._on_jump = host, emit, on_jump
        self._wait_frames = 1 + wait_ns * rate // NS
        self.next = _NEVER
        self._pending: dict[int, list[Report | None]] = {}
        self._origins_ns: dict[int, int] = {}
        self._latest = [_NEVER] * members
        self._newest = self._in_step_ns = _NEVER
        self._checked = 0
        # A frame is due when the monotonic clock reads its instant plus this. None: by the host's time.
        self._due_offset_ns: int | None = None

    def continue_from(self, other: "Aligner[Report]", kept: dict[int, int]) -> None:
        """Take over a timeline, and the waiting reports of the members that stay (new place: old place)."""
        if other.next == _NEVER:
            return
        self.next = (other.next - 1) * self._rate // other._rate + 1
        self._due_offset_ns, self._in_step_ns = other._due_offset_ns, other._in_step_ns
        if self._rate == other._rate and kept:
            self._newest, self._origins_ns = other._newest, other._origins_ns
            self._latest = [other._latest[kept[new]] if new in kept else _NEVER for new in range(self._members)]
            for index, reports in other._pending.items():
                self._pending[index] = [reports[kept[new]] if new in kept else None for new in range(self._members)]

    def offer(self, member: int, index: int, report: Report, origin_ns: int, block_ns: int, now_ns: int) -> None:
        """`origin_ns` is when the report's instant was, judged by its samples' arrival."""
        if not 0 <= index - self.next <= BRIDGED_AHEAD_S * self._rate and not self._admit(member, index, now_ns):
            if index < self.next and now_ns - self._in_step_ns > self._wait_ns:
                self._pace(index, origin_ns, block_ns)
            return
        self._latest[member], self._in_step_ns = index, now_ns
        if index > self._newest:
            self._newest = index
            self._pace(index, origin_ns, block_ns)
        if index not in self._pending:
            self._pending[index], self._origins_ns[index] = [None] * self._members, origin_ns
        self._pending[index][member] = report
        self._emit_complete(now_ns)

    def tick(self, now_ns: int) -> None:
        """Send the frames whose wait is over."""
        offset_ns = self._due_offset_ns
        if offset_ns is None:
            offset_ns = self._delay_ns + self._wait_ns - self._host.offset_ns
        due = (now_ns - offset_ns) * self._rate // NS
        # The host's clock was stepped, or the process stood still.
        limit = 20 * BRIDGED_AHEAD_S * self._rate
        if due - self.next > limit or (self._due_offset_ns is None and self.next - due > BRIDGED_AHEAD_S * self._rate):
            self._jump(due)
        while self.next <= due:
            self._emit_next()
        self._emit_complete(now_ns)

    def _admit(self, member: int, index: int, now_ns: int) -> bool:
        """Deal with a report that is not for one of the coming frames. True if the stream jumps to it."""
        if 0 < self.next - index <= BRIDGED_BEHIND_S * self._rate:
            self._latest[member] = index
            return False
        # Where PMUs disagree, the one that agrees with the host's clock sets the time.
        corrects = self._is_near_host(index, now_ns) and not self._is_near_host(self.next, now_ns)
        if self._members > 1 and now_ns - self._in_step_ns <= self._wait_ns + NS // self._rate and not corrects:
            return False
        self._jump(index)
        return True

    def _is_near_host(self, index: int, now_ns: int) -> bool:
        return abs(index * NS // self._rate - now_ns - self._host.offset_ns) < BRIDGED_AHEAD_S * NS

    def _pace(self, index: int, origin_ns: int, block_ns: int) -> None:
        offset_ns = origin_ns - index * NS // self._rate
        # A PMU whose clock runs ahead must not make the others look late.
        if self._members > 1 and self._is_near_host(index, origin_ns):
            offset_ns = max(offset_ns, -self._host.offset_ns)
        self._due_offset_ns = offset_ns + self._delay_ns + block_ns + self._wait_ns

    def _jump(self, index: int) -> None:
        if self.next != _NEVER:
            self._on_jump((index - self.next) / self._rate)
        self.next, self._newest, self._checked = index, _NEVER, 0
        self._latest = [_NEVER] * self._members
        self._pending.clear()
        self._origins_ns.clear()

    def _emit_complete(self, now_ns: int) -> None:
        while self.next <= self._newest:
            # A PMU that has fallen behind by more than the wait is not waited for until it catches up.
            while self._checked < self._members:
                if self.next - self._wait_frames <= self._latest[self._checked] < self.next:
                    return
                self._checked += 1
            if self._members > 1 and min(self._latest) < self.next and self._is_early(now_ns):
                return
            self._emit_next()

    def _is_early(self, now_ns: int) -> bool:
        ahead_ns = self.next * NS // self._rate - now_ns - self._host.offset_ns
        return 0 < ahead_ns < BRIDGED_AHEAD_S * NS

    def _emit_next(self) -> None:
        index = self.next
        self.next, self._checked = index + 1, 0
        reports: list[Report | None] = self._pending.pop(index, []) or [None] * self._members
        self._emit(index, reports, self._origins_ns.pop(index, None))
