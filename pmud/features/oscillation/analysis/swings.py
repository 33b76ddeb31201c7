"""The regular part of a series: a trend and damped sinusoids, by least squares against coloured noise.

A pole p gives the terms Re(exp(p t)) and Im(exp(p t)). Their weights are linear, and Gauss-Newton moves the poles.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.cleaning import CleanSeries
from pmud.features.oscillation.analysis.noise import MOST_DAMPING, SearchBand

Complexes = NDArray[np.complex128]
_TREND_DEGREE = 3
# Nothing grows by more than this many nepers in one record.
_MOST_GROWTH = 8.0
# After an event the grid settles to a new level. Exponentials an octave apart, from this time constant up, can draw
# any such course.
_QUICKEST_SETTLING_S = 0.4


@dataclass(frozen=True)
class Swings:
    """Fitted damped sinusoids, and what they leave of the series."""

    poles: Complexes
    amplitudes: Complexes
    """Each swing is the real part of its amplitude times its row of `SwingFitter.waves`."""
    covariances: Floats
    """Of each pole's real and imaginary part."""
    rest: Complexes
    """The spectrum of what is left."""
    misfit: float


class SwingFitter:
    """Fits a trend and damped sinusoids to one series."""

    def __init__(self, series: CleanSeries, rate_hz: float, is_settling: bool = False) -> None:
        self._series = series
        self.rate_hz = rate_hz
        count = len(series.values)
        self.times_s = np.arange(count) / rate_hz
        self.duration_s = count / rate_hz
        self.frequencies_hz = np.arange(1, (count + 1) // 2) / self.duration_s
        # Where a stretch was moved, the series kept its own slope, so the trend goes on unbroken.
        trend = np.linspace(-1, 1, count) ** np.arange(1, _TREND_DEGREE + 1)[:, None]
        if is_settling:
            quickest_s = max(_QUICKEST_SETTLING_S, 2 / rate_hz)
            constants_s = quickest_s * 2.0 ** np.arange(max(1, math.log2(self.duration_s / 4 / quickest_s)))
            trend = np.vstack([trend, series.alike(np.exp(-self.times_s / constants_s[:, None]))])
        self._trend = self._transform(trend)
        self._spectrum = self._transform(series.values)

    @property
    def trend_terms(self) -> int:
        return len(self._trend)

    def _transform(self, rows: Floats) -> Complexes:
        return np.asarray(np.fft.rfft(rows)[..., 1 : len(self.frequencies_hz) + 1])

    def waves(self, poles: Complexes) -> Complexes:
        """Each is 1 in size where it is largest."""
        # exp(a + b) is exp(a) exp(b), and a product is far quicker than an exponential.
        count = len(self.times_s)
        block = math.isqrt(len(self.times_s))
        coarse = np.exp(np.outer(poles, self.times_s[::block]) - np.maximum(poles.real, 0)[:, None] * self.duration_s)
        fine = np.exp(np.outer(poles, self.times_s[:block]))
        products: Complexes = coarse[:, :, None] * fine[:, None, :]
        return products.reshape(len(poles), coarse.shape[1] * block)[:, :count]

    def wave(self, swings: Swings, places: tuple[int, ...]) -> Complexes:
        """Those swings together, as an analytic signal."""
        return np.asarray(swings.amplitudes[list(places)] @ self.waves(swings.poles[list(places)]))

    def spectrum(self, wave: Complexes) -> Complexes:
        """Of an analytic signal's real part."""
        return self._transform(self._series.alike(wave.real))

    def _spectra(self, waves: Complexes) -> Complexes:
        """Of each wave's real part, and of minus its imaginary part."""
        parts = np.stack([waves.real, -waves.imag], axis=1).reshape(-1, len(self.times_s))
        return self._transform(self._series.alike(parts))

    def _project(self, waves: Complexes, noise: Floats) -> tuple[Complexes, Complexes, Floats]:
        """The waves' best amplitudes, the spectrum of what is left, and the weighted terms."""
        terms = np.vstack([self._spectra(waves), self._trend])
        scale = np.sqrt(2 / noise)
        rows = (terms * scale).view(np.float64)
        weights = _inverse(rows @ rows.T) @ (rows @ (self._spectrum * scale).view(np.float64))
        rest = self._spectrum - (weights @ terms.view(np.float64)).view(np.complex128)
        return weights[: 2 * len(waves)].view(np.complex128), rest, rows

    def solve(self, poles: Complexes, noise: Floats) -> Swings:
        """The best amplitudes for these poles."""
        return self._solve(poles, noise)[0]

    def solve_beside(self, wave: Complexes, poles: Complexes, noise: Floats) -> tuple[complex, Complexes]:
        """The best amplitude for any analytic signal beside these poles, and the spectrum of what is left."""
        amplitudes, rest, _ = self._project(np.vstack([wave, self.waves(poles)]), noise)
        return complex(amplitudes[0]), rest

    def _solve(self, poles: Complexes, noise: Floats) -> tuple[Swings, Complexes]:
        """With the step that would improve the poles."""
        waves = self.waves(poles)
        scale = np.sqrt(2 / noise)
        count = 2 * len(poles)
        amplitudes, rest, rows = self._project(waves, noise)
        slopes = (self._spectra(amplitudes[:, None] * waves * self.times_s) * scale).view(np.float64)
        rows = np.vstack([slopes, rows])
        misses = (rest * scale).view(np.float64)
        covariance = _inverse(rows @ rows.T)
        own = np.array([covariance[k : k + 2, k : k + 2] for k in range(0, count, 2)])
        step = (covariance @ (rows @ misses))[:count].view(np.complex128)
        return Swings(poles, amplitudes, own, rest, float(misses @ misses)), step

    def refine(self, poles: Complexes, noise: Floats) -> Swings:
        best, step = self._solve(poles, noise)
        for _ in range(12 if len(poles) else 0):
            trial, next_step = self._solve(self._bounded(best.poles + step), noise)
            if abs(trial.misfit - best.misfit) < 0.1:
                break
            best, step = (trial, next_step) if trial.misfit < best.misfit else (best, step / 3)
        return best

    def _bounded(self, poles: Complexes) -> Complexes:
        turning = np.clip(poles.imag, np.pi / self.duration_s, 0.99 * np.pi * self.rate_hz)
        return np.asarray(np.clip(poles.real, -2 * turning, _MOST_GROWTH / self.duration_s) + 1j * turning)

    def likeliest_pole(self, swings: Swings, noise: Floats, band: SearchBand) -> tuple[complex, float]:
        """The damped sinusoid that best matches what is left, and about how much it would lower the misfit."""
        count = len(self.times_s)
        whitened = np.fft.irfft(np.r_[0, swings.rest / noise], count)
        best = 2j * np.pi * self.frequencies_hz[1]
        best_score = 0.0
        decay = 2 / self.duration_s
        decays = [-2 * decay, 0, *(decay * 3.0 ** np.arange(max(1, np.log(3 / decay) / np.log(3) + 1)))]
        for decay in decays:
            length = count if decay <= 0 else min(count, round(6 * self.rate_hz / decay) + 2)
            envelope = np.exp(-decay * self.times_s[:length])
            size = 1 << (2 * length).bit_length()
            tried_hz = np.fft.rfftfreq(size, 1 / self.rate_hz)
            scores = np.abs(np.fft.rfft(whitened[:length] * envelope, size)) ** 2 / (envelope @ envelope)
            scores *= np.interp(tried_hz, self.frequencies_hz, noise)
            least_hz = max(band.low_hz, 1.2 / self.duration_s, decay / (2 * np.pi * MOST_DAMPING))
            scores[(tried_hz < least_hz) | (tried_hz >= band.high_hz)] = 0
            if scores[place := scores.argmax()] > best_score:
                best = complex(-decay, 2 * np.pi * tried_hz[place])
                best_score = scores[place]
        return complex(best), 2 * count * float(best_score)


def _inverse(matrix: Floats) -> Floats:
    """Two swings may nearly coincide."""
    sizes = np.sqrt(np.diag(matrix)) + 1e-150
    scales = np.outer(sizes, sizes)
    return np.asarray(np.linalg.inv(matrix / scales + 1e-12 * np.eye(len(matrix))) / scales)
