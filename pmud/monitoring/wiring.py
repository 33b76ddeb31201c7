"""Recognises a wrongly wired three-phase circuit by its phasors."""

import math
from collections.abc import Sequence

_TOLERANCE_DEG = 25
# The angles of B and C against A. Inverting one phase is the same, as seen from A, as inverting the other two.
_PATTERNS = {
    (120, -120): "reversed rotation",
    (60, -60): "phase A inverted",
    (60, 120): "phase B inverted",
    (-120, -60): "phase C inverted",
    (-60, 60): "reversed rotation and phase A inverted",
    (-60, -120): "reversed rotation and phase B inverted",
    (120, 60): "reversed rotation and phase C inverted",
}


def diagnose(magnitudes: Sequence[float], angles: Sequence[float]) -> str | None:
    """The fault, if the phases are of a size and stand as a known mistake would put them."""
    if not min(magnitudes) > 0.3 * max(magnitudes):
        return None
    against_a = [math.degrees(angle - angles[0]) for angle in angles[1:]]
    for pattern, fault in _PATTERNS.items():
        misses = [math.remainder(angle - expected, 360) for angle, expected in zip(against_a, pattern, strict=True)]
        if all(abs(miss) < _TOLERANCE_DEG for miss in misses):
            return fault
    return None
