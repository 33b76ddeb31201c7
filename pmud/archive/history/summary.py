"""The least, mean and greatest value of some columns, in intervals of one width; and the curves of their angles."""

from collections.abc import Iterable, Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from pmud.archive.columns import StationKey, pmu_values
from pmud.archive.history.curves import CURVE, Curves, Integers
from pmud.base.phasor_table import Column
from pmud.base.samples import Floats
from pmud.c37118.series import PmuSeries
from pmud.c37118.status import DO_NOT_USE, NOT_SYNCHRONISED

LEAST, SUM, GREATEST, COUNT, ANY_UNSYNCHRONISED = range(5)
"""The fields of a cell. The last is 1 if any usable frame of the interval was unsynchronised."""
FIELDS = 5
_COMBINATIONS = np.fmin, np.add, np.fmax, np.add, np.fmax


def column_id(station: StationKey, column: Column) -> int:
    """The number under which the index keeps a column.

    It does not depend on which other stations there are. Its lowest bit is for `is_angle`.

    A channel that changes from a voltage to a current gets another id, so that volts and amperes never mix.
    """
    key = tuple(station) if station.device else station[:-1]
    identity: tuple[object, ...] = key, column.channel, column.quantity
    if column.kind == "current":
        identity += ("current",)
    digest = blake2b(repr(identity).encode(), digest_size=7).digest()
    return int.from_bytes(digest) << 1 | (column.quantity == "angle_deg")


def is_angle(own_id: int) -> bool:
    """Whether a column's id is that of an angle."""
    return bool(own_id & 1)


def is_synchronised(pmu: PmuSeries) -> NDArray[np.bool_]:
    """For each frame, whether STAT says that it is synchronised."""
    return np.asarray(pmu.stat & NOT_SYNCHRONISED == 0)


def usable_values(pmu: PmuSeries, places: Sequence[int]) -> NDArray[np.float32]:
    """Some of a PMU's columns x frames, as the export has them, with NaN for what STAT marks as bad."""
    columns = [numbers for _, numbers in pmu_values("", pmu)]
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array([columns[place] for place in places], np.float32)
    values[~np.isfinite(values)] = np.nan
    is_measured = np.array(places) > 0  # the first column is STAT itself
    values[np.ix_(is_measured, pmu.stat & DO_NOT_USE != 0)] = np.nan
    return values


def synchronised_phasors(pmu: PmuSeries, angles: Sequence[int]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The degrees of the angles at these places, with NaN unless they can be compared; and their magnitudes."""
    values = usable_values(pmu, [*angles, *(place - 1 for place in angles)])
    return np.where(is_synchronised(pmu), values[: len(angles)], np.float32(np.nan)), values[len(angles) :]


class Summary:
    """The cells of some columns, for a run of intervals.

    Intervals are numbered since the epoch. `cells` is fields x columns x intervals.
    """

    def __init__(self, ids: Sequence[int], width_ns: int, first: int, count: int, angles: Iterable[int] = ()) -> None:
        self.ids = list(ids)
        self.width_ns = width_ns
        self.first = first
        self.rows = {each: row for row, each in enumerate(ids)}
        self.cells: Floats = np.full((FIELDS, len(ids), count), np.nan)
        self.cells[[SUM, COUNT]] = 0
        self.curve_parts = {each: [np.zeros(0, CURVE)] for each in angles}
        """For each angle whose curves are wanted, those that have been added."""

    @property
    def curves(self) -> dict[int, Curves]:
        return {each: np.concatenate(parts) for each, parts in self.curve_parts.items()}

    @property
    def means(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.cells[SUM] / self.cells[COUNT])

    def add_frames(
        self, ids: Sequence[int], times_ns: Integers, values: NDArray[np.float32], is_unsynchronised: NDArray[np.bool_]
    ) -> None:
        """The values are columns x frames."""
        is_there = ~np.isnan(values)
        fields = values, np.where(is_there, values, 0), values, is_there, is_there & is_unsynchronised
        self._add(ids, times_ns, fields)

    def add_cells(self, ids: Sequence[int], width_ns: int, first: int, cells: Floats) -> None:
        """The cells of a summary whose width divides this one's."""
        self._add(ids, (first + np.arange(cells.shape[2])) * width_ns, list(cells))

    def _add(self, ids: Sequence[int], times_ns: Integers, fields: Sequence[NDArray[np.generic]]) -> None:
        places = times_ns // self.width_ns - self.first
        is_within = (places >= 0) & (places < self.cells.shape[2])
        if not len(ids) or not is_within.any():
            return
        if not is_within.all() or (np.diff(places) < 0).any():
            order = np.flatnonzero(is_within)[np.argsort(places[is_within], kind="stable")]
            places = places[order]
            fields = [each[:, order] for each in fields]
        starts = np.flatnonzero(np.diff(places, prepend=-1))
        where = np.ix_(np.array([self.rows[each] for each in ids]), places[starts])
        for cells, combine, values in zip(self.cells, _COMBINATIONS, fields, strict=True):
            reduced = combine.reduceat(values, starts, axis=1, dtype=np.float64 if combine is np.add else None)
            cells[where] = combine(cells[where], reduced)
