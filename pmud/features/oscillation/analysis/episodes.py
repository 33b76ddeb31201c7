"""Episodes: oscillations that begin or end inside a series, such as a burst or a forced oscillation.

A model that takes the series as one whole draws an episode badly, as a narrow peak or as several swings. So each of its
strong lines is also tried as an episode, and the explanation that is more likely is kept.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.envelopes import Baseband, Envelope
from pmud.features.oscillation.analysis.model import SAME_PEAK, Model
from pmud.features.oscillation.analysis.noise import ELECTROMECHANICAL_HZ, LOWEST_HZ, MOST_DAMPING, Noise
from pmud.features.oscillation.analysis.poles import COVERAGE, Pole
from pmud.features.oscillation.analysis.swings import Complexes

# How many of the strongest lines are tried, among the slow ones and among the fast ones.
_TRIED_LINES = 3
_LEAST_CYCLES = 12
_NEARLY_ALL = 0.9
# An episode must be this many times the RMS of the noise around its frequency. A mode that noise drives now and then
# swells to four times its RMS, so a short episode on top of one must be larger still.
_LONG_OVER_NOISE = 2.0
_SHORT_OVER_NOISE = 3.0
_SHORT_OVER_MODE = 4.5
# One that is this much larger is beyond doubt, even by a rough model.
_OBVIOUS_OVER_NOISE = 6.0
# A burst begins and ends where it has this share of its greatest amplitude.
_EDGE_SHARE = 0.2
# A real ringdown is never quite an exponential. One that an exponential explains this well is not a burst.
_RINGDOWN_SHARE = 0.9
# Prices, in -2 log likelihood. A peak has three parameters.
_PEAK_PRICE = 10.0
_LEAST_PARAMETER_PRICE = 6.0
# Modes that noise drives are seldom damped less than this, so a narrower peak is more likely a forced oscillation.
_USUAL_DAMPING = 0.05
# An envelope with many terms can imitate a mode that noise drives, so each further term costs this much more.
_FREEDOM_PRICE = 3.0
# In noise, a forced oscillation that starts or stops looks much like a swing with a damping this close to zero. It is
# far more common, so such a swing costs more.
_MARGINAL_DAMPING = 0.012
_MARGINAL_PRICE = 10.0


class Episode(NamedTuple):
    """One such oscillation, with the places in the series between which it lasts."""

    pole: Pole
    wave: Complexes
    """As an analytic signal, over the whole series."""
    first: int
    end: int


class _Line(NamedTuple):
    """The terms of a model that overlap at one frequency."""

    frequency_hz: float
    has_swing: NDArray[np.bool_]
    has_peak: NDArray[np.bool_]


class _Trial(NamedTuple):
    cost: float
    envelope: Envelope
    wave: Complexes
    noise: Noise


def obvious_episode(model: Model) -> Episode | None:
    """The strongest line, if it is a short episode that stands far above the noise."""
    episode = next((_as_episode(model, line, _OBVIOUS_OVER_NOISE) for line in _lines(model)), None)
    is_short = episode and episode.first and 2 * (episode.end - episode.first) < len(model.series.values)
    return episode if is_short else None


def find_episodes(model: Model) -> list[Episode]:
    """The lines that are better explained as episodes, strongest first."""
    tried = (_as_episode(model, line, _LONG_OVER_NOISE) for line in _lines(model))
    # A fast line that wanders through the whole series is already described well enough, as a narrow peak.
    most = _NEARLY_ALL * len(model.series.values)
    return [
        each
        for each in tried
        if each and (each.pole.frequency_hz < ELECTROMECHANICAL_HZ or each.end - each.first < most)
    ]


def _lines(model: Model) -> Iterator[_Line]:
    fitter = model.fitter
    poles = model.swings.poles
    peaks = model.noise_fit.peaks
    hz = np.r_[poles.imag / math.tau, np.exp(peaks[:, 0])]
    widths_hz = np.r_[np.abs(poles.real) / math.tau, np.exp(peaks[:, 0] + peaks[:, 1])]
    powers = [np.mean(np.abs(fitter.wave(model.swings, (k,))) ** 2) / 2 for k in range(len(poles))]
    powers += [model.peak_mean_square(k) for k in range(len(peaks))]
    is_left = (hz >= max(LOWEST_HZ, _LEAST_CYCLES / fitter.duration_s)) & (widths_hz < MOST_DAMPING * hz)
    tried = [0, 0]
    for seed in np.argsort(powers)[::-1]:
        is_fast = int(hz[seed] > ELECTROMECHANICAL_HZ)
        if is_left[seed] and tried[is_fast] < _TRIED_LINES:
            reach_hz = np.minimum(2 * (widths_hz + widths_hz[seed]) + 3 / fitter.duration_s, hz[seed] / 4)
            is_near = np.abs(hz - hz[seed]) < reach_hz
            is_left &= ~is_near
            tried[is_fast] += 1
            yield _Line(float(hz[seed]), is_near[: len(poles)], is_near[len(poles) :])


def _price(parameters: float, spectrum: Complexes, noise: Floats) -> float:
    """What complex parameters cost. The further a wave stands above the noise, the more each one can gain by chance."""
    energy = float(np.sum(np.abs(spectrum) ** 2 / noise))
    return parameters * max(_LEAST_PARAMETER_PRICE, 2 * math.log1p(energy / max(parameters, 1)) + 2)


def _is_marginal(decay_per_s: float, frequency_hz: float) -> bool:
    return 0 < abs(decay_per_s) < _MARGINAL_DAMPING * math.tau * frequency_hz


def _peaks_price(peaks: Floats) -> float:
    narrowness = np.clip(math.log(_USUAL_DAMPING) - peaks[:, 1], 0, 2)
    return float(np.sum(_PEAK_PRICE + 5 * narrowness))


def _as_episode(model: Model, line: _Line, least_over_noise: float) -> Episode | None:
    fitter = model.fitter
    fit = model.noise_fit
    others = model.swings.poles[~line.has_swing]
    other_peaks = fit.peaks[~line.has_peak]
    background = model.noises.spectrum(Noise(0, fit.knots, other_peaks, other_peaks))
    with_line = fitter.solve(others, model.noise).rest
    baseband = Baseband(with_line, background, fitter.duration_s, line.frequency_hz)
    # A longer series gives noise more places to look like an episode.
    search_price = 3 + 4 * math.log(max(1, line.frequency_hz * fitter.duration_s / 50))
    swings_price = _price(2 * int(line.has_swing.sum()), with_line - model.swings.rest, model.noise)
    swings_price += _MARGINAL_PRICE * any(
        _is_marginal(each.real, line.frequency_hz) and abs(each.real) * fitter.duration_s > 0.7
        for each in model.swings.poles[line.has_swing]
    )
    # Both explanations get the same choice of peaks.
    peak_choices = other_peaks, np.vstack([other_peaks, np.log([line.frequency_hz, _USUAL_DAMPING, 5])])

    def tried(envelope: Envelope, baseband: Baseband) -> _Trial:
        wave = baseband.wave(envelope, fitter.times_s)
        amplitude, rest = fitter.solve_beside(wave, others, baseband.noise)
        trials = []
        for peaks in peak_choices:
            noise = model.noise_of(rest, peaks)
            price = _price(envelope.terms + 1.5, with_line - rest, model.noises.spectrum(noise))
            price += _MARGINAL_PRICE * _is_marginal(envelope.decay_per_s, envelope.frequency_hz)
            cost = noise.cost + _peaks_price(noise.peaks) + price + search_price + _FREEDOM_PRICE * (envelope.terms - 1)
            trials.append(_Trial(cost, envelope, amplitude * wave, noise))
        return min(trials, key=lambda each: each.cost)

    envelopes = _worth_trying(baseband)
    if not line.has_peak.any() and line.has_swing.sum() == 1 and _fills(envelopes[0], fitter.duration_s):
        return None
    trials = [tried(each, baseband) for each in envelopes]
    # Now that the noise under the line is known, it can weigh the fit of the simple envelopes.
    for trial in [each for each in trials if each.envelope.terms == 1]:
        weighted = Baseband(with_line, model.noises.spectrum(trial.noise), fitter.duration_s, line.frequency_hz)
        trials.append(tried(weighted.to_the_ends(weighted.improved(trial.envelope)), weighted))
    best = min(trials, key=lambda each: each.cost)
    noises = (model.noise_of(model.swings.rest, peaks) for peaks in (fit.peaks, *peak_choices))
    is_worse = any(each.cost + _peaks_price(each.peaks) + swings_price <= best.cost for each in noises)
    if is_worse or (line.has_swing.any() and best.envelope.decay_per_s and _fills(best.envelope, fitter.duration_s)):
        return None
    noise = model.noises.spectrum(best.noise)
    is_near = np.abs(fitter.frequencies_hz / line.frequency_hz - 1) < SAME_PEAK
    sizes = np.abs(best.wave)
    if np.mean(sizes > _EDGE_SHARE * sizes.max()) < 0.4:
        has_mode = len(best.noise.peaks) > len(other_peaks)
        least_over_noise = max(least_over_noise, _SHORT_OVER_MODE if has_mode else _SHORT_OVER_NOISE)
    if sizes.max() < least_over_noise * math.sqrt(2 * noise[is_near].sum()) / len(sizes):
        return None
    return _measured(model, best.envelope, best.wave, noise)


def _worth_trying(baseband: Baseband) -> list[Envelope]:
    """The likeliest simple envelope comes first."""
    decaying, growing, *steady = baseband.candidates()
    exponential = max(decaying, growing, key=baseband.explained)
    if not steady:
        return [exponential]
    explained, by_gate, at_most = map(baseband.explained, (exponential, steady[0], steady[-1]))
    if _is_marginal(exponential.decay_per_s, exponential.frequency_hz):
        return [*steady, exponential]
    if explained < by_gate:
        return steady
    return [exponential] if explained > _RINGDOWN_SHARE * at_most else [exponential, *steady[1:]]


def _fills(envelope: Envelope, duration_s: float) -> bool:
    """Whether a swing over the whole series says the same."""
    slack_s = 1.5 / envelope.frequency_hz
    return envelope.start_s < slack_s and envelope.end_s > duration_s - slack_s


def _measured(model: Model, envelope: Envelope, wave: Complexes, noise: Floats) -> Episode:
    fitter = model.fitter
    sizes = np.abs(wave)
    first, last = np.flatnonzero(sizes > _EDGE_SHARE * sizes.max())[[0, -1]].tolist()
    pole = complex(-envelope.decay_per_s, math.tau * envelope.frequency_hz)
    spread = 0j
    if envelope.terms > 1:
        core = slice(first, last + 1)
        slopes = np.gradient(wave[core] * np.exp(-pole * fitter.times_s[core]), fitter.times_s[core])
        momentary = slopes / (wave[core] * np.exp(-pole * fitter.times_s[core]))
        mean = complex(np.average(momentary, weights=sizes[core] ** 2))
        strays = ((momentary - mean).real, (momentary - mean).imag)
        spread = complex(*(math.sqrt(np.average(each**2, weights=sizes[core] ** 2)) for each in strays))
        pole += mean
    # The Cramer-Rao bound on each part of the pole.
    own, slope = (fitter.spectrum(each) / np.sqrt(noise) for each in (wave, wave * fitter.times_s))
    information = 2 * (np.vdot(slope, slope).real - abs(np.vdot(own, slope)) ** 2 / np.vdot(own, own).real)
    # The fit leaves out the wave's image at the negative frequency, which pulls it slightly.
    pull = 4 / (pole.imag * ((last + 1 - first) / fitter.rate_hz) ** 2)
    width = math.hypot(COVERAGE / math.sqrt(max(information, 1e-12)), pull)
    measured = Pole(
        "sustained" if not envelope.decay_per_s else "ringdown" if envelope.decay_per_s > 0 else "growing",
        pole.imag / math.tau,
        math.hypot(width, spread.imag) / math.tau,
        -pole.real / abs(pole),
        math.hypot(width, spread.real) / abs(pole),
        float(sizes.max()),
        float(np.mean(sizes[first : last + 1] ** 2)) / 2,
    )
    return Episode(measured, wave, first, last + 1)
