"""Selects the time that a stream follows, when its stations' clocks disagree."""

from collections.abc import Sequence
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus, Trust
from pmud.timing.thresholds import THRESHOLDS

SAME_TIME_NS = THRESHOLDS.same_time_ns
# A station that has gone silent counts for less. So one live station outweighs one such, but not two.
_LIVE_WEIGHT = 3
_SILENT_WEIGHT = 2
# Another time must be the best for this long before it is selected, so that stations which start together all count.
_SWITCH_NS = NS // 4


class _ClockCandidate(NamedTuple):
    """A clock that the stream could take its time from."""

    clock: ClockStatus
    offset_ns: int
    weight: int


def _keeps(time_ns: int, offset_ns: int, clock: ClockStatus) -> bool:
    return -SAME_TIME_NS - clock.link_delay_ns < offset_ns - time_ns < SAME_TIME_NS


class TimeSourceSelection:
    """A synchronised host decides. Without one, the stations that know UTC decide, and then the majority of all.

    A tie changes nothing. A clock that is known to be wrong is followed only if every clock of the stream is wrong.
    """

    def __init__(self, host: HostClock) -> None:
        self._host = host
        self.offset_ns = host.offset_ns
        """The selected time less the monotonic clock."""
        self.in_step: set[ClockStatus] = set()
        """The stations that keep that time."""
        self._leaders: set[ClockStatus] = set()
        self._leaders_trust = Trust.FULL
        self.follows_host = True
        self._outweighed_since_ns: int | None = None

    def agrees(self, clock: ClockStatus) -> bool:
        return _keeps(self.offset_ns, clock.offset_ns, clock)

    def may_set_pace(self, clock: ClockStatus) -> bool:
        """A station that has moved ahead of the rest may not, since it would make them all look late."""
        is_leader = clock in self._leaders and clock.trust >= self._leaders_trust
        return is_leader and clock.offset_ns - self.offset_ns < THRESHOLDS.jitter_ns

    @property
    def is_wrong(self) -> bool:
        return self._leaders_trust is Trust.WRONG and not self.follows_host

    def select(self, clocks: Sequence[ClockStatus], now_ns: MonotonicNs) -> None:
        heard = [each for each in clocks if now_ns - each.updated_ns < THRESHOLDS.live_ns]
        usable = [each for each in clocks if each.trust is not Trust.WRONG] or clocks
        self._select_among(usable, now_ns)
        self.in_step |= {each for each in heard if each.trust is Trust.WRONG and self.agrees(each)}

    def _select_among(self, clocks: Sequence[ClockStatus], now_ns: MonotonicNs) -> None:
        live = [each for each in clocks if now_ns - each.updated_ns < THRESHOLDS.live_ns]
        if not live:
            self.follows_host |= self._host.is_reference
            if self.follows_host:
                self.offset_ns = self._host.offset_ns
                self.in_step = set()
            return
        silent = [each for each in clocks if each in self.in_step and now_ns - each.updated_ns >= THRESHOLDS.live_ns]
        candidates = [_ClockCandidate(each, each.offset_ns, _LIVE_WEIGHT) for each in live]
        candidates += [_ClockCandidate(each, self.offset_ns, _SILENT_WEIGHT) for each in silent]
        groups = self._group_by_time(candidates)
        present = groups[0]
        best = max(filter(None, groups), key=self._rank)
        have_moved_together = not present and all(each.clock in self.in_step for each in best)
        if best is present or have_moved_together or (self.is_wrong and live[0].trust is not Trust.WRONG):
            self._follow(best)
        elif self._outweighed_since_ns is None:
            self._outweighed_since_ns = now_ns
        elif now_ns - self._outweighed_since_ns >= _SWITCH_NS:
            self._follow(best)

    def _group_by_time(self, candidates: list[_ClockCandidate]) -> list[list[_ClockCandidate]]:
        """The first group is that of the time which is now selected, and may be empty."""
        groups: dict[int, list[_ClockCandidate]] = {self.offset_ns: []}
        for candidate in candidates:
            for offset_ns, group in groups.items():
                if _keeps(offset_ns, candidate.offset_ns, candidate.clock):
                    group.append(candidate)
                    break
            else:
                groups[candidate.offset_ns] = [candidate]
        return list(groups.values())

    def _rank(self, group: list[_ClockCandidate]) -> tuple[bool, Trust, int, int]:
        agrees_with_host = self._host.is_reference and abs(group[0].offset_ns - self._host.offset_ns) < SAME_TIME_NS
        silent_trust = max(each.clock.trust for each in group)
        trust = max((each.clock.trust for each in group if each.weight == _LIVE_WEIGHT), default=silent_trust)
        utc_weight = sum(each.weight for each in group if each.clock.knows_utc)
        return agrees_with_host, trust, utc_weight, sum(each.weight for each in group)

    def _follow(self, group: list[_ClockCandidate]) -> None:
        live = [each for each in group if each.weight == _LIVE_WEIGHT]
        self._leaders_trust = max(each.clock.trust for each in live or group)
        trusted = [each for each in live if each.clock.trust is self._leaders_trust]
        leaders = [each for each in trusted if each.clock.knows_utc] or trusted
        # Devices differ by their links' delays. The one that is nearest to the true time is the quickest.
        delayed = (each.offset_ns + each.clock.link_delay_ns for each in leaders if each.clock.link_delay_ns)
        near_ns = next(delayed, self.offset_ns)
        offsets_ns = [each.offset_ns for each in leaders or group]
        self.offset_ns = min(offsets_ns, key=lambda offset_ns: abs(offset_ns - near_ns))
        self.in_step = {each.clock for each in group}
        self._leaders = {each.clock for each in leaders}
        self.follows_host = False
        self._outweighed_since_ns = None
