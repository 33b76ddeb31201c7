"""The test report as one HTML file that needs nothing else."""

import base64
import io
from html import escape
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmud import __version__
from pmud.compliance.outcome import COLUMNS, DISCLAIMER, Outcome
from pmud.compliance.standard import Result

_STYLE = """
h3::first-letter { text-transform: uppercase; }
body { font: 15px/1.45 system-ui, sans-serif; color: #1b2028; max-width: 1100px; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 8px; border-bottom: 1px solid #dde1e6; text-align: right; }
:is(th, td):nth-child(-n + 3) { text-align: left; }
.verdict { padding: .6em 1em; color: #fff; background: #17703d; font-weight: 600; border-radius: 6px; }
.verdict.failed { background: #b3261e; }
tr.failed { background: #fde7e5; font-weight: 600; }
.note { padding: .6em 1em; background: #fff4d6; border-radius: 6px; }
img { max-width: 100%; }
section { break-inside: avoid; }
"""
_COLOURS = {"A": "#d55e00", "B": "#0072b2", "C": "#009e73", "pos": "#222222"}
# Errors this far below their limit are drawn at the floor of the plot.
_FLOOR = 1e-6


def render(outcome: Outcome) -> str:
    rows = "\n".join(
        f'<tr class="{"" if result.passed else "failed"}">{"".join(f"<td>{escape(cell)}</td>" for cell in cells)}</tr>'
        for cells, (result, _) in zip(outcome.rows(), outcome.results, strict=True)
    )
    plotted = [pair for pair in outcome.results if len(pair[0].points)]
    plots = "\n".join(
        f'<section><h3>{escape(test)}</h3><img alt="{escape(test)}" src="{_picture(list(pairs))}"></section>'
        for test, pairs in groupby(plotted, lambda pair: pair[0].test)
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>pmud: {escape(outcome.title)}</title><style>{_STYLE}</style></head><body>
<h1>{outcome.suite}</h1>
<p><b>{escape(outcome.title)}.</b> {escape(outcome.conditions)} pmud {__version__}.</p>
<p class="verdict {"" if outcome.passed else "failed"}">{outcome.verdict}</p>
<p class="note">{DISCLAIMER} Transformers, the analogue input and the clock add errors of their own.</p>
<p>Each figure is the worst report of its test. The margin is the unused share of the limit. The reference is
the standard's own algorithm on the same samples, for the positive sequence only.</p>
<table><thead><tr>{"".join(f"<th>{name}</th>" for name in COLUMNS)}</tr></thead><tbody>
{rows}
</tbody></table>
<h2>Errors against their limits</h2>
<p>The dashed red line is the limit, or for a step the threshold that the response time is measured at.
An error under a millionth of its limit is drawn at that level.</p>
{plots}
</body></html>
"""


def _picture(pairs: list[tuple[Result, Result | None]]) -> str:
    figure = Figure(figsize=(11 if len(pairs) > 1 else 6, 2.9), layout="constrained")
    panels = figure.subplots(1, len(pairs), squeeze=False)[0]
    for axes, (result, reference) in zip(panels, pairs, strict=True):
        _draw(axes, result, reference)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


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
