"""The EN 50160 report."""

from collections.abc import Iterator, Sequence
from html import escape

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pmud import __version__
from pmud.analysis.quality.model import TEN_MINUTES_S, Aggregate, PhaseValues
from pmud.offline.html_page import image, page, table
from pmud.offline.quality import en50160
from pmud.offline.quality.en50160 import Coverage, Judgement
from pmud.offline.quality.findings import Findings
from pmud.offline.quality.report import figure, length, moment

_DURATIONS = ("to 0.2 s", "to 0.5 s", "to 1 s", "to 5 s", "to 60 s", "longer")
_DIPS = ("80 % and above", "70 to 80 %", "40 to 70 %", "5 to 40 %", "under 5 %")
_SWELLS = ("120 % and above", "under 120 %")
_COLOURS = ("#d55e00", "#0072b2", "#009e73")
_LISTED_EVENTS = 100
_NOTE = (
    "The measurement follows the class A methods of IEC 61000-4-30, but the instrument has no certificate. "
    "The limits are those of EN 50160:2010 for a network with a synchronous connection, compiled from public sources. "
    "The standard judges the frequency over a year; here it is judged over the same span as the rest."
)


def render(circuits: Sequence[Findings]) -> str:
    """The circuits must all be voltages."""
    parts = [f'<h1>Voltage quality by EN 50160</h1><p class="note">{_NOTE}</p>']
    parts += [part for each in circuits for part in _circuit(each)]
    return page("EN 50160 report", "\n".join([*parts, f"<p>Made by pmud {__version__}.</p>"]))


def verdict(judged: Sequence[Judgement], coverage: Coverage) -> tuple[str, str]:
    """Gives the class of the verdict's paragraph, and its text."""
    short = "" if coverage.has_week else " Less than a week was measured, and the limits are for a week."
    if failed := [each.quantity for each in judged if each.has_failed]:
        return "failed", f"FAIL. Beyond the limit: {'; '.join(failed)}.{short}"
    if not any(each.measured is not None for each in judged):
        return "incomplete", f"INCOMPLETE. No limit could be judged.{short}"
    if (unjudged := sum(each.measured is None for each in judged)) or short:
        return (
            "incomplete",
            f"INCOMPLETE. No limit was exceeded.{short}"
            + f" {unjudged} limit(s) could not be judged." * bool(unjudged),
        )
    return "", "PASS. Every limit was met."


def _circuit(findings: Findings) -> Iterator[str]:
    yield f"<h2>{escape(findings.title)}</h2>"
    if values := findings.ten_minutes:
        judged, coverage, last = list(en50160.judgements(values)), Coverage.of(values), values[-1]
        yield '<p class="verdict {}">{}</p>'.format(*verdict(judged, coverage))
        span = f"{moment(values[0].start)} to {moment(last.start + TEN_MINUTES_S)}"
        measured_s = sum(each.measured_s for each in values)
        level = en50160.voltage_level(last)
        limits = "low" if level == "low" else "medium"
        yield (
            f"<p>From {span}, {length(measured_s)} were measured. The declared voltage is "
            f"{figure(last.declared_v, '.6g')} V, and the nominal frequency is {last.nominal_hz} Hz. "
            f"The limits are for {limits} voltage, and flicker is for the {last.lamp_v} V lamp.</p>"
        )
        if level == "high":
            yield '<p class="note">Above 36 kV the standard has other limits, so this report is only a guide.</p>'
        if not last.is_rated:
            yield '<p class="note">No rated voltage was given, so the voltage is not judged. Give it with --rated.</p>'
        yield from _coverage(coverage)
        yield "<h3>Limits</h3><p>The measured value is the stated percentile, on the worst phase.</p>"
        yield table(("Quantity", "Percentile", "Limit", "Measured", "Result"), map(_row, judged))
        yield f"<section><h3>Trends</h3>{image(_trends(values), 'Voltage, THD and Pst for each ten minutes')}</section>"
    else:
        yield '<p class="verdict incomplete">INCOMPLETE. There are no ten-minute values.</p>'
    yield from _events(findings)


def _row(judged: Judgement) -> tuple[str, ...]:
    result = "not measured" if judged.measured is None else "FAIL" if judged.has_failed else "pass"
    measured = "-" if judged.measured is None else f"{judged.measured:.2f} {judged.unit}"
    return judged.quantity, f"{judged.share_percent:g}", f"{judged.limit:g} {judged.unit}", measured, result


def _coverage(coverage: Coverage) -> Iterator[str]:
    names = (
        "Used",
        "Left out: flagged by a dip, a swell or an interruption",
        "Left out: clipped samples",
        "Left out: missing, in whole or in part",
    )
    rows = [(name, count, f"{100 * count / sum(coverage):.1f} %") for name, count in zip(names, coverage, strict=True)]
    yield f"<section><h3>Data</h3>{table(('Ten-minute intervals', 'Number', 'Share'), rows)}</section>"


def _events(findings: Findings) -> Iterator[str]:
    for title, heading, kinds, edges, names in (
        ("Dips and interruptions", "Remaining voltage", ("dip", "interruption"), en50160.DIP_ROWS, _DIPS),
        ("Swells", "Greatest voltage", ("swell",), en50160.SWELL_ROWS, _SWELLS),
    ):
        counts = en50160.event_counts([each for each in findings.events if each.kind in kinds], edges)
        rows = [(name, *own) for name, own in zip(names, counts, strict=True)]
        yield f"<section><h3>{title}</h3>{table((heading, *_DURATIONS), rows)}</section>"
    events = [each for each in findings.events if each.kind != "rapid_change"]
    yield f"<p>There were {len(findings.events) - len(events)} rapid voltage change(s)."
    yield "EN 50160 sets no limit on the number of events.</p>"
    if events:
        rows_listed = [(moment(each.start), each.kind, each.sentence) for each in events[:_LISTED_EVENTS]]
        yield f"<h3>{'The events' if len(events) <= _LISTED_EVENTS else f'The first {_LISTED_EVENTS} events'}</h3>"
        yield table(("Start", "Kind", "Phases, voltage and duration"), rows_listed, 3)


def _trends(values: Sequence[Aggregate]) -> Figure:
    drawing, last = Figure(figsize=(11, 6), layout="constrained"), values[-1]
    panels = drawing.subplots(3, 1, sharex=True)
    times = np.array([round(each.start) + TEN_MINUTES_S // 2 for each in values], "datetime64[s]")
    is_usable = np.array([each.is_usable for each in values])
    for axes, key, label in zip(panels, ("rms", "thd_percent", "pst"), ("RMS, V", "THD, %", "Pst"), strict=True):
        for name, colour in zip(last.phases, _COLOURS, strict=False):
            own = np.array([getattr(each.phases.get(name, PhaseValues()), key) for each in values], float)
            axes.plot(times[is_usable], own[is_usable], ".", color=colour, markersize=3, label=name)
        axes.plot(
            times[~is_usable],
            np.full((~is_usable).sum(), 0.03),
            "x",
            color="#5d6675",
            transform=axes.get_xaxis_transform(),
            label="left out",
        )
        axes.set_ylabel(label)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
    for share in (0.9, 1.1) if last.is_rated and last.declared_v else ():
        panels[0].axhline(share * (last.declared_v or 0), color="#b3261e", linestyle="--")
    panels[1].axhline(8, color="#b3261e", linestyle="--", label="limit")
    panels[2].set_ylim(0, max(1.0, panels[2].get_ylim()[1]))
    panels[2].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))  # type: ignore[no-untyped-call]
    panels[2].set_xlabel("UTC")
    drawing.legend(*panels[1].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return drawing
