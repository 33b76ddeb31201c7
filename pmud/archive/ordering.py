"""Puts the frames of segments that overlap in the order of their timestamps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import DAY_S, NS
from pmud.c37118.series import Series
from pmud.c37118.status import LEAP_PENDING, NOT_SYNCHRONISED

# A device whose clock stands still makes all its segments overlap. Beyond this, what waits is given out.
_MOST_WAITING_BYTES = 256 << 20


def _sorting_times_ns(series: Series) -> NDArray[np.int64]:
    """An inserted leap second has the timestamps of the second that follows it, but comes before that."""
    into_day_ns = series.times_ns % (DAY_S * NS)
    is_leap = (into_day_ns < NS) & (series.time_quality & LEAP_PENDING != 0)
    return np.asarray(np.where(is_leap, series.times_ns - into_day_ns - 1, series.times_ns))


def _is_unsynchronised(series: Series) -> NDArray[np.bool_]:
    return np.asarray(series.stat(0) & NOT_SYNCHRONISED != 0 if series.config.pmus else np.ones(len(series), bool))


class TimeOrder:
    """Holds frames back until they can be given in the order of time.

    Of frames with the same timestamp, a synchronised one comes first. Otherwise they keep their order.
    """

    def __init__(self) -> None:
        self._waiting: list[Series] = []

    def add(self, series: Series) -> None:
        same = next((each for each in self._waiting[-1:] if each.config is series.config), None)
        self._waiting[len(self._waiting) - bool(same) :] = [same.joined(series) if same else series]

    def take_before(self, end_ns: int) -> Iterator[Series]:
        """Call it when no frame before that time can still come."""
        is_full = sum(each.size_bytes for each in self._waiting) > _MOST_WAITING_BYTES
        parts = [(each, (_sorting_times_ns(each) < end_ns) | is_full) for each in self._waiting]
        ready = [each.chosen(is_ready) for each, is_ready in parts if is_ready.any()]
        self._waiting = [each.chosen(~is_ready) for each, is_ready in parts if not is_ready.all()]
        if not ready:
            return
        times_ns = np.concatenate([_sorting_times_ns(each) for each in ready])
        if (np.diff(times_ns) > 0).all():
            yield from ready
            return
        # The frames of a leap second have one sorting time, and must keep their order.
        is_leap = times_ns % (DAY_S * NS) == DAY_S * NS - 1
        is_unsynchronised = np.concatenate([_is_unsynchronised(each) for each in ready])
        order = np.lexsort((is_unsynchronised & ~is_leap, times_ns))
        owners = np.repeat(np.arange(len(ready)), [len(each) for each in ready])[order]
        places = np.concatenate([np.arange(len(each)) for each in ready])[order]
        for first, end in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1), len(order)]):
            yield ready[owners[first]].chosen(places[first:end])
