"""Fits an envelope to an oscillation that fills only a part of a series.

The work is done on the bins around its frequency, shifted to 0 Hz. So its cost hardly depends on the rate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.noise import MOST_DAMPING
from pmud.features.oscillation.analysis.swings import Complexes

# A steady stretch of fewer cycles may as well be the top of a ringdown.
LEAST_BURST_CYCLES = 7
_MOST_HALF_WIDTH_HZ = 0.5
_FREE_TERMS = (3, 6, 12, 24)
_SEARCH_ROUNDS = 12


class Envelope(NamedTuple):
    """A gate with smooth edges, times an exponential, times a sum of cosines that lets the size and phase wander."""

    frequency_hz: float
    start_s: float
    end_s: float
    ramp_s: float
    decay_per_s: float = 0.0
    terms: int = 1

    def rows(self, times_s: Floats) -> Floats:
        rise, fall = (np.clip(each / self.ramp_s, -0.5, 0.5) for each in (times_s - self.start_s, self.end_s - times_s))
        gate = (1 + np.sin(np.pi * rise)) * (1 + np.sin(np.pi * fall)) / 4
        if self.decay_per_s:
            since_s = times_s - (self.start_s if self.decay_per_s > 0 else self.end_s)
            gate *= np.exp(np.minimum(-self.decay_per_s * since_s, 3))
        if self.terms == 1:
            return np.asarray(gate[None])
        first_s = max(0, self.start_s - self.ramp_s / 2)
        last_s = min(times_s[-1], self.end_s + self.ramp_s / 2)
        return np.asarray(gate * np.cos(np.pi * np.outer(range(self.terms), (times_s - first_s) / (last_s - first_s))))


class Baseband:
    """A series shifted down by an oscillation's frequency, so that the envelope is what remains to fit."""

    def __init__(self, spectrum: Complexes, noise: Floats, duration_s: float, frequency_hz: float) -> None:
        """The spectrum and the noise begin at the first bin above 0 Hz."""
        centre = min(max(1, round(frequency_hz * duration_s)), len(spectrum))
        half = max(4, round(min(frequency_hz / 2, _MOST_HALF_WIDTH_HZ) * duration_s))
        bins = np.arange(max(1, centre - half), min(len(spectrum), centre + half) + 1)
        count = 1 << (3 * half).bit_length()
        self._duration_s = duration_s
        self._centre_hz = centre / duration_s
        self._step_s = duration_s / count
        self._times_s: Floats = np.linspace(0, duration_s, count, endpoint=False)
        self._places = bins - centre
        self.noise = noise
        self._scale = 1 / np.sqrt(noise[bins - 1])
        self._measured = spectrum[bins - 1] * self._scale

    def _solve(self, envelope: Envelope) -> tuple[float, Complexes]:
        """The energy that the envelope explains, over the noise's, and the weight of each of its terms."""
        carrier = np.exp(2j * np.pi * (envelope.frequency_hz - self._centre_hz) * self._times_s)
        rows = np.fft.fft(envelope.rows(self._times_s) * carrier)[:, self._places] * self._scale
        products = rows.conj() @ rows.T
        matches = rows.conj() @ self._measured
        weights = np.linalg.solve(products + (1e-9 * products[0, 0].real + 1e-300) * np.eye(len(rows)), matches)
        return float(np.vdot(matches, weights).real), np.asarray(weights)

    def explained(self, envelope: Envelope) -> float:
        return self._solve(envelope)[0]

    def wave(self, envelope: Envelope, times_s: Floats) -> Complexes:
        """As an analytic signal, of any scale."""
        weights = self._solve(envelope)[1]
        if envelope.terms == 1:
            sizes = envelope.rows(times_s)[0]
        else:
            coarse_s = np.linspace(0, times_s[-1], 4 * len(self._times_s))
            sizes = np.interp(times_s, coarse_s, weights @ envelope.rows(coarse_s) / np.abs(weights).max())
        return np.asarray(sizes * np.exp(2j * np.pi * envelope.frequency_hz * times_s))

    def _strongest_gate(self) -> Envelope:
        """The best of all the spectrograms whose windows are an octave apart."""
        spread = np.zeros(len(self._times_s), complex)
        spread[self._places] = self._measured
        series = np.fft.ifft(spread)
        best = (0.0, 0.0, self._duration_s)
        best_score = 0.0
        for length in (1 << power for power in range(3, len(series).bit_length())):
            windows = sliding_window_view(series, length)[:: length // 4]
            offsets_hz = np.fft.fftfreq(2 * length, self._step_s)
            scores = np.abs(np.fft.fft(windows, 2 * length)) ** 2 / length * (np.abs(offsets_hz) < self._centre_hz / 8)
            window, place = divmod(int(scores.argmax()), 2 * length)
            if scores[window, place] > best_score:
                start_s = window * (length // 4) * self._step_s
                best = (offsets_hz[place], start_s, start_s + length * self._step_s)
                best_score = scores[window, place]
        return Envelope(self._centre_hz + float(best[0]), float(best[1]), float(best[2]), 2 * self._step_s)

    def improved(self, envelope: Envelope) -> Envelope:
        """A pattern search: each parameter's step is halved when neither direction gains."""
        decay = abs(envelope.decay_per_s)
        length_s = 1 / decay if decay else envelope.end_s - envelope.start_s
        steps = {"frequency_hz": 0.1 / length_s, "start_s": length_s / 6, "end_s": length_s / 6, "ramp_s": length_s / 6}
        if decay:
            del steps["end_s" if envelope.decay_per_s > 0 else "start_s"], steps["ramp_s"]
            steps["decay_per_s"] = decay / 3
        best = self.explained(envelope)
        for _ in range(_SEARCH_ROUNDS):
            for name, step in steps.items():
                steps[name] = step / 2
                for change in (step, -step):
                    trial = envelope._replace(**{name: getattr(envelope, name) + change})
                    is_alike = trial.decay_per_s * envelope.decay_per_s >= 0
                    if is_alike and self._is_possible(trial) and (score := self.explained(trial)) > best:
                        envelope = trial
                        best = score
                        steps[name] = change
                        break
        return envelope

    def to_the_ends(self, envelope: Envelope) -> Envelope:
        """An oscillation that seems to stop within a cycle of the series' end goes on beyond it."""
        cycle_s = 1 / envelope.frequency_hz
        if envelope.decay_per_s <= 0 and envelope.start_s + envelope.ramp_s / 2 < cycle_s:
            envelope = envelope._replace(start_s=-2 * self._duration_s)
        if envelope.decay_per_s >= 0 and envelope.end_s > self._duration_s - cycle_s:
            return envelope._replace(end_s=2 * self._duration_s)
        return envelope

    def _is_possible(self, envelope: Envelope) -> bool:
        length_s = min(envelope.end_s, self._duration_s) - max(envelope.start_s, 0)
        is_a_swing = abs(envelope.decay_per_s) < 1.5 * MOST_DAMPING * math.tau * envelope.frequency_hz
        # An exponential that hardly changes is a steady gate, and is tried as that.
        changes = not envelope.decay_per_s or abs(envelope.decay_per_s) * length_s > 1
        return self._step_s <= envelope.ramp_s <= length_s and is_a_swing and changes

    def candidates(self) -> Iterator[Envelope]:
        """The best decaying one, the best growing one, the best steady one, and then ever freer ones."""
        gate = self.improved(self._strongest_gate())
        length_s = min(gate.end_s, self._duration_s) - max(gate.start_s, 0)
        sharp = gate._replace(ramp_s=self._step_s)
        yield self.improved(sharp._replace(end_s=2 * self._duration_s, decay_per_s=1.2 / length_s))
        yield self.improved(sharp._replace(start_s=-self._duration_s, decay_per_s=-1.2 / length_s))
        if (cycles := length_s * gate.frequency_hz) < LEAST_BURST_CYCLES:
            return
        yield gate
        for terms in (each for each in _FREE_TERMS if each <= cycles):
            margins_s = (0, length_s / 4, length_s / 2, length_s)
            wider = (
                gate._replace(start_s=gate.start_s - each, end_s=gate.end_s + each, terms=terms) for each in margins_s
            )
            yield max(wider, key=self.explained)
