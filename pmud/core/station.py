"""A station: named phasors, with STAT and time quality. Analysis, metrics and the page know only this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from pmud.base.conditions import Condition, Events
from pmud.base.samples import Floats
from pmud.config.layout import StationLayout
from pmud.core.recent import Recent
from pmud.features.oscillation.monitor import OscillationMonitor
from pmud.timing.state import ClockState, ClockStatus

Offer = Callable[[int, Any, int, int, int], None]
"""Gives a stream one measurement. The arguments are those of `Aligner.offer`, after the member's place."""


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


class Station(ABC):
    """Times are on the monotonic clock."""

    __slots__ = ("clock_status", "device_name", "events", "idcode", "layout", "name", "oscillations", "recent")

    def __init__(
        self,
        name: str,
        layout: StationLayout,
        recent: Recent,
        clock_status: ClockStatus,
        idcode: int,
        device_name: str = "",
    ) -> None:
        """A local PMU has no device."""
        self.idcode, self.device_name = idcode, device_name
        self.name, self.layout, self.clock_status = name, layout, clock_status
        self.recent = recent
        self.events = Events()
        self.oscillations: OscillationMonitor | None = None

    @abstractmethod
    def is_up(self, now_ns: int) -> bool:
        """Whether usable input is coming."""

    @abstractmethod
    def input_status(self, now_ns: int) -> InputStatus: ...

    @abstractmethod
    def input_conditions(self, now_ns: int) -> Iterator[Condition]: ...

    @abstractmethod
    def readings(self, now_ns: int) -> Iterator[Reading]:
        """The metrics that only this kind of station has. The station's own label is added by the caller."""

    @abstractmethod
    def waveforms(self, cycles: int) -> dict[str, Floats]:
        """Each circuit's last samples, channels x samples, where the station has any."""

    def conditions(self, now_ns: int) -> Iterator[Condition]:
        yield from self.events.current(now_ns, self.name)
        yield from self.input_conditions(now_ns)
        if self.oscillations and self.is_up(now_ns) and (alarm := self.oscillations.findings.alarm):
            yield alarm
