"""Which PMUs' reports are in each frame."""

from collections.abc import Sequence
from typing import Generic, TypeVar

from pmud.base.samples import LONG_AGO

Report = TypeVar("Report")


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
