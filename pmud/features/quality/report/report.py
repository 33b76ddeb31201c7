"""Power quality as JSON, and as text for a terminal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pmud.base.errors import InputError
from pmud.base.instants import LEAST_DATE_S, as_utc
from pmud.base.samples import DAY_S, TEN_MINUTES_S
from pmud.features.quality.meter.summary import joined, long_term_severity, whole_two_hours
from pmud.features.quality.model import FREQUENCY_S, TWO_HOURS_S, Aggregate, Value, VoltageEvent
from pmud.features.quality.report.en50160 import frequencies
from pmud.features.quality.report.findings import Energy, Findings

_LISTED_ORDERS = 6
_LISTED_EVENTS = 20
_LEAST_LISTED_PERCENT = 0.05
# An offset is worth a row from this share of the RMS value.
_LEAST_LISTED_OFFSET = 0.01
# Samples that begin or end this near to an interval's edge still fill it.
_ON_TIME_S = 0.02
# The lists have a place for each interval, so one line with a wrong date could fill the memory.
_MOST_EMPTY_DAYS = 366


def moment(time_s: float) -> str:
    """A time in UTC, or in seconds if the file has no date."""
    return as_utc(round(time_s * 1000) * 10**6) if time_s > LEAST_DATE_S else f"{time_s:.3f} s"


def length(seconds: float) -> str:
    """A duration, in a unit that suits it."""
    size, unit = next(
        each
        for each in ((DAY_S, "days"), (3600, "hours"), (60, "minutes"), (1, "s"))
        if seconds >= 2 * each[0] or each[0] == 1
    )
    return f"{seconds / size:.3g} {unit}"


def figure(value: Value, form: str = ".2f") -> str:
    """A value in this format, or a dash if it was not measured."""
    return "-" if value is None else format(value, form)


def _whole_intervals(whole: Aggregate, interval_s: int) -> range:
    """The starts of the clock's intervals that lie within a span."""
    first = math.ceil((whole.start - _ON_TIME_S) / interval_s)
    end = math.floor((whole.end + _ON_TIME_S) / interval_s)
    return range(first * interval_s, end * interval_s, interval_s)


def _in_places(values: Mapping[float, Value], whole: Aggregate, interval_s: int) -> list[Value]:
    return [values.get(start) for start in _whole_intervals(whole, interval_s)]


def _severities(values: Sequence[Aggregate], phase: str) -> tuple[dict[float, Value], dict[float, Value]]:
    """Pst and Plt, by their starts."""
    short = {each.start: each.phase(phase).pst for each in values if each.is_whole}
    return short, {twelve[0].start: long_term_severity(twelve, phase) for twelve in whole_two_hours(values)}


def _two_hours(twelve: Sequence[Aggregate]) -> dict[str, Any]:
    fields = joined(twelve).model_dump()
    for phase, values in (fields["phases"] | fields["line_to_line"]).items():
        values["plt"] = long_term_severity(twelve, phase)
    return fields


def _whole_as_json(findings: Findings, whole: Aggregate) -> dict[str, Any]:
    if whole.duration_s - len(findings.ten_minutes) * TEN_MINUTES_S > _MOST_EMPTY_DAYS * DAY_S:
        raise InputError(
            f"{findings.title}: from {moment(whole.start)} to {moment(whole.end)}, over {_MOST_EMPTY_DAYS} days "
            "have no values; give --from and --to"
        )
    fields = whole.model_dump(exclude={"circuit", "flagged_frequencies", "is_whole", "sampled", "has_gap"})
    for phase, values in (fields["phases"] | fields["line_to_line"]).items():
        del values["greatest_pinst"]
        short, long = _severities(findings.ten_minutes, phase)
        values["pst"] = _in_places(short, whole, TEN_MINUTES_S) if findings.is_voltage else []
        values["plt"] = _in_places(long, whole, TWO_HOURS_S) if findings.is_voltage else []
    hertz = {
        each.start + place * FREQUENCY_S: value
        for each in findings.ten_minutes
        for place, value in enumerate(each.frequency_hz)
        if value is not None
    }
    if any(each.frequency_hz for each in findings.ten_minutes):
        fields["frequency_hz"] = _in_places(hertz, whole, FREQUENCY_S)
    fields["frequency_start"] = _whole_intervals(whole, FREQUENCY_S).start
    energy = Energy.of(findings.ten_minutes)
    fields["energy"] = energy and energy._asdict()
    return fields


def as_json(findings: Findings, interval: str | None = None) -> dict[str, Any]:
    """One circuit, as `pmud quality --json` gives it."""
    empty: dict[str, Any] = {"kind": "voltage", "unbalance_percent": None, "phases": {}, "frequency_hz": []}
    fields = _whole_as_json(findings, findings.whole) if findings.whole else empty
    for key, events in (("events", findings.events), ("line_events", findings.line_events)):
        fields[key] = [each.model_dump(exclude={"circuit", "line_to_line"}) for each in events]
    if interval == "2h":
        fields["intervals"] = [_two_hours(twelve) for twelve in whole_two_hours(findings.ten_minutes)]
    elif interval:
        fields["intervals"] = [
            each.model_dump() for each in (findings.three_seconds if interval == "3s" else findings.ten_minutes)
        ]
    return {"name": findings.name} | ({"station": findings.station} if findings.station else {}) | fields


