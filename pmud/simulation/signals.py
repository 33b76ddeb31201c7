"""Three-phase test signals whose synchrophasor is known in closed form."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats

PHASE_ANGLES = np.array([0, -2 * math.pi / 3, 2 * math.pi / 3])


class Truth(NamedTuple):
    """Phase A, which is also the positive sequence."""

    magnitude: Floats
    angle: Floats
    frequency_hz: Floats
    rocof_hz_s: Floats
    damping_per_s: Floats
    rocod_per_s2: Floats

    @property
    def phasor(self) -> NDArray[np.complex128]:
        return np.asarray(self.magnitude * np.exp(1j * self.angle))


class Waveform(Protocol):
    """A test signal whose true phasors are known. Times count from a UTC second."""

    def truth(self, times_s: Floats) -> Truth: ...

    def samples(self, times_s: Floats) -> Floats: ...


def balanced(magnitude: Floats | float, phase: Floats, shift_order: int = 1) -> Floats:
    """Three sinusoids of this RMS magnitude, `shift_order` times 120 degrees apart."""
    peak = math.sqrt(2) * magnitude
    shifts = shift_order * PHASE_ANGLES[:, None]
    return np.asarray(np.cos(shifts) * (peak * np.cos(phase)) - np.sin(shifts) * (peak * np.sin(phase)))


class Swing(NamedTuple):
    """A damped sinusoid in the frequency. It stops at the end of a cycle, where it passes through zero."""

    frequency_hz: float
    damping: float
    amplitude_hz: float
    start_s: float
    duration_s: float

    def course(self, times_s: Floats) -> tuple[Floats, Floats, Floats]:
        """What it adds to the angle, the frequency and the ROCOF."""
        pole = math.tau * self.frequency_hz * complex(-self.damping / math.sqrt(1 - self.damping**2), 1)
        end_s = math.ceil(self.duration_s * self.frequency_hz) / self.frequency_hz
        elapsed_s = times_s - self.start_s
        wave = self.amplitude_hz * np.exp(pole * np.clip(elapsed_s, 0, end_s))
        is_on = (elapsed_s > 0) & (elapsed_s < end_s)
        return math.tau * ((wave - self.amplitude_hz) / pole).imag, wave.imag, (pole * wave).imag * is_on


@dataclass(frozen=True)
class Signal:
    """Levels and depths are shares of the magnitude; angles are in radians."""

    nominal_hz: int
    offset_hz: float = 0.0
    magnitude: float = 1.0
    angle: float = 0.0
    ramp_hz_s: float = 0.0
    ramp_span_s: tuple[float, float] = (0.0, 0.0)
    modulation_hz: float = 0.0
    amplitude_depth: float = 0.0
    phase_depth: float = 0.0
    step_s: float = math.inf
    step_for_s: float = math.inf
    magnitude_step: float = 0.0
    angle_step: float = 0.0
    harmonics: tuple[tuple[int, float], ...] = ()
    positive_harmonics: bool = False
    """Give every harmonic the fundamental's rotation, rather than its natural one."""
    tone_hz: float = 0.0
    tone_level: float = 0.0
    swing: Swing | None = None

    def truth(self, times_s: Floats) -> Truth:
        magnitude, angle = self._polar(times_s)
        start_s, end_s = self.ramp_span_s
        rad_s = 2 * math.pi * self.modulation_hz
        cosine = np.cos(rad_s * times_s)
        sine = np.sin(rad_s * times_s)
        envelope = 1 + self.amplitude_depth * cosine
        damping = self.amplitude_depth * rad_s * sine / envelope
        ramped_hz = self.ramp_hz_s * (np.clip(times_s, start_s, end_s) - start_s)
        ramping = (start_s < times_s) & (times_s < end_s)
        _, swung_hz, swung_hz_s = self.swing.course(times_s) if self.swing else (0, 0, 0)
        return Truth(
            magnitude * np.ones_like(times_s),
            angle,
            self.nominal_hz + self.offset_hz + ramped_hz + swung_hz + self.phase_depth * self.modulation_hz * sine,
            self.ramp_hz_s * ramping + swung_hz_s + self.phase_depth * self.modulation_hz * rad_s * cosine,
            damping,
            self.amplitude_depth * rad_s**2 * cosine / envelope + damping**2,
        )

    def samples(self, times_s: Floats) -> Floats:
        magnitude, angle = self._polar(times_s)
        phase = 2 * math.pi * self.nominal_hz * times_s + angle
        samples = balanced(magnitude, phase)
        for order, level in self.harmonics:
            samples += balanced(self.magnitude * level, order * phase, 1 if self.positive_harmonics else order)
        if self.tone_level:
            samples += balanced(self.magnitude * self.tone_level, 2 * math.pi * self.tone_hz * times_s)
        return samples

    def _polar(self, times_s: Floats) -> tuple[Floats | float, Floats]:
        magnitude: Floats | float = self.magnitude
        angle = self.angle + 2 * math.pi * self.offset_hz * times_s
        if self.ramp_hz_s:
            start_s, end_s = self.ramp_span_s
            ramped_s = np.clip(times_s, start_s, end_s) - start_s
            angle += math.pi * self.ramp_hz_s * ramped_s * (2 * (times_s - start_s) - ramped_s)
        if self.modulation_hz:
            cosine = np.cos(2 * math.pi * self.modulation_hz * times_s)
            magnitude = magnitude * (1 + self.amplitude_depth * cosine)
            angle -= self.phase_depth * cosine
        if self.swing:
            angle += self.swing.course(times_s)[0]
        if self.step_s < math.inf:
            stepped = (times_s >= self.step_s) & (times_s < self.step_s + self.step_for_s)
            magnitude = magnitude * (1 + self.magnitude_step * stepped)
            angle += self.angle_step * stepped
        return magnitude, angle


def noise(shape: tuple[int, ...], snr_db: float, random: np.random.Generator) -> Floats:
    """White noise this far below a sinusoid of RMS 1."""
    return np.asarray(random.normal(0, 10 ** (-snr_db / 20), shape))
