"""What pmud remembers beside its frames: events, and values that were measured over an interval."""

from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import NamedTuple, TypeVar

from pydantic import BaseModel

from pmud.base.conditions import Severity
from pmud.base.instants import UtcNs

Details = TypeVar("Details", bound=BaseModel)

CONDITION = "condition"
TRIGGER = "trigger"
START = "start"
STOP = "stop"
RECORD = "record"
"""Kinds of events. A feature may have further ones."""


def event_key(*parts: object) -> str:
    """A short name for whatever these parts tell apart."""
    return blake2b(repr(parts).encode(errors="replace"), digest_size=8).hexdigest()


def title_of(kind: str, name: str) -> str:
    """What the console calls an event."""
    if kind in (RECORD, TRIGGER):
        return f"{kind.capitalize()}: {name}"
    words = name.replace("_", " ")
    return words if kind in (START, STOP) else words[:1].upper() + words[1:]


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened, or is still going on. Its times are UTC.

    To end or change an event, note a copy from `dataclasses.replace`. It takes the place of the earlier one.
    """

    kind: str
    name: str
    start_ns: UtcNs
    end_ns: UtcNs | None
    """None while it goes on. For an instant, it is the start."""
    stations: tuple[str, ...] = ()
    """Those that it concerns, or a device. It is empty for an event of pmud itself."""
    text: str = ""
    severity: Severity = Severity.NOTICE
    stream: str = ""
    details: str = "{}"
    """The JSON of a model that belongs to its kind."""
    is_cut_off: bool = False
    """pmud stopped watching before it ended. `end_ns` is that time, or after a kill the next start of pmud."""
    is_listed: bool = True
    """Whether the timeline shows it."""
    is_measurement: bool = False
    """Reports count it, so it is kept as long as the intervals of its kind and its first station, and never thinned."""
    key: str = ""
    """What stays the same when it changes. By default it is made from all that the event has at first."""

    def __post_init__(self) -> None:
        if not self.key:
            parts = self.kind, self.name, self.start_ns, self.stations, self.text, self.stream, self.details
            object.__setattr__(self, "key", event_key(*parts))

    @property
    def station(self) -> str:
        """The first of its stations, if it has any."""
        return self.stations[0] if self.stations else ""

    def ended(self, end_ns: UtcNs) -> "Event":
        return replace(self, end_ns=end_ns)

    def details_as(self, model: type[Details]) -> Details:
        return model.model_validate_json(self.details)


class Interval(NamedTuple):
    """What a feature has measured at a station over some time, such as ten minutes of power quality."""

    kind: str
    station: str
    start_ns: UtcNs
    end_ns: UtcNs
    details: str
    """The JSON of a model that belongs to its kind."""
