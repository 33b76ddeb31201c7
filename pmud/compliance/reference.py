"""The standard's reference algorithms, as a baseline and as a check on the tests themselves."""

import numpy as np
from scipy.signal import fftconvolve

from pmud.base.samples import Floats, SampleBlock
from pmud.compliance.bench import EPOCH_S, THREE_PHASES, Adc, Estimates
from pmud.estimation import lowpass
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.resampler import Resampler
from pmud.simulation.signals import PHASE_ANGLES

# (nominal frequency, rate): the filter's reference frequency in Hz, and its order at 16 samples a cycle.
_CLASS_M = {
    (50, 10): (1.779, 806),
    (50, 25): (4.355, 338),
    (50, 50): (7.75, 142),
    (50, 100): (14.1, 66),
    (60, 10): (1.78, 968),
    (60, 12): (2.125, 816),
    (60, 15): (2.64, 662),
    (60, 20): (3.5, 502),
    (60, 30): (5.02, 306),
    (60, 60): (8.19, 164),
    (60, 120): (16.25, 70),
}


def has_reference(performance_class: str, nominal_hz: int, rate: int) -> bool:
    """Whether the standard gives an algorithm for this class and rate."""
    return (nominal_hz, rate) in _CLASS_M if performance_class == "M" else 16 * nominal_hz % rate == 0


class ReferenceDevice:
    """A fixed filter and central differences. It relies on the image cancelling, so it has no phases."""

    signals: tuple[str, ...] = ("pos",)

    def __init__(self, performance_class: str, nominal_hz: int, rate: int, per_cycle: int = 16) -> None:
        self.name = f"Reference {performance_class}"
        self._nominal_hz = nominal_hz
        self._rate = rate
        self._per_cycle = per_cycle
        self._sample_hz = per_cycle * nominal_hz
        self._is_class_p = performance_class == "P"
        if self._is_class_p:
            self.weights = 1 - np.abs(np.arange(1 - per_cycle, per_cycle)) / per_cycle
        else:
            reference_hz, order = _CLASS_M[nominal_hz, rate]
            taps = np.arange(-order // 2, order // 2 + 1)
            self.weights = np.sinc(4 * reference_hz / self._sample_hz * taps) * np.hamming(order + 1)

    def measure(self, block: SampleBlock) -> Estimates:
        first, samples = self._acquire(block)
        numbers = first + np.arange(samples.shape[1])
        carrier = np.exp(-2j * np.pi * (numbers % self._per_cycle) / self._per_cycle)
        baseband = np.sqrt(2) / 3 * (np.exp(-1j * PHASE_ANGLES) @ samples) * carrier
        phasor = fftconvolve(baseband, self.weights / self.weights.sum(), "valid")
        logarithm = np.log(np.abs(phasor)) + 1j * np.unwrap(np.angle(phasor))
        rate = (logarithm[2:] - logarithm[:-2]) * self._sample_hz / 2
        curvature = np.diff(logarithm, 2) * self._sample_hz**2
        phasor = phasor[1:-1]
        offset_hz = rate.imag / (2 * np.pi)
        if self._is_class_p:
            phasor /= np.sin(np.pi * (self._nominal_hz + 1.625 * offset_hz) / (2 * self._nominal_hz))
        numbers = numbers[len(self.weights) // 2 + 1 :][: len(phasor)]
        picked = numbers % (self._sample_hz // self._rate) == 0
        return Estimates(
            numbers[picked] / self._sample_hz,
            phasor[picked, None],
            self._nominal_hz + offset_hz[picked, None],
            curvature.imag[picked, None] / (2 * np.pi),
            -rate.real[picked, None],
            -curvature.real[picked, None],
        )

    def latency_s(self, adc: Adc) -> float:
        return (len(self.weights) // 2 + 1) / self._sample_hz + lowpass.length_s(adc.rate_hz, self._nominal_hz) / 2

    def _acquire(self, block: SampleBlock) -> tuple[int, Floats]:
        """Samples locked to UTC, with the resampler as the anti-alias filter that the model assumes."""
        every = SAMPLES_PER_CYCLE // self._per_cycle
        resampler = Resampler(THREE_PHASES.channels, self._nominal_hz, prefilter=every > 1)
        resampler.align(block)
        first = resampler.end - EPOCH_S * SAMPLES_PER_CYCLE * self._nominal_hz
        pieces = []
        for start in range(0, block.samples.shape[1], resampler.step_samples):
            before = resampler.end
            resampler.take(block.samples[:, start : start + resampler.step_samples].copy(), block)
            pieces.append(resampler.history[:, before - resampler.first : resampler.end - resampler.first].copy())
        gain = np.exp(resampler.lowpass.droop[-1])
        return -(-first // every), np.hstack(pieces)[:, -first % every :: every] / gain
