"""A picture of one circuit's synchrophasors, in bounded memory."""

import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pmud.base.samples import NS
from pmud.estimation import Pipeline, Reports, report
from pmud.formats.model import Recording

_MAX_POINTS = 20_000
_COLOURS = {"A": "#d55e00", "B": "#0072b2", "C": "#009e73", "pos": "#222222"}
# Each panel's column, label, and the least span of its axis.
_PANELS = (
    (report.MAGNITUDE, "magnitude, {unit} RMS", 0.0),
    (report.ANGLE, "angle, degrees", 1.0),
    (report.FREQUENCY, "frequency, Hz", 0.02),
    (report.ROCOF, "ROCOF, Hz/s", 0.2),
    (report.DAMPING, "damping, 1/s", 0.1),
)


class Plot:
    """Gathers one circuit's reports, and draws them.

    A long series is thinned to the least and greatest of each stretch, so short events stay visible.
    """

    def __init__(self, recording: Recording, pipeline: Pipeline) -> None:
        rows = pipeline.signals
        circuit = next((each for each in pipeline.circuits if each.kind == "voltage"), pipeline.circuits[0])
        self._title = f"{recording.path.name}: {circuit.name}"
        self._unit = {"voltage": "V", "current": "A", None: ""}[recording.channels[circuit.channels[0].index].kind]
        self._rows = {signal: rows[circuit.name, signal] for signal in circuit.signals if signal in _COLOURS}
        self._times_ns = np.empty(0, np.int64)
        self._least = self._greatest = np.empty((0, len(self._rows), report.COLUMNS))
        self._stretch_ns = 1

    def add(self, reports: Reports) -> None:
        values = np.where(reports.valid[..., None], reports.values, np.nan)[:, list(self._rows.values())]
        self._times_ns = np.concatenate([self._times_ns, reports.times_ns])
        self._least = np.concatenate([self._least, values])
        self._greatest = np.concatenate([self._greatest, values])
        if len(self._times_ns) > _MAX_POINTS:
            self._stretch_ns = max(self._stretch_ns, int(np.ptp(self._times_ns)) // (_MAX_POINTS // 4))
            starts = np.flatnonzero(np.diff(self._times_ns // self._stretch_ns, prepend=-1))
            self._times_ns = self._times_ns[starts]
            self._least = np.fmin.reduceat(self._least, starts)
            self._greatest = np.fmax.reduceat(self._greatest, starts)

    def save(self, path: Path) -> None:
        figure = Figure(figsize=(11, 11), layout="constrained")
        figure.suptitle(self._title, parse_math=False)
        times_s = np.repeat(self._times_ns - self._times_ns[0], 2) / NS
        values = np.stack([self._least, self._greatest], axis=1).reshape(len(times_s), len(self._rows), -1)
        values[..., report.ANGLE] *= 180 / math.pi
        in_thousands = bool(self._unit and np.fmax.reduce(values[..., report.MAGNITUDE], axis=None) >= 2000)
        values[..., report.MAGNITUDE] /= 1000 if in_thousands else 1
        held = (values[..., report.HELD] > 0).any(axis=1)
        shade = None
        panels = figure.subplots(len(_PANELS), sharex=True)
        for axes, (column, label, least_span) in zip(panels, _PANELS, strict=True):
            for place, signal in enumerate(self._rows):
                style = {"marker": ".", "markersize": 1.5, "linestyle": ""} if column == report.ANGLE else {}
                axes.plot(
                    times_s, values[:, place, column], color=_COLOURS[signal], linewidth=0.8, label=signal, **style
                )
            low, high = axes.get_ylim()
            if column >= report.FREQUENCY and held.any():
                shade = axes.fill_between(
                    times_s, 0, 1, held, color="#f0c040", alpha=0.35, linewidth=1, transform=axes.get_xaxis_transform()
                )
            margin = max(0, least_span - (high - low)) / 2
            axes.set(
                ylim=(low - margin, high + margin),
                ylabel=label.format(unit=f"k{self._unit}" if in_thousands else self._unit),
            )
            axes.ticklabel_format(axis="y", useOffset=False)
            axes.grid(alpha=0.3)
        handles, labels = panels[0].get_legend_handles_labels()
        if shade:
            handles = [*handles, shade]
            labels = [*labels, "held through a step"]
        panels[0].legend(handles, labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False)
        panels[-1].set_xlabel("seconds from the first report")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            figure.savefig(path, dpi=110)
