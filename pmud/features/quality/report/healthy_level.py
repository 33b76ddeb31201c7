"""The voltage that a recorded circuit has while it is healthy. It stands in for a rating that was not given."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats
from pmud.estimation import Circuit
from pmud.features.quality.meter.declared import BALANCED_RATIO
from pmud.offline.survey import Survey

# A cycle with less of its power in the fundamental is noise, or has a step in it.
_CLEAN_SHARE = 0.7
# Two cycles in a row within this ratio are steady. Levels within the second ratio are one and the same.
_STEADY_RATIO = 1.03
_SAME_RATIO = 1.08
# A swell of all phases that has ended is at most the first ratio, and one that goes on at most the second.
_PASSING_SWELL = 2.2
_LASTING_SWELL = 1.3
# No swell at the start is followed by a dip of so many cycles; the lower level is then the supply's own.
_LASTING_CYCLES = 500


class HealthyLevel(NamedTuple):
    """A circuit's healthy voltage, and whether the recording leaves it in doubt."""

    volts: float
    """Of the circuit's own channels, so from line to line if they are."""
    is_doubtful: bool


def healthy_level(survey: Survey, circuit: Circuit, nominal_hz: int) -> HealthyLevel | None:
    """A circuit's voltage while it is healthy. None if the survey saw no mains voltage."""
    rows = [each.index for each in circuit.channels]
    runs = [own * circuit.channels[0].gain for own in survey.cycles(rows, nominal_hz)]
    if not runs or not any(map(survey.is_mains, rows)):
        return None
    if len(levels := np.concatenate([_steady_levels(own, BALANCED_RATIO) for own in runs])):
        return _choose(levels)
    # An earth fault on an isolated network leaves the line-to-line voltages as they were.
    lines = [(own - np.roll(own, 1, axis=0)) / math.sqrt(3) for own in runs]
    for candidates, ratio in ((lines if len(rows) == 3 else [], BALANCED_RATIO), (runs, math.inf)):
        if len(levels := np.concatenate([[], *(_steady_levels(own, ratio) for own in candidates)])):
            return HealthyLevel(_choose(levels).volts, is_doubtful=True)
    return None


def _steady_levels(cycles: Floats, balanced_ratio: float) -> Floats:
    """From phases x cycles x samples: the middle phase's RMS in each cycle that is clean, balanced and steady."""
    rms = cycles.std(axis=2)
    turns = np.exp(-2j * np.pi * np.arange(cycles.shape[2]) / cycles.shape[2])
    is_clean = 2 * np.abs(cycles @ turns / len(turns)) ** 2 > _CLEAN_SHARE * rms**2
    levels = np.median(rms, axis=0)
    is_fit = (
        (2 * is_clean.sum(axis=0) > len(cycles)) & (levels > 0) & (rms.max(axis=0) / balanced_ratio <= rms.min(axis=0))
    )
    is_pair = is_fit[1:] & is_fit[:-1] & _are_within(levels[1:], levels[:-1], _STEADY_RATIO)
    return np.asarray(levels[np.r_[is_pair, False] | np.r_[False, is_pair]])


def _are_within(one: Floats | float, other: Floats | float, ratio: float) -> NDArray[np.bool_]:
    return np.asarray(np.maximum(one, other) <= ratio * np.minimum(one, other))


def _choose(levels: Floats) -> HealthyLevel:
    """The first level, unless the record seems to begin in a dip, on a dead line, or in a swell."""

    def held(level: float) -> Floats:
        return levels[_are_within(levels, level, _SAME_RATIO)]

    first = float(levels[0])
    last = float(levels[-1])
    highest = float(levels.max())
    comes_back = bool(_are_within(first, last, _SAME_RATIO))
    if comes_back and highest < _PASSING_SWELL * first:
        chosen = first
    elif highest < _SAME_RATIO * first:
        is_swell = first < _LASTING_SWELL * last and len(held(last)) > max(_LASTING_CYCLES, len(held(first)))
        chosen = last if is_swell else first
    elif highest < _LASTING_SWELL * first and len(held(first)) > len(held(highest)):
        chosen = first
    else:
        # The level at the end is the healthy one, unless the voltage has fallen again.
        chosen = last if last > max(first, highest / _LASTING_SWELL) else highest
    middle = float(np.median(levels))
    if chosen < middle / _SAME_RATIO and 2 * len(held(middle)) < len(levels):  # it swings, and holds no level
        return HealthyLevel(middle, is_doubtful=True)
    is_sure = comes_back and chosen == first and (highest < _SAME_RATIO * first or 2 * len(held(first)) > len(levels))
    return HealthyLevel(float(np.median(held(chosen))), is_doubtful=not is_sure)
