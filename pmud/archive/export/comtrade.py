"""A span of the archive in COMTRADE's schema for phasor data."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pmud.archive.segments import frame_interval_s
from pmud.archive.span import Span
from pmud.base.errors import InputError
from pmud.base.files import replacing
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS, Floats
from pmud.c37118 import status
from pmud.formats.comtrade import revision_1999
from pmud.formats.comtrade.writer import ComtradeChannel, Description, DigitalChannel, data_rows

# The schema's names for the bits of the time quality and of STAT, lowest first.
_TIME_BITS = (*(f"TQ_CNT{k}" for k in range(4)), "TQ_LSPND", "TQ_LSOCC", "TQ_LSDIR", "RSV")
_SPARE_BITS = tuple(f"RESV{k}" for k in range(1, 9))
_STAT_BITS = (
    "TRG1", "TRG2", "TRG3", "TRG4", "UNLK1", "UNLK2", "SEC1", "SEC2", "SEC3", "SEC4",
    "CFGCH", "PMUTR", "SORT", "SYNC", "PMUERR", "DTVLD",
)  # fmt: skip
_MAX_TICKS = 2**32 - 2
# Stamps are rounded to their time base.
_EVEN_WITHIN_NS = 1000


def _analog(column: Column, revision: int) -> ComtradeChannel:
    """The schema gives a magnitude and its angle one name. Readers that predate it need two."""
    name, phase, unit = {
        "frequency_hz": ("Frequency", "F", "Hz"),
        "rocof_hz_s": ("df/dt", "dF", "Hz/s"),
        "magnitude": (column.channel, "Pm", column.unit),
        "angle_deg": (column.channel, "Pa", "deg"),
        "analog": (column.channel, "", "NONE"),
    }[column.quantity]
    if revision == 1999 and phase in ("Pm", "Pa"):
        name += " magnitude" if phase == "Pm" else " angle"
    return ComtradeChannel(f"{column.station}:{name}", phase, column.station, unit)


def _digitals(words: Sequence[Column]) -> Iterator[DigitalChannel]:
    yield from (DigitalChannel(name, f"T{bit}") for bit, name in enumerate(_TIME_BITS + _SPARE_BITS))
    for word in words:
        letter, names = ("S", _STAT_BITS) if word.quantity == "stat" else ("B", word.bit_names)
        for bit, name in enumerate(names):
            yield DigitalChannel(
                f"{word.station}:{name or f'{word.channel} bit {bit}'}", f"{letter}{bit:X}", word.station
            )


def _time_quality(table: PhasorTable) -> NDArray[np.uint16]:
    """A record must state one, and a clock of which nothing is known is not a good one."""
    return np.full(len(table), status.CLOCK_FAULT, np.uint16) if table.time_quality is None else table.time_quality


def _absent(word: Column) -> int:
    """What stands in a word while the frames lack it."""
    return status.ABSENT_DATA if word.quantity == "stat" else 0


def _tick_ns(span: Span) -> float:
    """Microseconds, or whole frames where 32 bits of those would not reach."""
    if span.longest_ns / 1000 < _MAX_TICKS:
        return 1000
    tick_ns = NS / math.lcm(*(max(1, config.rate) for config in span.configs))
    if span.longest_ns / tick_ns > _MAX_TICKS:
        raise InputError("that span is too long for COMTRADE's timestamps; narrow it with --from and --to")
    return tick_ns


class _Timeline:
    """What the description must say of the frames' times."""

    def __init__(self, interval_ns: float) -> None:
        self._interval_ns = interval_ns
        self.start_ns = self._last_ns = -1
        self.count = self.left_out = self.worst_quality = self.leap = 0
        self.is_even = True

    def take(self, table: PhasorTable) -> PhasorTable:
        """The rows that a record can hold. Its time must rise, so a frame that repeats an instant is dropped."""
        before_ns = np.maximum.accumulate(np.r_[self._last_ns, table.times_ns])
        rises: NDArray[np.bool_] = table.times_ns > before_ns[:-1]
        self._note_leap(_time_quality(table))
        table = table.rows(rises)
        self._last_ns = int(before_ns[-1])
        self.left_out = self.left_out + int((~rises).sum())
        if len(table):
            self.start_ns = self.start_ns if self.count else int(table.times_ns[0]) // 1000 * 1000
            even_ns = (self.count + np.arange(len(table))) * self._interval_ns
            self.is_even &= bool(np.abs(table.times_ns - self.start_ns - even_ns).max() <= _EVEN_WITHIN_NS)
            self.worst_quality = max(self.worst_quality, int((_time_quality(table) & 15).max()))
        return table

    def _note_leap(self, quality: NDArray[np.uint16]) -> None:
        if (quality & status.LEAP_PENDING).any() and (quality & status.LEAP_OCCURRED).any():
            self.leap = -1 if (quality & status.LEAP_DELETED).any() else 1


