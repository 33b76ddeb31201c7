"""From measurements as they were exported to evenly spaced series, with NaN for all that is not a measurement."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmud.base.errors import InputError
from pmud.base.phasor_table import Column
from pmud.base.samples import Floats
from pmud.features.oscillation.analysis.cleaning import runs
from pmud.features.oscillation.analysis.search import LEAST_SAMPLES, is_usable
from pmud.features.oscillation.report.row_times import Rows, check_rate, grid, in_order, longest_stretch
from pmud.formats.measurements import FASTEST_PMU_HZ, Measurements
from pmud.formats.model import Notes
from pmud.formats.table.validity import marked_bad, owners

MAX_ROWS = 1 << 20
MAX_VALUES = 1 << 24
_LONGEST_INTERPOLATED_S = 0.11
_ANGLE = re.compile(r"(?i)ang|deg|\u00b0|rad|phase|pha\b|\b[vi]a$")


@dataclass(frozen=True)
class EvenSeries:
    """The chosen columns on an even grid of time."""

    columns: list[Column]
    values: Floats
    first_s: float
    rate_hz: float
    extra: dict[int, Floats]
    """Further columns on the same grid, by their places in the source. They are not searched for modes."""


def _gather(
    source: Measurements, places: list[int], first_s: float, end_s: float, notes: Notes
) -> dict[tuple[int, ...], Rows]:
    """The rows of the span in order, for each group of columns that share their rows. Bad values become NaN."""
    marks = {place: owner for place, owner in enumerate(owners(source.columns)) if owner is not None}
    wanted = list(dict.fromkeys([*places, *(marks[k] for k in places if k in marks)]))
    chunks = defaultdict[tuple[int, ...], list[Rows]](list)
    counts = defaultdict[tuple[int, ...], int](int)
    for own, times_s, table in source.read(wanted):
        is_inside = (times_s >= first_s) & (times_s < end_s)
        chunks[own].append(Rows(times_s[is_inside], table[:, is_inside]))
        counts[own] += int(is_inside.sum())
        _check_size(counts[own], len(places))
    groups = {}
    for own, parts in chunks.items():
        times_s, table = (np.hstack(each) for each in zip(*parts, strict=True))
        for owner in sorted({marks[k] for k in own if k in marks} & set(own)):
            name = source.columns[owner].heading
            is_bad, rule = marked_bad(name, table[own.index(owner)])
            table[np.outer([marks.get(k) == owner for k in own], is_bad)] = np.nan
            if is_bad.any():
                notes[f"marks {owner}"] = f"{name} marks {is_bad.sum()} row(s) as bad ({rule})"
        groups[own] = in_order(Rows(times_s, table), notes) if len(times_s) else Rows(times_s, table)
    return groups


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
    """An angle is known by its name, or by leaping from one end of a turn to the other."""
    is_present = ~np.isnan(values)
    own = values[is_present]
    at = places[is_present]
    steps = np.diff(own)
    gaps = np.maximum(np.diff(at), 1)
    for turn in (2 * np.pi, 360.0) if len(own) > 2 else ():
        fits = np.ptp(own) <= 1.001 * turn and np.abs(own).max() <= 1.001 * turn
        leaps = np.abs(steps[(gaps < 1.5) & (np.abs(steps) > turn / 2)])
        if fits and (
            _ANGLE.search(f"{column.unit} {column.heading}") or (leaps.size and np.median(leaps) > 0.85 * turn)
        ):
            if turn < 360 and re.search(r"(?i)deg|\u00b0", f"{column.unit} {column.heading}"):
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


def even_series(
    source: Measurements, chosen: list[int], first_s: float, end_s: float, notes: Notes, extra: Sequence[int] = ()
) -> EvenSeries:
    """Read the chosen columns onto one even grid.

    The grid is that of the station with the most rows. Faster rows than any PMU's are decimated.
    """
    wanted = list(dict.fromkeys([*chosen, *extra]))
    groups = _gather(source, wanted, first_s, end_s, notes)
    lead = max(groups, key=lambda own: len(groups[own].times_s), default=())
    times_s = groups[lead].times_s if groups else np.zeros(0)
    steps_s = np.diff(times_s)
    if np.count_nonzero(steps_s) < LEAST_SAMPLES:
        raise InputError(
            f"{len(times_s)} row(s) lie in that span, and over {LEAST_SAMPLES} with a rising time are needed"
        )
    usual_s = float(np.sort(steps_s[steps_s > 0])[np.count_nonzero(steps_s) // 2])
    kept = longest_stretch(times_s, usual_s)
    if left_out := len(times_s) - (kept.stop - kept.start):
        notes["stretch"] = f"{left_out} row(s) lie far from the rest, and were left out (--from, --to)"
    places, period_s = grid(times_s[kept], usual_s)
    check_rate(1 / period_s, source.is_unit_guessed, notes)
    every = int(np.ceil(1 / period_s / FASTEST_PMU_HZ))
    _check_size(count := int(places[-1]) // every + 1, len(wanted))
    grid_s = times_s[kept.start] + (np.arange(count) * every + (every - 1) / 2) * period_s
    rows = dict.fromkeys(wanted, np.full(count, np.nan))
    for own, group in groups.items():
        if own != lead and _is_too_slow(group.times_s, period_s):
            notes[f"slow {own}"] = (
                f"{source.columns[own[0]].heading} has too few rows a second; analyse it alone (--columns)"
            )
            continue
        for place, values in ((k, each) for k, each in zip(own, group.values, strict=True) if k in rows):
            column = source.columns[place]
            if own == lead:
                rows[place] = _on_grid(_unwrapped(_without_dropouts(values[kept]), places, column), places, every)
            else:
                rows[place] = _on_grid_of(group.times_s, values, column, grid_s)
    usable = [k for k in chosen if is_usable(rows[k]) and np.isnan(rows[k]).mean() < 0.7]
    if idle := [source.columns[k].heading for k in chosen if k not in usable]:
        notes["idle"] = f"left out, as constant or mostly missing in that span: {', '.join(idle)}"
    values = np.array([rows[k] for k in usable]).reshape(len(usable), count)
    if missing := int(np.isnan(values).sum()):
        notes["missing"] = f"{missing} value(s) are missing, invalid or drop-outs, and were bridged"
    columns = [source.columns[k] for k in usable]
    rate_hz = 1 / (period_s * every)
    return EvenSeries(columns, values, float(times_s[kept.start]), float(rate_hz), {k: rows[k] for k in extra})
