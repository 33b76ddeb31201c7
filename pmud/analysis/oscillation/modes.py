"""The modes of several series at once, with each one's shape across them."""

from dataclasses import dataclass

import numpy as np

from pmud.analysis.oscillation.cleaning import CleanSeries, moving_mean
from pmud.analysis.oscillation.model import Model
from pmud.analysis.oscillation.poles import Pole, poles_of
from pmud.analysis.oscillation.swings import Complexes
from pmud.base.samples import Floats

LEAST_SAMPLES = 50
# Columns of one grid are much alike, so the few that differ most hold every mode.
_SEARCHED_COLUMNS = 3
# Beside the strongest mode, one with less than this share of its power is a harmonic or the fit's own error.
_LEAST_SHARE = 4e-4
_SUDDEN_S, _EVENT_S = 10, 90
# Of the median size before it. The greatest of hours of noise is about 7.
_EVENT_OVER_QUIET = 12


@dataclass(frozen=True)
class Mode:
    pole: Pole
    column: int
    """Where it was measured."""
    first: int
    """The sample at which its model begins."""
    model: Model
    shape: Complexes
    """Its amplitude and phase in each column."""


def is_usable(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(np.count_nonzero(~np.isnan(steps)) >= LEAST_SAMPLES - 1 and (np.abs(steps) > 0).any())


def _quick_length(length: int) -> int:
    """The nearest below, for a long series, that has only small prime factors. Others make the FFT ten times slower."""
    return length if length < 2000 else next(each for each in range(length, 0, -1) if 2310**20 % each == 0)


def _telling_columns(models: list[Model]) -> list[int]:
    """Those whose spectra stand out most from their own backgrounds, and from one another."""
    if len(models) <= _SEARCHED_COLUMNS:
        return list(range(len(models)))
    spectra = np.array([each.swings.rest / np.sqrt(each.noise) for each in models])
    spectra[:, np.abs(spectra).max(axis=0) < 2.5] = 0
    chosen: list[int] = []
    for _ in range(_SEARCHED_COLUMNS):
        scores = (np.abs(spectra) ** 4).sum(axis=1)
        scores[chosen] = -1
        chosen.append(int(scores.argmax()))
        unit = spectra[chosen[-1]] / (np.linalg.norm(spectra[chosen[-1]]) or 1)
        spectra = spectra - np.outer(spectra @ unit.conj(), unit)
    return chosen


def _event(series: CleanSeries, rate_hz: float) -> slice | None:
    """The span of an event: from where the series leaps out of a quiet stretch until it is quiet again."""
    smooth = moving_mean(series.values, max(1, round(0.1 * rate_hz)))
    smooth -= np.linspace(smooth[0], smooth[-1], len(smooth))
    sizes = np.abs(smooth - moving_mean(smooth, max(4, round(min(4 * rate_hz, len(smooth) / 3)))))
    first = int((sizes > sizes.max() / 2).argmax())
    # A short quiet stretch is lost in the moving mean, but a swing that dies shows it too.
    dies = (
        sizes.argmax() < min(len(sizes) / 4, _EVENT_S * rate_hz / 9)
        and np.median(sizes[len(sizes) // 2 :]) < sizes.max() / 2
    )
    before = sizes[max(0, first - round(_SUDDEN_S * rate_hz)) : first]
    if not first or not (dies or np.median(before) < sizes.max() / _EVENT_OVER_QUIET):
        return None
    first += round(0.1 * rate_hz)
    end = first + round(_EVENT_S * rate_hz)
    has_died = end < len(sizes) and np.median(sizes[end:]) < sizes.max() / _EVENT_OVER_QUIET
    return slice(first, first + _quick_length((end if has_died else len(sizes)) - first))


def _agree(one: Pole, other: Pole) -> bool:
    return (
        bool(other.swings)
        and abs(one.frequency_hz - other.frequency_hz) < 1.5 * one.frequency_uncertainty_hz
        and abs(one.damping - other.damping) < 1.5 * one.damping_uncertainty
    )


def _of_column(values: Floats, whole: Model, rate_hz: float) -> list[tuple[Pole, slice, Model]]:
    """A swing that begins inside the record is measured from there."""
    found = [(pole, slice(0, len(values)), whole) for pole in poles_of(whole.grow())]
    if not (span := _event(whole.series, rate_hz)) or not is_usable(values[span]):
        return found
    event = Model(values[span], rate_hz).grow()
    swings = [pole for pole in poles_of(event) if pole.swings]
    is_alike = all(any(_agree(swing, pole) for pole, _, _ in found) for swing in swings)
    if not swings or (is_alike and len(found) <= len(poles_of(event))):
        return found
    lasting = [
        each
        for each in found
        if span.stop - span.start < len(values) / 2
        and each[0].kind != "ringdown"
        and not any(abs(each[0].frequency_hz / swing.frequency_hz - 1) < 0.25 for swing in swings)
    ]
    return [(pole, span, event) for pole in (swings if lasting else poles_of(event))] + lasting


def _shape(pole: Pole, own: Model, models: list[Model | None], others: list[complex]) -> Complexes:
    """`others` are the swings that only other columns showed, which would leak into this one's shape."""
    fits = [each and each.fitter.solve(np.r_[own.swings.poles, others], own.noise) for each in models]
    if pole.swings:
        wave = own.fitter.wave(own.swings, pole.swings)
        matches = [np.vdot(wave, own.fitter.wave(each, pole.swings)) if each else np.nan for each in fits]
        return np.asarray(pole.amplitude * np.array(matches, complex) / np.vdot(wave, wave))
    assert pole.peak is not None
    share = own.peak_share(pole.peak)
    reference = (own.swings.rest * share**2).conj()
    rests = np.array([each.rest @ reference if each else np.nan for each in fits], complex)
    return np.asarray(pole.amplitude * rests / (own.swings.rest @ reference))


def find_modes(columns: Floats, rate_hz: float, units: list[str]) -> list[Mode]:
    """Strongest first. Every column must be usable; NaN marks what is missing."""
    columns = columns[:, : _quick_length(columns.shape[1])]
    by_span: dict[tuple[int, int], list[Model | None]] = {}
    plain = [Model(each, rate_hz) for each in columns]
    sizes = np.array([float(np.sum(np.abs(each.swings.rest) ** 2 * each.fitter.frequencies_hz)) for each in plain])
    # Columns with the same unit are compared directly. Each unit is scaled by its column with the most movement.
    weights = np.array([1 / max(sizes[[unit == other for other in units]].max(), 1e-300) for unit in units])
    by_span[0, columns.shape[1]] = list(plain)
    found = [
        (column, *each)
        for column in _telling_columns(plain)
        for each in _of_column(columns[column], plain[column], rate_hz)
    ]
    chosen: list[tuple[int, Pole, slice, Model]] = []
    # A fitted swing is preferred to an ambient peak at the same frequency. Otherwise the least uncertain estimate is
    # kept.
    for each in sorted(found, key=lambda each: (not each[1].swings, each[1].frequency_uncertainty_hz)):
        _, pole, _, model = each
        if not any(pole.meets(kept) and (its is not model or not pole.swings) for _, kept, _, its in chosen):
            chosen.append(each)
    ranked: list[tuple[float, Mode]] = []
    for column, pole, span, model in chosen:
        own = poles_of(model)
        others = [
            its.swings.poles[k] for _, kept, _, its in chosen if not any(map(kept.meets, own)) for k in kept.swings
        ]
        if (key := (span.start, span.stop)) not in by_span:
            by_span[key] = [Model(each[span], rate_hz) if is_usable(each[span]) else None for each in columns]
        shape = _shape(pole, model, by_span[key], others)
        power = np.nansum(weights * np.abs(shape / pole.amplitude) ** 2) * pole.mean_square * (span.stop - span.start)
        ranked.append((float(power), Mode(pole, column, span.start, model, shape)))
    ranked.sort(key=lambda each: -each[0])
    return [mode for power, mode in ranked if power >= _LEAST_SHARE * ranked[0][0]]
