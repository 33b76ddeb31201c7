"""Explains one series as swings and noise. Each mode joins as whichever of the two explains more."""

import math
from collections.abc import Sequence

import numpy as np

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.cleaning import CleanSeries, moving_mean
from pmud.features.oscillation.analysis.noise import (
    ELECTROMECHANICAL_HZ,
    LOWEST_HZ,
    MOST_DAMPING,
    Noise,
    NoiseFitter,
    SearchBand,
    peak_shapes,
)
from pmud.features.oscillation.analysis.swings import Complexes, SwingFitter, Swings

# What a term must gain in -2 log likelihood. Noise alone gains that in under one series in a thousand.
_PEAK_GAIN = 36.0
_SWING_GAIN = 44.0
# A second pole beside a known one is not sought all over the spectrum, so it needs to gain less.
_SPLIT_GAIN = 18.0
# What each of the exponentials of a settling trend must gain.
_SETTLING_GAIN = 10.0
MOST_TERMS = 6
"""In each band."""
# A swing is accepted without that test if it has this many cycles, and leaves no more than this share of the series.
PLAIN_CYCLES = 3
_PLAIN_MISFIT = 0.15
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
    """The swings and the noise that explain one series so far."""

    def __init__(self, values: Floats, rate_hz: float, is_settling: bool = False) -> None:
        """`is_settling` says that the series begins just after an event."""
        self.series = CleanSeries(values, rate_hz)
        self.fitter = SwingFitter(self.series, rate_hz, is_settling)
        self.noises = NoiseFitter(self.fitter.frequencies_hz)
        hz = self.fitter.frequencies_hz
        self.swings = self.fitter.solve(np.zeros(0, complex), 1 / hz**2)
        self._floor = _FINEST**2 * float(np.mean(np.abs(self.swings.rest) ** 2 * (hz > 2 * LOWEST_HZ))) + 1e-200
        self.noise_fit = self.noises.fit(self._power(self.swings), np.zeros((0, 3)))
        self.full_bands: list[SearchBand] = []
        """Those that hold more than MOST_TERMS terms."""

    def noise_of(self, rest: Complexes, peaks: Floats) -> Noise:
        """The noise that another explanation of the series would leave."""
        return self.noises.fit(np.abs(rest) ** 2 + self._floor, peaks, self.noise_fit)

    def _power(self, swings: Swings) -> Floats:
        return np.asarray(np.abs(swings.rest) ** 2 + self._floor)

    @property
    def noise(self) -> Floats:
        return self.noises.spectrum(self.noise_fit)

    def peak_share(self, peak: int) -> Floats:
        """At each frequency, that peak's share of the noise."""
        shapes = peak_shapes(self.fitter.frequencies_hz, self.noise_fit.peaks)
        return np.asarray(shapes[peak] / (1 + shapes.sum(axis=0)))

    def peak_mean_square(self, peak: int) -> float:
        power = 2 * float(self.peak_share(peak) @ np.abs(self.swings.rest) ** 2) / len(self.series.values) ** 2
        return power / float(self.series.is_present.mean())

    def curve(self, slowest_hz: float) -> Floats:
        """The trend, the swings, the peaks' part of the noise, and the noise that is much slower than `slowest_hz`."""
        hz = self.fitter.frequencies_hz
        count = len(self.series.values)
        shares = sum(map(self.peak_share, range(len(self.noise_fit.peaks))), np.zeros(len(hz)))
        background = np.fft.irfft(np.r_[0, self.swings.rest * (1 - shares**2)], count)
        cycle = min(count // 2, round(self.fitter.rate_hz / slowest_hz))
        return np.asarray(self.series.values - background + moving_mean(moving_mean(background, cycle), cycle))

    def grow(self, bands: Sequence[SearchBand]) -> "Model":
        """Each band has terms of its own, so that many small fast lines cannot crowd out a slow mode."""
        for _ in range(2):
            self.swings, self.noise_fit = kept = self._settled(self.swings, self.noise_fit)
        self.swings, self.noise_fit = self._with_plain_swing() or kept
        # The strongest line goes first, since it bends the fitted background everywhere.
        bands = sorted(bands, key=lambda band: -self.fitter.likeliest_pole(self.swings, self.noise, band)[1])
        gained = [self._grow_in(band) for band in bands]
        # A line that a later band took away may have hidden a term in an earlier one.
        for place, band in enumerate(bands):
            if any(gained[place + 1 :]) and band not in self.full_bands and self.fitter.duration_s < _SHORT_S:
                self._grow_in(band)
        if any(gained[1:]):
            self._drop_idle_peaks()
        for place in range(len(self.swings.poles)):
            self._try_as_two(place)
        return self

    def _terms_in(self, band: SearchBand) -> int:
        return sum(map(band.holds, np.r_[self.swings.poles.imag / math.tau, np.exp(self.noise_fit.peaks[:, 0])]))

    def _grow_in(self, band: SearchBand) -> bool:
        """Two terms can hide each other. So a term that gains too little alone is also tried together with the next."""
        first = kept = (self.swings, self.noise_fit)
        misses = 0
        for _ in range(2 * MOST_TERMS if band.low_hz < self.fitter.frequencies_hz[-1] else 0):
            options = [self._with_peak(band), self._with_swing(band, self.noise, _SWING_GAIN / 2)]
            if self.fitter.duration_s < _SHORT_S and band.low_hz < ELECTROMECHANICAL_HZ:
                options.append(self._with_swing(band, 1 / self.fitter.frequencies_hz, 0))
            self.swings, self.noise_fit = best = min(options, key=_priced)
            is_better = _priced(best) < _priced(kept)
            if self._terms_in(band) > MOST_TERMS:
                self.full_bands += [band] if is_better else []
                break
            kept, misses = (best, 0) if is_better else (kept, misses + 1)
            if misses > (len(self.swings.poles) > 0 and band.low_hz < ELECTROMECHANICAL_HZ):
                break
        self.swings, self.noise_fit = kept
        return kept is not first

    def _drop_idle_peaks(self) -> None:
        """A strong line bends the fitted background until it is found, and a peak may only have made up for that."""
        for place in reversed(range(len(self.noise_fit.peaks))):
            without = self.noise_of(self.swings.rest, np.delete(self.noise_fit.peaks, place, axis=0))
            if without.cost < self.noise_fit.cost + _PEAK_GAIN:
                self.noise_fit = without

    def _try_as_two(self, place: int) -> None:
        """Two close modes beat, and one pole that is fitted to them has a damping that neither has."""
        poles = self.swings.poles
        pole = poles[place]
        decay = -poles[place].real
        is_alone = np.count_nonzero(np.abs(poles.imag - pole.imag) < SAME_PEAK * pole.imag) == 1
        if not is_alone or decay * self.fitter.duration_s < 0.5 or decay > MOST_DAMPING * abs(pole):
            return
        pair = np.r_[poles, pole - decay * (0.5 + 0.7j)]
        pair[place] = pole - decay * (0.5 - 0.7j)
        swings = self.fitter.refine(self.fitter.refine(pair, self.noise).poles, self.noise)
        noise = self.noise_of(swings.rest, self.noise_fit.peaks)
        is_close = abs(swings.poles[-1].imag - swings.poles[place].imag) < 2 * SAME_PEAK * pole.imag
        sizes = np.abs(swings.amplitudes[[place, -1]])
        # A new fit of the noise can gain by chance where it has few bins, so the pair must gain without that too.
        gain = min(self.noise_fit.cost - noise.cost, self.fitter.solve(poles, self.noise).misfit - swings.misfit)
        if is_close and sizes.min() > sizes.max() / 5 and gain > _SPLIT_GAIN:
            self.swings, self.noise_fit = self._settled(swings, noise)

    def begins_unsettled(self) -> bool:
        """Whether a short series is explained much better as one that begins just after an event."""
        if self.fitter.duration_s >= _SHORT_S:
            return False
        fitter = SwingFitter(self.series, self.fitter.rate_hz, is_settling=True)
        is_mode = -self.swings.poles.real < MOST_DAMPING * np.abs(self.swings.poles)
        noise = self.noise_of(fitter.solve(self.swings.poles[is_mode], self.noise).rest, self.noise_fit.peaks)
        price = _SETTLING_GAIN * (fitter.trend_terms - self.fitter.trend_terms) - _SWING_GAIN * np.sum(~is_mode)
        return bool(noise.cost + price < self.noise_fit.cost)

    def grow_peaks(self, band: SearchBand) -> "Model":
        """The quick way, for ambient noise."""
        for _ in range(MOST_TERMS):
            if _priced(fit := self._with_peak(band)) >= _priced((self.swings, self.noise_fit)):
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
        pole, _ = self.fitter.likeliest_pole(before, white, SearchBand(LOWEST_HZ, math.inf))
        swings = self.fitter.refine(np.array([pole]), white)
        cycles = swings.poles[0].imag / math.tau * min(self.fitter.duration_s, 3 / (abs(swings.poles[0].real) + 1e-9))
        if cycles < PLAIN_CYCLES or swings.misfit > _PLAIN_MISFIT * before.misfit:
            return None
        return self._settled(swings, self.noise_of(swings.rest, self.noise_fit.peaks))

    def _with_peak(self, band: SearchBand) -> tuple[Swings, Noise]:
        power = self._power(self.swings)
        if (peak := self.noises.likeliest_peak(power, self.noise_fit, band)) is None:
            return self.swings, self.noise_fit
        noise = self.noise_of(self.swings.rest, np.vstack([self.noise_fit.peaks, peak]))
        is_promising = noise.cost < self.noise_fit.cost - _PEAK_GAIN / 2
        return self._settled(self.swings, noise) if is_promising else (self.swings, noise)

    def _with_swing(self, band: SearchBand, against: Floats, least_promise: float) -> tuple[Swings, Noise]:
        """It may take the place of a peak."""
        before = self.fitter.solve(self.swings.poles, against)
        against = against * np.mean(self._power(before) / against)
        pole, promise = self.fitter.likeliest_pole(before, against, band)
        if promise <= least_promise:
            return self.swings, self.noise_fit
        swings = self.fitter.refine(np.r_[before.poles, pole], against)
        peaks = self.noise_fit.peaks
        is_apart = np.abs(peaks[:, 0] - np.log(swings.poles[-1].imag / math.tau)) > SAME_PEAK
        choices = [peaks] if is_apart.all() else [peaks, peaks[is_apart]]
        return self._settled(*min(((swings, self.noise_of(swings.rest, each)) for each in choices), key=_priced))

    def _settled(self, swings: Swings, noise: Noise) -> tuple[Swings, Noise]:
        """The swings and the noise each depend on the other."""
        for _ in range(6):
            swings = self.fitter.refine(swings.poles, self.noises.spectrum(noise))
            before = noise
            noise = self.noises.fit(self._power(swings), noise.peaks, noise)
            gain = before.cost - noise.cost
            # If a term is far from the required gain, further small steps will not get it there.
            if gain < 1 or noise.cost - 2 * gain > self.noise_fit.cost - _PEAK_GAIN / 2:
                break
        return swings, noise