class _Ranges:
    """Each analog column's least and greatest good value. One that STAT marks as bad must not cost resolution."""

    def __init__(self, analogs: Sequence[Column], words: Sequence[Column]) -> None:
        stats = {each.station: place for place, each in enumerate(words) if each.quantity == "stat"}
        self._stat_places = [stats[each.station] for each in analogs]
        self.least, self.greatest = np.full((2, len(analogs)), np.nan)

    def take(self, values: Floats, words: NDArray[np.uint16]) -> None:
        is_good = np.isfinite(values) & (words[:, self._stat_places] & status.DO_NOT_USE == 0)
        with np.errstate(over="ignore"):
            good = np.where(is_good, values.astype(np.float32), np.nan)
        self.least = np.fmin(self.least, np.fmin.reduce(good, initial=np.nan))
        self.greatest = np.fmax(self.greatest, np.fmax.reduce(good, initial=np.nan))


def write_comtrade(
    path: Path,
    span: Span,
    tables: Iterable[PhasorTable],
    say: Callable[[str], None],
    revision: int = 2013,
) -> None:
    """Write the tables of a span as a .cfg and a .dat file."""
    columns = span.columns.all
    analogs = [each for each in columns if not each.is_word]
    words = [each for each in columns if each.is_word]
    if not columns:
        raise InputError("these frames hold no PMU")
    first = span.configs[0]
    tick_ns = _tick_ns(span)
    timeline = _Timeline(frame_interval_s(first) * NS)
    ranges = _Ranges(analogs, words)
    data_path = path.with_suffix(".DAT" if path.suffix.isupper() else ".dat")
    with ExitStack() as stack:
        draft = stack.enter_context(replacing(path))
        data_draft = stack.enter_context(replacing(data_path))
        target = stack.enter_context(data_draft.open("wb"))
        # Integers need the ranges, which are known only at the end. So floats are written first.
        floats = stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) if revision == 1999 else target
        for table in map(timeline.take, tables):
            values = np.column_stack([table.filled(k, np.nan) for k, each in enumerate(columns) if not each.is_word])
            bits = np.column_stack([table.filled(k, _absent(each)) for k, each in enumerate(columns) if each.is_word])
            ticks = (table.times_ns - timeline.start_ns) / tick_ns
            floats.write(data_rows(timeline.count, ticks, values, np.column_stack([_time_quality(table), bits])))
            timeline.count += len(table)
            if revision == 1999:
                ranges.take(values, bits)
        description = Description(
            first.pmus[0].station if len(first.pmus) == 1 else span.name,
            str(first.idcode),
            [_analog(each, revision) for each in analogs],
            list(_digitals(words)),
            next(pmu.nominal_hz for config in span.configs for pmu in config.pmus),
            1 / frame_interval_s(first) if timeline.is_even and first.rate else 0,
            timeline.count,
            timeline.start_ns,
            timeline.start_ns,
            tick_ns / 1000,
            timeline.worst_quality,
            timeline.leap,
        )
        if revision == 1999:
            description = revision_1999.describe(description, ranges.least, ranges.greatest)
            floats.seek(0)
            revision_1999.convert_rows(floats, target, description)
        draft.write_bytes(description.text())
    if timeline.left_out:
        say(f"{timeline.left_out} frame(s) repeat an earlier time, which COMTRADE cannot hold; CSV has them all")
