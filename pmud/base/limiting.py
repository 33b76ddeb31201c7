"""Keeps things within bounds: how often they happen, how soon they are tried again, and how much room each takes."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Container, Hashable, Sequence
from typing import TypeVar

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS

Item = TypeVar("Item")

_FIRST_NS = NS // 20
# What has worked for this long starts again from the shortest wait.
_RECOVERED_NS = 2 * NS


class RateLimit:
    """Lets a burst of things pass at once, and then one in each `pace_ns`."""

    __slots__ = ("_burst_ns", "_pace_ns", "_used_until_ns")

    def __init__(self, burst: int, pace_ns: int) -> None:
        self._pace_ns = pace_ns
        self._burst_ns = burst * pace_ns
        self._used_until_ns = LONG_AGO

    def admits(self, now_ns: MonotonicNs) -> bool:
        """Whether one more may pass. If so, it is counted."""
        has_room = self._used_until_ns + self._pace_ns - now_ns <= self._burst_ns
        if has_room:
            self.count(1, now_ns)
        return has_room

    def count(self, amount: float, now_ns: MonotonicNs) -> None:
        """Count what has passed, even beyond the limit."""
        self._used_until_ns = max(self._used_until_ns, now_ns) + int(amount * self._pace_ns)

    def wait_ns(self, now_ns: MonotonicNs) -> int:
        """How long it takes until what has passed is within the limit again."""
        return max(0, self._used_until_ns - now_ns - self._burst_ns)


class Backoff:
    """How long to wait before trying again. The wait doubles while the failures go on."""

    def __init__(self, longest_ns: int = NS) -> None:
        self._wait_ns = _FIRST_NS
        self._longest_ns = longest_ns
        self._tried_ns: int | None = None

    def after_failure(self, now_ns: MonotonicNs) -> int:
        is_repeat = self._tried_ns is not None and now_ns - self._tried_ns < _RECOVERED_NS
        self._wait_ns = min(2 * self._wait_ns, self._longest_ns) if is_repeat else _FIRST_NS
        self._tried_ns = now_ns + self._wait_ns
        return self._wait_ns


def fitting_fairly(
    items: Sequence[Item],
    owner: Callable[[Item], Hashable],
    size: Callable[[Item], int],
    room: float,
    spared: Container[Item] = (),
) -> list[Item]:
    """Share limited room among owners, so that a greedy one pushes out only its own. Gives the items that stay.

    They are given oldest first, and the owner with the most always loses its oldest.
    """
    totals: defaultdict[Hashable, int] = defaultdict(int)
    places: defaultdict[Hashable, deque[int]] = defaultdict(deque)
    for place, item in enumerate(items):
        totals[owner(item)] += size(item)
        if item not in spared:
            places[owner(item)].append(place)
    excess = sum(totals.values()) - room
    greediest = [(-totals[key], own[0], own) for key, own in places.items()]
    heapq.heapify(greediest)
    dropped = set()
    while excess > 0 and greediest:
        negative_total, place, own = heapq.heappop(greediest)
        dropped.add(own.popleft())
        excess -= size(items[place])
        if own:
            heapq.heappush(greediest, (negative_total + size(items[place]), own[0], own))
    return [item for place, item in enumerate(items) if place not in dropped]
