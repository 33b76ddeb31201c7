"""The random part of a series, fitted to its periodogram by Whittle's likelihood.

    S(f) = background(f) (1 + sum of height / (1 + ((f/f0 - f0/f) / (2 zeta))^2))

The background is a broken line in log-log, with a knot at each octave. Each peak is a mode that noise keeps ringing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats

LOWEST_HZ = 0.05
# Generators swing against one another below this frequency. Faster lines come from converters and loads.
ELECTROMECHANICAL_HZ = 2.0
# A mode that is damped more than this no longer shows as a peak, and troubles no grid.
MOST_DAMPING = 0.25
# Bins this close, as a share of their frequency, are pooled.
_POOLED = 0.002
# How much the background's slope may bend at a knot, in nepers an octave. A walk meeting white noise bends by 0.7.
_BEND = 0.7
_LEAST_CYCLES = 8
_TRIED_DAMPINGS = (0.002, 0.006, 0.02, 0.05, 0.12)


class SearchBand(NamedTuple):
    """The frequencies between which modes are sought."""

    low_hz: float
    high_hz: float

    def holds(self, frequency_hz: float) -> bool:
        return self.low_hz <= frequency_hz < self.high_hz


@dataclass(frozen=True)
class Noise:
    """A fitted spectrum of noise: a smooth floor, and the peaks of ambient modes."""

    cost: float
    """-2 log likelihood."""
    knots: Floats
    peaks: Floats
    """A row for each: the logs of its natural frequency, damping ratio and height."""
    deviations: Floats
    """The standard deviations of those."""


def peak_shapes(frequencies_hz: Floats, peaks: Floats) -> Floats:
    """Peaks x frequencies, over the background."""
    natural_hz, damping, height = np.exp(peaks.T[..., None])
    return np.asarray(height / (1 + ((frequencies_hz / natural_hz - natural_hz / frequencies_hz) / (2 * damping)) ** 2))


class NoiseFitter:
    """Fits a floor and peaks to a periodogram.

    For periodograms at these frequencies, which are the multiples of the first.
    """

    def __init__(self, frequencies_hz: Floats) -> None:
        self._all_hz = frequencies_hz
        self._starts = np.flatnonzero(np.diff(np.floor(np.log(frequencies_hz) / _POOLED), prepend=-np.inf))
        self._counts = np.diff(self._starts, append=len(frequencies_hz))
        self._hz = np.add.reduceat(frequencies_hz, self._starts) / self._counts
        octaves = np.log2(self._hz)
        self._knot_octaves = np.linspace(octaves[0], octaves[-1], max(3, round(octaves[-1] - octaves[0]) + 1))
        units = np.eye(len(self._knot_octaves))
        self._hats = np.array([np.interp(octaves, self._knot_octaves, unit) for unit in units])
        bends = np.diff(units, 2, axis=0) / _BEND
        self._stiffness = bends.T @ bends

    def background(self, noise: Noise) -> Floats:
        return np.asarray(np.exp(np.interp(np.log2(self._all_hz), self._knot_octaves, noise.knots)))

    def spectrum(self, noise: Noise) -> Floats:
        return np.asarray(self.background(noise) * (1 + peak_shapes(self._all_hz, noise.peaks).sum(axis=0)))

    def fit(self, power: Floats, peaks: Floats, near: Noise | None = None) -> Noise:
        """Fisher scoring, from these peaks. The fit of a similar periodogram gives a better start."""
        pooled = np.add.reduceat(power, self._starts) / self._counts
        count = len(self._hats)
        logs = np.log(pooled / (1 + peak_shapes(self._hz, peaks).sum(axis=0)))
        knots = np.linalg.solve(self._hats @ self._hats.T + self._stiffness, self._hats @ logs) + 0.5
        starts = [np.r_[each, peaks.ravel()] for each in ([knots, near.knots] if near else [knots])]
        scores = [self._score(each, pooled) for each in starts]
        caution = 1e-3
        guess, (cost, gradient, information) = min(zip(starts, scores, strict=True), key=lambda each: each[1][0])
        for _ in range(60):
            step = np.linalg.solve(information + caution * np.diag(1 + np.diag(information)), gradient)
            trial = self._bounded(guess + step / max(1, np.abs(step).max() / 2))
            scored = self._score(trial, pooled)
            if scored[0] < cost:
                gain = cost - scored[0]
                guess = trial
                caution = max(caution / 5, 1e-8)
                cost, gradient, information = scored
                if gain < 0.05:
                    break
            elif (caution := caution * 10) > 1e4:
                break
        variances = np.diag(np.linalg.inv(information + 1e-6 * np.eye(len(guess))))
        return Noise(cost, guess[:count], guess[count:].reshape(-1, 3), np.sqrt(variances[count:]).reshape(-1, 3))

    def _bounded(self, guess: Floats) -> Floats:
        peaks = guess[len(self._hats) :].reshape(-1, 3)
        peaks[:, 0] = np.clip(peaks[:, 0], np.log(2 * self._hz[0]), np.log(self._hz[-1]))
        # No peak is narrower than the bins can show.
        least = np.maximum(0.4 * self._hz[0] / np.exp(peaks[:, 0]), _POOLED / 2)
        peaks[:, 1] = np.clip(peaks[:, 1], np.log(least), np.log(1.5 * MOST_DAMPING))
        peaks[:, 2] = np.clip(peaks[:, 2], -3, 40)
        return guess

    def _score(self, guess: Floats, pooled: Floats) -> tuple[float, Floats, Floats]:
        """The cost, its direction of descent, and the Fisher information."""
        count = len(self._hats)
        knots = guess[:count]
        peaks = guess[count:].reshape(-1, 3)
        shapes = peak_shapes(self._hz, peaks)
        rise = 1 + shapes.sum(axis=0)
        logs = knots @ self._hats + np.log(rise)
        ratios = pooled * np.exp(np.clip(-logs, -700, 700))
        natural_hz, damping, _ = np.exp(peaks.T[..., None])
        detuning = (self._hz / natural_hz - natural_hz / self._hz) / (2 * damping)
        shared = 2 * detuning / (1 + detuning**2) * shapes / rise
        by_frequency = shared * (self._hz / natural_hz + natural_hz / self._hz) / (2 * damping)
        by_peaks = np.stack([by_frequency, shared * detuning, shapes / rise], axis=1).reshape(-1, len(pooled))
        slopes = np.vstack([self._hats, by_peaks])
        gradient = slopes @ (self._counts * (ratios - 1))
        information = (slopes * self._counts) @ slopes.T
        gradient[:count] -= self._stiffness @ knots
        information[:count, :count] += self._stiffness
        return float(2 * self._counts @ (logs + ratios) + knots @ self._stiffness @ knots), gradient, information

    def likeliest_peak(self, power: Floats, noise: Noise, band: SearchBand) -> Floats | None:
        """Where the periodogram stands highest above the fit."""
        sums = np.r_[0, np.cumsum(power / self.spectrum(noise))]
        centres_hz = self._hz[(self._hz >= max(band.low_hz, _LEAST_CYCLES * self._hz[0])) & (self._hz < band.high_hz)]
        best = None
        best_score = 0.0
        for damping in _TRIED_DAMPINGS if len(centres_hz) else ():
            first = np.searchsorted(self._all_hz, centres_hz * (1 - damping))
            end = np.searchsorted(self._all_hz, centres_hz * (1 + damping), "right")
            heights = np.maximum((sums[end] - sums[first]) / np.maximum(end - first, 1), 1)
            scores = (end - first) * (heights - 1 - np.log(heights))
            if scores[place := scores.argmax()] > best_score:
                best = np.log([centres_hz[place], damping, heights[place]])
                best_score = scores[place]
        return best
