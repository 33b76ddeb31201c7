"""One station's oscillation monitor: the RMS in each band, the dominant mode, and the alarm."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.config.layout import StationLayout
from pmud.core.recent import Recent
from pmud.estimation import report
from pmud.estimation.power import Values
from pmud.features.oscillation.analysis.bands import BANDS, band_rms
from pmud.features.oscillation.analysis.cleaning import CleanSeries
from pmud.features.oscillation.analysis.growth import growing_swing
from pmud.features.oscillation.analysis.latest import LOWEST_HZ, Oscillation, latest_oscillations
from pmud.features.oscillation.analysis.model import Model
from pmud.features.oscillation.analysis.noise import ELECTROMECHANICAL_HZ, SearchBand
from pmud.features.oscillation.analysis.poles import poles_of
from pmud.features.oscillation.analysis.search import is_usable
from pmud.features.oscillation.settings import OscillationSettings

INTERVAL_NS = 2 * NS
# At fewer frames a second, the modes of a grid would fold down to other frequencies.
LEAST_RATE = 5
_HISTORY_S = max(band.window_s for band in BANDS)
# An alarm stays on for this long after it was last confirmed, so that it does not flicker.
HOLD_NS = 8 * NS
# Two analyses in a row must find the same oscillation, within this share of its frequency.
_SAME = 0.05
# Noise drives a well damped mode to three times its RMS now and then, but not for long. So an oscillation that is
# under this many times the size that matters must stay for this many more cycles.
_PLAIN_SIZE = 1.35
_PROVING_CYCLES = 12
# Over twelve cycles, the start of any swing looks like faster growth than this. `growing_swing` tells the two apart.
_MOST_GROWTH = 0.05
# A swing that grows fast alarms at once from this many times the size that matters. Noise never reaches that.
_GROWN_SIZE = 3
# The mode that noise drives: how much of the frequency is kept for it, at what rate, and how often it is sought.
_AMBIENT_S = 600
_AMBIENT_HZ = 10
_AMBIENT_EVERY_NS = 120 * NS


class Watched(NamedTuple):
    """One quantity that the monitor watches."""

    quantity: str
    circuit: str
    unit: str
    read: Callable[[Values], Values]
    least_amplitude: Callable[[Values], float]
    """What is large enough to matter, given the last reports."""


class Dominant(NamedTuple):
    """The oscillation that matters most, and where it is strongest."""

    watched: Watched
    oscillation: Oscillation
    size: float
    """Its amplitude over the least that matters."""
    is_ambient: bool = False

    @property
    def sentence(self) -> str:
        frequency_hz, damping, amplitude = self.oscillation
        watched = self.watched
        course = (
            "ambient"
            if self.is_ambient
            else "growing"
            if damping < -0.003
            else "decaying"
            if damping > 0.003
            else "sustained"
        )
        size = f"{1e3 * amplitude:.1f} mHz" if watched.unit == "Hz" else f"{amplitude:.4g} {watched.unit}"
        place = f"strongest in the {watched.quantity} of {watched.circuit}, at {size}"
        return f"{frequency_hz:.2f} Hz, {100 * damping:z.1f} % damped, {course}, {place}"


class MonitorFindings(NamedTuple):
    """What the last analysis has found."""

    bands: tuple[tuple[Watched, list[float]], ...] = ()
    dominant: Dominant | None = None
    alarm: Condition | None = None


class _Followed(NamedTuple):
    oscillation: Oscillation
    size: float
    cycles_to_go: float
    """How much longer it must last to count."""


def _follow(now: Oscillation, size: float, last: list[_Followed], elapsed_s: float) -> _Followed:
    before = next((each for each in last if abs(each.oscillation.frequency_hz / now.frequency_hz - 1) < _SAME), None)
    if not before or size <= 1 or now.damping <= -_MOST_GROWTH:
        return _Followed(now, size, _PROVING_CYCLES)
    return _Followed(now, size, 0 if size > _PLAIN_SIZE else before.cycles_to_go - now.frequency_hz * elapsed_s)


def _least_at(watched: Watched, least: float, frequency_hz: float) -> float:
    """A fast swing of the frequency is judged by the angle that it moves, which falls as the swing gets faster."""
    return least * max(1, frequency_hz / ELECTROMECHANICAL_HZ) if watched.quantity == "frequency" else least


def _column(row: int, quantity: int, values: Values) -> Values:
    """A dead signal has a magnitude, but it is only noise."""
    return np.where(values[:, row, report.FLAGS] == 0, values[:, row, quantity], np.nan)


def _constant(amplitude: float, values: Values) -> float:
    return amplitude


def _share_of(percent: float, rated: float | None, products: list[tuple[int, ...]], values: Values) -> float:
    """Of the rated value. Without one, of the sum of the greatest products of these rows' magnitudes."""
    return (
        percent
        / 100
        * (rated or sum(float(np.fmax.reduce(values[:, rows, report.MAGNITUDE].prod(axis=1))) for rows in products))
    )


