"""The modes of one series. Each event's ringdown is fitted from after the event, and the rest of the series apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.cleaning import runs
from pmud.features.oscillation.analysis.episodes import Episode, find_episodes, obvious_episode
from pmud.features.oscillation.analysis.events import Transient, find_event
from pmud.features.oscillation.analysis.model import SAME_PEAK, Model
from pmud.features.oscillation.analysis.noise import ELECTROMECHANICAL_HZ, LOWEST_HZ, MOST_DAMPING, SearchBand
from pmud.features.oscillation.analysis.poles import Pole, poles_of
from pmud.features.oscillation.analysis.swings import Complexes

LEAST_SAMPLES = 50
MOST_EVENTS = 4
MOST_EPISODES = 4
# What lies outside the events is worth a search of its own from this length up.
_LEAST_QUIET_S = 60
# A larger hole makes the noise seem smaller than it is.
_MOST_LEFT_OUT = 0.25
# An event may show this much later than it began.
_LEAD_S = 2
_LONG_S = 180
_SLOW = SearchBand(LOWEST_HZ, ELECTROMECHANICAL_HZ)
# Beside an episode, a swing with less than this share of its amplitude is the error of its envelope.
_LEAST_BESIDE_EPISODE = 0.3
# So is a small peak that is narrower than this.
_LEAST_AMBIENT_DAMPING = 0.025


def is_usable(values: Floats) -> bool:
    """Whether a series has enough values, and is not constant."""
    steps = np.diff(values)
    return bool(np.count_nonzero(~np.isnan(steps)) >= LEAST_SAMPLES - 1 and (np.abs(steps) > 0).any())


def _quick_length(length: int) -> int:
    """The nearest below, for a long series, that has only small prime factors. Others make the FFT ten times slower."""
    return length if length < 2000 else next(each for each in range(length, 0, -1) if 2310**20 % each == 0)


class Stretch(NamedTuple):
    """The part of a series that one model describes."""

    first: int
    end: int
    is_settling: bool = False
    holes: tuple[tuple[int, int], ...] = ()
    """The events in it, which are left out."""

    def of(self, values: Floats) -> Floats:
        values = values.copy()
        for first, end in self.holes:
            values[first:end] = np.nan
        return values[self.first : self.first + _quick_length(self.end - self.first)]


@dataclass(frozen=True, eq=False)
class Fit:
    """The model and the episodes of one stretch of one column."""

    column: int
    stretch: Stretch
    episodes: list[Episode]
    model: Model
    """Of what the episodes leave."""


class Finding(NamedTuple):
    """One mode of one fit, with the places between which it lasts."""

    pole: Pole
    fit: Fit
    first: int
    end: int
    wave: Complexes | None = None
    """An episode's, over the fit's stretch."""


def _fit(column: int, values: Floats, stretch: Stretch, rate_hz: float, bands: Sequence[SearchBand]) -> Fit:
    own = stretch.of(values)
    episodes = list[Episode]()
    # A short burst in a long series would use up every term, slowly. The quick model shows it well enough.
    while len(own) > _LONG_S * rate_hz and len(episodes) < MOST_EPISODES:
        if not (episode := obvious_episode(Model(own, rate_hz, stretch.is_settling).grow_peaks(_SLOW))):
            break
        episodes.append(episode)
        own = own - episode.wave.real
    model = Model(own, rate_hz, stretch.is_settling).grow(bands)
    if not stretch.is_settling and model.begins_unsettled():
        return _fit(column, values, stretch._replace(is_settling=True), rate_hz, bands)
    while len(episodes) < MOST_EPISODES and (found := find_episodes(model)[: MOST_EPISODES - len(episodes)]):
        episodes += found
        own = own - sum(each.wave.real for each in found)
        model = Model(own, rate_hz, stretch.is_settling).grow(bands)
    return Fit(column, stretch, episodes, model)


def _is_left_by(episode: Pole, pole: Pole) -> bool:
    is_near = abs(pole.frequency_hz / episode.frequency_hz - 1) < SAME_PEAK + abs(pole.damping)
    is_a_mode = pole.kind == "ambient" and pole.damping > _LEAST_AMBIENT_DAMPING
    return not is_a_mode and is_near and pole.amplitude < _LEAST_BESIDE_EPISODE * episode.amplitude


def _is_a_swing(pole: Pole) -> bool:
    """The first swings after a fault are not linear. They take terms that die quickly, and whose damping is vague."""
    vagueness = 1.5 * pole.damping_uncertainty if pole.kind != "ambient" and pole.is_resolved else 0
    return abs(pole.damping) + vagueness < MOST_DAMPING


def findings_of(fit: Fit) -> list[Finding]:
    """The modes in a fit."""
    first = fit.stretch.first
    end = fit.stretch.end
    found = [Finding(each.pole, fit, first + each.first, first + each.end, each.wave) for each in fit.episodes]
    found += [Finding(pole, fit, first, end) for pole in poles_of(fit.model)]
    return [
        each
        for each in found
        if _is_a_swing(each.pole)
        and not any(
            _is_left_by(episode.pole, each.pole)
            and each.first <= first + episode.end
            and first + episode.first <= each.end
            for episode in fit.episodes
        )
    ]


def _outside(holes: list[tuple[int, int]], count: int) -> Stretch | None:
    """All that the holes leave, or the longest piece of it."""
    is_kept = np.ones(count, bool)
    for first, end in holes:
        is_kept[first:end] = False
    starts, ends = runs(is_kept)
    if not len(starts):
        return None
    if is_kept[starts[0] : ends[-1]].mean() >= 1 - _MOST_LEFT_OUT:
        return Stretch(int(starts[0]), int(ends[-1]), holes=tuple(holes))
    longest = (ends - starts).argmax()
    return Stretch(int(starts[longest]), int(ends[longest]))


def _next_event(rest: Floats, rate_hz: float, trip: Transient | None) -> Transient | None:
    """A sudden one of the series' own, or else the grid's trip if no event has covered that yet."""
    is_open = trip and not np.isnan(rest[trip.onset : trip.cleared + round(_LEAD_S * rate_hz)]).all()
    return find_event(rest, rate_hz) or (trip if is_open else None)


def _stretches(values: Floats, rate_hz: float, trip: Transient | None) -> list[Stretch]:
    """One after each event, and one for the rest."""
    after_events = list[Stretch]()
    holes = list[tuple[int, int]]()
    rest = values.copy()
    while len(holes) < MOST_EVENTS and is_usable(rest) and (event := _next_event(rest, rate_hz, trip)):
        holes.append((max(0, event.onset - round(_LEAD_S * rate_hz)), event.end))
        end = min([event.end, *(first for first, _ in holes if first > event.onset)])
        if is_usable(values[event.cleared : end]):
            after_events.append(Stretch(event.cleared, end, is_settling=True))
        rest[slice(*holes[-1])] = np.nan
    outside = _outside(holes, len(values))
    if not outside or not is_usable(outside.of(values)):
        return after_events or [Stretch(0, len(values))]
    is_long = outside.end - outside.first >= _LEAST_QUIET_S * rate_hz
    return [*after_events, outside] if is_long or not after_events else after_events


def search(
    column: int, values: Floats, rate_hz: float, bands: Sequence[SearchBand], trip: Transient | None
) -> list[Fit]:
    """Fit one series.

    The series is cut at a trip only if it rings after it, since in a short piece an ambient mode looks forced.
    """
    fit = cache(partial(_fit, column, values, rate_hz=rate_hz, bands=bands))
    plain = _stretches(values, rate_hz, None)
    cut = _stretches(values, rate_hz, trip) if trip else plain
    after_trip = (fit(each) for each in cut if each.is_settling and each not in plain)
    rings = any(each.pole.kind == "ringdown" for own in after_trip for each in findings_of(own))
    return list(map(fit, cut if rings else plain))
