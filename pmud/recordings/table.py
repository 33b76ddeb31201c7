"""CSV, as oscilloscopes and spreadsheets save it."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pmud.errors import InputError
from pmud.recordings.model import ChannelInfo, Hints, Recording, read_unit
from pmud.recordings.table_layout import Layout, find_layout
from pmud.recordings.text_rows import line_chunks, plain_numbers
from pmud.recordings.timebase import Timebase
from pmud.samples import MAX_RATE_HZ, MIN_SAMPLES_PER_CYCLE, NS, Floats, SampleBlock

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_TIME_UNIT_NAMES = {"sec": "s", "second": "s", "seconds": "s", "msec": "ms", "\u00b5s": "us", "\u03bcs": "us"}
_TIME_NAME = re.compile(r"(?i)^(t|x|x-axis|seconds?|zeit|temps|tiempo|tempo)$|time")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*(\S+?)\s*[)\]]|[_/]([mu\u00b5n]?s|[km]?V))\s*")
_PROBED_LINES = 500
# A first time beyond this is Unix time; any other is counted from the first sample.
_UNIX_TIME_S = 1e8


def _time_unit_s(unit: str) -> float | None:
    return TIME_UNITS.get(_TIME_UNIT_NAMES.get(unit.lower(), unit.lower()))


def _headings(layout: Layout) -> list[tuple[str, str]]:
    """Each column's name and unit."""
    rows = [[(row[k] if k < len(row) else "").lstrip("#").strip() for k in layout.columns] for row in layout.above]
    rows = [row for row in rows[-3:] if 2 * sum(map(bool, row)) > len(row)]
    units = [""] * len(layout.columns)
    if rows:
        bare = [cell.strip("()[] ") for cell in rows[-1]]
        known = [bool(read_unit(cell)[0] or _time_unit_s(cell)) for cell in bare]
        if sum(known) >= max(1, len(known) - 1) and (len(rows) > 1 or all(known)):
            units, rows = bare, rows[:-1]
    headings = []
    for name, unit in zip(rows[-1] if rows else [""] * len(units), units, strict=True):
        parts = _NAME_AND_UNIT.fullmatch(name)
        stated = parts and (parts[2] or parts[3])
        known_unit = stated and (read_unit(stated)[0] or _time_unit_s(stated))
        headings.append((parts[1] or name, unit or stated) if parts and stated and known_unit else (name, unit))
    return headings


def _stated_rate_hz(layout: Layout) -> float | None:
    """Some oscilloscopes number the rows, and give the step under the heading Increment."""
    names, values = [[], [], *layout.above][-2:]
    step = dict(zip(map(str.lower, names), values, strict=False)).get("increment", "")
    step_s = layout.dialect.number(step)
    return 1 / step_s if step_s and step_s > 0 else None


def _tables(path: Path, layout: Layout) -> Iterator[tuple[Floats, float]]:
    """Chunks of rows x numeric columns. Text may follow the data, but not interrupt it."""
    dialect, stray = layout.dialect, None
    for number, lines, share in line_chunks(path):
        skipped = max(0, layout.first_data_line - number)
        plain = lines[skipped:]
        if dialect.decimal == ",":
            plain = "\n".join(plain).replace(".", "?").replace(",", ".").split("\n")
        table = plain_numbers(plain, dialect.delimiter.strip(" ") or None, layout.columns)
        # In a lone column, a blank line may be a missing value, which the quick way would skip.
        if table is None or stray or (len(layout.columns) == 1 and len(table) < len(plain) - 1):
            rows = []
            for at, line in enumerate(lines[skipped:], number + skipped):
                cells = dialect.split(line)
                row = [dialect.number(cells[k]) if k < len(cells) else math.nan for k in layout.columns]
                if None in row:
                    stray = stray or f"line {at}: {cells[layout.columns[row.index(None)]]!r:.40} is not a number"
                elif any(cells):
                    if stray:
                        raise InputError(f"{path}: {stray}; correct it, or leave the cell empty")
                    rows.append(row)
            table = np.array(rows, np.float64).reshape(-1, len(layout.columns))
        if len(table):
            yield table, share


