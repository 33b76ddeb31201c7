"""The test report as one HTML file that needs nothing else."""

from html import escape
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmud import __version__
from pmud.compliance.outcome import COLUMNS, DISCLAIMER, Outcome
from pmud.compliance.standard import Result
from pmud.offline.html_page import image, page, table

_COLOURS = {"A": "#d55e00", "B": "#0072b2", "C": "#009e73", "pos": "#222222"}
# Errors this far below their limit are drawn at the floor of the plot.
_FLOOR = 1e-6


def render(outcome: Outcome) -> str:
    """The whole page."""
    other = outcome.as_class_m
    other_verdict = other_results = ""
    if other:
        other_verdict = f'<p class="verdict {"" if other.passed else "failed"}">{outcome.verdict_as_class_m}</p>'
        other_results = f"<h1>The same stream in class M's tests</h1>{_results(other)}"
    body = f"""<h1>{outcome.suite}</h1>
<p><b>{escape(outcome.title)}.</b> {escape(outcome.conditions)} pmud {__version__}.</p>
<p class="verdict {"" if outcome.passed else "failed"}">{outcome.verdict}</p>{other_verdict}
<p class="note">{DISCLAIMER} Transformers, the analogue input and the clock add errors of their own.</p>
<p>Each figure is the worst report of its test. The margin is the unused share of the limit. The reference is
the standard's own algorithm on the same samples, for the positive sequence only.</p>
{_results(outcome)}{other_results}"""
    return page(outcome.title, body)


def _results(outcome: Outcome) -> str:
    plotted = [pair for pair in outcome.results if len(pair[0].points)]
    plots = "\n".join(
        f"<section><h3>{escape(test)}</h3>{image(_figure(list(pairs)), test)}</section>"
        for test, pairs in groupby(plotted, lambda pair: pair[0].test)
    )
    return f"""{table(COLUMNS, outcome.rows(), 3)}
<h2>Errors against their limits</h2>
<p>The dashed red line is the limit, or for a step the threshold that the response time is measured at.
An error under a millionth of its limit is drawn at that level.</p>
{plots}"""


def _figure(pairs: list[tuple[Result, Result | None]]) -> Figure:
    figure = Figure(figsize=(11 if len(pairs) > 1 else 6, 2.9), layout="constrained")
    panels = figure.subplots(1, len(pairs), squeeze=False)[0]
    for axes, (result, reference) in zip(panels, pairs, strict=True):
        _draw(axes, result, reference)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    return figure


def _draw(axes: Axes, result: Result, reference: Result | None) -> None:
    is_error = len(result.curve_limits) == 1
    floor = result.curve_limits[0] * _FLOOR if is_error else -np.inf
    # A sweep that visits each point more than once is drawn as dots.
    style = "." if len(np.unique(result.points)) < len(result.points) else "-"
    if reference:
        curve = np.maximum(reference.curves[:, 0], floor)
        axes.plot(reference.points, curve, style, color="#b0b6bf", linewidth=2, markersize=3, label="reference")
    for signal, curve in zip(result.by_signal, np.maximum(result.curves, floor).T, strict=True):
        axes.plot(result.points, curve, style, color=_COLOURS[signal], linewidth=1, markersize=2, label=signal)
    for index, limit in enumerate(result.curve_limits):
        axes.axhline(limit, color="#b3261e", linestyle="--", label=None if index else "limit")
    axes.set(xlabel=result.axis, ylabel=result.curve_label, yscale="log" if is_error else "linear")
    axes.grid(alpha=0.3)
