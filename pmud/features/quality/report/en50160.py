"""The limits of EN 50160:2010 for low and medium voltage, as public sources give them, and a circuit against them.

It also counts voltage events in that standard's classes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from functools import partial
from typing import NamedTuple

from pmud.features.quality.meter.summary import long_term_severity, whole_two_hours
from pmud.features.quality.model import (
    FREQUENCY_S,
    LINE_PHASES,
    LOW_VOLTAGE_V,
    THD_ORDERS,
    TWO_HOURS_S,
    Aggregate,
    Value,
    VoltageEvent,
)
from pmud.features.quality.report.findings import Findings
from pmud.features.quality.report.flags import Spans, reflagged
from pmud.features.quality.report.judging import (
    Assessment,
    Judgement,
    Limit,
    Series,
    harmonic_series,
    has_displaced_neutral,
    highest_order,
    judge,
    judge_weeks,
    line_voltage_v,
)

TITLE = "Voltage quality by EN 50160"
METHOD = (
    "The limits are those of EN 50160:2010 for a network with a synchronous connection, compiled from public sources. "
    "Each week is judged by itself, and so is the frequency, which the standard judges over a year. "
    "Only the intervals with an interruption are left out of the limits on the voltage. "
    "Those with a dip or a swell are also left out of the other limits. A dip or a swell ends after one minute."
)
THD_LIMIT_PERCENT = 8
HARMONIC_LIMITS = dict(
    sorted(
        (
            dict.fromkeys([*range(6, 25, 2), 15, 21], 0.5)
            | {2: 2, 3: 5, 4: 1, 5: 6, 7: 5, 9: 1.5, 11: 3.5, 13: 3, 17: 2, 19: 1.5, 23: 1.5, 25: 1.5}
        ).items()
    )
)
_MEDIUM_VOLTAGE_V = 36_000
# A few lost packets hardly change a mean of ten minutes, and must not excuse a bad one.
_LEAST_MEASURED = 0.99
# The lower edges of a table's rows, in percent, and the upper edges of its columns, in seconds.
DIP_ROWS = (80, 70, 40, 5, 0)
SWELL_ROWS = (120, 0)
DURATIONS_S = (0.2, 0.5, 1, 5, math.inf)
LONGEST_SHORT_INTERRUPTION_S = 180


class _Band(NamedTuple):
    """Limits on a deviation, in percent."""

    share_percent: float
    usual: float | None
    above: float | None
    below: float | None


class _Level(Enum):
    UNKNOWN = "low and medium voltage"
    LOW = "low voltage"
    MEDIUM = "medium voltage"
    HIGH = "frequency, flicker and unbalance only"


_FREQUENCY_BAND = _Band(99.5, 1, 4, 6)
_VOLTAGE_BANDS = {
    _Level.UNKNOWN: _Band(95, None, None, None),
    _Level.LOW: _Band(95, 10, 10, 15),
    _Level.MEDIUM: _Band(99, 10, 15, 15),
    _Level.HIGH: _Band(99, None, None, None),
}


def _level(value: Aggregate) -> _Level:
    if (line_v := line_voltage_v(value)) is None:
        return _Level.UNKNOWN
    return _Level.LOW if line_v <= LOW_VOLTAGE_V else _Level.MEDIUM if line_v <= _MEDIUM_VOLTAGE_V else _Level.HIGH


def assess(findings: Findings) -> Assessment:
    """Set a circuit against the limits. It must be a voltage, with ten-minute values."""
    values = findings.ten_minutes
    last = values[-1]
    level = _level(last)
    phases = list(last.line_to_line or last.phases)
    is_to_earth = level in (_Level.MEDIUM, _Level.HIGH) and tuple(phases) != LINE_PHASES
    if last.line_to_line:
        with_lines = [each for each in values if each.line_to_line]
        values = [each for each in values if not each.line_to_line]
        values = sorted(
            values + reflagged(with_lines, findings.line_events, findings.events), key=lambda each: each.start
        )
    weeks, obstacles = judge_weeks(values, partial(_judgements, level=level))
    if level is _Level.UNKNOWN:
        obstacles.append("No rated voltage was given, so the voltage is not judged.")
        if findings.events:
            obstacles.append("The events are measured from a voltage that was guessed, and may be wrong.")
    if level is _Level.HIGH:
        obstacles.append(
            "Above 36 kV the standard has other limits on the voltage and its harmonics, which pmud lacks."
        )
    if is_to_earth or (last.line_to_line and not all(each.line_to_line for each in values)):
        obstacles.append("Above 1 kV the line-to-line voltages must be judged, and some or all were not measured.")
    omissions = ["mains signalling"]
    if highest_order(values, phases) == THD_ORDERS - 1:
        omissions.append(f"order {THD_ORDERS} of the THD")
    return Assessment(f"The limits are those for {level.value}.", values, phases, weeks, obstacles, omissions)


def frequencies(values: Sequence[Aggregate]) -> Iterator[tuple[float, float]]:
    """The start and the hertz of each 10 s that is measured and not flagged."""
    for each in values:
        for place, hertz in enumerate(each.frequency_hz):
            if hertz is not None and place not in each.flagged_frequencies:
                yield each.start + place * FREQUENCY_S, hertz


def _deviations(usual: Limit, band: _Band, phases: Mapping[str, Series]) -> Iterator[Judgement]:
    """From deviations in percent. `usual` has the quantity's name and its interval."""
    for words, share_percent, limit, signs in (
        ("either way", band.share_percent, band.usual, (1, -1)),
        ("above", 100, band.above, (1, 0)),
        ("below", 100, band.below, (0, -1)),
    ):
        sizes = {
            name: [(start, None if x is None else max(signs[0] * x, signs[1] * x) + 0.0) for start, x in series]
            for name, series in phases.items()
        }
        yield judge(
            usual._replace(quantity=f"{usual.quantity}, {words}", share_percent=share_percent, value=limit), sizes
        )


