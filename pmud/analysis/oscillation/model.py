"""Explains one series as swings and noise. Each mode joins as whichever of the two explains more."""

import math

import numpy as np

from pmud.analysis.oscillation.cleaning import CleanSeries, moving_mean
from pmud.analysis.oscillation.noise import LOWEST_HZ, Noise, NoiseFitter, peak_shapes
from pmud.analysis.oscillation.swings import SwingFitter, Swings
from pmud.base.samples import Floats

# What a term must gain in -2 log likelihood. Noise alone gains that in under one series in a thousand.
_PEAK_GAIN, _SWING_GAIN = 36.0, 44.0
_MOST_TERMS = 6
# A swing is accepted without that test if it has this many cycles, and leaves no more than this share of the series.
PLAIN_CYCLES, _PLAIN_MISFIT = 3, 0.15
# As a share of the frequency.
SAME_PEAK = 0.15
# In a short series, a strong swing raises the fitted background and hides itself. So it is sought against a straight
# background.
_SHORT_S = 180
# No grid is linear to better than this share of its swings, so the noise is never taken to be less.
_FINEST = 0.01


def _priced(fit: tuple[Swings, Noise]) -> float:
    return fit[1].cost + _SWING_GAIN * len(fit[0].poles) + _PEAK_GAIN * len(fit[1].peaks)


class Model:
    def __init__(self, values: Floats, rate_hz: float) -> None:
        self.series = CleanSeries(values, rate_hz)
        self.fitter = SwingFitter(self.series, rate_hz)
        self._noises, hz = NoiseFitter(self.fitter.frequencies_hz), self.fitter.frequencies_hz
        self.swings = self.fitter.solve(np.zeros(0, complex), 1 / hz**2)
        self._floor = _FINEST**2 * float(np.mean(np.abs(self.swings.rest) ** 2 * (hz > 2 * LOWEST_HZ))) + 1e-200
        self.noise_fit = self._noises.fit(self._power(self.swings), np.zeros((0, 3)))

    def _power(self, swings: Swings) -> Floats:
        return np.asarray(np.abs(swings.rest) ** 2 + self._floor)

    @property
    def noise(self) -> Floats:
        return self._noises.spectrum(self.noise_fit)

    def peak_share(self, peak: int) -> Floats:
        """At each frequency, that peak's share of the noise."""
        shapes = peak_shapes(self.fitter.frequencies_hz, self.noise_fit.peaks)
        return np.asarray(shapes[peak] / (1 + shapes.sum(axis=0)))

    def curve(self, slowest_hz: float) -> Floats:
        """The swings, the part of the noise that the peaks account for, and what is much slower than `slowest_hz`."""
        hz, count = self.fitter.frequencies_hz, len(self.series.values)
        shares = sum(map(self.peak_share, range(len(self.noise_fit.peaks))), np.zeros(len(hz)))
        modes = self.fitter.wave(self.swings, tuple(range(len(self.swings.poles)))).real
        modes = modes + np.fft.irfft(np.r_[0, self.swings.rest * shares**2], count)
        cycle = min(count // 2, round(count / self.fitter.duration_s / slowest_hz))
        line = np.linspace(0, self.series.values[-1], count)
        return modes + line + moving_mean(moving_mean(self.series.values - modes - line, cycle), cycle)

    def grow(self) -> "Model":
        """Two terms can hide each other. So a term that gains too little alone is also tried together with the next."""
        for _ in range(2):
            self.swings, self.noise_fit = kept = self._settled(self.swings, self.noise_fit)
        self.swings, self.noise_fit = kept = self._with_plain_swing() or kept
        misses = 0
        for _ in range(_MOST_TERMS):
            options = [self._with_peak(), self._with_swing(self.noise, _SWING_GAIN / 2)]
            if self.fitter.duration_s < _SHORT_S:
                options.append(self._with_swing(1 / self.fitter.frequencies_hz, 0))
            self.swings, self.noise_fit = best = min(options, key=_priced)
            kept, misses = (best, 0) if _priced(best) < _priced(kept) else (kept, misses + 1)
            if misses > (len(self.swings.poles) > 0):
                break
        self.swings, self.noise_fit = kept
        return self

    def grow_peaks(self) -> "Model":
        """The quick way, for ambient noise."""
        for _ in range(_MOST_TERMS):
            if _priced(fit := self._with_peak()) >= _priced((self.swings, self.noise_fit)):
                break
            self.swings, self.noise_fit = fit
        return self

    def _with_plain_swing(self) -> tuple[Swings, Noise] | None:
        """Accept a few cycles that make up nearly all of a short series.

        They fill too few bins to pass the usual test.
        """
        if self.fitter.duration_s >= _SHORT_S:
            return None
        white = np.ones(len(self.swings.rest))
        before = self.fitter.solve(self.swings.poles, white)
        white *= before.misfit / len(white) / 100 + 1e-300
        before = self.fitter.solve(self.swings.poles, white)
        swings = self.fitter.refine(np.array([self.fitter.likeliest_pole(before, white)[0]]), white)
        cycles = swings.poles[0].imag / math.tau * min(self.fitter.duration_s, 3 / (abs(swings.poles[0].real) + 1e-9))
        if cycles < PLAIN_CYCLES or swings.misfit > _PLAIN_MISFIT * before.misfit:
            return None
        return self._settled(swings, self._noises.fit(self._power(swings), self.noise_fit.peaks))

    def _with_peak(self) -> tuple[Swings, Noise]:
        power = self._power(self.swings)
        if (peak := self._noises.likeliest_peak(power, self.noise_fit)) is None:
            return self.swings, self.noise_fit
        return self._settled(self.swings, self._noises.fit(power, np.vstack([self.noise_fit.peaks, peak])))

    def _with_swing(self, against: Floats, least_promise: float) -> tuple[Swings, Noise]:
        """It may take the place of a peak."""
        before = self.fitter.solve(self.swings.poles, against)
        against = against * np.mean(self._power(before) / against)
        pole, promise = self.fitter.likeliest_pole(before, against)
        if promise < least_promise:
            return self.swings, self.noise_fit
        swings = self.fitter.refine(np.r_[before.poles, pole], against)
        peaks = self.noise_fit.peaks
        is_apart = np.abs(peaks[:, 0] - np.log(swings.poles[-1].imag / math.tau)) > SAME_PEAK
        choices = [peaks] if is_apart.all() else [peaks, peaks[is_apart]]
        return min(
            (self._settled(swings, self._noises.fit(self._power(swings), each)) for each in choices), key=_priced
        )

    def _settled(self, swings: Swings, noise: Noise) -> tuple[Swings, Noise]:
        """The swings and the noise each depend on the other."""
        for _ in range(6):
            swings = self.fitter.refine(swings.poles, self._noises.spectrum(noise))
            before, noise = noise, self._noises.fit(self._power(swings), noise.peaks)
            gain = before.cost - noise.cost
            # If a term is far from the required gain, further small steps will not get it there.
            if gain < 1 or noise.cost - 2 * gain > self.noise_fit.cost - _PEAK_GAIN / 2:
                break
        return swings, noise
