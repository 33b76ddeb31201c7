"""A sound card's input, modelled apart from the product: a coupling capacitor, a steep filter, crosstalk and noise."""

import numpy as np
from scipy import signal

FULL_SCALE = 32768
OVERSAMPLING = 64


class Card:
    """Sample n is taken at true time start_s + n / (rate (1 + ppm / 1e6))."""

    def __init__(self, rate_hz=48_000, ppm=100, corner_hz=10, width_s=0.1, height=0.5, cutoff=0.45, mains_hz=50.2):
        self.rate_hz, self.true_hz, self.mains_hz = rate_hz, rate_hz * (1 + ppm * 1e-6), mains_hz
        self.start_s, self.random = 0.3217, np.random.default_rng(0)
        self._corner_hz, self._width_s, self._height = corner_hz, width_s, height
        taps = signal.firwin(64 * OVERSAMPLING + 1, cutoff, window=("kaiser", 9), fs=OVERSAMPLING)
        self._fine_s = np.arange(-64 * OVERSAMPLING, 64 * OVERSAMPLING + 1) / OVERSAMPLING / self.true_hz
        self._near = np.convolve(self._coupled(self._fine_s), taps, "same")

    def _coupled(self, since_s):
        return np.heaviside(since_s, 0.5) * np.exp(-2 * np.pi * self._corner_hz * np.maximum(since_s, 0))

    def _edge(self, since_s):
        is_near = np.abs(since_s) < self._fine_s[-1] / 2
        return np.where(is_near, np.interp(since_s, self._fine_s, self._near), self._coupled(since_s))

    def counts(self, first, count):
        """The mains at an angle of zero, and the pulse."""
        times_s = self.start_s + (first + np.arange(count)) / self.true_hz
        coupling = 1 / (1 + self._corner_hz / (1j * self.mains_hz))
        turn = np.exp(2j * np.pi * self.mains_hz * times_s)
        mains = 0.6 * (coupling * turn + 0.03 * turn**5).real
        since_s = (times_s + 0.5) % 1 - 0.5
        pulse = sum(self._edge(since_s + k) - self._edge(since_s + k - self._width_s) for k in (0, 1))
        clean = np.array([mains, self._height * pulse + 0.01 * mains])
        return np.round(FULL_SCALE * (clean + self.random.normal(0, 10 ** (-70 / 20) / np.sqrt(2), clean.shape)))
