"""The parts of the report that show what was measured: trends, spectra, events, and a load's power."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape

from pmud.features.quality.model import ORDERS, THD_ORDERS, Aggregate, Value, VoltageEvent
from pmud.features.quality.report import charts
from pmud.features.quality.report.charts import Panel
from pmud.features.quality.report.en50160 import DIP_ROWS, SWELL_ROWS, EventClasses, by_depth_and_duration
from pmud.features.quality.report.findings import Energy, Findings
from pmud.features.quality.report.judging import Assessment, Limit, highest_order, percentile
from pmud.features.quality.report.local_time import LocalTime
from pmud.features.quality.report.report import figure, length
from pmud.offline.html_page import image, section, table

_DURATIONS = ("to 0.2 s", "to 0.5 s", "to 1 s", "to 5 s", "to 60 s")
_DIPS = ("80 % and above", "70 to 80 %", "40 to 70 %", "5 to 40 %", "under 5 %")
_SWELLS = ("120 % and above", "under 120 %")
_LISTED_EVENTS = 100
_PRINT_DPI = 170
# Above this many volts, a trend is in kilovolts.
_MOST_VOLTS = 2000


def _limits(assessment: Assessment) -> list[Limit]:
    return [each.limit for each in assessment.weeks[-1].judgements if each.limit.value is not None]


def _phase_lines(
    phases: Sequence[str], value_of: Callable[[Aggregate, str], Value]
) -> dict[str, Callable[[Aggregate], Value]]:
    return {name: partial(lambda name, each: value_of(each, name), name) for name in phases}


def _scaled(value: Value, divisor: float) -> Value:
    return None if value is None else value / divisor


def _trends(values: Sequence[Aggregate], panels: Sequence[Panel], clock: LocalTime) -> Iterator[str]:
    """A panel without any value is not drawn."""
    drawn = [own for own in panels if any(line(each) is not None for line in own.lines.values() for each in values)]
    if drawn and len(values) > 1:
        words = f"{'; '.join(each.label for each in drawn)}, for each ten minutes"
        yield section("Trends of the ten-minute values", image(charts.trends(values, drawn, clock), words, _PRINT_DPI))


def voltage_trends(assessment: Assessment, clock: LocalTime) -> Iterator[str]:
    """The HTML of a voltage's trends."""
    values = assessment.values
    phases = assessment.phases
    last = values[-1]
    limits = {each.quantity: [each.value or 0] for each in _limits(assessment)}
    declared_v = (last.declared_v or 0) * math.sqrt(3 if phases[0] in last.line_to_line else 1)
    unit, divisor = ("kV", 1e3) if last.is_rated and declared_v > _MOST_VOLTS else ("V", 1)
    band = [
        declared_v / divisor * (1 + sign * each / 100)
        for each in limits.get("Voltage, either way", ())
        for sign in (1, -1)
    ]
    highest = min(highest_order(values, phases), THD_ORDERS)

    def rms(each: Aggregate, name: str) -> Value:
        return None if each.interrupted else _scaled(each.phase(name).rms, divisor)

    def usable(key: str) -> Callable[[Aggregate, str], Value]:
        return lambda each, name: getattr(each.phase(name), key) if each.is_usable else None

    thd_limit = next((own for quantity, own in limits.items() if quantity.startswith("THD")), [])
    unbalance = {"negative": lambda each: each.unbalance_percent if each.is_usable else None}
    panels = [
        Panel(f"RMS, {unit}", _phase_lines(phases, rms), band, least_top=None),
        Panel(f"THD to order {highest}, %", _phase_lines(phases, usable("thd_percent")), thd_limit),
        Panel("Flicker, Pst", _phase_lines(phases, usable("pst")), least_top=1),
        Panel("Unbalance, %", unbalance, limits.get("Unbalance", ())),
    ]
    return _trends(values, panels, clock)


def spectrum(findings: Findings, assessment: Assessment | None) -> Iterator[str]:
    """A current's limits are not in percent of its fundamental, so they are not drawn."""
    whole = findings.whole
    assert whole
    phases = assessment.phases if assessment else list(whole.phases)
    usable = [each for each in (assessment.values if assessment else findings.ten_minutes) if each.is_usable]

    def level(name: str, order: int) -> Value:
        found = [each.phase(name).harmonics_percent[order] for each in usable or [whole]]
        known = [each for each in found if each is not None]
        return percentile(known, 95) if known else None

    percents = {name: [level(name, order) for order in range(ORDERS)] for name in phases}
    if not any(own[1] is not None for own in percents.values()):
        return
    rows = _limits(assessment) if assessment and findings.is_voltage else []
    drawing = charts.spectrum(
        percents, {each.order: each.value or 0 for each in rows if each.order}, "% of the fundamental"
    )
    title = "Spectrum, for 95 % of the usable values" if usable else "Spectrum of the whole span"
    yield section(title, image(drawing, "The size of each harmonic", _PRINT_DPI))


