"""From measurements as they were exported to evenly spaced series, with NaN for all that is not a measurement."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS, Floats
from pmud.features.oscillation.analysis.cleaning import runs
from pmud.features.oscillation.analysis.search import LEAST_SAMPLES, is_usable
from pmud.features.oscillation.report.row_times import check_rate, elapsed_s, grid_places, in_order, longest_stretch
from pmud.formats.measurements import FASTEST_PMU_HZ, MeasurementSource
from pmud.formats.model import Notes
from pmud.formats.table.validity import marked_bad

MAX_ROWS = 1 << 20
MAX_VALUES = 1 << 24
_LONGEST_INTERPOLATED_S = 0.11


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
        groups.append(in_order(rows, notes) if len(rows) else rows)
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
    usual_s = _usual_step_s(elapsed_s(lead.times_ns))
    kept = lead.take(longest_stretch(elapsed_s(lead.times_ns), usual_s))
    if left_out := len(lead) - len(kept):
        notes["stretch"] = f"{left_out} row(s) lie far from the rest, and were left out (--from, --to)"
    places, period_s = grid_places(elapsed_s(kept.times_ns), usual_s)
    check_rate(1 / period_s, source.is_unit_guessed, notes)
    every = int(np.ceil(1 / period_s / FASTEST_PMU_HZ))
    count = int(places[-1]) // every + 1
    _check_size(count, len(wanted))
    first_ns = int(kept.times_ns[0])
    grid_s = np.arange(count) * every * period_s
    middles_s = grid_s + (every - 1) / 2 * period_s
    even = dict.fromkeys(wanted, np.full(count, np.nan))
    for column, values in kept.present():
        if column in even:
            even[column] = _on_grid(_unwrapped(_without_dropouts(values), places, column), places, every)
    for group in (each for each in groups if each is not lead):
        times_s = elapsed_s(group.times_ns)
        if _is_too_slow(times_s, period_s):
            slow = group.columns[0]
            notes[f"slow {slow}"] = f"{slow.heading} has too few rows a second; analyse it alone (--columns)"
            continue
        delay_s = (int(group.times_ns[0]) - first_ns) / NS
        for column, values in group.present():
            if column in even:
                even[column] = _on_grid_of(times_s + delay_s, values, column, middles_s)
    times_ns = first_ns + np.round(grid_s * NS).astype(np.int64)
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
