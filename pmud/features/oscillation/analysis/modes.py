"""The modes of several series at once, with each one's shape across them."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.events import Transient, find_trip
from pmud.features.oscillation.analysis.model import MOST_TERMS, Model
from pmud.features.oscillation.analysis.noise import ELECTROMECHANICAL_HZ, LOWEST_HZ, SearchBand
from pmud.features.oscillation.analysis.poles import Pole, poles_of
from pmud.features.oscillation.analysis.search import (
    MOST_EPISODES,
    MOST_EVENTS,
    Finding,
    Fit,
    Stretch,
    findings_of,
    is_usable,
    search,
)
from pmud.features.oscillation.analysis.swings import Complexes

EVERY_FREQUENCY = SearchBand(LOWEST_HZ, math.inf)
# Columns of one grid are much alike, so the few that differ most hold every mode.
_SEARCHED_COLUMNS = 3
# Beside the strongest mode, one with less than this share of its energy is a harmonic or the fit's own error.
_LEAST_SHARE = 4e-4
# Modes are ranked by their energy in this time, so that hours of a small one do not outweigh a large burst.
_RANKED_S = 10


@dataclass(frozen=True)
class Mode:
    """One mode, with the fit that found it and its shape across the series."""

    pole: Pole
    fit: Fit
    first: int
    end: int
    """The samples in which it was measured."""
    shape: Complexes
    """Its amplitude and phase in each column."""


class FoundModes(NamedTuple):
    """The modes, and the limits of the search that were reached."""

    modes: list[Mode]
    """Strongest first."""
    limits: list[str]
    """A sentence for each limit of the search that was reached."""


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


def _grid_trip(columns: Floats, rate_hz: float, units: list[str]) -> Transient | None:
    """A trip moves every station alike, so their mean shows it through the noise and the swings of each."""
    usual = max(units, key=units.count)
    steps = np.diff(columns[[each == usual for each in units]])
    # The mean is of the changes, so that a station that drops out leaves no step.
    counts = np.count_nonzero(~np.isnan(steps), axis=0)
    mean = np.cumsum(np.r_[0, np.nansum(steps, axis=0) / np.maximum(counts, 1)])
    mean[1:][counts == 0] = np.nan
    return find_trip(mean, rate_hz) if is_usable(mean) else None


def _slow_movement(model: Model | None) -> float:
    if not model:
        return 0
    hz = model.fitter.frequencies_hz
    return float(np.sum(np.abs(model.swings.rest[(hz > 2 * LOWEST_HZ) & (hz < ELECTROMECHANICAL_HZ)]) ** 2))


def _is_repeat(one: Finding, kept: Finding) -> bool:
    """Whether the two are one mode, seen twice."""
    if not one.pole.meets(kept.pole):
        return False
    if one.pole.peak is not None and (one.pole.kind == "ambient" or kept.wave is None):
        return True
    if one.fit is kept.fit:
        return False
    if one.wave is None and kept.wave is None and one.pole.kind == kept.pole.kind == "sustained":
        return True
    return one.fit.column != kept.fit.column and one.first < kept.end and kept.first < one.end


def _without_repeats(found: list[Finding]) -> list[Finding]:
    """A fitted swing is preferred to an ambient peak. Otherwise the least uncertain estimate is kept."""
    chosen: list[Finding] = []
    for one in sorted(found, key=lambda each: (each.pole.peak is not None, each.pole.frequency_uncertainty_hz)):
        place = next((k for k, kept in enumerate(chosen) if _is_repeat(one, kept)), None)
        if place is None:
            chosen.append(one)
        elif one.pole.kind == (kept := chosen[place]).pole.kind == "sustained" and one.fit.column == kept.fit.column:
            chosen[place] = kept._replace(first=min(one.first, kept.first), end=max(one.end, kept.end))
    return chosen


def _shape(finding: Finding, models: list[Model | None], others: list[complex]) -> Complexes:
    """`others` are the swings that only other columns showed, which would leak into this one's shape."""
    pole = finding.pole
    own = finding.fit.model
    poles = np.r_[own.swings.poles, others]
    if finding.wave is not None:
        factors = [each.fitter.solve_beside(finding.wave, poles, own.noise)[0] if each else np.nan for each in models]
        return np.asarray(pole.amplitude * np.array(factors, complex) / factors[finding.fit.column])
    fits = [each and each.fitter.solve(poles, own.noise) for each in models]
    if pole.peak is None:
        wave = own.fitter.wave(own.swings, pole.swings)
        matches = np.array([np.vdot(wave, own.fitter.wave(each, pole.swings)) if each else np.nan for each in fits])
    else:
        reference = (own.swings.rest * own.peak_share(pole.peak) ** 2).conj()
        matches = np.array([each.rest @ reference if each else np.nan for each in fits], complex)
    return np.asarray(pole.amplitude * matches / matches[finding.fit.column])


