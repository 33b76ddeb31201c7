"""What is measured, and the results. The archive stores these, so their fields are part of its format."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, get_args

from pydantic import BaseModel, Field, FiniteFloat

from pmud.base.conditions import Severity
from pmud.base.events import Event, Interval, event_key
from pmud.base.instants import start_and_end_ns
from pmud.estimation import Circuit
from pmud.features.quality import QUALITY

ORDERS = 50
THD_ORDERS = 40
TWO_HOURS_S = 7200
FREQUENCY_S = 10
EventKind = Literal["dip", "swell", "interruption", "rapid_change", "undervoltage", "overvoltage"]
EVENT_KINDS: tuple[EventKind, ...] = get_args(EventKind)
FLAGGING_KINDS: tuple[EventKind, ...] = ("dip", "swell", "interruption")
# A dip or a swell ends after this time. What goes on is the state of the supply, which must be judged and not flagged.
LONGEST_DIP_S = 60
LASTING_KINDS: dict[EventKind, EventKind] = {"dip": "undervoltage", "swell": "overvoltage"}
LINE_PHASES = ("AB", "BC", "CA")
POWER_FIELDS = ("active_power_w", "reactive_power_var", "exported_power_w", "capacitive_power_var")
# From line to line. Above this, customers are connected between the lines, and the neutral may float.
LOW_VOLTAGE_V = 1000
Value = FiniteFloat | None
"""None is a value that was not measured."""
Spectrum = Annotated[list[Value], Field(min_length=ORDERS, max_length=ORDERS)]


class EventLimits(NamedTuple):
    """The thresholds of voltage events, in percent of the declared voltage."""

    dip: float = 90
    swell: float = 110
    interruption: float = 5
    hysteresis: float = 2
    rapid_change: float = 3


@dataclass(frozen=True)
class Measured:
    """One circuit to measure."""

    circuit: Circuit
    rated: float | None = None
    """From phase to neutral. Without it, the declared voltage is found from the samples."""
    voltage: str | None = None
    """For a current, the circuit that gives it power. It shares that one's cycles and events, or else the first's."""
    surveyed_v: float | None = None
    """Where the samples could be surveyed beforehand, the level of its phases while they were healthy."""
    is_in_volts: bool = False
    """Whether that level is known to be in volts, and not in an ADC's counts."""

    @property
    def phases(self) -> tuple[str, ...]:
        return {1: ("A",), 2: LINE_PHASES, 3: ("A", "B", "C")}[len(self.circuit.channels)]

    @property
    def adds_line_voltages(self) -> bool:
        """Whether the line-to-line voltages are measured beside phases A, B and C."""
        is_star = self.circuit.kind == "voltage" and len(self.circuit.channels) == 3
        level_v = self.rated or (self.surveyed_v if self.is_in_volts else None)
        return is_star and math.sqrt(3) * (level_v or 0) > LOW_VOLTAGE_V


@dataclass(frozen=True)
class Setup:
    """What one meter measures, and by which thresholds."""

    circuits: tuple[Measured, ...]
    nominal_hz: int
    lamp_v: int | None = None
    limits: EventLimits = EventLimits()  # noqa: RUF009

    def lamp_for(self, measured: Measured) -> int:
        """At low voltage it is the lamp that would be plugged in, and otherwise the one that is usual on this grid."""
        if self.lamp_v:
            return self.lamp_v
        if measured.rated and 90 <= measured.rated <= 300:
            return 120 if measured.rated < 160 else 230
        return 120 if self.nominal_hz == 60 else 230


class PhaseValues(BaseModel):
    """One phase's values over an interval."""

    rms: Value = None
    offset: Value = None
    """The steady DC offset, which was removed before anything was measured."""
    fundamental: Value = None
    thd_percent: Value = None
    harmonics_percent: Spectrum = [None] * ORDERS
    """The subgroups of orders 1 to 50, in percent of the first."""
    interharmonics_percent: Spectrum = [None] * ORDERS
    """The centred subgroups below each of those."""
    pst: Value = None
    greatest_pinst: Value = None


