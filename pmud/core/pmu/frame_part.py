"""One PMU's part of a data frame: its values, and the STAT word that qualifies them."""

import math
from operator import itemgetter

from pmud.base.samples import UNSYNCHRONISED, ClockQuality, Floats
from pmud.c37118 import status
from pmud.c37118.prepared import block_encoder
from pmud.config.layout import StationLayout
from pmud.config.stream_plan import Member
from pmud.core.pmu.limits import limits
from pmud.estimation import report

Measurement = tuple[Floats, ClockQuality]
"""One report's values, and its clock."""

# Lost packets do not mean that the clock has failed. Its last quality is kept for this long.
_CLOCK_KEPT_S = 10


class PmuFramePart:
    """Encodes a local PMU's reports for one stream."""

    __slots__ = (
        "_absent",
        "_absent_frames",
        "_clock",
        "_derived",
        "_flags",
        "_frequency_place",
        "_held_columns",
        "_hold_frames",
        "_limits",
        "_modified_columns",
        "_pack",
        "_spare_frequencies",
        "_spared_columns",
        "_trigger",
        "_trigger_frames",
        "_values",
        "invalid_cause",
        "leap_bits",
        "time_quality",
    )  # fmt: skip
    invalid_causes = ("missing", "clipped", "out_of_range")

    def __init__(self, member: Member, layout: StationLayout) -> None:
        selection = member.selection
        self._pack = block_encoder(selection.config)
        self._values = itemgetter(*selection.value_columns)
        # Twice, so that the getter gives a tuple even for one column.
        self._flags = itemgetter(selection.flag_columns[0], *selection.flag_columns)
        self._frequency_place = 2 * len(selection.config.phasors)
        self._spared_columns = selection.spared_columns
        self._spare_frequencies = selection.spare_frequency_columns
        self._absent = [math.nan] * len(selection.value_columns) + ([0] if selection.held_columns else [])
        self._held_columns = selection.held_columns
        self._derived = selection.derived
        self._modified_columns = selection.modified_columns
        self._limits = limits(member.pmu, layout)
        self._hold_frames = member.output.rate
        self._trigger = self._trigger_frames = self._absent_frames = 0
        self._clock = UNSYNCHRONISED
        self.time_quality = self.leap_bits = 0
        self.invalid_cause = "missing"

    def encode(self, measurement: Measurement | None, stat: int) -> bytes:
        """The part begins with its STAT, to which the given bits are added."""
        if measurement is None:
            self._absent_frames += 1
            if self._absent_frames > _CLOCK_KEPT_S * self._hold_frames:
                self._clock = UNSYNCHRONISED
            clock_stat, self.time_quality = status.clock_bits(self._clock)
            self.invalid_cause = "missing"
            return self._pack(stat | clock_stat | status.ABSENT_DATA | self._triggered([]), *self._absent)
        row = measurement[0].ravel().tolist()
        self._clock = measurement[1]
        self._absent_frames = 0
        clock_stat, self.time_quality = status.clock_bits(self._clock)
        if self._derived:
            row += [each.of(measurement[0]).item() for each in self._derived]
        values = self._values(row)
        # If no flag is set, the part can be invalid only because a value does not fit its integer format.
        self.invalid_cause = "out_of_range"
        if max(self._flags(row)):
            self._blank_odd_currents(row)
            stat |= self._validity_bits(row)
            values = self._with_any_frequency(row, self._values(row))
        for column in self._modified_columns:
            if row[column]:
                stat |= status.DATA_MODIFIED
        if self._limits:
            stat |= self._triggered([] if stat & status.ABSENT_DATA else row)
        if self._held_columns:
            values += (sum((row[column] > 0) << bit for bit, column in enumerate(self._held_columns)),)
        return self._pack(stat | clock_stat, *values)

    def _blank_odd_currents(self, row: list[float]) -> None:
        """A light load's current may be mostly a tone. That says nothing against the other channels."""
        for column in self._spared_columns:
            if int(row[column]) & ~report.DEAD == report.OUT_OF_RANGE:
                row[column - report.FLAGS : column] = [math.nan] * report.FLAGS
                row[column] = 0

    def _validity_bits(self, row: list[float]) -> int:
        flags = 0
        for each in self._flags(row):
            flags |= int(each)
        if flags & report.MISSING:
            self.invalid_cause = "missing"
            return status.ABSENT_DATA
        if flags & report.CLIPPED:
            self.invalid_cause = "clipped"
        return status.DO_NOT_USE if flags >= report.INVALID else 0

    def _with_any_frequency(self, row: list[float], values: tuple[float, ...]) -> tuple[float, ...]:
        """With reversed rotation there is no positive sequence, but the phases still have a frequency."""
        place = self._frequency_place
        for column in self._spare_frequencies if math.isnan(values[place]) else ():
            if not math.isnan(row[column]):
                # The marks that say whether FREQ was held must speak of this phase.
                for lead_column in (*self._modified_columns[:1], *self._held_columns[:1]):
                    row[lead_column] = row[column - report.FREQUENCY + report.HELD]
                return (*values[:place], row[column], row[column + 1], *values[place + 2 :])
        return values

    def _triggered(self, row: list[float]) -> int:
        """A trigger is held for a second, and keeps its first cause."""
        for column, least, greatest, below, above, _, _ in self._limits if row else ():
            if row[column] < least or row[column] > greatest:
                self._trigger = self._trigger if self._trigger_frames else below if row[column] < least else above
                self._trigger_frames = self._hold_frames
                break
        if not self._trigger_frames:
            return 0
        self._trigger_frames -= 1
        return status.TRIGGERED | self._trigger
