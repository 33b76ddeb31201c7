"""How much noise a channel carries, beside its tones and its converter's steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats

# Rounding alone gives noise of 0.29 of the converter's step. With this much noise, no run of samples repeats by chance.
_NOISY_STEPS = 0.6
# The smallest step that is assumed, as a share of the peak. The rounding of 32-bit floats stays well under it.
_FINEST_STEP = 1e-6
# The lower quartile of white noise's power spectrum, over its mean. The quartile is used because tones hardly change
# it.
_QUARTILE = -math.log(0.75)
_KAISER_BETA = 18


class NoiseSurvey(NamedTuple):
    """One channel's noise and level, and the size of its converter's steps."""

    bits: float
    """The entropy of one sample's noise. It is 0 for a channel with no noise."""
    mean: float
    rms: float
    peak: float
    step: float


@lru_cache(maxsize=8)
def _window(length: int) -> Floats:
    window = np.kaiser(length, _KAISER_BETA)
    return np.asarray(window / np.linalg.norm(window))


def survey(counts: Floats) -> NoiseSurvey:
    """Measure each half of the samples, and use the quieter. A single step in a test signal would look like noise."""
    halves = counts[: len(counts) // 2 * 2].reshape(2, -1)
    spectra = np.abs(np.fft.rfft(halves * _window(halves.shape[1])))
    quarter = spectra.shape[1] // 4
    noise = float(np.partition(spectra, quarter)[:, quarter].min()) / math.sqrt(_QUARTILE)
    ordered = np.sort(counts)
    gaps = np.diff(ordered)
    peak = float(max(-ordered[0], ordered[-1]))
    step = max(float(gaps.min(initial=peak, where=gaps > 0)), _FINEST_STEP * peak)
    bits = math.log2(math.sqrt(4 * math.pi) * noise / step) if noise > _NOISY_STEPS * step > 0 else 0.0
    window = _window(halves.shape[1])
    return NoiseSurvey(bits, float((halves @ window).mean() / window.sum()), float(counts.std()), peak, step)
