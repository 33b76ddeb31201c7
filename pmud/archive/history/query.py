"""The least, mean and greatest values of some columns, over any span."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.archive.history.frames import Period
from pmud.archive.history.grid import PointGrid, choose_grid, frames_in, interval_ns_of
from pmud.archive.history.index import Index
from pmud.archive.history.library import Folders, indexes
from pmud.archive.history.summary import (
    ANGLE_AT_START,
    ANY_UNSYNCHRONISED,
    COUNT,
    GREATEST,
    LEAST,
    Integers,
    Summary,
    column_id,
    is_angle,
    is_synchronised,
    usable_values,
)
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import as_utc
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
# Frames of two streams are of one instant if they agree to this, plus one count of the coarser TIME_BASE. That count is
# allowed for only up to a millisecond.
_SAME_INSTANT_NS = 100_000
_COARSEST_COUNT_NS = 1_000_000
# A stream with less than one frame a second seldom has one at an interval's start. Its angles are compared frame by
# frame, as long as that takes no more than this.
_MOST_SLOW_BYTES = 16 << 20
# Angles that lie further apart than this may be on both sides of 180 degrees, where a plain mean is wrong.
_HALF_TURN = 180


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

    def within(self, first_ns: int, end_ns: int) -> "_Source":
        """A channel that changes between voltage and current is taken as what it last was in the span."""
        frames = self.index.frames
        periods = frames.periods(first_ns, end_ns)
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


class _Differences(NamedTuple):
    """Both summaries hold the same angles. The first has its seam at 180 degrees, and the second at 0."""

    usual: Summary
    turned: Summary
    reference_marks: Integers
    is_sampled: bool

    def add(self, ids: Sequence[int], times_ns: Integers, degrees: NDArray[np.floating]) -> None:
        for summary, values in ((self.usual, _wrapped(degrees)), (self.turned, degrees % 360)):
            summary.add_frames(ids, times_ns, values.astype(np.float32), values.astype(np.float32))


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
        source.index.fill(summary, grid.first_ns, grid.end_ns)
        return summary
    for series in frames_in(source.index.frames, grid.first_ns - early_ns, grid.end_ns):
        series.times_ns = grid.place(series.times_ns + early_ns)
        source.index.frames.summarise(series, summary)
    return summary


def _locked_angles(
    source: _Source, ids: Sequence[int], first_ns: int, end_ns: int
) -> dict[int, tuple[Integers, NDArray[np.float32]]]:
    """Each angle's times and values, where it is usable and synchronised."""
    parts: dict[int, list[tuple[Integers, NDArray[np.float32]]]] = {each: [] for each in ids}
    for series in frames_in(source.index.frames, first_ns, end_ns):
        for place, own in enumerate(source.index.frames.ids(series.config)):
            if wanted := [k for k, each in enumerate(own) if each in parts]:
                pmu = series.pmu(place)
                is_locked = is_synchronised(pmu)
                for k, values in zip(wanted, usable_values(pmu, wanted), strict=True):
                    parts[own[k]].append((series.times_ns[is_locked], values[is_locked]))
    empty = np.zeros(0, np.int64), np.zeros(0, np.float32)
    return {
        each: (np.concatenate([empty[0], *(t for t, _ in own)]), np.concatenate([empty[1], *(v for _, v in own)]))
        for each, own in parts.items()
    }


def _wrapped(degrees: Any) -> Any:
    return (degrees + 180) % 360 - 180


def _at_instants(times_ns: Integers, values: NDArray[np.float32], wanted_ns: Integers, tolerance_ns: int) -> Floats:
    """The value at each wanted time. It is NaN if there is none, or if a clock step has left several that differ."""
    order = np.argsort(times_ns, kind="stable")
    times_ns = times_ns[order]
    padded = np.append(values[order], np.nan)
    first, end = np.searchsorted(times_ns, [wanted_ns - tolerance_ns, wanted_ns + tolerance_ns + 1])
    return np.where((first < end) & (padded[first] == padded[end - 1]), padded[first], np.nan)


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


def _must_sample(sources: Sequence[_Source], grid: PointGrid) -> bool:
    if any(grid.width_ns < each.index.finest_ns for each in sources):
        return False
    if all(interval_ns_of(period.config) <= NS for each in sources for period in each.periods):
        return True
    sizes = (each.index.frames.bytes_in(grid.first_ns, grid.end_ns, _MOST_SLOW_BYTES) for each in sources)
    return any(size > _MOST_SLOW_BYTES for size in sizes)