def events(findings: Findings, clock: LocalTime) -> Iterator[str]:
    """Wherever the line-to-line voltages were measured, theirs are the events that count."""
    first_s = next((each.start for each in findings.ten_minutes if each.line_to_line), math.inf)
    counted = [each for each in findings.events if each.start < first_s] + findings.line_events
    classes = EventClasses.of(counted)
    tables = ""
    for title, heading, own, edges, names in (
        ("Dips", "Remaining voltage", classes.dips, DIP_ROWS, _DIPS),
        ("Swells", "Greatest voltage", classes.swells, SWELL_ROWS, _SWELLS),
    ):
        rows = [(name, *counts) for name, counts in zip(names, by_depth_and_duration(own, edges), strict=True)]
        tables += section(title, table((heading, *_DURATIONS), rows))
    yield tables
    others = {
        "Short interruptions, to 3 minutes": classes.short_interruptions,
        "Long interruptions": classes.long_interruptions,
        "Undervoltages, beyond the first minute": classes.undervoltages,
        "Overvoltages, beyond the first minute": classes.overvoltages,
        "Rapid voltage changes": classes.rapid_changes,
    }
    totals = [
        (name, len(own), length(sum(each.duration_s for each in own)) if own else "-") for name, own in others.items()
    ]
    words = "The standard sets no limit on the number of events."
    if first_s < math.inf:
        to_earth = sum(each.kind != "rapid_change" and each.start >= first_s for each in findings.events)
        words += (
            f" These are from line to line. From phase to earth, where earth faults show too, there were {to_earth}."
        )
    yield section("Interruptions and other events", f"{table(('Kind', 'Number', 'Total time'), totals)}<p>{words}</p>")
    marked = {
        "dip": classes.dips,
        "swell": classes.swells,
        "interruption": classes.short_interruptions + classes.long_interruptions,
    }
    if any(marked.values()):
        yield section(
            "Events on the ITIC curve", image(charts.itic(marked), "Each event's voltage and duration", _PRINT_DPI)
        )
    yield from _event_list([each for each in counted if each.kind != "rapid_change"], clock)


def _event_list(events: Sequence[VoltageEvent], clock: LocalTime) -> Iterator[str]:
    if events:
        rows = [(clock.instant(each.start), each.kind, each.sentence) for each in events[:_LISTED_EVENTS]]
        yield f"<h3>{'The events' if len(events) <= _LISTED_EVENTS else f'The first {_LISTED_EVENTS} events'}</h3>"
        yield table(("Start", "Kind", "Phases, voltage and duration"), rows, 3)


def load(findings: Findings, clock: LocalTime) -> Iterator[str]:
    """A current circuit's currents, power and energy."""
    whole = findings.whole
    values = findings.ten_minutes
    assert whole
    # A few seconds at the edge of the span are no ten-minute value.
    full = [each for each in values if each.is_whole] or [whole]
    rows = []
    for name, own in whole.phases.items():
        greatest = max(full, key=lambda each: each.phase(name).rms or 0)
        cells = figure(own.rms, ".4g"), figure(greatest.phase(name).rms, ".4g"), clock.minute(greatest.start)
        rows.append((name, *cells, figure(own.thd_percent)))
    yield section("Currents", table(("Phase", "RMS, A", "Greatest ten minutes, A", "From", "THD, %"), rows))
    if energy := Energy.of(values):
        yield section("Power and energy", _power(whole, full, energy, clock))
    else:
        yield f"<p>{escape(findings.title)} has no voltage of its own, so its power is not measured.</p>"
    panels = [
        Panel("RMS, A", _phase_lines(list(whole.phases), lambda each, name: each.phase(name).rms)),
        Panel(
            "Power, kW and kvar",
            {
                "active": lambda each: _scaled(each.active_power_w, 1e3),
                "reactive": lambda each: _scaled(each.reactive_power_var, 1e3),
            },
            least_top=None,
        ),
    ]
    yield from _trends(values, panels, clock)


def _thousands(value: float) -> str:
    return f"{value / 1e3:.4g}" if abs(value) < 1e6 else f"{value / 1e3:.0f}"


def _power(whole: Aggregate, full: Sequence[Aggregate], energy: Energy, clock: LocalTime) -> str:
    active_w = whole.active_power_w or 0
    reactive_var = whole.reactive_power_var or 0
    peak = max(full, key=lambda each: abs(each.active_power_w or 0))
    rows = [
        ("Mean active power", f"{_thousands(active_w)} kW"),
        (f"Greatest ten minutes, from {clock.minute(peak.start)}", f"{_thousands(peak.active_power_w or 0)} kW"),
        ("Mean reactive power, of the fundamental", f"{_thousands(reactive_var)} kvar"),
        ("cos \u03c6 of those means", f"{abs(math.cos(math.atan2(reactive_var, active_w))):.3f}" if active_w else "-"),
        ("Active energy, imported", f"{_thousands(energy.imported_wh)} kWh"),
        ("Active energy, exported", f"{_thousands(energy.exported_wh)} kWh"),
        ("Reactive energy, inductive", f"{_thousands(energy.inductive_varh)} kvarh"),
        ("Reactive energy, capacitive", f"{_thousands(energy.capacitive_varh)} kvarh"),
    ]
    words = (
        "Each 200 ms count by the sign of their power, for all phases together. Time without samples adds no energy."
    )
    return f"{table(('Quantity', 'Value'), rows)}<p>{words}</p>"
