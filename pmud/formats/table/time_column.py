"""Which column of a table is its time, and what that says."""

from contextlib import suppress

import numpy as np

from pmud.base.samples import DAY_S, Floats
from pmud.formats.model import Hints
from pmud.formats.table.cells import CLOCK, DATE
from pmud.formats.table.headings import TIME_NAME, Heading
from pmud.formats.table.layout import Layout
from pmud.formats.units import read_unit

# A first time beyond this is Unix time; any other is counted from the first sample.
_UNIX_TIME_S = 1e8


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
