"""Power quality as JSON, and as text for a terminal."""

from collections.abc import Iterator, Sequence
from typing import Any

from pmud.analysis.quality.model import Aggregate, PhaseValues, Value
from pmud.analysis.quality.summary import joined, long_term_severity, whole_two_hours
from pmud.base.instants import as_utc
from pmud.base.samples import DAY_S
from pmud.offline.quality.en50160 import frequencies
from pmud.offline.quality.findings import Findings

_LISTED_ORDERS, _LISTED_EVENTS = 6, 20
_LEAST_LISTED_PERCENT = 0.05
# A recording with no date counts from about zero.
_LEAST_DATE_S = 365 * DAY_S


def moment(time_s: float) -> str:
    return as_utc(round(time_s * 1000) * 10**6) if time_s > _LEAST_DATE_S else f"{time_s:.3f} s"


def length(seconds: float) -> str:
    size, unit = next(
        each
        for each in ((DAY_S, "days"), (3600, "hours"), (60, "minutes"), (1, "s"))
        if seconds >= 2 * each[0] or each[0] == 1
    )
    return f"{seconds / size:.3g} {unit}"


def figure(value: Value, form: str = ".2f") -> str:
    return "-" if value is None else format(value, form)


def severities(findings: Findings, phase: str) -> dict[str, list[Value]]:
    """Pst for each whole ten minutes, and Plt for each whole two hours."""
    values = [each for each in findings.ten_minutes if each.kind == "voltage"]
    return {
        "pst": [each.phases.get(phase, PhaseValues()).pst for each in values if each.is_whole],
        "plt": [long_term_severity(twelve, phase) for twelve in whole_two_hours(values)],
    }


def _two_hours(twelve: Sequence[Aggregate]) -> dict[str, Any]:
    fields = joined(twelve).model_dump()
    for phase, values in fields["phases"].items():
        values["plt"] = long_term_severity(twelve, phase)
    return fields


def as_json(findings: Findings, interval: str | None = None) -> dict[str, Any]:
    hidden = {"circuit", "frequency_hz", "flagged_frequencies", "is_whole", "sampled", "has_gap"}
    empty: dict[str, Any] = {"kind": "voltage", "unbalance_percent": None, "phases": {}}
    fields = findings.whole.model_dump(exclude=hidden) if findings.whole else empty
    for phase, values in fields["phases"].items():
        del values["greatest_pinst"]
        values |= severities(findings, phase)
    fields["frequency_hz"] = [hertz for each in findings.ten_minutes for hertz in each.frequency_hz if hertz]
    fields["events"] = [each.model_dump(exclude={"circuit"}) for each in findings.events]
    if interval == "2h":
        fields["intervals"] = [_two_hours(twelve) for twelve in whole_two_hours(findings.ten_minutes)]
    elif interval:
        fields["intervals"] = [
            each.model_dump() for each in (findings.three_seconds if interval == "3s" else findings.ten_minutes)
        ]
    return {"name": findings.name} | ({"station": findings.station} if findings.station else {}) | fields


def as_text(findings: Findings) -> Iterator[str]:
    whole = findings.whole
    if whole and whole.measured_s:
        yield f"{findings.title}: {whole.kind}, {length(whole.measured_s)} measured"
        yield from _remarks(whole)
        yield from _table(findings, whole)
    else:
        yield f"{findings.title}: no RMS or harmonics, as no whole window of 0.2 s was measured or stored"
    if whole and whole.kind == "voltage" and not whole.declared_v:
        yield "  Events were not looked for, since no mains voltage was found to compare with; give --rated."
    elif not whole or whole.kind == "voltage":
        yield f"  {len(findings.events) or 'No'} voltage event(s)" + ":" * bool(findings.events)
    for event in findings.events[:_LISTED_EVENTS]:
        yield f"    {moment(event.start)}  {event.kind.replace('_', ' ')}: {event.sentence}"
    if len(findings.events) > _LISTED_EVENTS:
        yield "    and more, which --json lists"


def _remarks(whole: Aggregate) -> Iterator[str]:
    if whole.declared_v:
        origin = "" if whole.is_rated else ", as found at the start; --rated sets another"
        yield f"  The declared voltage is {whole.declared_v:.6g}{origin}. Flicker is for the {whole.lamp_v} V lamp."
    if whole.flagged:
        yield "  Flagged: a dip, a swell or an interruption is part of these values."
    if whole.missing:
        yield "  Some samples are missing."
    if whole.untracked:
        yield "  At times no mains frequency could be followed. Harmonics and unbalance leave those times out."
    if whole.reversed_rotation:
        yield "  The phases turn in reverse, A, C, B. The unbalance is that of this rotation."
    if whole.clipped:
        yield "  Some samples are clipped, so these values may be wrong."


def _table(findings: Findings, whole: Aggregate) -> Iterator[str]:
    def row(name: str, cells: Sequence[str]) -> str:
        return f"  {name:22}" + "".join(f"{cell:>12}" for cell in cells)

    phases = list(whole.phases.values())
    yield row("Phase", list(whole.phases))
    yield row("RMS", [figure(each.rms, ".6g") for each in phases])
    yield row("THD, %", [figure(each.thd_percent) for each in phases])
    orders = list(zip(*(each.harmonics_percent for each in phases), strict=True))
    sizes = {order: max(each or 0 for each in own) for order, own in enumerate(orders[1:], 2)}
    for order in sorted(sorted(sizes, key=sizes.__getitem__)[-_LISTED_ORDERS:]):
        if sizes[order] >= _LEAST_LISTED_PERCENT:
            yield row(f"Harmonic {order}, %", [figure(each) for each in orders[order - 1]])
    for key in ("pst", "plt"):
        found = [[each for each in severities(findings, phase)[key] if each is not None] for phase in whole.phases]
        if any(found):
            yield row(f"Greatest {key.title()}", [figure(max(own, default=None)) for own in found])
        elif key == "pst" and whole.kind == "voltage":
            yield "  Pst is not measured: it needs a whole 10 minutes of the clock."
    if hertz := [value for _, value in frequencies(findings.ten_minutes)]:
        yield f"  Frequency over 10 s: {min(hertz):.3f} to {max(hertz):.3f} Hz"
    if whole.unbalance_percent is not None:
        yield f"  Unbalance: {whole.unbalance_percent:.2f} %"
    measured = [order for order, own in enumerate(orders, 1) if any(each is not None for each in own)]
    if measured and measured[-1] < len(orders):
        yield f"  Orders above {measured[-1]} are not measured, because the sample rate cannot carry them."
