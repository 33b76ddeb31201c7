"""Notes what happens, in the log and for the console's timeline."""

from collections.abc import Collection, Hashable, Iterable
from functools import partial

from pmud.analysis.quality.model import VoltageEvent
from pmud.archive.archive import Archive
from pmud.archive.journal import JournalEntry, thinned
from pmud.base.conditions import Condition, Severity
from pmud.base.samples import NS
from pmud.c37118.status import trigger_cause
from pmud.core.log import ConditionLog
from pmud.timing.host import HostClock

# Without an archive, between so many entries and twice as many are kept.
_REMEMBERED = 500
# Several streams may show the same trigger of a PMU, each at its own rate.
_SAME_TRIGGER_NS = NS
# A station's triggers, and its voltage events, are noted up to this many at once, and then one in this long.
_BURST, _PACE_NS = 60, 60 * NS


class Journal:
    """Times are on the monotonic clock."""

    def __init__(self, host: HostClock) -> None:
        self._host = host
        self.recent: list[JournalEntry] = []
        self.archive: Archive | None = None
        self._logs: dict[Hashable, ConditionLog] = {}
        self._last_trigger_ns: dict[str, int] = {}
        self._used_until_ns: dict[tuple[str, str], int] = {}  # by station and kind

    def note_start(self, text: str, now_ns: int) -> None:
        self._note(JournalEntry(self._utc_ns(now_ns), "start", "pmud started", text))

    def follow(self, owner: Hashable, conditions: Iterable[Condition], now_ns: int) -> None:
        """Take all the conditions that an owner has now."""
        if owner not in self._logs:
            self._logs[owner] = ConditionLog(now_ns, self._note_condition)
        self._logs[owner].update(conditions, now_ns)

    def keep_only(self, owners: Collection[Hashable], now_ns: int) -> None:
        """The conditions of the others end, although nothing has mended them."""
        for owner in self._logs.keys() - set(owners):
            for condition in self._logs.pop(owner).lasting:
                self._note_condition(condition, False, now_ns)

    def note_trigger(self, station: str, stat: int, utc_ns: int | None, now_ns: int) -> None:
        """If the station's own time is wrong, give none, and the host's is taken."""
        utc_ns = self._utc_ns(now_ns) if utc_ns is None else utc_ns
        is_new = abs(utc_ns - self._last_trigger_ns.get(station, 0)) >= _SAME_TRIGGER_NS
        if is_new and self._takes_share(station, "trigger", now_ns):
            self._last_trigger_ns[station] = utc_ns
            cause = trigger_cause(stat)
            self._note(
                JournalEntry(utc_ns, "trigger", cause, "the PMU set the trigger bit in STAT", Severity.WARNING, station)
            )

    def note_voltage_event(self, station: str, event: VoltageEvent, now_ns: int) -> None:
        is_slight = event.kind == "rapid_change"
        if self._takes_share(station, event.kind, now_ns):
            severity = Severity.NOTICE if is_slight else Severity.WARNING
            self._note(JournalEntry(round(event.start * NS), "quality", event.kind, event.sentence, severity, station))

    def _takes_share(self, station: str, kind: str, now_ns: int) -> bool:
        used_until_ns = max(self._used_until_ns.get((station, kind), now_ns), now_ns)
        if has_room := used_until_ns - now_ns < _BURST * _PACE_NS:
            self._used_until_ns[station, kind] = used_until_ns + _PACE_NS
        return has_room

    def _note_condition(self, condition: Condition, begins: bool, now_ns: int) -> None:
        kind = condition.kind
        entry = partial(JournalEntry, self._utc_ns(now_ns), "oscillation" if kind.is_of_the_grid else "condition")
        text = f"{condition.detail.rstrip('.')}. {kind.remedy}" * begins
        owner = condition.station, condition.stream, condition.topic
        self._note(entry(kind.label, text, kind.severity, *owner, "begins" if begins else "ends"))

    def _utc_ns(self, now_ns: int) -> int:
        second, into_ns = divmod(now_ns + self._host.offset_ns, NS)
        return self._host.timescale.label(second).second * NS + into_ns

    def _note(self, entry: JournalEntry) -> None:
        self.recent.append(entry)
        if len(self.recent) > 2 * _REMEMBERED:
            self.recent = thinned(self.recent, lambda each: each, lambda _: 1, _REMEMBERED)
        if self.archive:
            self.archive.add_event(entry)
