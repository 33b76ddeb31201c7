"""A three-phase circuit's unbalance in each window."""

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats

# The positive, negative and zero sequence of three phasors.
_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), [1, -1, 0]))
# With less than this share of its power in the fundamental, a circuit carries only noise.
_LEAST_SHARE = 0.2


def weighted_unbalances(phasors: NDArray[np.complex128], powers: Floats, least_v: float | None) -> Floats:
    """For each window: the two squared ratios, whether the rotation is reversed, and 1, all times its weight.

    `powers` has the squared RMS values of the three phases together, without their offsets. `least_v` is None for a
    current. A voltage's windows count alike, as the standard asks, unless it is interrupted. A current's count by its
    square, or the ratio of two tiny currents in an idle moment would outweigh all the rest.
    """
    positive, negative, zero = 2 * np.abs(phasors @ _SEQUENCES / 3).T ** 2
    larger, smaller = np.maximum(positive, negative), np.minimum(positive, negative)
    is_live = (3 * (positive + negative + zero) > _LEAST_SHARE * powers) & (larger > (least_v or 0) ** 2)
    weights, base = np.where(is_live, larger if least_v is None else 1, 0), np.where(is_live, larger, 1)
    return np.asarray(np.stack([smaller / base, zero / base, negative > positive, is_live], axis=1) * weights[:, None])
