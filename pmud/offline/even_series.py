"""From measurements as they were exported to evenly spaced series, with NaN for all that is not a measurement."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmud.analysis.oscillation.cleaning import runs
from pmud.analysis.oscillation.modes import LEAST_SAMPLES, is_usable
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.samples import Floats
from pmud.formats.model import Notes
from pmud.formats.table.headings import Heading
from pmud.formats.table.measurements import Measurements
from pmud.formats.units import measures_by_name

MAX_ROWS, MAX_VALUES = 1 << 20, 1 << 24
# Faster rows are decimated to this rate. No PMU reports faster, and no swing needs more.
_MAX_RATE_HZ = 250
_FREQUENCY = re.compile(r"(?i)freq|(?<![a-z])(?:f|fq|hz)(?![a-z])")
_RATE_OF_CHANGE = re.compile(r"(?i)rocof|(?<![a-z])df|hz[/_]s")
_ANGLE = re.compile(r"(?i)ang|deg|\u00b0|rad|phase|pha\b|\b[vi]a$")
_BOOKKEEPING = re.compile(r"(?i)(?<![a-z])(?:stat|status|flags?|quality|valid|held|digital_\d+|id)$")
# From here up, STAT says that the values are not to be used.
_DISOWNED = 0x4000


@dataclass(frozen=True)
class EvenSeries:
    columns: list[Heading]
    values: Floats
    first_s: float
    rate_hz: float


def unit_of(column: Heading) -> str:
    ending = {"frequency_hz": "Hz", "angle_deg": "deg", "rocof_hz_s": "Hz/s"}.get(column.name.rpartition(" ")[2])
    return ending or column.unit


def _without_phases(columns: Sequence[Heading], places: list[int]) -> list[int]:
    """A positive sequence speaks for its phases."""
    names = {columns[k].name for k in places}
    matches = {k: re.fullmatch(r"(.*) (?:[ABC]|neg|zero) (\w+)", columns[k].name) for k in places}
    return [k for k, match in matches.items() if not (match and f"{match[1]} pos {match[2]}" in names)]


def choose(columns: Sequence[Heading], wanted: str | None) -> list[int]:
    """A wanted word is a column's name, or else a part of the names of several."""
    every = range(len(columns))
    if wanted is None:
        texts = [f"{each.name} {each.unit}" for each in columns]
        found = [k for k in every if _FREQUENCY.search(texts[k]) and not _RATE_OF_CHANGE.search(texts[k])]
        # A current's frequency also follows its load.
        found = [k for k in found if measures_by_name(columns[k].name.split()[0]) != "current"] or found
        return _without_phases(columns, found or [k for k in every if not _BOOKKEEPING.search(columns[k].name)])
    chosen: list[int] = []
    for word in [wanted] if any(wanted == each.name for each in columns) else map(str.strip, wanted.split(",")):
        part = re.compile(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])")
        whole = [rf"{re.escape(each.name)}(\W*(in |_)?{re.escape(each.unit)}\W?)?" for each in columns]
        exact = [k for k in every if re.fullmatch(whole[k], word, re.IGNORECASE)]
        if not word or not (
            found := exact or _without_phases(columns, [k for k in every if part.search(columns[k].name)])
        ):
            raise InputError(f"--columns: there is no column {word!r}; {suggest(word, [c.name for c in columns[:40]])}")
        chosen += found
    return list(dict.fromkeys(chosen))


def _gather(source: Measurements, places: list[int], first_s: float, end_s: float) -> tuple[Floats, Floats]:
    """The rows of the span in order, without the values that a STAT column marks as bad."""
    stats = {each.name.removesuffix("stat"): k for k, each in enumerate(source.columns) if each.name.endswith(" stat")}
    owners = [max(filter(source.columns[k].name.startswith, stats), key=len, default="") for k in places]
    used = list(dict.fromkeys(filter(None, owners)))
    times, tables, count = [np.zeros(0)], [np.zeros((len(places), 0))], 0
    for times_s, table in source.read([*places, *(stats[owner] for owner in used)]):
        for row, owner in enumerate(owners):
            if owner:
                table[row, table[len(places) + used.index(owner)] >= _DISOWNED] = np.nan
        is_inside = (times_s >= first_s) & (times_s < end_s)
        times.append(times_s[is_inside])
        tables.append(table[: len(places), is_inside])
        _check_size(count := count + len(times[-1]), len(places))
    times_s = np.concatenate(times)
    order = np.argsort(times_s, kind="stable")
    return times_s[order], np.hstack(tables)[:, order]


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        raise InputError(f"the limits are {MAX_ROWS} rows and {MAX_VALUES} values; give --from and --to, or --columns")


