"""Notes what happens, in the log and for the console's timeline."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from functools import partial

from pmud.archive.archive import Archive
from pmud.archive.events.store import size_of
from pmud.archive.events.upkeep import thinned
from pmud.base.conditions import Condition, Severity
from pmud.base.events import CONDITION, START, TRIGGER, Event, event_key
from pmud.base.instants import MonotonicNs, UtcNs
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS
from pmud.c37118.status import trigger_cause
from pmud.core.log import ConditionLog
from pmud.timing.host import HostClock

# Without an archive, between so many bytes of events and twice as many are kept. That is 400 to 1500 events.
_REMEMBERED_BYTES = 175_000
# Several streams may show the same trigger of a PMU, each at its own rate.
_SAME_TRIGGER_NS = NS
# A station's triggers, and its voltage events, are noted up to this many at once, and then one in this long.
_BURST = 60
_PACE_NS = 60 * NS


class Journal:
    """Where every event is noted. `now_ns` is on the monotonic clock."""

    def __init__(self, host: HostClock) -> None:
        self.archive: Archive | None = None
        self._host = host
        self._recent: dict[str, Event] = {}
        self._recent_bytes = 0
        self._logs: dict[Hashable, ConditionLog] = {}
        self._lasting: dict[tuple[Hashable, Condition], Event] = {}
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

    def follow(self, owner: Hashable, conditions: Iterable[Condition], now_ns: MonotonicNs) -> None:
        """Take all the conditions that an owner has now."""
        if owner not in self._logs:
            self._logs[owner] = ConditionLog(now_ns, partial(self._note_condition, owner))
        self._logs[owner].update(conditions, now_ns)

    def keep_only(self, owners: Collection[Hashable], now_ns: MonotonicNs) -> None:
        """The conditions of the others end, although nothing has mended them."""
        for owner in self._logs.keys() - set(owners):
            for condition in self._logs.pop(owner).lasting:
                self._note_condition(owner, condition, False, now_ns)

    def note_trigger(self, station: str, stat: int, utc_ns: UtcNs | None, now_ns: MonotonicNs) -> None:
        """If the station's own time is wrong, give none, and the host's is taken."""
        utc_ns = self.utc_ns(now_ns) if utc_ns is None else utc_ns
        is_new = abs(utc_ns - self._last_trigger_ns.get(station, 0)) >= _SAME_TRIGGER_NS
        if is_new and self.has_room_for(station, TRIGGER, now_ns):
            self._last_trigger_ns[station] = utc_ns
            text = "the PMU set the trigger bit in STAT"
            self.note(Event(TRIGGER, trigger_cause(stat), utc_ns, utc_ns, (station,), text, Severity.WARNING))

    def _note_condition(self, owner: Hashable, condition: Condition, begins: bool, now_ns: MonotonicNs) -> None:
        which = condition._replace(detail="")
        utc_ns = self.utc_ns(now_ns)
        if not begins:
            self.note(self._lasting.pop((owner, which)).ended(utc_ns))
            return
        kind = condition.kind
        event = self._lasting[owner, which] = Event(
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
        self.note(event)
