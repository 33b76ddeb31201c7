"""The flickermeter of IEC 61000-4-15."""

import math
from functools import lru_cache

import numpy as np
from scipy import signal

from pmud.base.samples import Floats

# The weighting filter's gain, and its damping and four corners in hertz, for each lamp.
_LAMPS = {
    230: (1.74802, 4.05981, 9.15494, 2.27979, 1.22535, 21.9),
    120: (1.6357, 4.167375, 9.077169, 2.939902, 1.394468, 17.31512),
}
_LOW_PASS_HZ = {50: 35, 60: 42}
_HIGH_PASS_HZ = 0.05
_LEVEL_S = 27.3
_MEMORY_S = 0.3
# At the 230 V lamp, a sine of this frequency and depth peaks at 1.
_UNIT_HZ = 8.8
_UNIT_DEPTH = 0.0025
# After the low-pass filter, this rate is enough. Pinst is then kept at the second rate.
_SLOW_HZ = 1600
_KEPT_HZ = 100
# At a start, the low-pass filter settles and the fluctuation is then faded in. A step would be taken for flicker.
_SETTLED_S = 0.25
_FADED_S = 0.75
# Each term of Pst: its weight, and the percentages of the time for which its levels are exceeded.
_TERMS = (
    (0.0314, (0.1,)),
    (0.0525, (0.7, 1, 1.5)),
    (0.0657, (2.2, 3, 4)),
    (0.28, (6, 8, 10, 13, 17)),
    (0.08, (30, 50, 80)),
)


def _weighting(lamp_v: int) -> tuple[list[float], list[complex], float]:
    """With the high-pass filter: its zeros, poles and gain."""
    gain, *corners = _LAMPS[lamp_v]
    damping, w1, w2, w3, w4 = (math.tau * each for each in corners)
    poles = [*np.roots([1, 2 * damping, w1**2]), -w3, -w4, -math.tau * _HIGH_PASS_HZ]
    return [0, 0, -w2], poles, gain * w1 * w3 * w4 / w2


@lru_cache
def _unit() -> float:
    weighted = _UNIT_DEPTH * abs(signal.freqs_zpk(*_weighting(230), [math.tau * _UNIT_HZ])[1][0])
    return float(weighted**2 / 2 * (1 + 1 / math.hypot(1, 2 * math.tau * _UNIT_HZ * _MEMORY_S)))


def _smooth(values: Floats, share: float, state: Floats) -> tuple[Floats, Floats]:
    smoothed, state = signal.lfilter([share], [1, share - 1], values, zi=state)
    return smoothed, state


class Flickermeter:
    """Turns a circuit's samples into the instantaneous flicker sensation."""

    def __init__(self, rate_hz: float, nominal_hz: int, lamp_v: int) -> None:
        self._step = max(1, int(rate_hz / _SLOW_HZ))
        self._slow_hz = rate_hz / self._step
        self._thinning = max(1, int(self._slow_hz / _KEPT_HZ))
        self._low_pass = signal.butter(6, _LOW_PASS_HZ[nominal_hz], fs=rate_hz, output="sos")
        self._weighting = signal.zpk2sos(*signal.bilinear_zpk(*_weighting(lamp_v), self._slow_hz))
        self._level_share, self._memory_share = (
            -math.expm1(-1 / each / self._slow_hz) for each in (_LEVEL_S, _MEMORY_S)
        )
        self._states: list[Floats] = []

    def take(self, samples: Floats, offset: int) -> tuple[Floats, Floats]:
        """Pinst for each phase, and the places that it belongs to. `offset` counts the samples of the run so far.

        A chunk with a missing sample gives none, and neither does the chunk in which the filters start again.
        """
        is_start = not self._states
        phases = len(samples)
        nothing = (np.zeros((len(samples), 0)), np.zeros(0))
        squares = samples * samples
        places = np.arange(-offset % self._step, samples.shape[1], self._step)
        if not math.isfinite(squares.sum()) or len(places) <= is_start * _FADED_S * self._slow_hz:
            self._states = []
            return nothing
        low, level, weighting, memory = self._states or [np.zeros((3, phases, 2)), np.zeros(0)] * 2
        squares, low = signal.sosfilt(self._low_pass, squares, zi=low)
        squares = squares[:, places]
        if is_start:
            fade = np.clip((np.arange(len(places)) / self._slow_hz - _SETTLED_S) / (_FADED_S - _SETTLED_S), 0, 1)
            mean = squares[:, (fade > 0) & (fade < 1)].mean(axis=1, keepdims=True)
            squares = mean + (squares - mean) * np.sin(np.pi / 2 * fade) ** 2
            level = mean * (1 - self._level_share)
            memory = np.zeros((phases, 1))
        levels, level = _smooth(squares, self._level_share, level)
        relative = np.divide(squares, levels, out=np.ones_like(levels), where=levels > 0)
        weighted, weighting = signal.sosfilt(self._weighting, relative - 1, zi=weighting)
        pinst, memory = _smooth(weighted * weighted / _unit(), self._memory_share, memory)
        self._states = [low, level, weighting, memory]
        is_kept = (offset + places) // self._step % self._thinning == 0
        return nothing if is_start else (pinst[:, is_kept], places[is_kept].astype(float))


def short_term_severity(pinst: Floats) -> float:
    """Pst, from one phase's Pinst over ten minutes."""
    return math.sqrt(sum(weight * np.percentile(pinst, 100 - np.array(shares)).mean() for weight, shares in _TERMS))
