"""The time against which the devices' clocks are checked.

It is the host's, if that is synchronised. Otherwise the stations vote. Each locked clock has a vote, and the host has
one if a station agrees with it. A vote for the present time still counts when its clock falls silent or jumps away, so
one clock cannot change the time on its own word.
"""

from collections.abc import Collection, Sequence
from statistics import median_low
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus
from pmud.timing.thresholds import THRESHOLDS

_INTERVAL_NS = NS // 4


class _Vote(NamedTuple):
    """What a clock was like when it last kept the site's time."""

    is_locked: bool
    steps: int
    offset_ns: int
    """Of its quickest frames. A link that has become slower must not draw the time back."""


class _Rank(NamedTuple):
    votes: int
    is_the_hosts: bool
    clocks: int

    @classmethod
    def of(cls, are_locked: Collection[bool], is_the_hosts: bool) -> "_Rank":
        is_the_hosts = is_the_hosts and bool(are_locked)
        return cls(max(sum(are_locked), is_the_hosts), is_the_hosts, len(are_locked))


class SiteTime:
    """Set `clocks` to those of all the stations. Other times are on the monotonic clock."""

    def __init__(self, host: HostClock) -> None:
        self.host = host
        self.clocks: Sequence[ClockStatus] = ()
        self.offset_ns = host.offset_ns
        """The site's time less the monotonic clock."""
        self.tolerance_ns = host.tolerance_ns
        """How far ahead of it a clock that is right may seem to be."""
        self.drift_ns = 0
        """How far it may have drifted since a clock last confirmed it."""
        self.is_the_hosts = True
        self.selected_ns = LONG_AGO
        self._votes: dict[ClockStatus, _Vote] = {}
        self._confirmed_ns = 0
        self._outvoted_since_ns: MonotonicNs | None = None

    def tick(self, now_ns: MonotonicNs) -> None:
        if now_ns - self.selected_ns >= _INTERVAL_NS:
            self.select(now_ns)

    def select(self, now_ns: MonotonicNs) -> None:
        self.selected_ns = max(now_ns, self.selected_ns + 1)
        live = [each for each in self.clocks if now_ns - each.updated_ns < THRESHOLDS.live_ns]
        if self.host.is_reference or not self._votes:
            self._take(self.host.offset_ns, self.host.tolerance_ns, is_the_hosts=True, now_ns=now_ns)
        self.drift_ns = round((now_ns - self._confirmed_ns) * THRESHOLDS.crystal_error)
        keepers = [each for each in live if self._is_kept_by(each)]
        self._count_votes(keepers, live)
        if self.host.is_reference:
            return
        if winners := self._winners(live, set(keepers), now_ns):
            self._votes = {}
            self._count_votes(winners, live)
            keepers = winners
        # A clock that has no lock may drift, and must not draw along a time that came from a locked one.
        if any(each.knows_utc for each in keepers) or (keepers and not self._has_locked_vote):
            self._follow(keepers, now_ns)

    @property
    def _has_locked_vote(self) -> bool:
        return any(each.is_locked for each in self._votes.values())

    def _is_kept_by(self, clock: ClockStatus) -> bool:
        lag_ns = self.offset_ns - clock.offset_ns
        return -self.tolerance_ns - self.drift_ns <= lag_ns < THRESHOLDS.same_time_ns + self.drift_ns

    def _agrees_with_host(self, offset_ns: int) -> bool:
        return -self.host.tolerance_ns <= self.host.offset_ns - offset_ns < THRESHOLDS.same_time_ns

    def _count_votes(self, keepers: list[ClockStatus], live: list[ClockStatus]) -> None:
        known = set(self.clocks)
        votes = self._votes = {clock: vote for clock, vote in self._votes.items() if clock in known}
        for clock in live:
            if clock.knows_utc and clock in votes and not votes[clock].is_locked:
                del votes[clock]  # it has found its lock, and so takes back what it said before
        for clock in keepers:
            before = votes.get(clock) or _Vote(False, 0, LONG_AGO)
            offset_ns = max(clock.offset_ns, before.offset_ns - self.drift_ns)
            votes[clock] = _Vote(clock.knows_utc or before.is_locked, clock.steps, offset_ns)

    def _winners(self, live: list[ClockStatus], keepers: set[ClockStatus], now_ns: MonotonicNs) -> list[ClockStatus]:
        """The clocks whose time is to replace the present one, if there are any."""
        others = [each for each in live if each not in keepers]
        if self.is_the_hosts and self._has_locked_vote:  # then a slow link is the likelier cause of a lag
            slowest_ns = self.offset_ns - THRESHOLDS.longest_latency_ns
            others = [each for each in others if not slowest_ns <= each.offset_ns < self.offset_ns]
        best = max(_grouped_by_time(others), key=self._rank, default=[])
        if best and not self.is_the_hosts and self._have_only_links_changed(best):
            return best
        rank = self._rank(best)
        if rank <= _Rank.of([each.is_locked for each in self._votes.values()], self.is_the_hosts):
            self._outvoted_since_ns = None
            return []
        if self._outvoted_since_ns is None:
            self._outvoted_since_ns = now_ns
        has_waited = now_ns - self._outvoted_since_ns >= THRESHOLDS.roll_call_ns
        if has_waited or len(live) == len(self.clocks) or rank.is_the_hosts:
            self._outvoted_since_ns = None
            return best
        return []

    def _rank(self, group: list[ClockStatus]) -> _Rank:
        is_the_hosts = any(self._agrees_with_host(each.offset_ns) for each in group)
        return _Rank.of([each.knows_utc for each in group], is_the_hosts)

    def _have_only_links_changed(self, group: list[ClockStatus]) -> bool:
        """Whether all the clocks that gave the present time are in this group, with no step in their timestamps."""
        return all(clock in group and clock.steps == vote.steps for clock, vote in self._votes.items())

    def _follow(self, keepers: list[ClockStatus], now_ns: MonotonicNs) -> None:
        host = self.host
        agreeing = [each for each in keepers if self._agrees_with_host(each.offset_ns)]
        others = [each for each in keepers if not self._agrees_with_host(each.offset_ns)]
        if self._rank(agreeing) > self._rank(others):
            # If a clock that agrees with the host is early, the host may be slow by that much more.
            early_ns = max(0, max(each.offset_ns for each in agreeing) - host.offset_ns)
            self._take(host.offset_ns, host.tolerance_ns + early_ns, is_the_hosts=True, now_ns=now_ns)
            return
        # Their links' delays are unknown, so only a clock that names another second can be called wrong.
        votes = [self._votes[each] for each in keepers]
        offsets_ns = [each.offset_ns for each in votes if each.is_locked] or [each.offset_ns for each in votes]
        self._take(median_low(offsets_ns), THRESHOLDS.same_time_ns, is_the_hosts=False, now_ns=now_ns)

    def _take(self, offset_ns: int, tolerance_ns: int, is_the_hosts: bool, now_ns: MonotonicNs) -> None:
        self.offset_ns = offset_ns
        self.tolerance_ns = tolerance_ns
        self.is_the_hosts = is_the_hosts
        self.drift_ns = 0
        self._confirmed_ns = now_ns


def _grouped_by_time(clocks: list[ClockStatus]) -> list[list[ClockStatus]]:
    groups: list[list[ClockStatus]] = []
    for clock in sorted(clocks, key=lambda each: each.offset_ns):
        if groups and clock.offset_ns - groups[-1][0].offset_ns < THRESHOLDS.same_time_ns:
            groups[-1].append(clock)
        else:
            groups.append([clock])
    return groups