def _watched(layout: StationLayout, limits: OscillationSettings) -> Iterator[Watched]:
    frequency = partial(_column, layout.lead.main_row, report.FREQUENCY)
    yield Watched("frequency", layout.lead.name, "Hz", frequency, partial(_constant, limits.frequency_mhz / 1e3))
    for name, circuit in layout.circuits.items():
        if circuit.kind == "voltage" and circuit.rows.keys() - {"neg", "zero"}:
            least = partial(_share_of, limits.voltage_percent, circuit.rated, [(circuit.main_row,)])
            yield Watched("voltage", name, "V", partial(_column, circuit.main_row, report.MAGNITUDE), least)
    for power in (each for each in layout.derived if each.quantity == "active_power"):
        line = layout.circuits[power.circuit]
        pairs: list[tuple[int, ...]] = list(zip(power.rows[::2], power.rows[1::2], strict=True))
        rated = len(pairs) * (line.rated or 0) * (layout.circuits[line.voltage or ""].rated or 0)
        yield Watched("power", line.name, "W", power.of, partial(_share_of, limits.power_percent, rated, pairs))


class OscillationMonitor:
    """One station's history, and what was last found in it.

    `collect` is quick and `analyse` is slow. A monitor can be pickled, so a worker process can do the second.
    """

    def __init__(self, station: str, layout: StationLayout, limits: OscillationSettings) -> None:
        self.findings = MonitorFindings()
        self._station = station
        self._limits = limits
        self._watched = list(_watched(layout, limits))
        self._history = np.zeros((len(self._watched), 0))
        self._slow = np.zeros(0)
        self._rate = self._end = self._alarm_until_ns = self._ambient_due_ns = 0
        self._last: list[list[_Followed]] = [[] for _ in self._watched]
        self._ambient: Dominant | None = None

    def analyse(self, reports: Values, now_ns: MonotonicNs) -> Self:
        """Call it every INTERVAL_NS, with what `collect` has just given."""
        bands = []
        large = list[Dominant]()
        for place, (watched, values) in enumerate(zip(self._watched, self._history, strict=True)):
            last = self._last[place]
            self._last[place] = []
            values = values[int(np.isnan(values).argmin()) :] if len(values) else values
            if not len(reports) or np.isnan(values[-2 * self._rate :]).all() or not is_usable(values):
                bands.append((watched, [math.nan] * len(BANDS)))
                continue
            series = CleanSeries(values, self._rate)
            bands.append((watched, [band_rms(series.values, self._rate, band) for band in BANDS]))
            if not (least := watched.least_amplitude(reports)) > 0:
                continue
            least_at = partial(_least_at, watched, least)
            self._last[place] = [
                _follow(each, each.amplitude / least_at(each.frequency_hz), last, len(reports) / self._rate)
                for each in latest_oscillations(series.values, series.is_present, self._rate, least_at)
            ]
            large += [Dominant(watched, now, size) for now, size, cycles in self._last[place] if cycles <= 0]
            growing = growing_swing(series.values, series.is_present, self._rate, _GROWN_SIZE * least)
            if growing and (size := growing.amplitude / least_at(growing.frequency_hz)) > _GROWN_SIZE:
                large.append(Dominant(watched, growing, size))
        self._look_at_ambient(now_ns)
        self.findings = MonitorFindings(tuple(bands), *self._decide_alarm(large, now_ns))
        return self

    def collect(self, recent: Recent) -> Values:
        """Add the new reports to the history, which begins anew after a jump of time or a long silence."""
        first, reports = recent.since(self._end)
        if recent.rate != self._rate or first != self._end:
            self._rate = recent.rate
            self._history = self._history[:, :0]
            self._slow = self._slow[:0]
            self._ambient = None
        # Whole seconds, so that they average evenly.
        reports = reports[: len(reports) // self._rate * self._rate]
        self._end = first + len(reports)
        fresh = np.array([each.read(reports) for each in self._watched])
        self._history = np.hstack([self._history, fresh])[:, -round(_HISTORY_S * self._rate) :]
        slow_hz = self._slow_hz
        self._slow = np.r_[self._slow, fresh[0].reshape(-1, self._rate // slow_hz).mean(axis=1)][
            -_AMBIENT_S * slow_hz :
        ]
        return reports

    @property
    def _slow_hz(self) -> int:
        return min(hz for hz in range(min(_AMBIENT_HZ, self._rate), self._rate + 1) if self._rate % hz == 0)

    def _look_at_ambient(self, now_ns: MonotonicNs) -> None:
        if now_ns < self._ambient_due_ns or len(self._slow) < _AMBIENT_S * self._slow_hz:
            return
        self._ambient_due_ns = now_ns + _AMBIENT_EVERY_NS
        self._ambient = None
        if np.isnan(self._slow).mean() < 0.2 and is_usable(self._slow):
            band = SearchBand(LOWEST_HZ, ELECTROMECHANICAL_HZ)
            model = Model(self._slow, self._slow_hz).grow_peaks(band)
            poles = [each for each in poles_of(model) if each.kind == "ambient" and band.holds(each.frequency_hz)]
            if pole := max(poles, key=lambda each: each.mean_square, default=None):
                self._ambient = Dominant(
                    self._watched[0], Oscillation(pole.frequency_hz, pole.damping, pole.amplitude), 0, True
                )

    def _decide_alarm(self, large: list[Dominant], now_ns: MonotonicNs) -> tuple[Dominant | None, Condition | None]:
        """The damping of a small oscillation is mostly chance, so the ambient mode is shown instead."""
        limits = self._limits
        before = self.findings
        poor = [each for each in large if 100 * each.oscillation.damping < limits.warning_percent]
        grave = [each for each in poor if 100 * each.oscillation.damping < limits.alarm_percent]
        dominant = max(grave or poor or large, key=lambda each: each.size, default=None)
        is_held = before.alarm and now_ns < self._alarm_until_ns
        if dominant and (
            grave or (poor and not (is_held and before.alarm and before.alarm.kind is ConditionKind.OSCILLATION_ALARM))
        ):
            # When fast growth ends in a steady swing, that takes twelve cycles to be recognised.
            cycles = _PROVING_CYCLES * (dominant.oscillation.damping < -_MOST_GROWTH / 2)
            until_ns = now_ns + max(HOLD_NS, round(cycles / dominant.oscillation.frequency_hz * NS))
            self._alarm_until_ns = max(until_ns, self._alarm_until_ns)
            kind = ConditionKind.OSCILLATION_ALARM if grave else ConditionKind.OSCILLATION_WARNING
            return dominant, Condition(kind, f"the grid oscillates: {dominant.sentence}", self._station)
        return (before.dominant, before.alarm) if is_held else (dominant or self._ambient, None)
