"""Places the edges of a pulse that has been through a sound card: AC-coupled, band-limited, and ringing both ways.

The card's own filter is not known. So the samples go through a narrower one that is, and are fitted with a step or a
short pulse through that, the droop of the coupling, and a parabola for the mains' crosstalk.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pmud.base.samples import Floats

# At 48 kS/s it is flat to 11 kHz and shut from 18 kHz, where every card is still flat.
_CUTOFF_OF_RATE = 0.3
_MOST_CUTOFF_HZ = 14_400
_REACH_CYCLES = 6
_KAISER_BETA = 8.0
_TABLE_POINTS = 1 << 15
_OVER_NOISE = 20
# A card may droop by this much at the cutoff, which passes for width in a pulse of under a sample.
_DROOP = 0.02
# An edge that misses the model by more than this share of its height has been through another kind of filter.
_MOST_MISFIT = 0.05
_LEAST_RINGING = 0.005


class Placed(NamedTuple):
    """Where an edge lies. In samples. A pulse that ends within a few dozen of them counts as its first edge alone."""

    place: float
    uncertainty: float
    height: float


class _Lowpass(NamedTuple):
    cutoff: float
    reach: int
    taps: Floats
    places: Floats
    step: Floats
    ramp: Floats


@lru_cache(maxsize=8)
def _lowpass(rate_hz: int) -> _Lowpass:
    cutoff = min(_CUTOFF_OF_RATE, _MOST_CUTOFF_HZ / rate_hz)
    reach = math.ceil(_REACH_CYCLES / cutoff)

    def response(places: Floats) -> Floats:
        return np.asarray(np.sinc(2 * cutoff * places) * (np.i0(_KAISER_BETA * np.sqrt(1 - (places / reach) ** 2)) - 1))

    def integral(values: Floats) -> Floats:
        return np.asarray((np.cumsum(values) - values / 2) * 2 * reach / _TABLE_POINTS)

    places = np.linspace(-reach, reach, _TABLE_POINTS + 1)
    taps = response(np.arange(-reach, reach + 1.0))
    step = integral(response(places))
    return _Lowpass(cutoff, reach, taps / taps.sum(), places, step / step[-1], integral(step / step[-1]))


def find_edges(values: Floats, rate_hz: float, width: float | None, must_ring: bool) -> Iterator[Placed]:
    """The edges in samples that a steep filter has made ring.

    `width` is the pulse's, if it is known. Without a filter that rings, a sharp edge could lie anywhere.
    """
    lowpass = _lowpass(round(rate_hz))
    margin = 3 * lowpass.reach
    changes = np.abs(values[2:] - values[:-2])
    if not changes.max(initial=0) > _OVER_NOISE * np.median(changes[::8]):
        return
    steep = np.flatnonzero(changes > changes.max() / 2) + 1
    groups = np.split(steep, np.flatnonzero(np.diff(steep) > margin) + 1)
    for group in groups if len(groups) <= 4 else ():
        first = int(group[0])
        last = int(group[-1])
        if first < margin or last + margin >= len(values) or last - first > 2 * margin:
            continue
        stretch = values[first - margin : last + margin + 1]
        placed = _fit(stretch, margin, last - first, lowpass, width)
        if placed and (not must_ring or _rings(stretch[: margin + 1], placed.height)):
            yield placed._replace(place=placed.place + first - margin)


def _rings(before: Floats, height: float) -> bool:
    """Whether the line dips away from the edge just before it."""
    rest = before[len(before) // 2 : -8]
    dip = float(np.max(math.copysign(1, height) * (rest.mean() - before[-4:])))
    return dip > max(_LEAST_RINGING * abs(height), 4 * float(rest.std()))


def _shapes(lowpass: _Lowpass, places: Floats, guess: Floats) -> Floats:
    """The edge or pulse, and its integral. The guess is an edge's place, or a pulse's middle and squared width."""

    def edge(at: float) -> Floats:
        since = places - at
        ramp = np.interp(since, lowpass.places, lowpass.ramp) + np.maximum(since - lowpass.reach, 0)
        return np.array([np.interp(since, lowpass.places, lowpass.step), ramp])

    if len(guess) == 1:
        return edge(guess[0])
    width = math.sqrt(guess[1])
    return (edge(guess[0] - width / 2) - edge(guess[0] + width / 2)) / min(width, 1)


def _fit(stretch: Floats, first: int, spread: int, lowpass: _Lowpass, width: float | None) -> Placed | None:
    """The steep samples begin at `first`, and go on for `spread`."""
    smooth = np.convolve(stretch - stretch[0], lowpass.taps, "valid")
    places = np.arange(len(smooth), dtype=np.float64) + lowpass.reach
    background = np.linspace(-1, 1, len(smooth)) ** np.arange(3)[:, None]
    rest = smooth - np.polyval(np.polyfit(places[: lowpass.reach], smooth[: lowpass.reach], 1), places)
    top = rest[np.abs(rest).argmax()]
    high = places[rest / top > 0.5]
    is_pulse = rest[-lowpass.reach] / top < 0.5 and high[-1] <= first + spread + lowpass.reach / 2
    guess = np.array([(high[0] + high[-1]) / 2, max(high[-1] - high[0], 1) ** 2] if is_pulse else [high[0] - 0.5])
    if is_pulse and width:
        guess[1] = width**2
    free = 1 if width else len(guess)
    for _ in range(10):
        shapes = _shapes(lowpass, places, guess)
        terms = np.vstack([shapes, background])
        weights = np.linalg.lstsq(terms.T, smooth, rcond=None)[0]
        nudges = np.diag([1e-2, 1e-2 * (1 + math.sqrt(guess[-1]))][: len(guess)])[:free]
        slopes = [weights[:2] @ (_shapes(lowpass, places, guess + each) - shapes) / each.sum() for each in nudges]
        rows = np.vstack([*slopes, terms])
        misses = smooth - weights @ terms
        inverse = np.linalg.pinv(rows.T)
        before = guess.copy()
        step = (inverse @ misses)[:free]
        guess[:free] += step
        guess[1:] = np.maximum(guess[1:], 1e-3)
        if not 0 < guess[0] < len(stretch) or np.abs(guess - before).max() < 2e-3:
            break
    shape = weights[0] * shapes[0]
    misfit = float(np.abs(misses).max())
    height = float(shape[np.abs(shape).argmax()])
    if not misfit < _MOST_MISFIT * abs(height):
        return None
    # Three deviations. The filter leaves fewer independent samples than there are.
    errors = 3 * np.linalg.norm(inverse[:free], axis=1) * misses.std() / math.sqrt(2 * lowpass.cutoff)
    uncertainty = float(errors[0] + misfit / np.abs(np.diff(shape)).max())
    if not is_pulse:
        return Placed(float(guess[0]), uncertainty, height)
    width_error = 0 if width else float(errors[1]) + 6 * _DROOP / (math.pi * lowpass.cutoff) ** 2
    least, likely, most = (math.sqrt(max(0, guess[1] + each)) for each in (-width_error, 0, width_error))
    return Placed(float(guess[0]) - likely / 2, uncertainty + max(likely - least, most - likely) / 2, height)
