"""Tells a receiver's pulses from other edges on the same channel."""

from collections.abc import Collection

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
