"""The report's charts, drawn for the width of a page."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from dateutil.tz import tzlocal
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pmud.base.instants import LEAST_DATE_S
from pmud.base.samples import TEN_MINUTES_S
from pmud.features.quality.model import ORDERS, Aggregate, Value, VoltageEvent
from pmud.features.quality.report.local_time import LocalTime

_WIDTH_IN = 9
_PANEL_IN = 1.5
_COLOURS = ("#d55e00", "#0072b2", "#009e73")
_LIMIT_COLOUR = "#b3261e"
_GREY = "#5d6675"
# A trend of more values than this is a line without dots.
_MOST_DOTS = 150
# The corners of the ITIC curve of 2000: seconds, and percent of the nominal voltage.
_SHORTEST_S = 0.001
_LONGEST_S = 1000
_ITIC_UPPER = ((_SHORTEST_S, 200), (0.003, 140), (0.003, 120), (0.5, 120), (0.5, 110), (_LONGEST_S, 110))
_ITIC_LOWER = ((0.02, 0), (0.02, 70), (0.5, 70), (0.5, 80), (10, 80), (10, 90), (_LONGEST_S, 90))


class Panel(NamedTuple):
    """One chart of a figure of trends."""

    label: str
    lines: Mapping[str, Callable[[Aggregate], Value]]
    """Each line's name, and its value in an interval. None leaves that interval out."""
    limits: Sequence[float] = ()
    least_top: float | None = 0
    """The axis runs from zero to at least this, so that a trifle looks like one. None fits it to the values."""


def _figure(height_in: float) -> Figure:
    return Figure(figsize=(_WIDTH_IN, height_in), layout="constrained")


def _legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")


def trends(values: Sequence[Aggregate], panels: Sequence[Panel], clock: LocalTime) -> Figure:
    """A figure of ten-minute values, with one panel under another."""
    drawing = _figure(0.4 + _PANEL_IN * len(panels))
    every = drawing.subplots(len(panels), 1, sharex=True, squeeze=False)[:, 0]
    starts = np.array([each.start for each in values])
    is_dated = starts[0] > LEAST_DATE_S
    middles = starts + TEN_MINUTES_S / 2
    times = np.array([clock.moment(each) for each in middles]) if is_dated else middles / 60
    # A line must not be drawn across a time without values.
    gaps = np.flatnonzero(np.diff(starts) > TEN_MINUTES_S) + 1
    for axes, panel in zip(every, panels, strict=True):
        is_left_out = np.ones(len(values), bool)
        for (name, value_of), colour in zip(panel.lines.items(), _COLOURS, strict=False):
            own = np.array([value_of(each) for each in values], float)
            is_left_out &= np.isnan(own)
            style = ".-" if len(values) <= _MOST_DOTS else "-"
            axes.plot(
                np.insert(times, gaps, times[gaps]),
                np.insert(own, gaps, np.nan),
                style,
                color=colour,
                lw=0.8,
                label=name,
            )
        if is_left_out.any():
            heights = np.full(is_left_out.sum(), 0.04)
            axes.plot(
                times[is_left_out],
                heights,
                "x",
                color=_GREY,
                ms=4,
                transform=axes.get_xaxis_transform(),
                label="left out",
            )
        for number, limit in enumerate(panel.limits):
            axes.axhline(limit, color=_LIMIT_COLOUR, linestyle="--", lw=1, label=None if number else "limit")
        if panel.least_top is not None:
            axes.set_ylim(0, max(panel.least_top, 1.08 * axes.get_ylim()[1]))
        axes.set_ylabel(panel.label)
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        axes.grid(alpha=0.3)
        _legend(axes)
    if is_dated:
        zone = clock.zone or tzlocal()
        locator = AutoDateLocator(zone)  # type: ignore[no-untyped-call]
        every[-1].xaxis.set_major_locator(locator)
        every[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    else:
        every[-1].set_xlabel("Minutes from the start")
    drawing.align_ylabels()
    return drawing


def spectrum(percents: Mapping[str, Sequence[Value]], limits: Mapping[int, float], label: str) -> Figure:
    """Each phase has its orders from 1."""
    drawing = _figure(2.6)
    axes = drawing.subplots()
    orders = np.arange(2, ORDERS + 1)
    sizes = np.array([own[1:] for own in percents.values()], float)
    width = 0.8 / len(sizes)
    for place, (name, own, colour) in enumerate(zip(percents, sizes, _COLOURS, strict=False)):
        axes.bar(orders - 0.4 + (place + 0.5) * width, own, width, color=colour, label=name)
    if limits:
        edges = np.array(list(limits))
        axes.hlines(list(limits.values()), edges - 0.45, edges + 0.45, color=_LIMIT_COLOUR, label="limit")
    if len(unmeasured := orders[np.isnan(sizes).all(axis=0)]):
        axes.axvspan(unmeasured[0] - 0.5, ORDERS + 0.5, color="#e6e8ec", zorder=0, label="not measured")
    axes.set(xlim=(1.3, ORDERS + 0.5), xticks=orders[1::2], xlabel="Order", ylabel=label)
    axes.grid(axis="y", alpha=0.3)
    _legend(axes)
    return drawing


def itic(classes: Mapping[str, Sequence[VoltageEvent]]) -> Figure:
    """The events on the ITIC curve. An event that is longer than the chart stands at its edge."""
    drawing = _figure(3.4)
    axes = drawing.subplots()
    axes.plot(*zip(*_ITIC_UPPER, strict=True), color=_LIMIT_COLOUR, label="ITIC curve")
    axes.plot(*zip(*_ITIC_LOWER, strict=True), color=_LIMIT_COLOUR)
    for (name, events), colour, marker in zip(
        classes.items(), (_COLOURS[1], _COLOURS[0], "black"), "v^s", strict=False
    ):
        if events:
            durations_s = np.clip([each.duration_s for each in events], _SHORTEST_S, _LONGEST_S)
            percents = [each.extreme_percent for each in events]
            axes.plot(durations_s, percents, marker, color=colour, ms=6, alpha=0.8, clip_on=False, label=name)
    for words, percent in (("Equipment may be damaged", 160), ("Equipment works", 100), ("Equipment may stop", 25)):
        axes.text(3, percent, words, color=_GREY, fontsize="small", va="center")
    axes.set(xscale="log", xlim=(_SHORTEST_S, _LONGEST_S), xlabel="Duration, s", ylabel="Voltage, % of the declared")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    _legend(axes)
    return drawing
