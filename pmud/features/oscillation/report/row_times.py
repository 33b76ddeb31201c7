"""Puts rows on an even grid of time, and checks that their rate is plausible."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.phasor_table import PhasorTable
from pmud.base.samples import NS, Floats
from pmud.formats.measurements import FASTEST_PMU_HZ
from pmud.formats.model import Notes

# Stamps are cut to one of these.
_CUT_TO_S = (0.1, 1, 60)
# If nothing states the time's unit, rates outside these mean that it is not seconds.
_SLOWEST_HZ = 0.25
_FASTEST_HZ = 1e5
# Below this rate, an electromechanical mode can be above half of it.
_FOLDING_HZ = 5


def elapsed_s(times_ns: NDArray[np.int64]) -> Floats:
    """The seconds from the first of some rising times."""
    # Wild stamps can lie further apart than a signed number holds.
    return (times_ns - times_ns[:1]).view(np.uint64) / NS


def in_order(rows: PhasorTable, notes: Notes) -> PhasorTable:
    """Sorted, and with a time of its own for each row."""
    earlier_ns = rows.times_ns[:-1]
    later_ns = rows.times_ns[1:]
    if np.count_nonzero(later_ns < earlier_ns) > np.count_nonzero(later_ns > earlier_ns):
        rows = rows.take(slice(None, None, -1))
    rows = rows.take(np.argsort(rows.times_ns, kind="stable"))
    is_shared = np.r_[False, rows.times_ns[1:] == rows.times_ns[:-1]]
    if 4 * np.count_nonzero(is_shared) < len(rows):
        return rows
    filled = np.nan_to_num(rows.matrix())
    is_copy = is_shared & (np.diff(filled, prepend=np.inf) == 0).all(axis=0)
    if np.count_nonzero(is_copy) > 0.98 * np.count_nonzero(is_shared):
        notes["copies"] = f"{np.count_nonzero(is_copy)} row(s) repeat the row before, and were left out"
        return rows.rows(~is_copy)
    if is_copy[1::2].all():  # each row was written twice, and the stamps are cut too
        return in_order(rows.take(slice(None, None, 2)), notes)
    return replace(rows, times_ns=_spread(rows.times_ns, filled, notes))


def _spread(times_ns: NDArray[np.int64], values: Floats, notes: Notes) -> NDArray[np.int64]:
    """Where the stamps were cut short, the rows that share one follow each other evenly."""
    stamps_ns, firsts, counts = np.unique(times_ns, return_index=True, return_counts=True)
    stamps_s = elapsed_s(stamps_ns)
    step_s = float(np.median(np.diff(stamps_s))) if len(stamps_s) > 1 else 0
    usual = int(np.median(counts))
    # Rows of several stations leap back and forth, and come back to the same level at each stamp.
    near, far = (np.mean(np.diff(values[:, ::lag]) ** 2) if values.shape[1] > lag else np.inf for lag in (1, usual))
    if not (cut_s := next((each for each in _CUT_TO_S if abs(step_s / each - 1) < 1e-3), 0)) or (
        usual < 5 and near > 100 * far
    ):
        raise InputError(
            f"about {usual} rows share each timestamp. If they are of several stations, add a column of names. "
            "If the stamps are cut short, export them with their fractions."
        )
    is_steady = np.mean(counts == usual) > 0.7
    full = np.full(len(counts), usual) if is_steady else np.r_[usual, counts[1:-1], usual]
    places = (np.arange(len(times_ns)) - np.repeat(firsts, counts)).astype(float)
    # The file begins and ends inside a stamp. Elsewhere, nothing says which rows a short stamp lacks.
    places[: counts[0]] += max(0, full[0] - counts[0])
    inner = slice(counts[0], firsts[-1])
    places[inner] = np.round(places * np.repeat(full / counts, counts))[inner]
    notes["cut"] = f"the stamps are cut to {cut_s:g} s, so the {usual} rows that share each were spread evenly over it"
    return np.asarray(times_ns + np.round(places / np.repeat(full, counts) * cut_s * NS).astype(np.int64))


def check_rate(rate_hz: float, is_unit_guessed: bool, notes: Notes) -> None:
    """Refuse a rate that shows the time's unit to be wrong, and warn of one that is too slow."""
    remedy = "If the time is not in seconds, give --time-unit. If it is, give --time-unit s."
    if is_unit_guessed and not _SLOWEST_HZ < rate_hz < _FASTEST_HZ:
        raise InputError(f"the time column gives {rate_hz:.3g} rows a second, which is not plausible. {remedy}")
    if is_unit_guessed and rate_hz > FASTEST_PMU_HZ:
        notes["rate"] = f"no PMU reports {rate_hz:.5g} times a second; if the time is not in seconds, give --time-unit"
    if rate_hz < _FOLDING_HZ * 0.99:
        notes["folding"] = (
            f"warning: at {rate_hz:.3g} rows a second, a swing faster than {rate_hz / 2:.3g} Hz folds down, "
            "and shows at a false, lower frequency"
        )


def longest_stretch(times_s: Floats, period_s: float) -> slice:
    """The rows to keep. A gap that is longer than all the rows together, as a wild timestamp makes, is not bridged."""
    edges = np.r_[0, np.flatnonzero(np.diff(times_s) > period_s * len(times_s)) + 1, len(times_s)]
    longest = int(np.diff(edges).argmax())
    return slice(int(edges[longest]), int(edges[longest + 1]))


def grid_places(times_s: Floats, period_s: float) -> tuple[Floats, float]:
    """Each row's place, and the period. Rounded times get whole places, and those of an uneven step do not."""
    steps_s = np.diff(times_s)
    period_s = float(steps_s[np.abs(steps_s / period_s - 1) < 0.5].mean())
    for _ in range(2):
        places = np.r_[0, np.cumsum(np.round(steps_s / period_s))]
        period_s, start_s = np.polyfit(places, times_s - times_s[0], 1)
    if np.percentile(np.abs((times_s - times_s[0] - start_s) / period_s - places), 90) > 0.3:
        places = (times_s - times_s[0]) / period_s
    return places, period_s
