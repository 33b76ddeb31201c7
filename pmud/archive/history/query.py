"""The least, mean and greatest values of some columns, over any span."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmud.archive.history.curves import Integers
from pmud.archive.history.differences import HALF_TURN, Comparison, DifferenceBand, pairing_tolerance_ns
from pmud.archive.history.frames import Period, StreamFrames
from pmud.archive.history.grid import PointGrid, choose_grid, frames_in, interval_ns_of
from pmud.archive.history.index import Index
from pmud.archive.history.library import Folders, indexes
from pmud.archive.history.summary import (
    ANY_UNSYNCHRONISED,
    COUNT,
    GREATEST,
    LEAST,
    Summary,
    column_id,
    is_angle,
)
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import TimeSpan, as_utc
from pmud.base.phasor_table import Column, frame_column
from pmud.base.samples import NS, Floats
from pmud.c37118.status import DO_NOT_USE

MAX_POINTS = 10_000
MAX_COLUMNS = 64
MAX_VALUES = 100_000
GAP = 1
INVALID = 2
UNSYNCHRONISED = 4
UNPAIRED = 8
REPEATED = 16
# A query builds what the index lacks, but only for this long.
_PATIENCE_S = 20
_END_OF_TIME_NS = 2**32 * NS


class SeriesQuery(NamedTuple):
    """A request for some columns over a span. A missing end is that of the stream."""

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

    periods: Sequence[Period] = ()
    """Those of the query's span."""

    def id_of(self, column: Column) -> int:
        return column_id(self.index.frames.columns.keys[column.station], column)

    def stat_id(self, column: Column) -> int:
        return self.id_of(frame_column(column.station, "", "stat"))

    def within(self, span: TimeSpan) -> "_Source":
        """A channel that changes between voltage and current is taken as what it last was in the span."""
        frames = self.index.frames
        periods = frames.periods(span)
        configs = {id(each.config): each.config for each in reversed(periods)}.values()
        newest_first = [{each for own in frames.ids(config) for each in own} for config in configs]

        def as_it_was(column: Column) -> Column:
            both = column, frame_column(*column.place, "voltage" if column.kind == "current" else "current")
            return next((each for ids in newest_first for each in both if self.id_of(each) in ids), column)

        return replace(self, columns=list(map(as_it_was, self.columns)), periods=periods)

    def nominals_hz(self, column: Column) -> set[int]:
        columns = self.index.frames.columns
        own_key = columns.keys[column.station]
        return {
            pmu.nominal_hz
            for config in {id(each.config): each.config for each in self.periods}.values()
            for key, pmu in zip(columns.station_keys(config), config.pmus, strict=True)
            if key == own_key
        }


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


def _summarise(source: _Source, ids: Sequence[int], grid: PointGrid, early_ns: int = 0) -> Summary:
    """Where the points are frames, those that are stamped up to `early_ns` before a point count for it."""
    summary = grid.summary(ids)
    early_ns = 0 if grid.width_ns else early_ns
    if grid.width_ns >= source.index.finest_ns:
        source.index.fill(summary, grid.span)
        return summary
    for series in frames_in(source.index.frames, TimeSpan(grid.span.first_ns - early_ns, grid.span.end_ns)):
        series.times_ns = grid.place(series.times_ns + early_ns)
        source.index.frames.summarise(series, summary)
    return summary


def _check_comparable(source: _Source, reference: _Source) -> None:
    base = reference.columns[0]
    if base.quantity != "angle_deg":
        raise InputError("reference: name a column that ends in angle_deg")
    for column in (each for each in source.columns if each.quantity == "angle_deg"):
        if len(source.nominals_hz(column) | reference.nominals_hz(base)) > 1:
            raise InputError(
                f"reference: the angles of {column.station} and {base.station} cannot be compared, "
                "as they do not have one nominal frequency in this span"
            )


def _reference_marks(reference: _Source, grid: PointGrid, tolerance_ns: int) -> Integers:
    stat_id = reference.stat_id(reference.columns[0])
    stat = _summarise(reference, [stat_id], grid, tolerance_ns).cells[:, 0]
    # Between two of the source's frames, a slower reference need not have one.
    due = grid.frames_due(reference.periods) if grid.width_ns else grid.frames_due(reference.periods, tolerance_ns) > 0
    return _marks(stat, due, _most_frames(reference, grid))


def _compared(source: _Source, reference: _Source, grid: PointGrid) -> tuple[dict[int, DifferenceBand], Integers]:
    """Each angle's difference from the reference, and the reference's marks."""
    _check_comparable(source, reference)
    tolerance_ns = pairing_tolerance_ns([each.config for each in (*source.periods, *reference.periods)])
    marks = _reference_marks(reference, grid, tolerance_ns)
    if not (ids := list(filter(is_angle, map(source.id_of, source.columns)))):
        return {}, marks
    base_id = reference.id_of(reference.columns[0])
    return Comparison(source.index, ids, reference.index, base_id, grid, tolerance_ns).bands(), marks