def _voltage_deviation(value: Aggregate, phase: str) -> Value:
    rms = value.phase(phase).rms
    if rms is None or not (value.declared_v and value.is_rated):
        return None
    return 100 * (rms / value.declared_v / math.sqrt(3 if phase in value.line_to_line else 1) - 1)


def _tells_voltage(value: Aggregate, phase: str) -> bool:
    """Clipping lowers the RMS value, so one that is too high even then is too high."""
    if value.interrupted or not value.is_whole or value.measured_s < _LEAST_MEASURED * value.duration_s:
        return False
    return not value.clipped or (_voltage_deviation(value, phase) or 0) > (_VOLTAGE_BANDS[_Level.LOW].usual or 0)


def _judgements(values: Sequence[Aggregate], level: _Level) -> Iterator[Judgement]:
    """Those of one week."""
    last = values[-1]
    phases = list(last.line_to_line or last.phases)
    offsets = [(start, 100 * (hertz / last.nominal_hz - 1)) for start, hertz in frequencies(values)]
    yield from _deviations(Limit("Frequency", 100, None, "%", FREQUENCY_S), _FREQUENCY_BAND, {"": offsets})

    # Phase-to-earth voltages stand in for the line-to-line ones only as far as they have no zero sequence.
    is_to_earth = level in (_Level.MEDIUM, _Level.HIGH) and phases == ["A", "B", "C"]
    values = [each for each in values if not (is_to_earth and has_displaced_neutral(each))]
    voltages = {
        name: [(each.start, _voltage_deviation(each, name)) for each in values if _tells_voltage(each, name)]
        for name in phases
    }
    yield from _deviations(Limit("Voltage", 100, None), _VOLTAGE_BANDS[level], voltages)

    usable = [each for each in values if each.is_usable]
    runs = whole_two_hours(usable)
    severities = {name: [(run[0].start, long_term_severity(run, name)) for run in runs] for name in phases}
    yield judge(Limit("Flicker, Plt", 95, 1, "", TWO_HOURS_S), severities)
    if len(phases) == 3:
        yield judge(Limit("Unbalance", 95, 2), {"": [(each.start, each.unbalance_percent) for each in usable]})
    yield _thd(usable, phases, None if level is _Level.HIGH or is_to_earth else THD_LIMIT_PERCENT)
    for order, limit in HARMONIC_LIMITS.items():
        has_limit = level is not _Level.HIGH and not (is_to_earth and order % 3 == 0)
        row = Limit(f"Harmonic {order}", 95, limit if has_limit else None, order=order)
        yield judge(row, harmonic_series(usable, phases, order))


def _thd(usable: Sequence[Aggregate], phases: Sequence[str], limit: float | None) -> Judgement:
    """A THD that lacks orders is too small, so it can fail but cannot pass.

    The last order alone may be lacking. It lies at half the 80 samples a cycle that merging units send.
    """
    highest = highest_order(usable, phases)
    quantity = f"THD, to order {highest}" if 0 < highest < THD_ORDERS else "THD"
    series = {name: [(each.start, each.phase(name).thd_percent) for each in usable] for name in phases}
    return judge(Limit(quantity, 95, limit), series, "lacks orders" if 0 < highest < THD_ORDERS - 1 else "")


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
