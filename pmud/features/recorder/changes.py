"""Finds a sudden change of the waveform in raw samples.

A sinusoid of w radians a sample obeys x[n] - 2 cos(w k) x[n - k] + x[n - 2k] = 0. With k near one cycle, its harmonics
nearly do too, and so does a sinusoid that is a few hertz off.
"""

import math

import numpy as np

from pmud.base.samples import Floats

# In half a second, the peak of plain noise is about 7 times its median. A change must be well above that.
_OVER_MEDIAN = 10


def first_change(samples: Floats, cycle_samples: float, share: float, rated_peak: float) -> int | None:
    """The first sample that differs from the two cycles before it by this share of the peak.

    The first two cycles of `samples` serve only for that comparison.
    """
    lag = round(cycle_samples)
    now = samples[2 * lag :]
    before = samples[lag:-lag]
    earlier = samples[: -2 * lag]
    if not now.size:
        return None
    misses = np.abs(now - 2 * math.cos(2 * math.pi * lag / cycle_samples) * before + earlier)
    least = share * max(rated_peak, float(np.ptp(earlier[:lag])) / 2)
    if not (misses > least).any():
        return None
    is_change = misses > max(least, _OVER_MEDIAN * float(np.nanmedian(misses)))
    return 2 * lag + int(is_change.argmax()) if is_change.any() else None
