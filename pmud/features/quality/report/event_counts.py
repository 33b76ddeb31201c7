"""Voltage events, counted as EN 50160 classes them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pmud.features.quality.model import VoltageEvent
from pmud.features.quality.report.flags import Spans

# The lower edges of a table's rows, in percent, and the upper edges of its columns, in seconds.
DIP_ROWS = (80, 70, 40, 5, 0)
SWELL_ROWS = (120, 0)
DURATIONS_S = (0.2, 0.5, 1, 5, math.inf)
LONGEST_SHORT_INTERRUPTION_S = 180


class EventClasses(NamedTuple):
    """A circuit's events, sorted into their classes."""

    dips: list[VoltageEvent]
    swells: list[VoltageEvent]
    short_interruptions: list[VoltageEvent]
    long_interruptions: list[VoltageEvent]
    undervoltages: list[VoltageEvent]
    overvoltages: list[VoltageEvent]
    rapid_changes: list[VoltageEvent]

    @classmethod
    def of(cls, events: Sequence[VoltageEvent]) -> "EventClasses":
        """A dip that has an interruption in it is counted as that interruption alone."""

        def of_kind(kind: str) -> list[VoltageEvent]:
            return [each for each in events if each.kind == kind]

        interruptions = of_kind("interruption")
        spans = Spans(interruptions)
        return cls(
            dips=[each for each in of_kind("dip") if not spans.touch(each.start, each.end)],
            swells=of_kind("swell"),
            short_interruptions=[each for each in interruptions if each.duration_s <= LONGEST_SHORT_INTERRUPTION_S],
            long_interruptions=[each for each in interruptions if each.duration_s > LONGEST_SHORT_INTERRUPTION_S],
            undervoltages=of_kind("undervoltage"),
            overvoltages=of_kind("overvoltage"),
            rapid_changes=of_kind("rapid_change"),
        )


def by_depth_and_duration(events: Sequence[VoltageEvent], lower_edges: Sequence[float]) -> list[list[int]]:
    """The number of events in each cell of the standard's table."""
    counts = [[0] * len(DURATIONS_S) for _ in lower_edges]
    for event in events:
        row = next(k for k, edge in enumerate(lower_edges) if event.extreme_percent >= edge)
        counts[row][next(k for k, edge in enumerate(DURATIONS_S) if event.duration_s <= edge)] += 1
    return counts
