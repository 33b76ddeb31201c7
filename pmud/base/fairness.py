"""Shares limited room among several owners, so that a greedy one pushes out only its own."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Container, Hashable, Sequence
from typing import TypeVar

Item = TypeVar("Item")


def fitting_fairly(
    items: Sequence[Item],
    owner: Callable[[Item], Hashable],
    size: Callable[[Item], int],
    room: float,
    spared: Container[Item] = (),
) -> list[Item]:
    """The items that stay. They are given oldest first, and the owner with the most always loses its oldest."""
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
