"""The steady DC offset of each channel, such as an ADC's bias. Left in the RMS values, it would hide dips."""

import numpy as np

from pmud.base.samples import Floats

# One cycle in so many may lie beyond the offset on either side, as those do in which the voltage steps.
_OUTLIER_CYCLES = 10


def steady_offsets(samples: Floats, period: float) -> Floats:
    """What nearly all the cycles' means have in common. A fault's decaying offset, or a trapped charge, is not that."""
    edges = np.arange(0, samples.shape[1] - 1, period)
    if len(edges) < 3:
        return np.zeros(len(samples))
    whole = edges.astype(int)
    sums = np.add.reduceat(samples, whole, axis=1)[:, :-1] + np.diff((edges - whole) * samples[:, whole])
    means = np.sort(sums / period)  # those with a missing sample go last
    counts = np.isfinite(means).sum(axis=1)
    rows = np.arange(len(means))
    least = means[rows, counts // _OUTLIER_CYCLES]
    greatest = means[rows, counts - 1 - counts // _OUTLIER_CYCLES]
    return np.where(counts > 0, np.minimum(np.maximum(least, 0), greatest), 0)
