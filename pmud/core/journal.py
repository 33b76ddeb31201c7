"""Notes what happens, in the log and for the console's timeline."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from pmud.archive.archive import Archive
from pmud.archive.events.store import size_of
from pmud.archive.events.upkeep import thinned
from pmud.base.conditions import Condition, Severity
from pmud.base.events import CONDITION, START, STOP, TRIGGER, Event, event_key
from pmud.base.instants import MonotonicNs, UtcNs
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS
from pmud.c37118.status import trigger_cause
from pmud.core.log import QUIET_S, ConditionLog
from pmud.timing.host import HostClock

# Without an archive, between so many bytes of events and twice as many are kept. That is 400 to 1500 events.
_REMEMBERED_BYTES = 175_000
# Several streams may show the same trigger of a PMU, each at its own rate.
_SAME_TRIGGER_NS = NS
# A station's triggers, and its voltage events, are noted up to this many at once, and then one in this long.
_BURST = 60
_PACE_NS = 60 * NS
# Nothing is said of a PMU or a stream that has only just begun.
_STARTING_NS = 3 * NS // 2
_RECURRED = " It came more than once in this time."


@dataclass
class _OwnerConditions:
    """The conditions of one owner, and their events. The keys have no detail."""

    since_ns: MonotonicNs
    log: ConditionLog = field(default_factory=ConditionLog)
    lasting: dict[Condition, Event] = field(default_factory=dict)
    ended: dict[Condition, Event] = field(default_factory=dict)


class Journal:
    """Where every event is noted. `now_ns` is on the monotonic clock."""

    def __init__(self, host: HostClock) -> None:
        self.archive: Archive | None = None
        self._host = host
        self._recent: dict[str, Event] = {}
        self._recent_bytes = 0
        self._followed: dict[Hashable, _OwnerConditions] = {}
        self._last_trigger_ns: dict[str, int] = {}
        self._limits: defaultdict[tuple[str, str], RateLimit] = defaultdict(partial(RateLimit, _BURST, _PACE_NS))

    @property
    def recent(self) -> list[Event]:
        """The timeline of a daemon that has no archive."""
        return list(self._recent.values())

    def note(self, event: Event) -> None:
        """Note a new event, or the end or another change of an earlier one."""
        if self.archive:
            self.archive.add_event(event)
        if not event.is_listed:
            return
        self._recent[event.key] = event
        self._recent_bytes += size_of(event)
        if self._recent_bytes > 2 * _REMEMBERED_BYTES:
            self._recent = {each.key: each for each in thinned(self.recent, _REMEMBERED_BYTES)}
            self._recent_bytes = sum(map(size_of, self.recent))

    def utc_ns(self, now_ns: MonotonicNs) -> UtcNs:
        """The host's time, for an event that has none of its own."""
        return self._host.timescale.utc_ns(self._host.continuous_ns(now_ns))

    def has_room_for(self, station: str, topic: str, now_ns: MonotonicNs) -> bool:
        """Whether the timeline takes one more such event from a station. If so, it is counted."""
        return self._limits[station, topic].admits(now_ns)

    def note_start(self, text: str, now_ns: MonotonicNs) -> None:
        utc_ns = self.utc_ns(now_ns)
        self.note(Event(START, "pmud started", utc_ns, utc_ns, text=text))

    def note_stop(self, now_ns: MonotonicNs) -> None:
        """The stop lasts until the next start, so that it explains the whole gap."""
        self.keep_only((), now_ns)
        text = "it was told to stop, and measured nothing until its next start"
        self.note(Event(STOP, "pmud stopped", self.utc_ns(now_ns), None, text=text))

    def follow(self, owner: Hashable, conditions: Iterable[Condition], now_ns: MonotonicNs) -> None:
        """Take all the conditions that an owner has now."""
        if owner not in self._followed:
            self._followed[owner] = _OwnerConditions(now_ns)
        followed = self._followed[owner]
        if now_ns - followed.since_ns <= _STARTING_NS:
            return
        current = {each._replace(detail=""): each for each in conditions}
        followed.log.update(current, now_ns)
        for key in current.keys() - followed.lasting.keys():
            followed.lasting[key] = self._beginning(followed, current[key], now_ns)
            self.note(followed.lasting[key])
        for key in followed.lasting.keys() - current.keys():
            followed.ended[key] = followed.lasting.pop(key).ended(self.utc_ns(now_ns))
            self.note(followed.ended[key])

    def keep_only(self, owners: Collection[Hashable], now_ns: MonotonicNs) -> None:
        """The conditions of the others are cut off. Nothing has mended them, but nobody watches them any more."""
        for owner in self._followed.keys() - set(owners):
            for event in self._followed.pop(owner).lasting.values():
                self.note(replace(event, end_ns=self.utc_ns(now_ns), is_cut_off=True))

    def note_trigger(self, station: str, stat: int, utc_ns: UtcNs | None, now_ns: MonotonicNs) -> None:
        """If the station's own time is wrong, give none, and the host's is taken."""
        utc_ns = self.utc_ns(now_ns) if utc_ns is None else utc_ns
        is_new = abs(utc_ns - self._last_trigger_ns.get(station, 0)) >= _SAME_TRIGGER_NS
        if is_new and self.has_room_for(station, TRIGGER, now_ns):
            self._last_trigger_ns[station] = utc_ns
            text = "the PMU set the trigger bit in STAT"
            self.note(Event(TRIGGER, trigger_cause(stat), utc_ns, utc_ns, (station,), text, Severity.WARNING))

    def _beginning(self, followed: _OwnerConditions, condition: Condition, now_ns: MonotonicNs) -> Event:
        """A condition that comes back so soon goes on as the same event, so that it cannot flood the timeline."""
        utc_ns = self.utc_ns(now_ns)
        earlier = followed.ended.pop(condition._replace(detail=""), None)
        if earlier and 0 <= utc_ns - earlier.start_ns < QUIET_S * NS:
            return replace(earlier, end_ns=None, text=earlier.text.removesuffix(_RECURRED) + _RECURRED)
        kind = condition.kind
        return Event(
            "oscillation" if kind.is_of_the_grid else CONDITION,
            kind.label,
            utc_ns,
            None,
            (condition.station,) if condition.station else (),
            f"{condition.detail.rstrip('.')}. {kind.remedy}",
            kind.severity,
            condition.stream,
            key=event_key(kind.label, condition.station, condition.stream, condition.topic, utc_ns),
        )
