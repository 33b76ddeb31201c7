"""Joins aggregates into longer ones, such as two hours or a whole recording."""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from pmud.base.samples import TEN_MINUTES_S, Floats
from pmud.features.quality.model import POWER_FIELDS, THD_ORDERS, TWO_HOURS_S, Aggregate, PhaseValues, Value

_ROUNDING_S = 1e-3
# With harmonics so many times its fundamental, a phase may carry only noise, and percentages of that mean nothing.
# A neutral's current has more, but its fundamental stands so many times above the interharmonics beside it.
_USUAL_DISTORTION = 3
_MOST_DISTORTION = 100
_OVER_NOISE = 3


def known(values: Floats) -> list[Value]:
    """Numbers as values, with None for what is not finite."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def phase_values(rms: float, offset: float, harmonics: Floats, interharmonics: Floats) -> PhaseValues:
    """One phase's values. From RMS values. THD has only the orders that were measured."""
    distortion = math.sqrt(np.nansum(harmonics[1:THD_ORDERS] ** 2)) if math.isfinite(harmonics[1]) else math.nan
    most = _MOST_DISTORTION if harmonics[0] > _OVER_NOISE * interharmonics[1] else _USUAL_DISTORTION
    fundamental = harmonics[0] if most * harmonics[0] > np.nan_to_num(distortion) else math.nan
    own, steady, first, thd_percent = known(np.array([rms, offset, harmonics[0], 100 * distortion / fundamental]))
    return PhaseValues.model_construct(
        rms=own,
        offset=steady,
        fundamental=first,
        thd_percent=thd_percent,
        harmonics_percent=known(100 * (harmonics / fundamental)),
        interharmonics_percent=known(100 * (interharmonics / fundamental)),
    )


def _mean(rows: Sequence[object] | Floats, weights: Floats) -> Floats:
    values = np.array(rows, float)
    shares = np.isfinite(values).T * weights
    with np.errstate(invalid="ignore"):
        return np.asarray((np.nan_to_num(values).T * shares).sum(axis=-1) / shares.sum(axis=-1))


def _rms_mean(rows: Sequence[object] | Floats, weights: Floats) -> Floats:
    return np.asarray(np.sqrt(_mean(np.array(rows, float) ** 2, weights)))


def _joined_phase(parts: Sequence[Aggregate], name: str, weights: Floats) -> PhaseValues:
    own = [each.phase(name) for each in parts]
    sizes = np.array([[each.fundamental] for each in own], float) / 100
    spectra = (
        np.array([getattr(each, key) for each in own], float) for key in ("harmonics_percent", "interharmonics_percent")
    )
    harmonics, interharmonics = (_rms_mean(np.where(sizes == 0, 0, each * sizes), weights) for each in spectra)
    rms = float(_rms_mean([each.rms for each in own], weights))
    return phase_values(rms, float(_mean([each.offset for each in own], weights)), harmonics, interharmonics)


def joined(parts: Sequence[Aggregate]) -> Aggregate:
    """One aggregate from several.

    Of one circuit, in order. It spans their samples, and each counts by how much of it was measured.
    """
    weights = np.array([each.measured_s for each in parts])
    last = parts[-1]
    mean_powers = known(_mean([[getattr(each, name) for name in POWER_FIELDS] for each in parts], weights))
    # A current's unbalance counts by its square, as within an aggregate.
    powers = [sum((own.fundamental or 0) ** 2 for own in each.phases.values()) for each in parts]
    shares = weights * (powers if last.kind == "current" else 1)
    negative, zero = known(_rms_mean([(each.unbalance_percent, each.zero_unbalance_percent) for each in parts], shares))
    spans = [each.sampled or (each.start, each.end) for each in parts]
    has_gap = any(each.has_gap for each in parts) or any(b[0] - a[1] > _ROUNDING_S for a, b in pairwise(spans))
    return last.model_copy(
        update={
            "start": spans[0][0],
            "duration_s": spans[-1][1] - spans[0][0],
            "sampled": (spans[0][0], spans[-1][1]),
            "has_gap": has_gap,
            "measured_s": float(weights.sum()),
            "missing": has_gap,
            "clipped": any(each.clipped for each in parts),
            "untracked": any(each.untracked for each in parts),
            "reversed_rotation": any(each.reversed_rotation for each in parts),
            "flagged": any(each.flagged for each in parts),
            "is_whole": all(each.is_whole for each in parts),
            "unbalance_percent": negative,
            "zero_unbalance_percent": zero,
            "interrupted": any(each.interrupted for each in parts),
            "meter_restarted": any(each.meter_restarted for each in parts),
            "is_class_a": all(each.is_class_a for each in parts),
            "phases": {name: _joined_phase(parts, name, weights) for name in last.phases},
            "line_to_line": {name: _joined_phase(parts, name, weights) for name in last.line_to_line},
            **dict(zip(POWER_FIELDS, mean_powers, strict=True)),
            "frequency_hz": [],
            "flagged_frequencies": [],
        }
    )


def whole_two_hours(ten_minutes: Sequence[Aggregate]) -> list[list[Aggregate]]:
    """The runs of twelve that fill an even pair of UTC hours."""
    runs = (list(own) for _, own in groupby(ten_minutes, lambda each: each.start // TWO_HOURS_S))
    return [own for own in runs if len(own) == TWO_HOURS_S // TEN_MINUTES_S and all(each.is_whole for each in own)]


def long_term_severity(twelve: Sequence[Aggregate], phase: str) -> Value:
    """Plt."""
    severities = np.array([each.phase(phase).pst for each in twelve], float)
    return known(np.cbrt(np.mean(severities**3, keepdims=True)))[0]