def _differences(source: _Source, own: Summary, reference: _Source, grid: PointGrid) -> _Differences:
    """Angles turn with the frequency, so the index cannot hold their differences. It has one sample per interval."""
    ids = list(filter(is_angle, own.ids))
    base = reference.columns[0]
    base_id = reference.id_of(base)
    stat_id = reference.stat_id(base)
    count_ns = max(NS // each.config.time_base for each in (*source.periods, *reference.periods))
    tolerance_ns = _SAME_INSTANT_NS + min(count_ns, _COARSEST_COUNT_NS)
    bases = _summarise(reference, [stat_id, base_id], grid, tolerance_ns)
    # Between two of the source's frames, a slower reference need not have one.
    due = grid.frames_due(reference.periods) if grid.width_ns else grid.frames_due(reference.periods, tolerance_ns) > 0
    marks = _marks(bases.cells[:, bases.rows[stat_id]], due, _most_frames(reference, grid))
    found = _Differences(grid.summary(ids), grid.summary(ids), marks, _must_sample((source, reference), grid))
    if found.is_sampled:
        samples = own.cells[ANGLE_AT_START, [own.rows[each] for each in ids]]
        found.add(ids, grid.starts_ns, samples - bases.cells[ANGLE_AT_START, bases.rows[base_id]])
        return found
    angles = _locked_angles(reference, [base_id], grid.first_ns - tolerance_ns, grid.end_ns + tolerance_ns)[base_id]
    for each, (times_ns, values) in _locked_angles(source, ids, grid.first_ns, grid.end_ns).items():
        found.add([each], grid.place(times_ns), (values - _at_instants(*angles, times_ns, tolerance_ns))[None])
    return found


def _most_frames(source: _Source, grid: PointGrid) -> Floats:
    """How many frames each point can hold, if no timestamp comes twice."""
    widths_ns = np.diff(grid.starts_ns, append=grid.end_ns)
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
        mean[greatest - least > _HALF_TURN] = np.nan
    return {"min": least, "mean": mean, "max": greatest}


def _compared(
    found: _Differences, own_id: int, own_marks: Integers, grid: PointGrid
) -> tuple[dict[str, Floats], Integers]:
    """The values and the marks of an angle's difference."""
    values = _values(found.usual, own_id)
    marks = own_marks | found.reference_marks
    values["mean"] = np.where(np.isnan(values["mean"]), _wrapped(_values(found.turned, own_id)["mean"]), values["mean"])
    is_unpaired = np.isnan(values["min"]) & (marks == 0)
    if found.is_sampled and grid.first_ns % grid.width_ns:
        # The first interval's sample lies before the span, which is no fault of the data.
        is_unpaired[0] = False
    return values, marks | UNPAIRED * is_unpaired


def _listed(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]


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


def answer(folders: Folders, query: SeriesQuery) -> dict[str, Any]:
    """The reply of /api/v1/series."""
    check_limits(query)
    source = _find(folders, query.stream, query.columns, "column")
    frames = source.index.frames
    first_ns = query.first_ns
    end_ns = query.end_ns
    if first_ns is None or end_ns is None:
        first_s, end_s = frames.extent_s
        first_ns = first_s * NS if first_ns is None else first_ns
        end_ns = end_s * NS if end_ns is None else end_ns
    if first_ns >= end_ns:
        first, end = (as_utc(each * NS) for each in frames.extent_s)
        raise InputError(f"that span is empty; the frames of this stream run from {first} to {end}")
    source = source.within(first_ns, end_ns)
    grid = choose_grid(frames, first_ns, end_ns, query.points)
    ids = list(map(source.id_of, source.columns))
    stat_ids = list(map(source.stat_id, source.columns))
    summary = _summarise(source, stat_ids + ids, grid)
    differences = None
    if query.reference is not None:
        reference = _find(folders, query.reference_stream or source.stream, [query.reference], "reference")
        reference = reference.within(first_ns, end_ns)
        _check_comparable(source, reference)
        differences = _differences(source, summary, reference, grid)
    replies = []
    due = grid.frames_due(source.periods) if grid.width_ns else 1
    most_frames = _most_frames(source, grid)
    for heading, column, own_id, stat_id in zip(query.columns, source.columns, ids, stat_ids, strict=True):
        values = _values(summary, own_id)
        marks = _marks(summary.cells[:, summary.rows[stat_id]], due, most_frames)
        is_sampled = False
        if differences and is_angle(own_id):
            (values, marks), is_sampled = _compared(differences, own_id, marks, grid), differences.is_sampled
        replies.append(
            {"column": heading, "unit": column.unit, "sampled": is_sampled}
            | {key: _listed(each) for key, each in values.items()}
            | {"marks": marks.tolist()}
        )
    return {
        "stream": source.stream,
        "interval_s": (grid.width_ns or min(interval_ns_of(each.config) for each in source.periods)) / NS,
        "each_frame": grid.is_each_frame,
        "time": (grid.starts_ns // NS + grid.starts_ns % NS / NS).tolist(),
        "series": replies,
    }
