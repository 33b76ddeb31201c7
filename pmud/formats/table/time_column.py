"""Which column of a table is its time, and what that says, in the many ways that it is written."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmud.base.samples import DAY_S, Floats
from pmud.formats.model import Hints
from pmud.formats.table.cells import CLOCK, DATE
from pmud.formats.table.headings import TIME_NAME, Heading
from pmud.formats.table.layout import Layout
from pmud.formats.units import read_unit

# A first time beyond this is Unix time; any other is counted from the first sample.
_UNIX_TIME_S = 1e8
SECOND_NAME = re.compile(r"(?i)^(soc|unix\w*|epoch\w*|ticks|secs?)$")
FRACTION_NAME = re.compile(r"(?i)^(frac\w*( of.*)?|fos|[mun]s(ec)?s?|(milli|micro|nano|sub)[ _-]?(s|sec\w*)?)$")
_LONG_UNITS_S = {r"min(ute)?s?": 60, r"h(ou)?r?s?": 3600, r"d(ay)?s?": DAY_S}
_TIME_BASES = (1e3, 1e6, 1e7, 1e9, 2**20, 2**24)
# FRACSEC has the time quality in its top byte.
_FRACTION_LIMIT = 2**24


def find_time(titles: list[Heading], table: Floats) -> tuple[int | None, list[int]]:
    """The time column, and the signals' columns. A column that only numbers the rows is neither."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(table[:, ~np.isnan(table).all(axis=0)])
    rising = [len(titles) > 1 and ((row >= 0) | (row < 1 - DAY_S)).all() and row.any() for row in steps]
    has_unit = [read_unit(title.unit).measures == "time" for title in titles]
    named = [k for k, title in enumerate(titles) if TIME_NAME.search(title.name) or has_unit[k]]
    counting = {k for k in range(len(titles)) if rising[k] and (steps[k] == 1).all()}
    counting -= {k for k in named if titles[k].name.lower() != "x"}
    # A named column that does not rise is still the time, and is refused later, unless it is phase T.
    times = [k for k in named if k not in counting and (rising[k] or len(titles[k].name) > 1 or not k)]
    times = times or [k for k in range(min(2, len(titles))) if rising[k] and k not in counting]
    times.sort(key=lambda k: not rising[k])
    return (times[0] if times else None), [k for k in range(len(titles)) if k not in counting and k not in times]


class TimeColumn:
    """Turns the time column of a table of waveforms into seconds."""

    def __init__(self, layout: Layout, place: int, title: Heading, first: Floats, hints: Hints) -> None:
        column = layout.columns[place]
        row = layout.examples[0]
        self._place = place
        self._origin = float(first[place, 0])
        self._is_time_of_day = bool(CLOCK.fullmatch(row[column]))
        is_seconds = ":" in row[column] or layout.cell_unit(column)
        unit = read_unit("s" if is_seconds else hints.time_unit or title.unit)
        self.unit_s = unit.factor if unit.measures == "time" else 1.0
        origin_s = self._origin * self.unit_s
        if self._is_time_of_day and (date := next(filter(None, map(DATE.fullmatch, row)), None)):
            with suppress(ValueError):
                origin_s += layout.dialect.midnight_s(date)
        self.origin_ns = round(origin_s * 1e6) * 1000 if _UNIX_TIME_S < origin_s < 2**32 else 0
        self.first_s = self.origin_ns / 1e9 or origin_s
        """On the file's own axis."""
        self.rises = not (np.diff(self.times_s(first)) <= 0).any()
        unit_note = "" if is_seconds else f", in units of {self.unit_s:g} s (--time-unit)"
        zone_note = "; a date without a zone is taken as UTC" if self.origin_ns else "; the first sample is at 0"
        self.note = f"the time is column {column + 1} (--sample-rate){unit_note}{zone_note}"

    def times_s(self, table: Floats) -> Floats:
        times_s = (table[self._place] - self._origin) * self.unit_s
        return np.asarray(times_s % DAY_S if self._is_time_of_day else times_s)


class _Calendar(NamedTuple):
    """A count that is known by its size. The sizes are those of about the years 1980 to 2100."""

    name: str
    least: float
    greatest: float
    unit_s: float
    unix_epoch: float


