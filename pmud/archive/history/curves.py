"""An angle's course as short cubic curves with known errors, and what two such courses say of their difference.

Angles turn with the frequency, so their least and greatest values say nothing of a difference. Two curves can be
subtracted, and the wander that both stations share then cancels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from pmud.base.samples import NS, Floats
from pmud.c37118 import ConfigFrame
from pmud.c37118.series import Series

CURVE = np.dtype(
    [
        ("first", "<i8"),  # its first frame, in reporting intervals since the epoch
        ("steps", "<i4"),  # from that to its last frame
        ("missing", "<i4"),  # the instants between those that have no usable angle
        ("rate", "<i2"),
        ("coefficients", "<f4", 4),  # of the unwrapped degrees, in a time that runs from 0 to 1
        ("errors", "<f4", 2),  # the least and the greatest of the frames' angles less the curve
        ("magnitudes", "<f4", 2),  # the least and the greatest of the phasor
    ]
)
Curves = NDArray[np.void]
Integers = NDArray[np.int64]

# A timestamp is on its reporting instant within this, plus one count of TIME_BASE. That count is allowed for only up
# to a millisecond.
ON_INSTANT_NS = 50_000
COARSEST_COUNT_NS = 1_000_000
_POWERS = np.arange(4)
# It makes the fit of under four frames possible. Whatever it costs is measured with the errors.
_RIDGE = 1e-12 * np.diag([0, 1, 1, 1])


class DifferenceBounds(NamedTuple):
    """What is known of a difference, in each stretch where two curves overlap. The degrees are not wrapped."""

    times_ns: Integers
    """When the first of the two curves begins."""
    least: Floats
    greatest: Floats
    """No difference lies outside these."""
    reached_least: Floats
    reached_greatest: Floats
    """Some difference is at least as low, and some at least as high. They are NaN if there may be no pair of frames."""
    mean: Floats
    pairs: Integers


def starts_ns(curves: Curves) -> Integers:
    """The instant of each curve's first frame."""
    seconds, frames = np.divmod(curves["first"], curves["rate"])
    return np.asarray(seconds * NS + frames * NS // curves["rate"])


def while_live(curves: Curves, dead_magnitude: float) -> Curves:
    """The curves of a phasor that is above this. One that crosses it bounds nothing, so its frames will be read."""
    live = curves[curves["magnitudes"][:, 1] > dead_magnitude]
    live["errors"][live["magnitudes"][:, 0] <= dead_magnitude] = -np.inf, np.inf
    return live


def fit_curves(
    series: Series, degrees: NDArray[np.float32], magnitudes: NDArray[np.float32], width_ns: int
) -> Iterator[Curves]:
    """For each of some phasors x frames, a curve for every interval in which it is not all NaN."""
    fitters: dict[bytes, _CurveFitter] = {}
    for own, own_magnitudes in zip(degrees, magnitudes, strict=True):
        is_there = ~np.isnan(own + own_magnitudes)
        if not is_there.any():
            yield np.zeros(0, CURVE)
            continue
        if (key := is_there.tobytes()) not in fitters:
            fitters[key] = _CurveFitter(series.config, series.times_ns[is_there], width_ns)
        yield fitters[key].fit(own[is_there], own_magnitudes[is_there])


class _CurveFitter:
    """Fits a curve to each interval of some frames. Several angles of those frames share its work."""

    def __init__(self, config: ConfigFrame, times_ns: Integers, width_ns: int) -> None:
        self._order = np.argsort(times_ns, kind="stable")
        rate = self._rate = max(1, config.rate)
        seconds, into_ns = np.divmod(times_ns[self._order], NS)
        frames = (into_ns * rate + NS // 2) // NS
        numbers = seconds * rate + frames
        starts = self._starts = np.flatnonzero(np.diff(numbers // (rate * width_ns // NS), prepend=-1))
        counts = self._counts = np.diff(starts, append=len(numbers))
        self._firsts = numbers[starts]
        self._steps = numbers[starts + counts - 1] - self._firsts
        # A curve cannot speak for frames that lie between the instants, or share one.
        within_ns = ON_INSTANT_NS + min(NS // config.time_base, COARSEST_COUNT_NS)
        is_odd = (np.abs(into_ns - frames * NS // rate) > within_ns) | (np.diff(numbers, prepend=-1) == 0)
        self._is_unbounded = np.logical_or.reduceat(is_odd, starts)
        self._shares = (numbers - self._firsts.repeat(counts)) / self._steps.clip(1).repeat(counts)
        powers = np.ones((2 * len(_POWERS) - 1, len(numbers)))
        for degree in range(1, len(powers)):
            powers[degree] = powers[degree - 1] * self._shares
        self._powers = powers[: len(_POWERS)]
        moments = np.add.reduceat(powers, starts, axis=1).T
        self._normal_matrices = moments[:, _POWERS[:, None] + _POWERS] + _RIDGE

    def fit(self, degrees: NDArray[np.float32], magnitudes: NDArray[np.float32]) -> Curves:
        starts = self._starts
        wrapped = degrees[self._order].astype(np.float64)
        turns = np.cumsum(np.round(np.diff(wrapped, prepend=0) / 360))
        unwrapped = wrapped - 360 * (turns - turns[starts].repeat(self._counts))
        sums = np.add.reduceat(self._powers * unwrapped, starts, axis=1).T
        curves = np.zeros(len(starts), CURVE)
        curves["first"] = self._firsts
        curves["steps"] = self._steps
        curves["missing"] = self._steps + 1 - self._counts
        curves["rate"] = self._rate
        curves["coefficients"] = np.linalg.solve(self._normal_matrices, sums[..., None])[..., 0]
        errors = unwrapped - np.einsum("kn,kn->n", curves["coefficients"].T.repeat(self._counts, 1), self._powers)
        curves["errors"][:, 0] = np.minimum.reduceat(errors, starts)
        curves["errors"][:, 1] = np.maximum.reduceat(errors, starts)
        curves["errors"][self._is_unbounded] = -np.inf, np.inf
        curves["magnitudes"][:, 0] = np.minimum.reduceat(magnitudes[self._order], starts)
        curves["magnitudes"][:, 1] = np.maximum.reduceat(magnitudes[self._order], starts)
        return curves


def _overlapping(own: Curves, base: Curves) -> tuple[Integers, Integers]:
    """The places of each pair of curves that may share an instant. Late frames make a stream's own curves overlap."""
    firsts_s = base["first"] / base["rate"]
    order = np.argsort(firsts_s, kind="stable")
    reached_s = np.maximum.accumulate(((base["first"] + base["steps"]) / base["rate"])[order])
    first = np.searchsorted(reached_s, own["first"] / own["rate"])
    counts = (np.searchsorted(firsts_s[order], (own["first"] + own["steps"]) / own["rate"], "right") - first).clip(0)
    places = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts).repeat(counts)
    return np.arange(len(own)).repeat(counts), order[places]


def _control_points(curves: Curves, first: Integers, last: Integers) -> Floats:
    """Those of each curve between two of its frames, as a Bezier curve. It never leaves their range."""
    shares = (np.array([first, last]) - curves["first"]) / curves["steps"].clip(1)
    coefficients = np.ascontiguousarray(curves["coefficients"].T, np.float64)
    start, end = polynomial.polyval(shares, coefficients[:, None], tensor=False)
    slopes = polynomial.polyval(shares, polynomial.polyder(coefficients)[:, None], tensor=False)
    reach = slopes * (shares[1] - shares[0]) / 3
    return np.array([start, start + reach[0], end - reach[1], end])


def difference_bounds(own: Curves, base: Curves) -> DifferenceBounds:
    """One angle less another, at the instants that both their rates have."""
    own_places, base_places = _overlapping(own, base)
    own = own[own_places]
    base = base[base_places]
    common_rate = np.gcd(own["rate"], base["rate"])
    own_step = own["rate"] // common_rate
    base_step = base["rate"] // common_rate
    first = -np.minimum(-own["first"] // own_step, -base["first"] // base_step)
    last = np.minimum((own["first"] + own["steps"]) // own_step, (base["first"] + base["steps"]) // base_step)
    count = last + 1 - first
    points = _control_points(own, first * own_step, last * own_step)
    points -= _control_points(base, first * base_step, last * base_step)
    below = own["errors"][:, 0] - base["errors"][:, 1]
    above = own["errors"][:, 1] - base["errors"][:, 0]
    least = points.min(axis=0) + below
    greatest = points.max(axis=0) + above
    mean = points.mean(axis=0)
    missing = own["missing"] + base["missing"]
    # With no frame missing, the first and the last instant have a pair. Otherwise any one instant may be the pair.
    reached_least = np.where(missing == 0, points[[0, -1]].min(axis=0) + above, greatest)
    reached_greatest = np.where(missing == 0, points[[0, -1]].max(axis=0) + below, least)
    # A curve's errors have a mean of zero, so the mean is reached if all the frames of both are pairs.
    is_all_paired = (missing == 0) & (count == own["steps"] + 1) & (count == base["steps"] + 1)
    reached_least = np.where(is_all_paired, np.minimum(reached_least, mean), reached_least)
    reached_greatest = np.where(is_all_paired, np.maximum(reached_greatest, mean), reached_greatest)
    is_unsure = (count <= missing) | np.isinf(above)
    reached_least[is_unsure] = reached_greatest[is_unsure] = np.nan
    every = starts_ns(own), least, greatest, reached_least, reached_greatest, mean, count
    return DifferenceBounds._make(each[count > 0] for each in every)
