"""Power and unbalance, from a report's phasors. Values are (...,) signals x columns.

S = sum over the phases of V conj(I). P is positive in the current's own direction, and Q while the current lags.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.estimation.report import ANGLE, FLAGS, INVALID, MAGNITUDE

Values = NDArray[np.floating[Any]]


class Derived(NamedTuple):
    """A quantity of one circuit."""

    circuit: str
    quantity: str
    rows: tuple[int, ...]
    """The signals that it is made of."""
    formula: Callable[[Values], Values]

    def of(self, values: Values) -> Values:
        """NaN where any of its signals is invalid."""
        own = values[..., self.rows, :]
        return np.where((own[..., FLAGS] < INVALID).all(axis=-1), self.formula(own), np.nan)


def _power(own: Values, part: Callable[[Values], Values]) -> Values:
    volts = own[..., ::2, :]
    amperes = own[..., 1::2, :]
    share = part(volts[..., ANGLE] - amperes[..., ANGLE])
    return np.asarray((volts[..., MAGNITUDE] * amperes[..., MAGNITUDE] * share).sum(axis=-1))


def active_power(own: Values) -> Values:
    """In W, from pairs of voltage and current."""
    return _power(own, np.cos)


def reactive_power(own: Values) -> Values:
    """In var, from pairs of voltage and current."""
    return _power(own, np.sin)


def unbalance(own: Values) -> Values:
    """The negative sequence over the positive, in percent. A dead bus has none."""
    positive = own[..., 0, :]
    negative = own[..., 1, :]
    return np.asarray(
        100 * negative[..., MAGNITUDE] / np.where(positive[..., FLAGS] == 0, positive[..., MAGNITUDE], np.nan)
    )