def _limits(fits: list[Fit], band: SearchBand) -> list[str]:
    sentences = []
    for full in sorted({each for fit in fits for each in fit.model.full_bands if band.holds(each.low_hz)}):
        where = f"from {full.low_hz:g} Hz " + ("up" if math.isinf(full.high_hz) else f"to {full.high_hz:g} Hz")
        sentences.append(f"the search {where} stopped at its limit of {MOST_TERMS} terms; narrow it with --band")
    if any(len(fit.episodes) == MOST_EPISODES for fit in fits):
        sentences.append(f"the search stopped at its limit of {MOST_EPISODES} bursts; narrow it with --from and --to")
    if any(sum(each.stretch.is_settling for each in fits if each.column == fit.column) >= MOST_EVENTS for fit in fits):
        sentences.append(f"the search stopped at its limit of {MOST_EVENTS} events; narrow it with --from and --to")
    return sentences


def find_modes(columns: Floats, rate_hz: float, units: list[str], band: SearchBand = EVERY_FREQUENCY) -> FoundModes:
    """Every column must be usable; NaN marks what is missing.

    What lies outside `band` is fitted too, since it would leak into the band, but is not listed.
    """
    band = SearchBand(max(band.low_hz, LOWEST_HZ), band.high_hz)
    bands = [SearchBand(*each) for each in pairwise(sorted({*EVERY_FREQUENCY, ELECTROMECHANICAL_HZ, *band}))]
    models: dict[Stretch, list[Model | None]] = {}

    def models_of(stretch: Stretch) -> list[Model | None]:
        if stretch not in models:
            parts = map(stretch.of, columns)
            models[stretch] = [Model(each, rate_hz, stretch.is_settling) if is_usable(each) else None for each in parts]
        return models[stretch]

    whole = Stretch(0, columns.shape[1])
    plain = [Model(whole.of(each), rate_hz) for each in columns]
    models[whole] = list(plain)
    sizes = np.array([float(np.sum(np.abs(each.swings.rest) ** 2 * each.fitter.frequencies_hz)) for each in plain])
    # Columns with the same unit are compared directly. Each unit is scaled by its column with the most movement.
    weights = np.array([1 / max(sizes[[unit == other for other in units]].max(), 1e-300) for unit in units])
    searched = _telling_columns(plain)
    if (trip := _grid_trip(columns, rate_hz, units)) and len(searched) < len(columns):
        # A short, well damped swing stands out of no spectrum, so the column that swings most is searched too.
        swings = [_slow_movement(each) for each in models_of(Stretch(trip.cleared, trip.end, is_settling=True))]
        searched = list(dict.fromkeys([*searched, int((weights * swings).argmax())]))
    fits = [fit for column in searched for fit in search(column, columns[column], rate_hz, bands, trip)]
    chosen = _without_repeats([finding for fit in fits for finding in findings_of(fit)])
    ranked: list[tuple[float, Mode]] = []
    for finding in (each for each in chosen if band.holds(each.pole.frequency_hz)):
        pole = finding.pole
        fit = finding.fit
        own = poles_of(finding.fit.model)
        elsewhere = [each for each in chosen if each.fit.column != fit.column and not any(map(each.pole.meets, own))]
        others = [each.fit.model.swings.poles[k] for each in elsewhere for k in each.pole.swings]
        shape = _shape(finding, models_of(fit.stretch), others)
        energy = min(pole.mean_square * (finding.end - finding.first) / rate_hz, pole.amplitude**2 / 2 * _RANKED_S)
        energy *= float(np.nansum(weights * np.abs(shape / pole.amplitude) ** 2))
        ranked.append((energy, Mode(pole, fit, finding.first, finding.end, shape)))
    ranked.sort(key=lambda each: -each[0])
    return FoundModes([mode for energy, mode in ranked if energy >= _least_energy(mode, ranked)], _limits(fits, band))


def _least_energy(mode: Mode, ranked: list[tuple[float, Mode]]) -> float:
    """A fast line, however strong, does not hide a slow mode."""
    highest_hz = ELECTROMECHANICAL_HZ if mode.pole.frequency_hz < ELECTROMECHANICAL_HZ else math.inf
    return _LEAST_SHARE * max(energy for energy, each in ranked if each.pole.frequency_hz < highest_hz)
