"""A picture of the modes: the signal with its fit, the spectrum, and the strongest one's shape."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmud.analysis.oscillation.model import Model
from pmud.analysis.oscillation.modes import Mode
from pmud.analysis.oscillation.poles import poles_of
from pmud.offline.even_series import EvenSeries, unit_of
from pmud.offline.mode_report import describe, headline

_MEASURED, _FIT, _NOISE = "#0072b2", "#d55e00", "#222222"
# The periodogram is averaged over this share of each frequency.
_SMOOTHING = 0.01
_NAMED = 8


def _signal(axes: Axes, series: EvenSeries, column: int, first: int, model: Model) -> None:
    values = series.values[column]
    times_s, span = np.arange(len(values)) / series.rate_hz, slice(first, first + len(model.series.values))
    axes.plot(times_s, values, color=_MEASURED, linewidth=0.7, label="measured")
    # A step that was taken out of the series goes back into the fit.
    moved = values[span] - model.series.values
    moved = np.interp(times_s[span], times_s[span][~np.isnan(moved)], moved[~np.isnan(moved)])
    moved = np.where(np.abs(np.gradient(moved)) > 1e-9 * np.nanmax(np.abs(values)), np.nan, moved)
    slowest_hz = min((each.frequency_hz for each in poles_of(model)), default=4 / model.fitter.duration_s)
    axes.plot(times_s[span], model.curve(slowest_hz) + moved, color=_FIT, linewidth=0.9, label="fit: trend and modes")
    low, high = np.nanpercentile(values, [0.2, 99.8])
    axes.set(xlabel="seconds from the first row", ylim=(low - (high - low) / 3, high + (high - low) / 3))
    axes.set_ylabel(f"{series.columns[column].name}, {unit_of(series.columns[column])}".rstrip(", "), parse_math=False)
    axes.ticklabel_format(axis="y", useOffset=False)


def _spectrum(axes: Axes, model: Model, modes: list[Mode], series: EvenSeries) -> None:
    fitter, density = model.fitter, 2 / len(model.series.values) / series.rate_hz
    hz, swings = fitter.frequencies_hz, model.swings
    whole = fitter.solve(swings.poles[:0], 1 / hz**2).rest
    starts = np.flatnonzero(np.diff(np.floor(np.log(hz) / _SMOOTHING), prepend=-np.inf))
    lines = [(np.abs(whole) ** 2, _MEASURED, "measured"), (model.noise, _NOISE, "fitted noise")]
    if len(swings.poles):
        lines.insert(1, (np.abs(swings.rest) ** 2, "#aaaaaa", "left by the fit"))
    for power, colour, label in lines:
        pooled_hz, pooled = (np.add.reduceat(each, starts) / np.diff(starts, append=len(hz)) for each in (hz, power))
        axes.loglog(pooled_hz, np.sqrt(density * pooled), color=colour, linewidth=0.8, label=label)
    for mode in modes:
        axes.axvline(mode.pole.frequency_hz, color=_FIT, linewidth=0.8, linestyle=":")
    axes.set(xlabel="Hz", ylabel="amplitude per root hertz", xlim=(max(hz[0], min(0.01, hz[-1] / 10)), hz[-1]))


def _shape(axes: Axes, mode: Mode, series: EvenSeries) -> None:
    described = describe(mode, series)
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
    axes.set(yticklabels=[], title=f"Shape at {mode.pole.frequency_hz:.3f} Hz")
    axes.legend(loc="upper left", bbox_to_anchor=(1.1, 1), fontsize="x-small", frameon=False)


def draw(path: Path, title: str, series: EvenSeries, modes: list[Mode]) -> None:
    figure = Figure(figsize=(12, 8), layout="constrained")
    headlines = [headline(describe(mode, series)) for mode in modes[:4]] or ["no mode"]
    figure.suptitle("\n".join([title, *headlines]), parse_math=False, fontsize="medium")
    column, first = (modes[0].column, modes[0].first) if modes else (0, 0)
    model = modes[0].model if modes else Model(series.values[0], series.rate_hz)
    has_shape, grid = bool(modes) and len(series.columns) > 1, figure.add_gridspec(2, 2, width_ratios=(2, 1))
    signal, spectrum = figure.add_subplot(grid[0, :]), figure.add_subplot(grid[1, 0] if has_shape else grid[1, :])
    _signal(signal, series, column, first, model)
    _spectrum(spectrum, model, modes, series)
    for axes in (signal, spectrum):
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right", fontsize="small")
    if has_shape:
        _shape(figure.add_subplot(grid[1, 1], projection="polar"), modes[0], series)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(path, dpi=110)
