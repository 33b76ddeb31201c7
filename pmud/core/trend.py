"""A station's last minutes, for the overview."""

import numpy as np

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS, Floats
from pmud.config.layout import StationLayout
from pmud.core.recent import RECENT_S, Recent
from pmud.estimation import report

TREND_S = 300
STEP_S = 2
_STEPS = TREND_S // STEP_S
# While nobody looks, it is brought up to date this often. That must be well within RECENT_S.
_UPDATE_NS = 10 * NS


class Trend:
    """The least and greatest frequency in each step of the last TREND_S, and the usual magnitude.

    It goes by the arrival of the reports, so that stations can be drawn together whatever their clocks say.
    """

    __slots__ = ("_end", "_extremes_hz", "_updated_ns", "usual_magnitude")

    def __init__(self) -> None:
        self._extremes_hz = np.full((2, _STEPS), np.nan)
        self._end = 0
        self._updated_ns = LONG_AGO
        self.usual_magnitude = 0.0
        """The highest level at which the first circuit has been for a while."""

    def keep_up(self, recent: Recent, layout: StationLayout, now_ns: MonotonicNs) -> None:
        if now_ns - self._updated_ns >= (_UPDATE_NS if self.usual_magnitude else NS):
            self._update(recent, layout, now_ns)

    def extremes_hz(self, recent: Recent, layout: StationLayout, now_ns: MonotonicNs) -> Floats:
        """The least and the greatest x steps, oldest first. NaN where nothing was measured."""
        if now_ns > self._updated_ns:
            self._update(recent, layout, now_ns)
        return self._extremes_hz

    def _update(self, recent: Recent, layout: StationLayout, now_ns: MonotonicNs) -> None:
        # One more second takes in the reports that were late at the last update.
        seconds = min(RECENT_S, (now_ns - self._updated_ns) // NS + 2)
        window = recent.window(now_ns, seconds=seconds)
        self._updated_ns = now_ns
        end = now_ns // (STEP_S * NS) + 1
        kept = self._extremes_hz[:, min(_STEPS, end - self._end) :]
        self._extremes_hz = np.hstack([kept, np.full((2, _STEPS - kept.shape[1]), np.nan)])
        self._end = end
        steps = (now_ns - np.arange(len(window))[::-1] * NS // recent.rate) // (STEP_S * NS) - end
        frequencies_hz = layout.frequency_hz(window).astype(np.float64)
        np.fmin.at(self._extremes_hz[0], steps, frequencies_hz)
        np.fmax.at(self._extremes_hz[1], steps, frequencies_hz)
        magnitudes = window[:, layout.lead.main_row, report.MAGNITUDE]
        if len(measured := magnitudes[~np.isnan(magnitudes)]) > 2:
            self.usual_magnitude = max(self.usual_magnitude, float(np.median(measured)))