def _most_frames(source: _Source, grid: PointGrid) -> Floats:
    """How many frames each point can hold, if no timestamp comes twice."""
    widths_ns = np.diff(grid.starts_ns, append=grid.span.end_ns)
    most = np.ceil(widths_ns / min(interval_ns_of(each.config) for each in source.periods) - 1e-3)
    # Rounded timestamps may move one more frame into an interval that is not whole seconds.
    return np.asarray(most + (widths_ns % NS > 0) if grid.width_ns else most.clip(1))


def _marks(stat: Floats, frames_due: Any, most_frames: Floats) -> Integers:
    """From the cells of a station's STAT."""
    is_invalid = np.nan_to_num(stat[GREATEST]).astype(int) & DO_NOT_USE > 0
    marks = GAP * (stat[COUNT] < frames_due) | INVALID * is_invalid | UNSYNCHRONISED * (stat[ANY_UNSYNCHRONISED] > 0)
    return np.asarray(marks | REPEATED * (stat[COUNT] > most_frames))


def _values(summary: Summary, own_id: int) -> dict[str, Floats]:
    row = summary.rows[own_id]
    least, greatest = summary.cells[[LEAST, GREATEST], row]
    mean = np.clip(summary.means[row], least, greatest)
    if is_angle(own_id):
        mean[greatest - least > HALF_TURN] = np.nan
    return {"min": least, "mean": mean, "max": greatest}


def _listed(values: dict[str, Floats]) -> dict[str, Any]:
    return {key: [None if each != each else each for each in own.tolist()] for key, own in values.items()}


def check_limits(query: SeriesQuery) -> None:
    """Raise InputError for a query that asks too much."""
    if not 2 <= query.points <= MAX_POINTS:
        raise InputError(f"points: give 2 to {MAX_POINTS}")
    if not 1 <= len(query.columns) <= MAX_COLUMNS:
        raise InputError(f"column: give 1 to {MAX_COLUMNS} of them")
    if query.points * len(query.columns) > MAX_VALUES:
        raise InputError(f"points: the points of all columns together must not be over {MAX_VALUES}")
    if not all(0 <= each <= _END_OF_TIME_NS for each in (query.first_ns, query.end_ns) if each is not None):
        raise InputError("from and to must lie within the years 1970 to 2106, as the times of frames do")


def _span_of(query: SeriesQuery, frames: StreamFrames) -> TimeSpan:
    if query.first_ns is not None and query.end_ns is not None and query.first_ns < query.end_ns:
        return TimeSpan(query.first_ns, query.end_ns)
    extent = TimeSpan(*(each * NS for each in frames.extent_s))
    first_ns = extent.first_ns if query.first_ns is None else query.first_ns
    end_ns = extent.end_ns if query.end_ns is None else query.end_ns
    if first_ns >= end_ns:
        first, end = map(as_utc, extent)
        raise InputError(f"that span is empty; the frames of this stream run from {first} to {end}")
    return TimeSpan(first_ns, end_ns)


def _of_a_difference(band: DifferenceBand, own_marks: Integers, reference_marks: Integers) -> dict[str, Any]:
    values = band.values()
    marks = own_marks | reference_marks
    marks |= UNPAIRED * (np.isnan(values["min"]) & (marks == 0))
    return _listed(values) | {
        "sampled": not band.is_narrow,
        "marks": marks.tolist(),
        "own_marks": own_marks.tolist(),
        "reference_marks": reference_marks.tolist(),
    }


def answer(folders: Folders, query: SeriesQuery) -> dict[str, Any]:
    """The reply of /api/v1/series."""
    check_limits(query)
    source = _find(folders, query.stream, query.columns, "column")
    span = _span_of(query, source.index.frames)
    source = source.within(span)
    grid = choose_grid(source.index.frames, span, query.points)
    ids = list(map(source.id_of, source.columns))
    stat_ids = list(map(source.stat_id, source.columns))
    summary = _summarise(source, stat_ids + ids, grid)
    bands: dict[int, DifferenceBand] = {}
    if query.reference is not None:
        reference = _find(folders, query.reference_stream or source.stream, [query.reference], "reference")
        bands, reference_marks = _compared(source, reference.within(span), grid)
    replies = []
    due = grid.frames_due(source.periods) if grid.width_ns else 1
    most_frames = _most_frames(source, grid)
    for heading, column, own_id, stat_id in zip(query.columns, source.columns, ids, stat_ids, strict=True):
        marks = _marks(summary.cells[:, summary.rows[stat_id]], due, most_frames)
        if own_id in bands:
            found = _of_a_difference(bands[own_id], marks, reference_marks)
        else:
            found = _listed(_values(summary, own_id)) | {"sampled": False, "marks": marks.tolist()}
        replies.append({"column": heading, "unit": column.unit} | found)
    return {
        "stream": source.stream,
        "interval_s": (grid.width_ns or min(interval_ns_of(each.config) for each in source.periods)) / NS,
        "each_frame": grid.is_each_frame,
        "time": (grid.starts_ns // NS + grid.starts_ns % NS / NS).tolist(),
        "series": replies,
    }