def _find_time(headings: list[tuple[str, str]], table: Floats) -> tuple[int | None, list[int]]:
    """The time column, and the signals' columns. A column that only numbers the rows is neither."""
    steps = np.diff(table[:1000], axis=0)
    rising = [len(headings) > 1 and (column >= 0).all() and column.any() for column in steps.T]
    named = [k for k, (name, unit) in enumerate(headings) if _TIME_NAME.search(name) or _time_unit_s(unit)]
    counting = {k for k in range(len(headings)) if rising[k] and (steps[:, k] == 1).all()}
    counting -= {k for k in named if headings[k][0].lower() != "x"}
    # A named column that does not rise is still the time, and is refused later, unless it is phase T.
    times = [k for k in named if k not in counting and (rising[k] or len(headings[k][0]) > 1 or not k)]
    times = times or [k for k in range(min(2, len(headings))) if rising[k] and k not in counting]
    return (times[0] if times else None), [k for k in range(len(headings)) if k not in counting and k not in times]


def open_table(path: Path, hints: Hints) -> Recording:
    layout = find_layout(path, next(line_chunks(path), (1, [], 0))[1][:_PROBED_LINES], hints)
    headings, first = _headings(layout), next(_tables(path, layout))[0]
    time_column, columns = _find_time(headings, first)
    if not columns:
        raise InputError(f"{path}: has no column besides the time; check --delimiter")
    rate_hz = hints.sample_rate_hz or (_stated_rate_hz(layout) if time_column is None else None)
    if not rate_hz and time_column is None:
        raise InputError(f"{path}: has no time column; give --sample-rate")
    units = [read_unit(headings[k][1]) for k in columns]
    channels = [
        ChannelInfo(number, headings[k][0] or f"CH{number}", kind)
        for number, (k, (kind, _)) in enumerate(zip(columns, units, strict=True), 1)
    ]
    scales = np.array([factor for _, factor in units])
    unit_s = 1.0 if time_column is None else _time_unit_s(hints.time_unit or headings[time_column][1]) or 1.0
    origin = 0.0 if time_column is None else float(first[0, time_column])
    origin_ns = round(origin * unit_s * 1e6) * 1000 if _UNIX_TIME_S < origin * unit_s < 2**32 else 0

    def read() -> Iterator[tuple[SampleBlock, float]]:
        timebase, done, last_s = Timebase(), 0, -math.inf
        for table, share in _tables(path, layout):
            if rate_hz:
                runs = [(slice(None), round(done * NS / rate_hz), rate_hz)]
            else:
                times_s = (table[:, time_column] - origin) * unit_s
                _check_times(path, times_s, last_s, done)
                runs, last_s = list(timebase.runs(times_s)), times_s[-1]
            done += len(table)
            for run, start_ns, run_hz in runs:
                yield SampleBlock(origin_ns + start_ns, run_hz, table[run, columns].T, scales=scales), share

    return Recording(path, channels, read)


def _check_times(path: Path, times_s: Floats, last_s: float, done: int) -> None:
    steps_s = np.diff(times_s, prepend=last_s)
    if len(faults := np.flatnonzero(~(steps_s > 0) | ~np.isfinite(times_s))):
        raise InputError(
            f"{path}: the time in data row {done + faults[0] + 1} is missing or does not rise. "
            "If the column is rounded too coarsely, give --sample-rate."
        )
    rate_hz = 1 / np.median(steps_s[1:]) if len(steps_s) > 1 else 0
    if not done and not 0.9 * 50 * MIN_SAMPLES_PER_CYCLE < rate_hz < 1.3 * MAX_RATE_HZ:
        raise InputError(
            f"{path}: the time column gives {rate_hz:g} samples a second, outside {50 * MIN_SAMPLES_PER_CYCLE} to "
            f"{MAX_RATE_HZ}. If it is not in seconds, give --time-unit or --sample-rate."
        )
