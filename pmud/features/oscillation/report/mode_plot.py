"""A picture of the modes: the signal with its fit, the spectrum, and the strongest one's shape and energy flows."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmud.base.phasor_table import PhasorTable
from pmud.features.oscillation.analysis.model import Model
from pmud.features.oscillation.analysis.modes import Mode
from pmud.features.oscillation.analysis.poles import poles_of
from pmud.features.oscillation.analysis.search import Fit, Stretch
from pmud.features.oscillation.report.mode_report import headline, largest_flows

_MEASURED = "#0072b2"
_FIT = "#d55e00"
_NOISE = "#222222"
# The periodogram is averaged over this share of each frequency.
_SMOOTHING = 0.01
_NAMED = 8


def _signal(axes: Axes, series: PhasorTable, fit: Fit) -> None:
    column = fit.column
    first = fit.stretch.first
    model = fit.model
    values = series.filled(column, np.nan)
    episodes = sum(each.wave.real for each in fit.episodes)
    times_s = np.arange(len(values)) / series.rate_hz
    span = slice(first, first + len(model.series.values))
    axes.plot(times_s, values, color=_MEASURED, linewidth=0.7, label="measured")
    # A step that was taken out of the series goes back into the fit.
    moved = fit.stretch.of(values) - episodes - model.series.values
    moved = np.interp(times_s[span], times_s[span][~np.isnan(moved)], moved[~np.isnan(moved)])
    moved = np.where(np.abs(np.gradient(moved)) > 1e-9 * np.nanmax(np.abs(values)), np.nan, moved)
    slowest_hz = min((each.frequency_hz for each in poles_of(model)), default=4 / model.fitter.duration_s)
    curve = model.curve(slowest_hz) + episodes + moved
    axes.plot(times_s[span], curve, color=_FIT, linewidth=0.9, label="fit: trend and modes")
    # Spikes are left outside the plot, and the fit is not.
    low, high = np.nanpercentile(values, [0.2, 99.8])
    low = np.fmin.reduce(curve, initial=low)
    high = np.fmax.reduce(curve, initial=high)
    axes.set(xlabel="seconds from the first row", ylim=(low - (high - low) / 3, high + (high - low) / 3))
    axes.set_ylabel(f"{series.columns[column].heading}, {series.columns[column].unit}".rstrip(", "), parse_math=False)
    axes.ticklabel_format(axis="y", useOffset=False)


def _spectrum(axes: Axes, fit: Fit, modes: list[Mode], series: PhasorTable) -> None:
    model = fit.model
    fitter = model.fitter
    density = 2 / len(model.series.values) / series.rate_hz
    hz = fitter.frequencies_hz
    swings = model.swings
    whole = fitter.solve(swings.poles[:0], 1 / hz**2).rest + sum(fitter.spectrum(each.wave) for each in fit.episodes)
    starts = np.flatnonzero(np.diff(np.floor(np.log(hz) / _SMOOTHING), prepend=-np.inf))
    lines = [(np.abs(whole) ** 2, _MEASURED, "measured"), (model.noise, _NOISE, "fitted noise")]
    if len(swings.poles) or fit.episodes:
        lines.insert(1, (np.abs(swings.rest) ** 2, "#aaaaaa", "left by the fit"))
    for power, colour, label in lines:
        pooled_hz, pooled = (np.add.reduceat(each, starts) / np.diff(starts, append=len(hz)) for each in (hz, power))
        axes.loglog(pooled_hz, np.sqrt(density * pooled), color=colour, linewidth=0.8, label=label)
    for mode in modes:
        axes.axvline(mode.pole.frequency_hz, color=_FIT, linewidth=0.8, linestyle=":")
    axes.set(xlabel="Hz", ylabel="amplitude per root hertz", xlim=(max(hz[0], min(0.01, hz[-1] / 10)), hz[-1]))


def _shape(axes: Axes, described: dict[str, Any]) -> None:
    alike = sorted(
        (each for each in described["shape"] if each["unit"] == described["unit"]), key=lambda e: -e["amplitude"]
    )
    for rank, each in enumerate(alike):
        style = (
            {"label": " " + each["column"].replace("$", "\\$")[:40]}
            if rank < _NAMED
            else {"color": "#aaaaaa", "zorder": 1}
        )
        axes.plot([0, np.radians(each["angle_deg"])], [0, each["amplitude"]], marker=".", markevery=[1], **style)
    axes.set(yticklabels=[], title=f"Shape at {described['frequency_hz']:.3f} Hz")
    axes.legend(loc="upper left", bbox_to_anchor=(1.1, 1), fontsize="x-small", frameon=False)


def _flows(axes: Axes, described: dict[str, Any]) -> None:
    flows = largest_flows(described, _NAMED)
    shares = [each["share"] for each in flows]
    axes.barh(range(len(flows)), shares, color=[_FIT if share > 0 else _MEASURED for share in shares])
    axes.set_yticks(
        range(len(flows)), [f"{each['station']} {each['channel']}"[:40] for each in flows], parse_math=False
    )
    axes.axvline(0, color=_NOISE, linewidth=0.8)
    axes.invert_yaxis()
    axes.set(xlim=(-1.1, 1.1), xlabel="share; positive is outward")
    axes.set_title(f"Energy flow at {described['frequency_hz']:.3f} Hz")


def draw(path: Path, title: str, series: PhasorTable, modes: list[Mode], described: list[dict[str, Any]]) -> None:
    """Write the picture into a file."""
    has_shape = bool(modes) and len(series.columns) > 1
    has_flows = bool(modes) and "flows" in described[0]
    figure = Figure(figsize=(15 if has_flows else 12, 8), layout="constrained")
    headlines = [headline(mode) for mode in described[:4]] or ["no mode"]
    figure.suptitle("\n".join([title, *headlines]), parse_math=False, fontsize="medium")
    whole = Stretch(0, len(series))
    fit = modes[0].fit if modes else Fit(0, whole, [], Model(whole.of(series.filled(0, np.nan)), series.rate_hz))
    ratios = [2, *(1 for is_shown in (has_shape, has_flows) if is_shown)]
    grid = figure.add_gridspec(2, len(ratios), width_ratios=ratios)
    signal = figure.add_subplot(grid[0, :])
    spectrum = figure.add_subplot(grid[1, 0])
    _signal(signal, series, fit)
    _spectrum(spectrum, fit, modes, series)
    for axes in (signal, spectrum):
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right", fontsize="small")
    if has_shape:
        _shape(figure.add_subplot(grid[1, 1], projection="polar"), described[0])
    if has_flows:
        _flows(figure.add_subplot(grid[1, -1]), described[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(path, dpi=110)
