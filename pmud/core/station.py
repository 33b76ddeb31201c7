"""A station: named phasors, with STAT and time quality. Analysis, metrics and the page know only this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from pmud.archive.record import Trigger
from pmud.base.conditions import Condition, RecentConditions
from pmud.base.identity import StationIdentity
from pmud.base.instants import MonotonicNs
from pmud.base.samples import Floats
from pmud.config.layout import StationLayout
from pmud.core.recent import Recent
from pmud.core.trend import Trend
from pmud.core.wiring import Rows
from pmud.timing.state import ClockState, ClockStatus

Offer = Callable[[int, Any, int, int, int], None]
"""Gives a stream one measurement. The arguments are those of `Aligner.offer`, after the member's place."""

UNIT_NAMES = {"Hz": "hertz", "V": "volts", "A": "amperes", "W": "watts"}
"""As the names of metrics have them."""


class Reading(NamedTuple):
    """One value of a metric."""

    name: str
    labels: dict[str, str]
    value: float


class InputStatus(NamedTuple):
    """Where a station's data comes from, and how well."""

    description: str
    clock_state: ClockState
    time_error_s: float
    """Infinite if it is not known."""
    sample_rate_hz: float
    """0 if it sends no samples."""
    losses: dict[str, int]
    """Packets, by cause."""


class FramePart(Protocol):
    """Encodes one station's part of a stream's data frames."""

    time_quality: int
    """The four bits that the last part would put in the frame's FRACSEC."""
    leap_bits: int
    """The flags of a leap second that came with the last part."""
    invalid_cause: str
    """Which of `invalid_causes` made the last invalid part invalid."""

    @property
    def invalid_causes(self) -> tuple[str, ...]: ...

    def encode(self, measurement: Any | None, stat: int) -> bytes:
        """`measurement` is one that the station offered, or None if it is absent. The bits of `stat` are added."""


class GridFinding(NamedTuple):
    """Something amiss in the power system, for the overview."""

    level: str
    """It is `warning` or `critical`."""
    reason: str


class StationPart:
    """What one feature does at one station. Each method does nothing until a subclass gives it work."""

    __slots__ = ()

    def inspect(self, now_ns: MonotonicNs) -> None:
        """Quick work, twice a second. An exception restarts a local PMU, and is a condition of a device."""

    def readings(self) -> Iterator[Reading]:
        """The values of its metrics. The station's own label is added by the caller."""
        yield from ()

    def conditions(self) -> Iterator[Condition]:
        """Those that hold now. They count only while the station is up."""
        yield from ()

    def grid_findings(self) -> Iterator[GridFinding]:
        yield from ()

    def panel(self) -> object:
        """What the feature's `stationPanel` in the console is to show, fit for JSON."""
        return None

    def on_trigger(self, trigger: Trigger, is_own: bool) -> bool:
        """A record is wanted, by a part of this station or by someone else. True if this part makes one."""
        return False

    def close(self) -> None:
        """A local PMU is ending. Hand over what is unfinished."""


class Station(ABC):
    """One PMU, whether pmud runs it or a device does. Times are on the monotonic clock."""

    __slots__ = ("clock_status", "identity", "layout", "name", "parts", "recent", "recent_conditions", "trend")

    def __init__(
        self, identity: StationIdentity, layout: StationLayout, recent: Recent, clock_status: ClockStatus
    ) -> None:
        self.identity = identity
        self.name = "" if identity.device else identity.own_name
        """Its display name. A device's station gets one when all the stations are known."""
        self.layout = layout
        self.clock_status = clock_status
        self.recent = recent
        self.trend = Trend()
        self.recent_conditions = RecentConditions()
        self.parts: dict[str, StationPart] = {}
        """By the name of their feature."""

    @abstractmethod
    def is_up(self, now_ns: MonotonicNs) -> bool:
        """Whether usable input is coming."""

    @abstractmethod
    def input_status(self, now_ns: MonotonicNs) -> InputStatus: ...

    @abstractmethod
    def input_conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]: ...

    @abstractmethod
    def suspected_mistakes(self, rows: Rows) -> Iterator[Condition]:
        """The mistakes of wiring or configuration that one report suggests, and that would pass for the grid's."""

    @abstractmethod
    def readings(self, now_ns: MonotonicNs) -> Iterator[Reading]:
        """The metrics that only this kind of station has. The station's own label is added by the caller."""

    @abstractmethod
    def waveforms(self, cycles: int) -> dict[str, Floats]:
        """Each circuit's last samples, channels x samples, where the station has any."""

    def conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]:
        yield from self.recent_conditions.current(now_ns, self.name)
        yield from self.input_conditions(now_ns)
        for part in self.parts.values() if self.is_up(now_ns) else ():
            yield from part.conditions()

    def trigger(self, trigger: Trigger) -> None:
        """Ask for a record of something that has happened at this station."""
        for part in self.parts.values():
            part.on_trigger(trigger, is_own=True)
