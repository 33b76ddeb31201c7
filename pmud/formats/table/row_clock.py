"""The time of each row of measurements, in the many ways that historians write it."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmud.base.samples import DAY_S, Floats
from pmud.formats.model import Hints
from pmud.formats.table.headings import Heading
from pmud.formats.table.layout import Layout
from pmud.formats.table.time_column import TimeColumn

SECOND_NAME = re.compile(r"(?i)^(soc|unix\w*|epoch\w*|ticks|secs?)$")
FRACTION_NAME = re.compile(r"(?i)^(frac\w*( of.*)?|fos|[mun]s(ec)?s?|(milli|micro|nano|sub)[ _-]?(s|sec\w*)?)$")
_LONG_UNITS_S = {r"min(ute)?s?": 60, r"h(ou)?r?s?": 3600, r"d(ay)?s?": DAY_S}
_TIME_BASES = (1e3, 1e6, 1e7, 1e9, 2**20, 2**24)
# FRACSEC has the time quality in its top byte.
_FRACTION_LIMIT = 2**24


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
