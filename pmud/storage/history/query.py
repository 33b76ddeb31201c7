"""The least, mean and greatest values of some columns, over any span."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.samples import NS, Floats
from pmud.c37118.series import Series
from pmud.c37118.status import DO_NOT_USE
from pmud.storage.archive.columns import Column
from pmud.storage.archive.reading import frame_interval_s
from pmud.storage.history.index import Index
from pmud.storage.history.library import Folders, indexes
from pmud.storage.history.summary import (
    COUNT,
    EXTRA,
    GREATEST,
    LEAST,
    Integers,
    Summary,
    column_id,
    is_synchronised,
    usable_values,
)

MAX_POINTS, MAX_COLUMNS, MAX_VALUES = 10_000, 64, 100_000
# Where the intervals are finer than the index, the frames themselves are read.
MAX_FRAME_BYTES = 1 << 30
GAP, INVALID, UNSYNCHRONISED = 1, 2, 4
# A query builds what the index lacks, but only for this long.
_PATIENCE_S = 20
_END_OF_TIME_NS = 2**32 * NS
# Frames of two streams are of one instant if they agree to this.
_SAME_INSTANT_NS = 100_000


class SeriesQuery(NamedTuple):
    stream: str | None
    columns: Sequence[str]
    first_ns: int | None
    end_ns: int | None
    points: int
    reference: str | None = None
    """An angle's column. Every angle is then given as its difference from that."""
    reference_stream: str | None = None


@dataclass(frozen=True)
class _Source:
    stream: str
    index: Index
    columns: list[Column]

    def id_of(self, column: Column) -> int:
        return column_id(self.index.frames.columns.keys[column.station], column)