def as_text(findings: Findings) -> Iterator[str]:
    """One circuit's lines for a terminal."""
    whole = findings.whole
    if whole and whole.measured_s:
        yield f"{findings.title}: {whole.kind}, {length(whole.measured_s)} measured"
        yield from (f"  {each}" for each in (*_declared(whole), *remarks(whole)))
        yield from _table(findings, whole)
    else:
        yield f"{findings.title}: no RMS or harmonics, as no whole window was measured or stored"
    if whole and findings.is_voltage and not whole.declared_v:
        yield "  Events were not looked for, since no mains voltage was found to compare with; give --rated."
    elif findings.line_events or (whole and whole.line_to_line):
        yield from _events(findings.line_events, "voltage event(s) from line to line, as customers see them")
        yield from _events(findings.events, "event(s) from phase to earth")
    elif findings.is_voltage:
        yield from _events(findings.events, "voltage event(s)")


def _events(events: Sequence[VoltageEvent], words: str) -> Iterator[str]:
    yield f"  {len(events)} {words}:" if events else f"  No {words}"
    for event in events[:_LISTED_EVENTS]:
        yield f"    {moment(event.start)}  {event.kind.replace('_', ' ')}: {event.sentence}"
    if len(events) > _LISTED_EVENTS:
        yield "    and more, which --json lists"


def _declared(whole: Aggregate) -> Iterator[str]:
    if whole.declared_v:
        origin = "" if whole.is_rated else ", as found in the samples; --rated sets another"
        yield f"The declared voltage is {whole.declared_v:.6g}{origin}. Flicker is for the {whole.lamp_v} V lamp."
    if whole.flagged:
        yield "Flagged: a dip, a swell or an interruption is part of these values."


def remarks(whole: Aggregate) -> Iterator[str]:
    """What a reader must know of how these values were measured."""
    if not whole.is_class_a:
        yield "Not class A: the record is too short for a window of 10 or 12 cycles, so a shorter one was used."
    if whole.meter_restarted:
        yield "Some samples are missing, because the meter's worker process failed and was started again."
    elif whole.missing:
        yield "Some samples are missing."
    if whole.untracked:
        yield "At times no mains frequency could be followed. Harmonics and unbalance leave those times out."
    if whole.reversed_rotation:
        yield "The phases turn in reverse, A, C, B. The unbalance is that of this rotation."
    if whole.clipped:
        yield "Some samples are clipped, so these values may be wrong."
    lacking = [name for name, each in whole.phases.items() if each.rms is not None and each.thd_percent is None]
    if lacking and not whole.untracked:
        yield f"There is no THD of {', '.join(lacking)}, because the fundamental does not stand out from the noise."


def _table(findings: Findings, whole: Aggregate) -> Iterator[str]:
    def row(name: str, cells: Sequence[str]) -> str:
        return f"  {name:22}" + "".join(f"{cell:>12}" for cell in cells)

    phases = list(whole.all_phases.values())
    yield row("Phase", list(whole.all_phases))
    yield row("RMS", [figure(each.rms, ".6g") for each in phases])
    if any(abs(each.offset or 0) > _LEAST_LISTED_OFFSET * (each.rms or 0) for each in phases):
        yield row("DC offset, removed", [figure(each.offset, ".4g") for each in phases])
    yield row("THD, %", [figure(each.thd_percent) for each in phases])
    orders = list(zip(*(each.harmonics_percent for each in phases), strict=True))
    sizes = {order: max(each or 0 for each in own) for order, own in enumerate(orders[1:], 2)}
    for order in sorted(sorted(sizes, key=sizes.__getitem__)[-_LISTED_ORDERS:]):
        if sizes[order] >= _LEAST_LISTED_PERCENT:
            yield row(f"Harmonic {order}, %", [figure(each) for each in orders[order - 1]])
    severities = [_severities(findings.ten_minutes, phase) for phase in whole.all_phases]
    for place, name in enumerate(("Pst", "Plt")):
        found = [[each for each in own[place].values() if each is not None] for own in severities]
        if any(found):
            yield row(f"Greatest {name}", [figure(max(own, default=None)) for own in found])
        elif name == "Pst" and findings.is_voltage:
            yield "  Pst is not measured: it needs a whole 10 minutes of the clock."
    if hertz := [value for _, value in frequencies(findings.ten_minutes)]:
        yield f"  Frequency over 10 s: {min(hertz):.3f} to {max(hertz):.3f} Hz"
    if whole.unbalance_percent is not None:
        yield f"  Unbalance: {whole.unbalance_percent:.2f} %"
    if energy := Energy.of(findings.ten_minutes):
        yield f"  Mean power: {figure(whole.active_power_w, '.6g')} W, {figure(whole.reactive_power_var, '.6g')} var"
        yield f"  Energy: {energy.imported_wh:.6g} Wh imported, {energy.exported_wh:.6g} Wh exported"
    measured = [order for order, own in enumerate(orders, 1) if any(each is not None for each in own)]
    if measured and measured[-1] < len(orders):
        yield f"  Orders above {measured[-1]} are not measured, because the sample rate cannot carry them."