def _longest_stretch(times_s: Floats, period_s: float) -> slice:
    """A gap that is longer than all the rows together, as a wild timestamp makes, is not bridged."""
    edges = np.r_[0, np.flatnonzero(np.diff(times_s) > period_s * len(times_s)) + 1, len(times_s)]
    longest = int(np.diff(edges).argmax())
    return slice(int(edges[longest]), int(edges[longest + 1]))


def _grid(times_s: Floats, period_s: float) -> tuple[Floats, float]:
    """Each row's place, and the period. Rounded times get whole places, and those of an uneven step do not."""
    steps_s = np.diff(times_s)
    period_s = float(steps_s[np.abs(steps_s / period_s - 1) < 0.5].mean())
    for _ in range(2):
        places = np.r_[0, np.cumsum(np.round(steps_s / period_s))]
        period_s, start_s = np.polyfit(places, times_s - times_s[0], 1)
    if np.percentile(np.abs((times_s - times_s[0] - start_s) / period_s - places), 90) > 0.3:
        places = (times_s - times_s[0]) / period_s
    return places, period_s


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


def _unwrapped(values: Floats, places: Floats, column: Heading) -> Floats:
    """An angle is known by its name, or by leaping from one end of a turn to the other."""
    is_present = ~np.isnan(values)
    own, at = values[is_present], places[is_present]
    steps, gaps = np.diff(own), np.maximum(np.diff(at), 1)
    for turn in (2 * np.pi, 360.0) if len(own) > 2 else ():
        fits = np.ptp(own) <= 1.001 * turn and np.abs(own).max() <= 1.001 * turn
        leaps = np.abs(steps[(gaps < 1.5) & (np.abs(steps) > turn / 2)])
        if fits and (_ANGLE.search(f"{column.unit} {column.name}") or (leaps.size and np.median(leaps) > 0.85 * turn)):
            if turn < 360 and re.search(r"(?i)deg|\u00b0", f"{column.unit} {column.name}"):
                continue
            expected = np.median((steps + turn / 2) % turn - turn / 2) * gaps
            values = values.copy()
            values[is_present] = own - turn * np.r_[0, np.cumsum(np.round((steps - expected) / turn))]
            break
    return values


def _on_grid(values: Floats, places: Floats, every: int) -> Floats:
    count, is_present = int(places[-1]) + 1, ~np.isnan(values)
    if is_present.any() and (places % 1).any():
        nearest = np.round(places[is_present]).astype(int)
        is_near = np.convolve(np.bincount(nearest, minlength=count), np.ones(5), "same")[:count] > 0
        values, is_present, places = (
            np.interp(np.arange(count), places[is_present], values[is_present]),
            is_near,
            np.arange(count * 1.0),
        )
    cells, length = places[is_present].astype(int) // every, (count - 1) // every + 1
    with np.errstate(invalid="ignore"):
        return np.asarray(np.bincount(cells, values[is_present], length) / np.bincount(cells, minlength=length))


def even_series(source: Measurements, wanted: str | None, first_s: float, end_s: float, notes: Notes) -> EvenSeries:
    chosen = choose(source.columns, wanted)
    times_s, table = _gather(source, chosen, first_s, end_s)
    steps_s = np.diff(times_s)
    if np.count_nonzero(steps_s) < LEAST_SAMPLES:
        raise InputError(
            f"{len(times_s)} row(s) lie in that span, and over {LEAST_SAMPLES} with a rising time are needed"
        )
    usual_s = float(np.sort(steps_s[steps_s > 0])[np.count_nonzero(steps_s) // 2])
    kept = _longest_stretch(times_s, usual_s)
    if left_out := len(times_s) - (kept.stop - kept.start):
        notes["stretch"] = f"{left_out} row(s) lie far from the rest, and were left out (--from, --to)"
    places, period_s = _grid(times_s[kept], usual_s)
    every = int(np.ceil(1 / period_s / _MAX_RATE_HZ))
    _check_size(int(places[-1]) // every, len(chosen))
    columns = [source.columns[k] for k in chosen]
    rows = [
        _on_grid(_unwrapped(_without_dropouts(own[kept]), places, column), places, every)
        for own, column in zip(table, columns, strict=True)
    ]
    usable = [k for k, row in enumerate(rows) if is_usable(row) and np.isnan(row).mean() < 0.7]
    if idle := [column.name for k, column in enumerate(columns) if k not in usable]:
        notes["idle"] = f"left out, as constant or mostly missing: {', '.join(idle)}"
    values = np.array([rows[k] for k in usable]).reshape(len(usable), len(rows[0]) if rows else 0)
    if missing := int(np.isnan(values).sum()):
        notes["missing"] = f"{missing} value(s) are missing, invalid or drop-outs, and were bridged"
    return EvenSeries([columns[k] for k in usable], values, float(times_s[kept.start]), 1 / (period_s * every))
