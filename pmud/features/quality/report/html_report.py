"""The power quality report, as a page to print."""

import math
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from pmud import __version__
from pmud.features.quality.report import html_limits, html_measurements
from pmud.features.quality.report.assessing import Study
from pmud.features.quality.report.findings import Findings
from pmud.features.quality.report.judging import Assessment, Verdict, verdict
from pmud.features.quality.report.local_time import LocalTime
from pmud.features.quality.report.report import length, remarks
from pmud.offline.html_page import page, section, table

_INSTRUMENT = "The measurement follows the class A methods of IEC 61000-4-30, but pmud has no certificate."
_STYLES = {Verdict.PASS: "verdict", Verdict.FAIL: "verdict failed", Verdict.INCOMPLETE: "verdict incomplete"}


class Cover(NamedTuple):
    """Who the report is for and from. What is empty is left out."""

    customer: str = ""
    site: str = ""
    author: str = ""
    instrument: str = ""
    source: str = ""


def render(study: Study, cover: Cover, clock: LocalTime, now_s: float) -> str:
    """The whole report, as HTML."""
    parts = [f"<h1>{study.title}</h1>", _particulars(study, cover, clock, now_s), "<h2>Result</h2>"]
    for findings, assessment in study.circuits:
        if assessment:
            style = _STYLES[assessment.outcome]
            words = verdict(assessment, clock)
        elif findings.is_voltage:
            style = _STYLES[Verdict.INCOMPLETE]
            words = "INCOMPLETE. There are no ten-minute values."
        else:
            continue
        parts.append(f'<section><h4>{escape(findings.title)}</h4><p class="{style}">{escape(words)}</p></section>')
    parts.append(section("Method", f"<p>{_INSTRUMENT} {study.method}</p>"))
    parts.append(f'<div class="signature"><span>Date</span><span>Signature<br>{escape(cover.author)}</span></div>')
    for findings, assessment in study.circuits:
        parts += _circuit(findings, assessment, clock)
    return page(study.title, "\n".join(parts))


def _particulars(study: Study, cover: Cover, clock: LocalTime, now_s: float) -> str:
    spans = [
        own for each, _ in study.circuits for own in ([each.whole] if each.whole else each.events + each.line_events)
    ]
    first_s = min((each.start for each in spans), default=0)
    end_s = max((each.end for each in spans), default=0)
    rows = {
        "Customer": cover.customer,
        "Site": cover.site,
        "Author": cover.author,
        "Instrument": cover.instrument,
        "Data": cover.source,
        "Period": f"{clock.period(first_s, end_s)} ({length(end_s - first_s)})",
        "Times": clock.description(first_s, end_s),
        "Made": f"{clock.moment(now_s):%Y-%m-%d}, by pmud {__version__}",
    }
    return f'<div class="particulars">{table((), [(name, text) for name, text in rows.items() if text], 2)}</div>'


def _circuit(findings: Findings, assessment: Assessment | None, clock: LocalTime) -> Iterator[str]:
    yield f'<h2 class="chapter">{escape(findings.title)}: {"voltage" if findings.is_voltage else "current"}</h2>'
    if whole := findings.whole:
        sentences = [
            f"{length(min(whole.measured_s, whole.duration_s))} were measured, on a {whole.nominal_hz} Hz grid."
        ]
        if whole.declared_v:
            has_lines = bool(whole.line_to_line) and assessment is not None and "AB" in assessment.phases
            volts = whole.declared_v * math.sqrt(3 if has_lines else 1)
            between = "from line to line" if has_lines or "AB" in whole.phases else "from phase to neutral"
            origin = "" if whole.is_rated else ", as found in the samples"
            sentences.append(f"The declared voltage is {float(f'{volts:.4g}'):g} V {between}{origin}.")
            sentences.append(f"Flicker is for the {whole.lamp_v} V lamp.")
        if assessment:
            sentences.append(assessment.basis)
        yield f"<p>{escape(' '.join([*sentences, *remarks(whole)]))}</p>"
    if assessment:
        yield from html_limits.weeks(assessment, clock)
    if not findings.is_voltage:
        yield from html_measurements.load(findings, clock)
    elif assessment:
        yield from html_measurements.voltage_trends(assessment, clock)
    if whole:
        yield from html_measurements.spectrum(findings, assessment)
    if findings.is_voltage and whole and not whole.declared_v:
        yield "<p>Events were not looked for, since no mains voltage was found to compare with.</p>"
    elif findings.is_voltage:
        yield from html_measurements.events(findings, clock)
