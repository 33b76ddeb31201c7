"""From measurements as they were exported to evenly spaced series, with NaN for all that is not a measurement."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS, Floats
from pmud.features.oscillation.analysis.cleaning import runs
from pmud.features.oscillation.analysis.search import LEAST_SAMPLES, is_usable
from pmud.formats.measurements import FASTEST_PMU_HZ, MeasurementSource
from pmud.formats.model import Notes
from pmud.formats.table.validity import marked_bad

# Stamps are cut to one of these.
_CUT_TO_S = (0.1, 1, 60)
# If nothing states the time's unit, rates outside these mean that it is not seconds.
_SLOWEST_HZ = 0.25
_FASTEST_HZ = 1e5
# Below this rate, an electromechanical mode can be above half of it.
_FOLDING_HZ = 5
MAX_ROWS = 1 << 20
MAX_VALUES = 1 << 24
_LONGEST_INTERPOLATED_S = 0.11


def _seconds(times_ns: NDArray[np.int64]) -> Floats:
    """Times as the floats that a file had. A difference of wild stamps would overflow in nanoseconds."""
    whole_s, rest_ns = np.divmod(times_ns, NS)
    return np.asarray(whole_s + rest_ns / NS)


def _in_order(rows: PhasorTable, notes: Notes) -> PhasorTable:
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
        return _in_order(rows.take(slice(None, None, 2)), notes)
    return replace(rows, times_ns=_spread(rows.times_ns, filled, notes))


def _spread(times_ns: NDArray[np.int64], values: Floats, notes: Notes) -> NDArray[np.int64]:
    """Where the stamps were cut short, the rows that share one follow each other evenly."""
    stamps_ns, firsts, counts = np.unique(times_ns, return_index=True, return_counts=True)
    stamps_s = _seconds(stamps_ns)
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


def _check_rate(rate_hz: float, is_unit_guessed: bool, notes: Notes) -> None:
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


def _longest_stretch(times_s: Floats, period_s: float) -> slice:
    """The rows to keep. A gap that is longer than all the rows together, as a wild timestamp makes, is not bridged."""
    edges = np.r_[0, np.flatnonzero(np.diff(times_s) > period_s * len(times_s)) + 1, len(times_s)]
    longest = int(np.diff(edges).argmax())
    return slice(int(edges[longest]), int(edges[longest + 1]))


def _grid_places(times_s: Floats, period_s: float) -> tuple[Floats, float]:
    """Each row's place, and the period. Rounded times get whole places, and those of an uneven step do not."""
    steps_s = np.diff(times_s)
    period_s = float(steps_s[np.abs(steps_s / period_s - 1) < 0.5].mean())
    for _ in range(2):
        places = np.r_[0, np.cumsum(np.round(steps_s / period_s))]
        period_s, start_s = np.polyfit(places, times_s - times_s[0], 1)
    if np.percentile(np.abs((times_s - times_s[0] - start_s) / period_s - places), 90) > 0.3:
        places = (times_s - times_s[0]) / period_s
    return places, period_s


def _gather(source: MeasurementSource, wanted: Sequence[Column], span: TimeSpan, notes: Notes) -> list[PhasorTable]:
    """The rows of the span in order, as a table for each group of columns that share their rows."""
    validity = [source.validity[each] for each in wanted if each in source.validity]
    parts = defaultdict[tuple[Column, ...], list[PhasorTable]](list)
    counts = Counter[tuple[Column, ...]]()
    for table in source.read(list(dict.fromkeys([*wanted, *validity])), span):
        group = tuple(table.columns)
        parts[group].append(table)
        counts[group] += len(table)
        _check_size(counts[group], len(wanted))
    groups = []
    for group, tables in parts.items():
        values = np.hstack([each.matrix() for each in tables])
        _erase_bad_values(source, group, values, notes)
        rows = PhasorTable(group, np.hstack([each.times_ns for each in tables]), None, list(values))
        groups.append(_in_order(rows, notes) if len(rows) else rows)
    return groups


def _erase_bad_values(source: MeasurementSource, columns: Sequence[Column], values: Floats, notes: Notes) -> None:
    """What a column of validity marks as bad becomes NaN."""
    marked_by = [source.validity.get(each) for each in columns]
    for validity in sorted(set(columns).intersection(marked_by), key=source.columns.index):
        is_bad, rule = marked_bad(validity, values[columns.index(validity)])
        values[np.outer([each == validity for each in marked_by], is_bad)] = np.nan
        if is_bad.any():
            notes[f"marks {validity}"] = f"{validity.heading} marks {is_bad.sum()} row(s) as bad ({rule})"


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise InputError(f"the limits are {MAX_ROWS} rows and {MAX_VALUES} values; give --from and --to, or --columns")


def _without_dropouts(values: Floats) -> Floats:
    """A run of zeros that the series jumps into or out of is no measurement."""
    values = np.where(np.isfinite(values), values, np.nan)
    present = np.flatnonzero(~np.isnan(values))
    own = values[present]
    steps = np.abs(np.diff(own[own != 0]))
    if not (own == 0).any() or not steps.size:
        return values
    usual = 3 * np.percentile(steps, 90) + 1.5 * steps.min(initial=steps.max(), where=steps > 0)
    starts, ends = runs(own == 0)
    beside = np.r_[0, np.abs(own), 0]
    is_dropout = np.maximum(beside[starts], beside[ends + 1]) > usual
    values[present[own == 0][np.repeat(is_dropout, ends - starts)]] = np.nan
    return values