_CALENDARS = (
    _Calendar(".NET ticks", 6.24e17, 6.63e17, 1e-7, 621355968e9),
    _Calendar("Windows file time", 1.19e17, 1.58e17, 1e-7, 116444736e9),
    _Calendar("Unix nanoseconds", 1e17, np.inf, 1e-9, 0),
    _Calendar("Unix microseconds", 1e14, 1e17, 1e-6, 0),
    _Calendar("Unix milliseconds", 1e11, 1e14, 1e-3, 0),
    _Calendar("Unix seconds", 1e8, 1e11, 1, 0),
    _Calendar("a spreadsheet's days", 29e3, 73e3, DAY_S, 25569),
    _Calendar("MATLAB's days", 723e3, 767e3, DAY_S, 719529),
)
# Larger steps than this are seconds that happen to start at such a number.
_LONGEST_STEP_IN_DAYS = 2e-4


def _calendar(counts: Floats) -> _Calendar | None:
    counts = counts[np.isfinite(counts)]
    steps = np.diff(np.unique(counts))
    has_small_steps = bool(len(steps)) and np.median(steps) < _LONGEST_STEP_IN_DAYS
    fitting = (each for each in _CALENDARS if len(counts) and each.least < np.median(counts) < each.greatest)
    return next((each for each in fitting if each.unit_s < DAY_S or has_small_steps), None)


def _time_base(fractions: Floats) -> float:
    """What the fraction counts up to: one step past its greatest value."""
    seen = np.unique(fractions[np.isfinite(fractions)])
    if len(seen) < 2 or seen[-1] < 1:
        return 1 if not len(seen) or seen[-1] < 1 else min(each for each in (*_TIME_BASES, np.inf) if each > seen[-1])
    base = float(seen[-1] - seen[0] + np.median(np.diff(seen)))
    return next((each for each in _TIME_BASES if abs(each / base - 1) < 0.02), base)


class RowClock:
    """Turns a table's columns of time into seconds."""

    def __init__(self, layout: Layout, titles: list[Heading], time: int, first: Floats, hints: Hints) -> None:
        """`first` is the table's first chunk, and `time` the place of its time column."""
        title = titles[time]
        column = layout.columns[time]
        is_number = ":" not in layout.examples[0][column] and not layout.cell_unit(column)
        long_unit_s = next((s for name, s in _LONG_UNITS_S.items() if _has_unit(title, name)), None)
        calendar = _calendar(first[time]) if is_number and not hints.time_unit else None
        if calendar and (title.unit or long_unit_s) and calendar.unit_s != long_unit_s and calendar.unit_s != 1e-7:
            calendar = None
        if not calendar and long_unit_s and is_number and not hints.time_unit:
            calendar = _Calendar(f"units of {long_unit_s} s", 0, 0, long_unit_s, 0)
        self._time = time
        self._calendar = calendar
        self._plain = TimeColumn(layout, time, title, first, replace(hints, time_unit="s") if calendar else hints)
        self.is_unit_guessed = is_number and not (calendar or hints.time_unit or title.unit)
        self.axis_unit_s = self._plain.unit_s if not calendar else 1 if calendar.unix_epoch else calendar.unit_s
        how = f"in {calendar.name}" if calendar else f"in units of {self.axis_unit_s:g} s"
        self.note = f"the time is column {column + 1}, " + (
            f"{how} (--time-unit)" if is_number else "in UTC unless it names a zone"
        )
        is_whole = not (self._whole_s(first) % 1 > 0).any()
        self.fraction = next(
            (k for k, each in enumerate(titles) if _is_fraction(each) and k != time and is_whole), None
        )
        self._has_flags = False
        self._base = 1.0
        if self.fraction is not None:
            fractions = first[self.fraction]
            self._has_flags = np.nanmax(fractions, initial=0) >= _FRACTION_LIMIT and _time_base(fractions) != 1e9
            self._base = _time_base(fractions % _FRACTION_LIMIT if self._has_flags else fractions)
            self.note += f"; column {layout.columns[self.fraction] + 1} counts {self._base:.9g} parts of a second"

    def _whole_s(self, table: Floats) -> Floats:
        if self._calendar:
            return np.asarray((table[self._time] - self._calendar.unix_epoch) * self._calendar.unit_s)
        return self._plain.first_s + self._plain.times_s(table)

    def times_s(self, table: Floats) -> Floats:
        if self.fraction is None:
            return self._whole_s(table)
        fractions = table[self.fraction]
        is_wrapped = self._has_flags or 1 < self._base <= _FRACTION_LIMIT
        return np.asarray(
            self._whole_s(table) + (fractions % _FRACTION_LIMIT if is_wrapped else fractions) / self._base
        )


def _has_unit(title: Heading, unit: str) -> bool:
    return bool(re.search(rf"(?i)[(\[_ ]{unit}[)\]]?$", f"{title.name} {title.unit}".strip()))


def _is_fraction(title: Heading) -> bool:
    return bool(FRACTION_NAME.match(title.name))
