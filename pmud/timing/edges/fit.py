"""Fits an ADC's crystal to the last few pulses of a GNSS receiver."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pmud.base.samples import NS
from pmud.timing.edges.finder import Edge
from pmud.timing.thresholds import THRESHOLDS


class Pulse(NamedTuple):
    """An edge, and the second that it marks."""

    edge: Edge
    second: int
    """The second of continuous time that it marks."""


class PulseFit(NamedTuple):
    """The line through some pulses, and how well it fits them."""

    last: Pulse
    offset_s: np.polynomial.Polynomial
    """True time less the ADC's, by seconds from the last pulse."""
    scatter_s: float
    """The standard deviation of the pulses around that."""

    def time_ns(self, adc_ns: int) -> int:
        elapsed_ns = adc_ns - self.last.edge.adc_ns
        return self.last.second * NS + elapsed_ns + round(float(self.offset_s(elapsed_ns / NS)) * NS)


def fit_pulses(pulses: deque[Pulse]) -> PulseFit:
    """Fit a line to the last pulses.

    It removes the oldest pulses while the fit is poor, so that one false pulse does not spoil it for long.
    """
    allowed_s = THRESHOLDS.receiver_error_s + pulses[-1].edge.uncertainty_s + THRESHOLDS.pulse_stray_s / 4
    while (fit := _fit(pulses)).scatter_s > allowed_s and len(pulses) > THRESHOLDS.pulses_to_lock:
        pulses.popleft()
    return fit


def _fit(pulses: deque[Pulse]) -> PulseFit:
    last = pulses[-1]
    ages_s = np.array([(pulse.edge.adc_ns - last.edge.adc_ns) / NS for pulse in pulses])
    offsets_s = np.array([pulse.second - last.second for pulse in pulses]) - ages_s
    degree = 2 if len(pulses) >= THRESHOLDS.pulses_to_fit_drift else 1
    curve = np.polynomial.Polynomial.fit(ages_s, offsets_s, degree)
    return PulseFit(last, curve, float(np.sqrt(np.sum((curve(ages_s) - offsets_s) ** 2) / (len(pulses) - degree - 1))))