def _unwrapped(values: Floats, places: Floats, column: Column) -> Floats:
    """An angle is known by its quantity, or by leaping from one end of a turn to the other."""
    is_present = ~np.isnan(values)
    own = values[is_present]
    at = places[is_present]
    steps = np.diff(own)
    gaps = np.maximum(np.diff(at), 1)
    for turn in (2 * np.pi, 360.0) if len(own) > 2 else ():
        fits = np.ptp(own) <= 1.001 * turn and np.abs(own).max() <= 1.001 * turn
        leaps = np.abs(steps[(gaps < 1.5) & (np.abs(steps) > turn / 2)])
        if fits and (column.quantity in ("angle", "angle_deg") or (leaps.size and np.median(leaps) > 0.85 * turn)):
            if turn < 360 and column.quantity == "angle_deg":
                continue
            expected = np.median((steps + turn / 2) % turn - turn / 2) * gaps
            values = values.copy()
            values[is_present] = own - turn * np.r_[0, np.cumsum(np.round((steps - expected) / turn))]
            break
    return values


def _on_grid(values: Floats, places: Floats, every: int) -> Floats:
    count = int(places[-1]) + 1
    is_present = ~np.isnan(values)
    if is_present.any() and (places % 1).any():
        nearest = np.round(places[is_present]).astype(int)
        is_near = np.convolve(np.bincount(nearest, minlength=count), np.ones(5), "same")[:count] > 0
        values = np.interp(np.arange(count), places[is_present], values[is_present])
        is_present = is_near
        places = np.arange(count * 1.0)
    cells = places[is_present].astype(int) // every
    length = (count - 1) // every + 1
    with np.errstate(invalid="ignore"):
        return np.asarray(np.bincount(cells, values[is_present], length) / np.bincount(cells, minlength=length))


def _is_too_slow(times_s: Floats, period_s: float) -> bool:
    """Interpolating between slow rows would make images of a swing, at false frequencies."""
    return len(times_s) < 2 or float(np.median(np.diff(times_s))) > max(1.5 * period_s, _LONGEST_INTERPOLATED_S)


def _on_grid_of(times_s: Floats, values: Floats, column: Column, grid_s: Floats) -> Floats:
    """A station that has rows of its own, and perhaps another rate, at the times of the grid."""
    period_s = float(np.median(np.diff(times_s))) or 1
    values = _unwrapped(_without_dropouts(values), (times_s - times_s[0]) / period_s, column)
    is_present = ~np.isnan(values)
    at_s = np.r_[-np.inf, times_s[is_present], np.inf]
    after = np.searchsorted(at_s, grid_s)
    is_near = np.minimum(at_s[after] - grid_s, grid_s - at_s[after - 1]) < 0.6 * period_s
    return np.where(is_near, np.interp(grid_s, at_s[1:-1], values[is_present]) if is_present.any() else 0, np.nan)


def _usual_step_s(times_s: Floats) -> float:
    steps_s = np.diff(times_s)
    if np.count_nonzero(steps_s) < LEAST_SAMPLES:
        raise InputError(
            f"{len(times_s)} row(s) lie in that span, and over {LEAST_SAMPLES} with a rising time are needed"
        )
    return float(np.sort(steps_s[steps_s > 0])[np.count_nonzero(steps_s) // 2])


def read_evenly(source: MeasurementSource, wanted: Sequence[Column], span: TimeSpan, notes: Notes) -> PhasorTable:
    """Read some columns onto one even grid.

    The grid is that of the station with the most rows. Faster rows than any PMU's are decimated.
    """
    wanted = list(dict.fromkeys(wanted))
    groups = _gather(source, wanted, span, notes)
    lead = max(groups, key=len, default=PhasorTable([], np.zeros(0, np.int64), None, []))
    usual_s = _usual_step_s(_seconds(lead.times_ns))
    kept = lead.take(_longest_stretch(_seconds(lead.times_ns), usual_s))
    if left_out := len(lead) - len(kept):
        notes["stretch"] = f"{left_out} row(s) lie far from the rest, and were left out (--from, --to)"
    places, period_s = _grid_places(_seconds(kept.times_ns), usual_s)
    _check_rate(1 / period_s, source.is_unit_guessed, notes)
    every = int(np.ceil(1 / period_s / FASTEST_PMU_HZ))
    count = int(places[-1]) // every + 1
    _check_size(count, len(wanted))
    firsts = np.arange(count) * every
    middles_s = _seconds(kept.times_ns[:1]) + (firsts + (every - 1) / 2) * period_s
    even = dict.fromkeys(wanted, np.full(count, np.nan))
    for column, values in kept.present():
        if column in even:
            even[column] = _on_grid(_unwrapped(_without_dropouts(values), places, column), places, every)
    for group in (each for each in groups if each is not lead):
        times_s = _seconds(group.times_ns)
        if _is_too_slow(times_s, period_s):
            slow = group.columns[0]
            notes[f"slow {slow}"] = f"{slow.heading} has too few rows a second; analyse it alone (--columns)"
            continue
        for column, values in group.present():
            if column in even:
                even[column] = _on_grid_of(times_s, values, column, middles_s)
    times_ns = kept.times_ns[0] + np.round(firsts * period_s * NS).astype(np.int64)
    return PhasorTable(wanted, times_ns, None, list(even.values()), float(1 / (period_s * every)))


def searchable(grid: PhasorTable, notes: Notes) -> PhasorTable:
    """The columns of an even grid that can be searched for modes."""
    usable = {
        column: values for column, values in grid.present() if is_usable(values) and np.isnan(values).mean() < 0.7
    }
    if idle := [each.heading for each in grid.columns if each not in usable]:
        notes["idle"] = f"left out, as constant or mostly missing in that span: {', '.join(idle)}"
    if missing := sum(int(np.isnan(values).sum()) for values in usable.values()):
        notes["missing"] = f"{missing} value(s) are missing, invalid or drop-outs, and were bridged"
    return grid.of_columns(list(usable))
