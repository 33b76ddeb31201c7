"""Which time a stream follows, when its PMUs may disagree."""

from collections.abc import Sequence
from typing import NamedTuple

from pmud.base.samples import NS
from pmud.timing.arrivals import JITTER_NS
from pmud.timing.host import HostClock
from pmud.timing.timekeeper import ClockStatus

# Clocks that are nearer than this name the same second; the rest of the difference may be transit.
SAME_TIME_NS = NS // 2
# A PMU keeps its whole vote through a pause of this length.
_PAUSE_NS = 5 * NS
# After that it still counts for less, so that one PMU can follow one that is gone, but not two that outvoted it.
_LIVE_WEIGHT, _SILENT_WEIGHT = 3, 2
# A newcomer must lead for this long, so that PMUs which start together are all heard.
_CHALLENGE_NS = NS // 4


class _Vote(NamedTuple):
    voter: ClockStatus
    offset_ns: int
    weight: int


class TimeSourceSelection:
    """A synchronised host decides. Otherwise clocks that know UTC outvote the rest, and a tie changes nothing."""

    def __init__(self, host: HostClock) -> None:
        self._host = host
        self.offset_ns = host.offset_ns
        """The chosen time less the monotonic clock."""
        self.party: set[ClockStatus] = set()
        """The PMUs that keep that time."""
        self._leaders: set[ClockStatus] = set()
        self.follows_host = True
        self._challenged_ns: int | None = None

    def agrees(self, offset_ns: int) -> bool:
        return -SAME_TIME_NS < offset_ns - self.offset_ns < SAME_TIME_NS

    def may_set_pace(self, voter: ClockStatus) -> bool:
        """One that has moved ahead of the rest would make them all look late."""
        return voter in self._leaders and voter.offset_ns - self.offset_ns < JITTER_NS

    def hold(self, voters: Sequence[ClockStatus], now_ns: int) -> None:
        votes = [_Vote(each, each.offset_ns, _LIVE_WEIGHT) for each in voters if now_ns - each.heard_ns < _PAUSE_NS]
        if not votes:
            self.follows_host |= self._host.is_reference
            if self.follows_host:
                self.offset_ns, self.party = self._host.offset_ns, set()
            return
        silent = [each for each in voters if each in self.party and now_ns - each.heard_ns >= _PAUSE_NS]
        votes += [_Vote(each, self.offset_ns, _SILENT_WEIGHT) for each in silent]
        camps = self._camps(votes)
        sitting, winner = camps[0], max(filter(None, camps), key=self._strength)
        if winner is sitting or (not sitting and all(vote.voter in self.party for vote in winner)):
            self._seat(winner)
        elif self._challenged_ns is None:
            self._challenged_ns = now_ns
        elif now_ns - self._challenged_ns >= _CHALLENGE_NS:
            self._seat(winner)

    def _camps(self, votes: list[_Vote]) -> list[list[_Vote]]:
        """The votes that agree with each other. The first camp is that of the present time, and may be empty."""
        camps: dict[int, list[_Vote]] = {self.offset_ns: []}
        for vote in votes:
            for offset_ns, camp in camps.items():
                if -SAME_TIME_NS < vote.offset_ns - offset_ns < SAME_TIME_NS:
                    camp.append(vote)
                    break
            else:
                camps[vote.offset_ns] = [vote]
        return list(camps.values())

    def _strength(self, camp: list[_Vote]) -> tuple[bool, int, int]:
        is_confirmed = self._host.is_reference and abs(camp[0].offset_ns - self._host.offset_ns) < SAME_TIME_NS
        return is_confirmed, sum(v.weight for v in camp if v.voter.knows_utc), sum(v.weight for v in camp)

    def _seat(self, camp: list[_Vote]) -> None:
        live = [vote for vote in camp if vote.weight == _LIVE_WEIGHT]
        leading = [vote for vote in live if vote.voter.knows_utc] or live
        self.offset_ns = min((vote.offset_ns for vote in leading or camp), key=lambda each: abs(each - self.offset_ns))
        self.party = {vote.voter for vote in camp}
        self._leaders = {vote.voter for vote in leading}
        self.follows_host, self._challenged_ns = False, None
