"""Finds a sudden event in a series, such as a fault or a trip. No sum of modes describes the event itself."""

from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.cleaning import CleanSeries, moving_mean

# An event is this many times the median size of the swings before it. The greatest of hours of noise is about 7.
_EVENT_OVER_QUIET = 12
# That must hold for the last few seconds, or the swing built up slowly, and for a minute, or it was a chance lull.
_QUIET_SPANS_S = (10, 60)
_LEAST_QUIET_S = 0.4
# Protection clears a fault, and recloses, within this time.
_LONGEST_FAULT_S = 1.5
_MARGIN_S = 0.2
# Any ringdown that matters can be measured in this time.
_RINGDOWN_S = 90
# After a trip the frequency takes seconds to fall. So it is smoothed for the first time, and compared with the second.
_TRIP_SMOOTHED_S = 1
_TRIP_MEMORY_S = 10
# It shows only against this much quiet before it.
_LEAST_QUIET_BEFORE_TRIP_S = 3
# From this many times the median size of the swings before, the quiet has ended.
_LEFT_QUIET = 4


class Transient(NamedTuple):
    """Places in the series."""

    onset: int
    cleared: int
    """From here on, the grid swings freely."""
    end: int
    """Where it is quiet again, or the end of the series."""


def _median(sizes: Floats) -> float:
    """Of what is not NaN. Infinite if nothing is left, so that a gap never counts as quiet."""
    present = sizes[~np.isnan(sizes)]
    return float(np.median(present)) if len(present) else np.inf


def _past_means(values: Floats, length: int, before: float) -> Floats:
    """Each value is compared with the past alone, so that an event never shows before it begins."""
    sums = np.cumsum(np.r_[np.full(length + 1, before), values])
    return np.asarray((sums[length:-1] - sums[: -length - 1]) / length)


def find_event(values: Floats, rate_hz: float) -> Transient | None:
    """The largest swing of the series, if it begins suddenly."""

    def samples(seconds: float) -> int:
        return max(1, round(seconds * rate_hz))

    series = CleanSeries(values, rate_hz)
    smooth = moving_mean(series.values, samples(0.1))
    smooth -= np.linspace(smooth[0], smooth[-1], len(smooth))
    pasts = _past_means(smooth, max(4, min(samples(2), len(smooth) // 3)), smooth[: samples(0.2)].mean())
    sizes = np.where(series.is_present, np.abs(smooth - pasts), np.nan)
    peak = int(np.nanargmax(sizes))
    greatest = float(np.nanmax(sizes))
    earliest = max(0, peak - samples(_QUIET_SPANS_S[0]))
    onset = earliest + int((sizes[earliest:] > greatest / 3).argmax())
    quiet = max(_median(sizes[max(0, onset - samples(span_s)) : onset]) for span_s in _QUIET_SPANS_S)
    if onset < samples(_LEAST_QUIET_S) or not quiet < greatest / _EVENT_OVER_QUIET:
        return None
    cleared = max(onset, _last_jolt(values, onset, samples(_LONGEST_FAULT_S))) + samples(_MARGIN_S)
    return _event(onset, cleared, sizes, quiet, samples(_RINGDOWN_S))


def find_trip(values: Floats, rate_hz: float) -> Transient | None:
    """A lasting change of level that begins out of quiet, as when a generator trips. It has no sharp edge."""

    def samples(seconds: float) -> int:
        return max(1, round(seconds * rate_hz))

    series = CleanSeries(values, rate_hz)
    smooth = moving_mean(series.values, samples(_TRIP_SMOOTHED_S))
    memory = samples(_TRIP_MEMORY_S)
    pasts = _past_means(smooth, memory, series.values[: samples(2)].mean())
    sizes = np.where(series.is_present, np.abs(smooth - pasts), np.nan)
    peak = int(np.nanargmax(sizes))
    greatest = float(sizes[peak])
    earliest = max(0, peak - memory)
    onset = earliest + int((sizes[earliest:] > greatest / 5).argmax())
    quiet = max(_median(sizes[max(0, onset - samples(span_s)) : onset]) for span_s in _QUIET_SPANS_S)
    is_lasting = abs(_median(smooth[peak : peak + memory]) - pasts[onset]) > greatest / 2
    if onset < samples(_LEAST_QUIET_BEFORE_TRIP_S) or not (is_lasting and quiet < greatest / _EVENT_OVER_QUIET):
        return None
    # The fall begins gently, and the swing is largest at once. So the onset is where the quiet ended.
    if len(calm := np.flatnonzero(sizes[earliest:onset] < _LEFT_QUIET * quiet)):
        onset = earliest + int(calm[-1])
    return _event(onset, onset + samples(_MARGIN_S), sizes, quiet, samples(_RINGDOWN_S))


def _event(onset: int, cleared: int, sizes: Floats, quiet: float, ringdown: int) -> Transient:
    end = cleared + ringdown
    has_died = _median(sizes[end : end + ringdown]) < 2 * quiet
    return Transient(onset, cleared, end if has_died else len(sizes))


def _last_jolt(values: Floats, onset: int, length: int) -> int:
    """The last sharp edge soon after the onset. A third difference keeps an edge, and all but removes a swing."""
    jolts = np.abs(np.diff(values[onset : onset + 4 * length + 3], 3))
    edges = np.flatnonzero(jolts[:length] > 6 * _median(jolts))
    return onset + int(edges[-1]) if len(edges) else onset
