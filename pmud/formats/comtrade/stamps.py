"""Compares a record's timestamps with its declared sample rate.

Some recorders steer their sampling to the grid's frequency, but declare the nominal rate. Only their timestamps are
right. Others write timestamps that add up a rounded step, or that wrap or jitter. Only their rate is right.
"""

from enum import Enum, auto

import numpy as np

from pmud.base.samples import Floats

# A step that is further than this from the declared one is a gap or a wrap.
_NEAR = 0.3
# This share of the steps must have a property for the record to have it.
_NEARLY_ALL = 0.99
# Rounding moves a timestamp by under one tick, so it changes one step against the next by up to two.
_ROUNDING_TICKS = 2
# A smaller difference of rate is 0.1 mHz, which no estimate shows.
_LEAST_DIFFERENCE = 2e-6
# A tick must be under this share of a step, or rounding would shake the samples' times too much.
_COARSEST_TICK = 0.02


class Evidence(Enum):
    """What the timestamps show about the declared rate."""

    AGREE = auto()
    ROUNDED_STEP = auto()
    """The timestamps only add up the declared step, rounded."""
    UNRELIABLE = auto()
    """They disagree, but are too coarse or too uneven to be followed."""
    STAMPS_ARE_RIGHT = auto()


def excess_ticks(steps: Floats, declared_steps: Floats) -> Floats:
    """How much longer each step is than declared. A gap or a wrap counts as none."""
    return np.where(np.abs(steps / declared_steps - 1) < _NEAR, steps - declared_steps, 0)


class StampComparison:
    """Takes a record's steps a chunk at a time, in ticks."""

    def __init__(self) -> None:
        self._declared = self._stamped = self._greatest_drift = 0.0
        self.evidence = Evidence.AGREE

    @property
    def ratio(self) -> float:
        """The rate by the timestamps over the declared rate, so far."""
        return self._declared / self._stamped

    def add(self, steps: Floats, declared_steps: Floats) -> None:
        is_near = np.abs(steps / declared_steps - 1) < _NEAR
        if is_near.sum() <= max(8, 0.8 * len(steps)):
            return
        steps = steps[is_near]
        declared_steps = declared_steps[is_near]
        drift = self._stamped - self._declared + np.cumsum(steps - declared_steps)
        self._greatest_drift = max(self._greatest_drift, float(np.abs(drift).max()))
        self._declared = self._declared + declared_steps.sum()
        self._stamped = self._stamped + steps.sum()
        # Some writers count microseconds, but round them to tens or hundreds.
        tick = float(np.gcd.reduce(np.round(np.diff(steps)).astype(np.int64))) or 1.0
        is_smooth = np.mean(np.abs(np.diff(steps)) <= _ROUNDING_TICKS * tick) > _NEARLY_ALL
        jitter = tick if is_smooth else float(np.abs(np.diff(steps)).max())
        is_apart = self._greatest_drift > max(3 * jitter, _LEAST_DIFFERENCE * self._declared)
        if not is_apart or self.evidence is Evidence.STAMPS_ARE_RIGHT:
            return
        is_usual = steps == np.median(steps)
        if is_usual.mean() > _NEARLY_ALL and np.abs(steps - declared_steps)[is_usual].max() < 1:
            self.evidence = Evidence.ROUNDED_STEP
        elif is_smooth and tick < _COARSEST_TICK * declared_steps.min():
            self.evidence = Evidence.STAMPS_ARE_RIGHT
        else:
            self.evidence = Evidence.UNRELIABLE

    def remark(self, declared_hz: float, nominal_hz: float) -> str | None:
        if self.evidence is Evidence.AGREE:
            return None
        facts = f"the declared rate is {declared_hz:g}, but the timestamps give {declared_hz * self.ratio:.6g} a second"
        if self.evidence is Evidence.STAMPS_ARE_RIGHT:
            example = f"{nominal_hz:.2f} Hz by the declared rate reads as {nominal_hz * self.ratio:.3f} Hz"
            outcome = f"the timestamps were used, so {example}"
        elif self.evidence is Evidence.ROUNDED_STEP:
            outcome = "they only add up a rounded step, so the declared rate was used"
        else:
            outcome = "they are too coarse or uneven to follow, so the declared rate was used"
        return f"{facts} on average; {outcome}"
