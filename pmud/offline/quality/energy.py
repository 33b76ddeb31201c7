"""The energy that a current circuit carried."""

from collections.abc import Sequence
from typing import NamedTuple

from pmud.analysis.quality.model import Aggregate

_HOUR_S = 3600


class Energy(NamedTuple):
    """Each ten minutes count as a whole, by the sign of their mean. Time without samples adds nothing."""

    imported_wh: float
    exported_wh: float
    inductive_varh: float
    capacitive_varh: float

    @classmethod
    def of(cls, values: Sequence[Aggregate]) -> "Energy | None":
        """None if no power was measured."""
        active_wh = []
        reactive_varh = []
        for each in values:
            if each.active_power_w is not None and each.reactive_power_var is not None:
                active_wh.append(each.active_power_w * _hours(each))
                reactive_varh.append(each.reactive_power_var * _hours(each))
        return cls(*_by_sign(active_wh), *_by_sign(reactive_varh)) if active_wh else None


def _hours(value: Aggregate) -> float:
    """The windows of an interval reach a little beyond it, and do not fill a record to its very end."""
    first_s, last_s = value.sampled or (value.start, value.end)
    return (value.measured_s if value.has_gap else last_s - first_s) / _HOUR_S


def _by_sign(amounts: Sequence[float]) -> tuple[float, float]:
    return sum(each for each in amounts if each > 0), sum(-each for each in amounts if each < 0)
