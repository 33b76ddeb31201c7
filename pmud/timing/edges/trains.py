"""A GNSS receiver's train of pulses: tells it from other edges on the channel, and fits the ADC's crystal to it."""

from collections import deque
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pmud.base.samples import NS
from pmud.timing.edges.finder import Edge
from pmud.timing.thresholds import THRESHOLDS


def are_alike(height: float, other_height: float) -> bool:
    """Whether two edges are of about one height."""
    return 1 / THRESHOLDS.alike_heights < height / other_height < THRESHOLDS.alike_heights


def is_wide(edge: Edge) -> bool:
    """Whether the line stays at this edge's level so long that the edge could be the end of an inverted pulse."""
    return edge.duty > 1 - THRESHOLDS.ambiguous_duty


def find_train(edges: Collection[Edge], last: Edge) -> list[Edge]:
    """Like edges, a second apart, that end in this one. One may be missing. Empty if they are too few for a lock."""
    longest_ns = (THRESHOLDS.pulses_to_lock + 0.5) * NS
    alike = [
        edge
        for edge in edges
        if are_alike(edge.height, last.height) and NS / 2 < last.adc_ns - edge.adc_ns < longest_ns
    ]
    for anchor in alike:
        span_ns = last.adc_ns - anchor.adc_ns
        second_ns = span_ns / round(span_ns / NS)
        train = [
            edge
            for edge in (*alike, last)
            if abs((last.adc_ns - edge.adc_ns + NS / 2) % second_ns - NS / 2)
            < (THRESHOLDS.pulse_stray_s + edge.uncertainty_s + last.uncertainty_s) * NS
        ]
        if abs(second_ns / NS - 1) < THRESHOLDS.crystal_error and len(train) >= THRESHOLDS.pulses_to_lock:
            return train
    return []


def ends_a_pulse(edges: Collection[Edge], edge: Edge) -> bool:
    """Whether a like edge went the other way shortly before. Behind a coupling capacitor, nothing else shows that."""
    widest_ns = THRESHOLDS.ambiguous_duty * NS
    return any(are_alike(-each.height, edge.height) and 0 < edge.adc_ns - each.adc_ns < widest_ns for each in edges)


def is_only_train(edges: Collection[Edge], train: list[Edge]) -> bool:
    """Whether these are narrow pulses, and too few other edges go the same way to be the start of a second train."""
    last = train[-1]
    same_way = sum(edge.height * last.height > 0 and edge.adc_ns > train[0].adc_ns for edge in edges)
    return same_way - len(train) < THRESHOLDS.pulses_to_lock - 2 and last.duty < THRESHOLDS.ambiguous_duty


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
