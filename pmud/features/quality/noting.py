"""Notes a meter's voltage events in the journal, from their beginning to their end."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from pmud.base.events import Event
from pmud.base.instants import MonotonicNs
from pmud.core.journal import Journal
from pmud.features.quality.model import VoltageEvent

# Without an archive, the console has so many events.
_REMEMBERED_EVENTS = 200
# An event that goes on is noted again when it has got this much further, or longer by this factor.
_FURTHER_PERCENT = 1
_LONGER_FACTOR = 1.2
# The phases' and the lines' events of one disturbance may begin or end a cycle or two apart.
_TOGETHER_S = 0.05


class _Ongoing(NamedTuple):
    latest: VoltageEvent
    noted: VoltageEvent
    is_listed: bool
    is_open: bool


class EventNotes:
    """One station's voltage events."""

    def __init__(self, journal: Journal, station: str) -> None:
        self._journal = journal
        self._station = station
        self._ended: deque[Event] = deque(maxlen=_REMEMBERED_EVENTS)
        self._ongoing: dict[str, _Ongoing] = {}
        self._of_phases: deque[VoltageEvent] = deque(maxlen=_REMEMBERED_EVENTS)

    @property
    def recent(self) -> list[Event]:
        """The last that have ended, and those that go on."""
        return [*self._ended, *map(self._as_event, self._ongoing.values())]

    def follow(self, ended: Sequence[VoltageEvent], ongoing: Sequence[VoltageEvent], now_ns: MonotonicNs) -> None:
        before = self._ongoing
        self._ongoing = {}
        self._of_phases.extend(each for each in ended if not each.line_to_line)
        of_phases = [*self._of_phases, *(each for each in ongoing if not each.line_to_line)]
        for event in ended:
            known = before.pop(event.key(self._station), None)
            self._end(event, known.is_listed if known else self._may_list(event, of_phases, now_ns))
        for event in ongoing:
            key = event.key(self._station)
            known = before.pop(key, None)
            if known and known.is_open and not _differs(event, known.noted):
                self._ongoing[key] = known._replace(latest=event)
                continue
            is_listed = known.is_listed if known else self._may_list(event, of_phases, now_ns)
            self._ongoing[key] = _Ongoing(event, event, is_listed, is_open=True)
            self._journal.note(self._as_event(self._ongoing[key]))
        # These were those of a meter that has failed.
        for known in before.values():
            self._end(known.latest, known.is_listed)

    def lose_sight(self) -> None:
        """The samples have stopped. What went on ends with them, unless the meter later finds that it has not."""
        for key, known in self._ongoing.items():
            if known.is_open:
                self._ongoing[key] = known._replace(is_open=False)
                self._journal.note(self._as_event(self._ongoing[key]))

    def _may_list(self, event: VoltageEvent, of_phases: Sequence[VoltageEvent], now_ns: MonotonicNs) -> bool:
        """An event from line to line is listed only if none of the phases tells of it."""
        if event.line_to_line and any(_tells_of(each, event) for each in of_phases):
            return False
        return self._journal.has_room_for(self._station, event.kind, now_ns)

    def _end(self, event: VoltageEvent, is_listed: bool) -> None:
        self._ended.append(event.as_event(self._station, is_listed))
        self._journal.note(self._ended[-1])

    def _as_event(self, known: _Ongoing) -> Event:
        if not known.is_open:
            return known.latest.as_event(self._station, known.is_listed)
        return replace(known.noted.as_event(self._station, known.is_listed), end_ns=None, is_cut_off=False)


def _tells_of(of_phases: VoltageEvent, of_lines: VoltageEvent) -> bool:
    is_as_grave = of_phases.kind != "rapid_change" or of_lines.kind == "rapid_change"
    overlaps = of_phases.start <= of_lines.end + _TOGETHER_S and of_lines.start <= of_phases.end + _TOGETHER_S
    return of_phases.circuit == of_lines.circuit and is_as_grave and overlaps


def _differs(event: VoltageEvent, noted: VoltageEvent) -> bool:
    return (
        event.phases != noted.phases
        or abs(event.extreme_percent - noted.extreme_percent) >= _FURTHER_PERCENT
        or event.duration_s > _LONGER_FACTOR * noted.duration_s
    )
