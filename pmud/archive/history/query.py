"""The least, mean and greatest values of some columns, over any span."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pmud.archive.history.catalogue import rated_volts
from pmud.archive.history.curves import Integers
from pmud.archive.history.differences import HALF_TURN, ComparedAngles, Comparison, DifferenceBand, pairing_tolerance_ns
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
from pmud.base.phasor_table import DEAD_SHARE, Column, frame_column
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
DEAD = 32
_WILD_POINTS = 2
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

    @property
    def angles(self) -> list[Column]:
        return [each for each in self.columns if each.quantity == "angle_deg"]

    @property
    def magnitude_ids(self) -> list[int]:
        """Those of its angles' phasors."""
        return [self.id_of(_magnitude_of(each)) for each in self.angles]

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


class _Difference(NamedTuple):
    band: DifferenceBand
    dead_marks: Integers
    reference_marks: Integers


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
    for column in source.angles:
        if len(source.nominals_hz(column) | reference.nominals_hz(base)) > 1:
            raise InputError(
                f"reference: the angles of {column.station} and {base.station} cannot be compared, "
                "as they do not have one nominal frequency in this span"
            )


def _dead_magnitude(angle: Column, summary: Summary, source: _Source, rated: Mapping[str, float]) -> float:
    """At or under this, a phasor's angle is noise. Currents and the minor sequences may rightly be of any size."""
    if angle.kind != "voltage" or angle.phase in ("neg", "zero"):
        return 0.0
    magnitude = _magnitude_of(angle)
    means = summary.means[summary.rows[source.id_of(magnitude)]]
    # Without a rating, it is the level that the voltage has held in the span. One or two points may be wild.
    held = np.sort(means[means > 0])[-_WILD_POINTS - 1 :]
    return DEAD_SHARE * (rated.get(magnitude.heading) or (float(held[0]) if len(held) else 0))


def _magnitude_of(angle: Column) -> Column:
    return frame_column(angle.station, angle.channel, "magnitude", angle.kind)


def _live_angles(
    source: _Source, summary: Summary, rated: Mapping[str, float]
) -> tuple[ComparedAngles, dict[int, Integers]]:
    """The source's angles, and each one's marks for the points where its phasor is dead."""
    dead_magnitudes = {}
    marks = {}
    for angle in source.angles:
        own_id = source.id_of(angle)
        dead_magnitudes[own_id] = _dead_magnitude(angle, summary, source, rated)
        least = summary.cells[LEAST, summary.rows[source.id_of(_magnitude_of(angle))]]
        marks[own_id] = DEAD * (least <= dead_magnitudes[own_id])
    return ComparedAngles(source.index, dead_magnitudes), marks


def _compared(
    folders: Folders, source: _Source, summary: Summary, reference: _Source, grid: PointGrid
) -> dict[int, _Difference]:
    """Each angle's difference from the reference."""
    _check_comparable(source, reference)
    if not source.angles:
        return {}
    tolerance_ns = pairing_tolerance_ns([each.config for each in (*source.periods, *reference.periods)])
    stat_id = reference.stat_id(reference.columns[0])
    of_reference = _summarise(reference, [stat_id, *reference.magnitude_ids], grid, tolerance_ns)
    rated = rated_volts(folders)
    angles, dead_marks = _live_angles(source, summary, rated[source.stream])
    base, base_marks = _live_angles(reference, of_reference, rated[reference.stream])
    # Between two of the source's frames, a slower reference need not have one.
    due = grid.frames_due(reference.periods) if grid.width_ns else grid.frames_due(reference.periods, tolerance_ns) > 0
    reference_marks = _marks(of_reference.cells[:, 0], due, _most_frames(reference, grid))
    reference_marks |= base_marks[reference.id_of(reference.columns[0])]
    bands = Comparison(angles, base, grid, tolerance_ns).bands()
    return {each: _Difference(band, dead_marks[each], reference_marks) for each, band in bands.items()}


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


def _of_a_difference(difference: _Difference, station_marks: Integers) -> dict[str, Any]:
    band, dead_marks, reference_marks = difference
    values = band.values()
    own_marks = station_marks | dead_marks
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
    magnitude_ids = [] if query.reference is None else source.magnitude_ids
    summary = _summarise(source, stat_ids + ids + magnitude_ids, grid)
    differences: dict[int, _Difference] = {}
    if query.reference is not None:
        reference = _find(folders, query.reference_stream or source.stream, [query.reference], "reference")
        differences = _compared(folders, source, summary, reference.within(span), grid)
    replies = []
    due = grid.frames_due(source.periods) if grid.width_ns else 1
    most_frames = _most_frames(source, grid)
    for heading, column, own_id, stat_id in zip(query.columns, source.columns, ids, stat_ids, strict=True):
        marks = _marks(summary.cells[:, summary.rows[stat_id]], due, most_frames)
        if own_id in differences:
            found = _of_a_difference(differences[own_id], marks)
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