@dataclass(frozen=True)
class _Grid:
    """The intervals of a reply. With a rate, there is one for each frame, and `width_ns` is unused."""

    first_ns: int
    end_ns: int
    first: int
    count: int
    width_ns: int
    rate: float = 0

    @property
    def starts_ns(self) -> Integers:
        numbers = self.first + np.arange(self.count)
        return _frame_ns(numbers, self.rate) if self.rate else np.maximum(numbers * self.width_ns, self.first_ns)

    def summary(self, ids: Sequence[int]) -> Summary:
        return Summary(ids, self.width_ns, self.first, self.count)

    def place(self, times_ns: Integers) -> Integers:
        """Times as this grid's summaries count them: frames by their numbers, each with a width of 1."""
        if not self.rate:
            return times_ns
        if self.rate < 1:
            return np.asarray((times_ns + NS // 2) // round(NS / self.rate))
        return np.asarray(times_ns // NS * int(self.rate) + (times_ns % NS * int(self.rate) + NS // 2) // NS)


def _frame_ns(numbers: Any, rate: float) -> Any:
    """Frames' times are whole microseconds."""
    if rate < 1:
        return numbers * round(NS / rate)
    return numbers // int(rate) * NS + (numbers % int(rate) * 10**6 + int(rate) // 2) // int(rate) * 1000


def _grid(first_ns: int, end_ns: int, points: int, rate: float) -> _Grid:
    def frames_before(time_ns: int) -> int:
        number = time_ns * int(rate) // NS if rate >= 1 else time_ns // round(NS / rate)
        # A time that went through a float of Unix seconds may be this far off.
        return int(number + (_frame_ns(number, rate) < time_ns - 700))

    first, end = frames_before(first_ns), frames_before(end_ns)
    if end - first <= points:
        return _Grid(first_ns, end_ns, first, end - first, 1, rate)
    width_ns = NS >> 9
    while (count := -(-end_ns // width_ns) - first_ns // width_ns) > points:
        width_ns *= 2
    return _Grid(first_ns, end_ns, first_ns // width_ns, count, width_ns)


def _find(folders: Folders, stream: str | None, headings: Sequence[str], key: str) -> _Source:
    """With no stream named, the first that has all the columns."""
    known: dict[str, Column] = {}
    for name, index in indexes(folders, stream, _PATIENCE_S).items():
        own = index.frames.columns.by_heading
        if all(heading in own for heading in headings):
            return _Source(name, index, [own[heading] for heading in headings])
        known |= own
    if not known:
        raise InputError("the archive holds no frames yet")
    if not (missing := [heading for heading in headings if heading not in known]):
        raise InputError("column: no one stream has all of these; ask for each stream's columns apart")
    advice = suggest(missing[0][:200], list(known)[:2000])
    raise InputError(f"{key}: there is no column {missing[0]!r:.80}; {advice:.400}")


def _frames(source: _Source, grid: _Grid) -> Iterator[Series]:
    margin_ns = round(NS / grid.rate / 2) if grid.rate else 0
    first_ns, end_ns = max(0, grid.first_ns - margin_ns), grid.end_ns + margin_ns
    pieces = source.index.frames.pieces(first_ns, end_ns)
    if (size := sum(piece.end - piece.start for piece in pieces)) > MAX_FRAME_BYTES:
        limit = f"the limit is {MAX_FRAME_BYTES >> 20}"
        raise InputError(f"points: so many need {size >> 20} MiB of frames, and {limit}; ask for fewer")
    for piece in pieces:
        for series, _ in source.index.frames.read(piece):
            series.keep((series.times_ns >= first_ns) & (series.times_ns < end_ns))
            yield series


def _summarise(source: _Source, ids: Sequence[int], grid: _Grid) -> Summary:
    summary = grid.summary(list(dict.fromkeys(ids)))
    if grid.width_ns >= source.index.finest_ns:
        source.index.fill(summary, grid.first_ns, grid.end_ns)
        return summary
    for series in _frames(source, grid):
        series.times_ns = grid.place(series.times_ns)
        source.index.frames.summarise(series, summary)
    return summary


def _locked_angles(source: _Source, ids: Sequence[int], grid: _Grid) -> dict[int, tuple[Integers, NDArray[np.float32]]]:
    """Each angle's times and values, where it is usable and synchronised."""
    parts: dict[int, list[tuple[Integers, NDArray[np.float32]]]] = {each: [] for each in ids}
    for series in _frames(source, grid):
        for place, own in enumerate(source.index.frames.ids(series.config)):
            if wanted := [k for k, each in enumerate(own) if each in parts]:
                pmu = series.pmu(place)
                is_locked = is_synchronised(pmu, series.time_quality)
                for k, values in zip(wanted, usable_values(pmu, wanted), strict=True):
                    parts[own[k]].append((series.times_ns[is_locked], values[is_locked]))
    empty = np.zeros(0, np.int64), np.zeros(0, np.float32)
    return {
        each: (np.concatenate([empty[0], *(t for t, _ in own)]), np.concatenate([empty[1], *(v for _, v in own)]))
        for each, own in parts.items()
    }


def _wrapped(degrees: Any) -> Any:
    return (degrees + 180) % 360 - 180


def _differences(source: _Source, ids: Sequence[int], reference: _Source, grid: _Grid) -> tuple[Summary, bool]:
    """Angles turn with the frequency, so the index cannot hold their differences. It has one sample of each interval.

    The flag says that only those samples were used.
    """
    summary, reference_id = grid.summary(list(dict.fromkeys(ids))), reference.id_of(reference.columns[0])
    if grid.width_ns >= max(source.index.finest_ns, reference.index.finest_ns):
        own, base = _summarise(source, ids, grid).cells[EXTRA], _summarise(reference, [reference_id], grid).cells[EXTRA]
        values = _wrapped(own - base).astype(np.float32)
        summary.add_frames(summary.ids, grid.starts_ns, values, values)
        return summary, True
    base_ns, base = _locked_angles(reference, [reference_id], grid)[reference_id]
    for each, (times_ns, values) in _locked_angles(source, ids, grid).items():
        instants, base_instants = (
            (times + _SAME_INSTANT_NS // 2 + 300) // _SAME_INSTANT_NS for times in (times_ns, base_ns)
        )
        _, here, there = np.intersect1d(instants, base_instants, return_indices=True)
        differences = _wrapped(values[here] - base[there])[None]
        summary.add_frames([each], grid.place(times_ns[here]), differences, differences)
    return summary, False


def _marks(stat: Floats, grid: _Grid, slowest_s: float) -> list[int]:
    """From the cells of a station's STAT."""
    widths_ns = np.diff(grid.starts_ns, append=grid.end_ns)
    # An interval that is not whole seconds may hold a frame less, depending on how their timestamps are rounded.
    expected = 1 if grid.rate else np.floor(widths_ns / NS / slowest_s + np.where(widths_ns % NS, -1e-3, 1e-3))
    marks = GAP * (stat[COUNT] < expected) | INVALID * (np.nan_to_num(stat[GREATEST]).astype(int) & DO_NOT_USE > 0)
    return list((marks | UNSYNCHRONISED * (stat[EXTRA] > 0)).tolist())


def _listed(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


def check_limits(query: SeriesQuery) -> None:
    if not 2 <= query.points <= MAX_POINTS:
        raise InputError(f"points: give 2 to {MAX_POINTS}")
    if not 1 <= len(query.columns) <= MAX_COLUMNS:
        raise InputError(f"column: give 1 to {MAX_COLUMNS} of them")
    if query.points * len(query.columns) > MAX_VALUES:
        raise InputError(f"points: the points of all columns together must not be over {MAX_VALUES}")
    if not all(0 <= each <= _END_OF_TIME_NS for each in (query.first_ns, query.end_ns) if each is not None):
        raise InputError("from and to must lie within the years 1970 to 2106, as the times of frames do")


def answer(folders: Folders, query: SeriesQuery) -> dict[str, Any]:
    check_limits(query)
    source = _find(folders, query.stream, query.columns, "column")
    frames, first_ns, end_ns = source.index.frames, query.first_ns, query.end_ns
    if first_ns is None or end_ns is None:
        first_s, end_s = frames.extent_s
        first_ns, end_ns = first_s * NS if first_ns is None else first_ns, end_s * NS if end_ns is None else end_ns
    if first_ns >= end_ns:
        raise InputError("from must come before to, and the span must reach the archive's")
    intervals_s = [frame_interval_s(each.config) or 1 for each in frames.known_in(first_ns, end_ns)]
    fastest_s = min(intervals_s)
    grid = _grid(first_ns, end_ns, query.points, round(1 / fastest_s) if fastest_s <= 1 else 1 / fastest_s)
    ids = [source.id_of(column) for column in source.columns]
    stat_ids = [source.id_of(Column(column.station, "", "stat")) for column in source.columns]
    summary = differences = _summarise(source, stat_ids + ids, grid)
    is_sampled = False
    if query.reference is not None:
        reference = _find(folders, query.reference_stream or source.stream, [query.reference], "reference")
        if reference.columns[0].quantity != "angle_deg":
            raise InputError("reference: name a column that ends in angle_deg")
        differences, is_sampled = _differences(source, [each for each in ids if each & 1], reference, grid)
    replies = []
    for heading, column, own_id, stat_id in zip(query.columns, source.columns, ids, stat_ids, strict=True):
        own = differences if own_id & 1 else summary
        cells, means = own.cells[:, own.rows[own_id]], own.means[own.rows[own_id]]
        values = {"min": cells[LEAST], "mean": np.clip(means, cells[LEAST], cells[GREATEST]), "max": cells[GREATEST]}
        replies.append(
            {"column": heading, "unit": column.unit, "sampled": is_sampled and own is differences}
            | {key: _listed(each) for key, each in values.items()}
            | {"marks": _marks(summary.cells[:, summary.rows[stat_id]], grid, max(intervals_s))}
        )
    starts_ns = grid.starts_ns
    return {
        "stream": source.stream,
        "interval_s": fastest_s if grid.rate else grid.width_ns / NS,
        "each_frame": bool(grid.rate),
        "time": (starts_ns // NS + starts_ns % NS / NS).tolist(),
        "series": replies,
    }
