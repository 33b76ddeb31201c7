"""CSV, as oscilloscopes, simulators and spreadsheets save it."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.samples import MIN_SAMPLES_PER_CYCLE, NS, Floats, SampleBlock
from pmud.formats.conditioning import MAX_FILE_RATE_HZ
from pmud.formats.model import Blocks, ChannelInfo, Hints, Notes, Recording, check_channel_count
from pmud.formats.table.headings import Heading, headings, stated_rate_hz
from pmud.formats.table.layout import Layout, find_layout, layout_notes
from pmud.formats.table.rows import tables
from pmud.formats.table.time_column import TimeColumn, find_time
from pmud.formats.text_rows import read_ahead
from pmud.formats.timebase import Timebase

_ROUNDED_STEPS = 6


def open_table(path: Path, hints: Hints) -> Recording:
    """Open a text table of waveforms."""
    layout = find_layout(path, hints)
    check_channel_count(path, len(layout.columns) - 1)
    titles = headings(layout)
    first = next(tables(path, layout, {}))[0]
    time_column, columns = find_time(titles, first)
    if not columns:
        raise InputError(f"{path}: has no column besides the time; check --delimiter")
    notes = _layout_notes(layout, titles, {*columns, time_column})
    clock = None if time_column is None else TimeColumn(layout, time_column, titles[time_column], first, hints)
    rate_hz = hints.sample_rate_hz
    if not rate_hz and not (clock and clock.rises) and (rate_hz := stated_rate_hz(layout)):
        notes["time"] = f"the header gives {rate_hz:.8g} samples a second (--sample-rate)"
    elif not rate_hz and clock:
        notes["time"] = clock.note
    elif not rate_hz:
        raise InputError(f"{path}: has no time column; give --sample-rate")
    channels = [ChannelInfo(n, titles[k].name or f"CH{n}", titles[k].unit) for n, k in enumerate(columns, 1)]
    # A cell's own unit has been applied already.
    factors = [
        1 if layout.cell_unit(layout.columns[k]) else info.factor for k, info in zip(columns, channels, strict=True)
    ]
    scales = np.array(factors, np.float64)
    origin_ns = clock.origin_ns if clock else 0

    def read() -> Blocks:
        timebase = Timebase(origin_ns, notes)
        done = 0
        last_s = -math.inf
        repeats = 0
        for table, share in read_ahead(tables(path, layout, notes, keep_empty_rows=not clock)):
            block = SampleBlock(
                origin_ns + round(done * NS / (rate_hz or 1)), rate_hz or 1, table[columns], scales=scales
            )
            if clock and not rate_hz:
                times_s = clock.times_s(table)
                if len(repeated := _repeated_instants(times_s, last_s)):
                    times_s = np.delete(times_s, repeated)
                    block.samples = np.delete(block.samples, repeated, axis=1)
                    repeats += len(repeated)
                    notes["repeats"] = f"{repeats} row(s) were left out: they repeat the time of the row before"
                _check_times(path, times_s, last_s, done)
                yield from ((each, share) for each in timebase.blocks(times_s, block))
                last_s = times_s[-1]
            else:
                yield block, share
            done += table.shape[1]
        yield from ((each, 1.0) for each in timebase.flush())

    return Recording(path, channels, read, notes=notes)


def _layout_notes(layout: Layout, titles: list[Heading], used: set[int | None]) -> Notes:
    notes = layout_notes(layout)
    if idle := [title.name or str(layout.columns[k] + 1) for k, title in enumerate(titles) if k not in used]:
        notes["counters"] = f"left out, as a count of the rows or a second time: column(s) {', '.join(idle)}"
    return notes


def _repeated_instants(times_s: Floats, last_s: float) -> NDArray[np.intp]:
    """A simulator writes an event's instant twice. Times that repeat by rounding have few lengths of step instead."""
    steps_s = np.diff(times_s, prepend=last_s)
    if len(repeated := np.flatnonzero(steps_s == 0)) and (usual_s := np.median(steps_s)) > 0:
        return repeated if len(np.unique(np.round(steps_s / usual_s, 2))) > _ROUNDED_STEPS else repeated[:0]
    return repeated[:0]


def _check_times(path: Path, times_s: Floats, last_s: float, done: int) -> None:
    if not (times_s[0] > last_s and times_s[-1] < math.inf and (times_s[1:] > times_s[:-1]).all()):
        is_sound = np.r_[times_s[0] > last_s, times_s[1:] > times_s[:-1]] & np.isfinite(times_s)
        raise InputError(
            f"{path}: the time in data row {done + int(is_sound.argmin()) + 1} is missing or does not rise. "
            "If the column is rounded too coarsely, give --sample-rate."
        )
    if done:
        return
    # A simulator's usual step may be tiny, and a gap makes the mean one long.
    steps_s = np.diff(times_s)
    least_hz = 50 * MIN_SAMPLES_PER_CYCLE
    rate_hz, mean_hz = (1 / np.median(steps_s), 1 / steps_s.mean()) if len(steps_s) else (0, 0)
    if rate_hz < 0.9 * least_hz or mean_hz > 1.01 * MAX_FILE_RATE_HZ:
        raise InputError(
            f"{path}: the time column gives {rate_hz:g} samples a second, outside {least_hz} to "
            f"{MAX_FILE_RATE_HZ}. If it is not in seconds, give --time-unit or --sample-rate."
        )
