"""The energy that a current circuit carried."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmud.features.quality.model import POWER_FIELDS, Aggregate

_HOUR_S = 3600


class Energy(NamedTuple):
    """Each window counts by the sign of its power. Time without samples adds nothing."""

    imported_wh: float
    exported_wh: float
    inductive_varh: float
    capacitive_varh: float

    @classmethod
    def of(cls, values: Sequence[Aggregate]) -> "Energy | None":
        """None if no power was measured."""
        measured = [each for each in values if each.active_power_w is not None]
        if not measured:
            return None
        powers = np.array([[getattr(each, name) or 0 for name in POWER_FIELDS] for each in measured])
        hours = np.array([_hours(each) for each in measured])
        net_wh, net_varh, exported_wh, capacitive_varh = (hours @ powers).tolist()
        return cls(max(0, net_wh + exported_wh), exported_wh, max(0, net_varh + capacitive_varh), capacitive_varh)


def _hours(value: Aggregate) -> float:
    """The windows of an interval reach a little beyond it, and do not fill a record to its very end."""
    first_s, last_s = value.sampled or (value.start, value.end)
    return (value.measured_s if value.has_gap else last_s - first_s) / _HOUR_S