class Aggregate(BaseModel):
    """One circuit's values over an interval. Times are Unix seconds."""

    circuit: str
    kind: Literal["voltage", "current"]
    start: FiniteFloat
    duration_s: FiniteFloat
    nominal_hz: int
    declared_v: Value = None
    is_rated: bool = False
    """The declared voltage was given, and not taken from the samples."""
    lamp_v: int | None = None
    measured_s: FiniteFloat = 0
    """How much of it lay in windows with no missing sample."""
    sampled: tuple[FiniteFloat, FiniteFloat] | None = None
    """The times of its first and its last sample."""
    missing: bool = False
    has_gap: bool = False
    """Samples are missing between those two times, and not only before or after them."""
    meter_restarted: bool = False
    """The meter's worker failed, and what it had measured of this interval was lost."""
    is_class_a: bool = True
    """False if the samples were too few for a window of 10 or 12 cycles, and a shorter one was used."""
    clipped: bool = False
    untracked: bool = False
    """In some windows no mains frequency could be followed. They have no harmonics and no unbalance."""
    flagged: bool = False
    """A dip, a swell or an interruption touches it."""
    interrupted: bool | None = None
    """An interruption touches it. Lines of release 0.1.0 do not say."""
    is_whole: bool = True
    """The samples began before its start, and went on to its end."""
    unbalance_percent: Value = None
    zero_unbalance_percent: Value = None
    reversed_rotation: bool = False
    """The phases turn A, C, B. The unbalance is then that of this rotation."""
    phases: dict[str, PhaseValues] = {}
    line_to_line: dict[str, PhaseValues] = {}
    """AB, BC and CA, for phases A, B and C above 1 kV."""
    active_power_w: Value = None
    reactive_power_var: Value = None
    """For a current with a voltage: the means for all phases together. The reactive power is the fundamental's."""
    exported_power_w: Value = None
    capacitive_power_var: Value = None
    """What the windows with a negative power take from those means."""
    frequency_hz: list[Value] = []
    """For each 10 s of ten minutes. Those at the places in `flagged_frequencies` are flagged."""
    flagged_frequencies: list[int] = []

    @property
    def end(self) -> float:
        return self.start + self.duration_s

    @property
    def all_phases(self) -> dict[str, PhaseValues]:
        return self.phases | self.line_to_line

    def phase(self, name: str) -> PhaseValues:
        """One that it lacks has no values. A circuit's wiring may have changed within a span."""
        return self.phases.get(name) or self.line_to_line.get(name) or PhaseValues()

    @property
    def is_complete(self) -> bool:
        return self.is_whole and not (self.missing or self.clipped or self.untracked)

    @property
    def is_usable(self) -> bool:
        """Fit for statistics."""
        return self.is_complete and not self.flagged

    def as_interval(self, station: str) -> Interval:
        return Interval(QUALITY, station, *start_and_end_ns(self.start, self.duration_s), self.model_dump_json())


class VoltageEvent(BaseModel):
    """The details of a dip, a swell, an interruption, or a lasting or rapid change. Times are Unix seconds."""

    circuit: str
    kind: EventKind
    start: FiniteFloat
    duration_s: FiniteFloat
    extreme_percent: FiniteFloat
    phases: list[str]
    """Those that went past the threshold."""
    line_to_line: bool = False
    """It was found in the line-to-line voltages that are measured beside phases A, B and C."""
    has_begun: bool = True
    """False if it was under way when the samples began."""
    has_ended: bool = True
    """False if the samples ended first, or if it went on as an undervoltage or an overvoltage."""
    missing: bool = False
    """Samples are missing within it or just before it, so its start and its extreme may be wrong."""
    change_percent: Value = None
    steady_change_percent: Value = None
    """For a rapid change: its greatest distance from the voltage before, and the distance that remained."""

    @property
    def end(self) -> float:
        return self.start + self.duration_s

    @property
    def sentence(self) -> str:
        lasted = f"{1e3 * self.duration_s:.0f} ms" if self.duration_s < 1 else f"{self.duration_s:.2f} s"
        which = ", the worst" if len(self.phases) > 1 else ""
        words = f"{self.circuit} {', '.join(self.phases)}{which} at {self.extreme_percent:.1f} % for {lasted}"
        if not (self.has_begun and self.has_ended):
            words += " or more"
        if self.missing:
            words += ", with samples missing"
        return words

    def key(self, station: str) -> str:
        """That of its event, which stays the same while it goes on."""
        return event_key(QUALITY, station, self.circuit, self.kind, self.start, self.line_to_line)

    @property
    def is_cut_off(self) -> bool:
        """Whether the samples ended before it did."""
        has_gone_on = self.kind in ("dip", "swell") and self.duration_s >= LONGEST_DIP_S
        return not self.has_ended and not has_gone_on

    def as_event(self, station: str, is_listed: bool) -> Event:
        return Event(
            QUALITY,
            self.kind,
            *start_and_end_ns(self.start, self.duration_s),
            (station,),
            self.sentence,
            Severity.NOTICE if self.kind == "rapid_change" else Severity.WARNING,
            details=self.model_dump_json(),
            is_cut_off=self.is_cut_off,
            is_listed=is_listed,
            is_measurement=True,
            key=self.key(station),
        )


class Onset(NamedTuple):
    """The beginning of an event, which is known before its end."""

    circuit: str
    kind: EventKind
    time_ns: int


class Results(NamedTuple):
    """What a meter has given."""

    three_seconds: list[Aggregate]
    ten_minutes: list[Aggregate]
    events: list[VoltageEvent]
    onsets: list[Onset]

    @classmethod
    def none(cls) -> "Results":
        return cls([], [], [], [])
