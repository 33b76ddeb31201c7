"""COMTRADE records: a .cfg and .dat pair, or one .cff.

The `comtrade` package is not used, because it loads a whole record at once and closes gaps. Tests compare with it.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import InputError
from pmud.base.files import MAX_TEXT_BYTES, decode_text, detect_encoding, read_text
from pmud.base.samples import NS, Floats, SampleBlock
from pmud.formats.comtrade.data import DataRows, check_size, read_rows
from pmud.formats.comtrade.header import Header, parse_header
from pmud.formats.comtrade.info import DEVICE, Info, read_info
from pmud.formats.comtrade.stamps import Evidence, StampComparison, excess_ticks
from pmud.formats.model import Blocks, Hints, Recording
from pmud.formats.timebase import Timebase

_SECTION = re.compile(r"-{2,3}[^a-z\d\r\n-]{0,4}file[^a-z\d]{1,4}type([^\r\n]*)(?:\r\n|\r|\n)", re.IGNORECASE)
_SECTION_NAME = re.compile(r"[^a-z\d]*(CFG|INF|HDR|DAT)(?![a-z]).*---", re.IGNORECASE)
# A narrower declared range is the data's own extent, not the converter's.
_LEAST_RAIL_SPAN = 1000
# A relay that follows the grid's frequency changes its rate by less than this at a time.
_RATE_TRACKING = 0.1


def open_header(path: Path, hints: Hints) -> tuple[Header, Path, int]:
    """A record's header. With the file that holds the data, and where the data begins in it."""
    if path.suffix.lower() == ".cff":
        text, offset = _split_combined(path, hints.encoding)
        header = parse_header(path, text, hints.date_order)
        data_path = path
    else:
        header_path = _sibling(path, ".cfg")
        data_path = _sibling(path, ".dat")
        offset = 0
        header = parse_header(header_path, read_text(header_path, hints.encoding), hints.date_order)
    check_size(data_path, offset, header)
    return header, data_path, offset


def open_comtrade(path: Path, hints: Hints) -> Recording:
    """Open a record of waveforms."""
    header, data_path, offset = open_header(path, hints)
    info = _own_info(path, header)
    scales, offsets, least, greatest = np.array([[a.scale, a.offset, a.least, a.greatest] for a in header.analogs]).T

    def read() -> Blocks:
        timebase = Timebase(header.start_ns, header.notes, header.tick_s)
        clock = _DeclaredRates(header, timebase) if header.sections[0][0] else _Timestamps(data_path, header, timebase)
        done = 0
        for rows in read_rows(data_path, offset, header, hints.all_samples):
            done += len(rows.numbers)
            values = rows.counts * scales[:, None] + offsets[:, None]
            # A declared range that the data exceeds is no converter's range.
            exceeded = ((rows.counts < least[:, None]) | (rows.counts > greatest[:, None])).any(axis=1)
            is_real = (greatest - least >= _LEAST_RAIL_SPAN) & ~exceeded & (scales != 0)
            rails = np.sort(np.where(is_real, [least, greatest], 0) * scales + offsets, axis=0)
            rails = np.where(is_real, rails, [[-np.inf], [np.inf]])
            for block in clock.blocks(rows, SampleBlock(0, 1, values, rails=rails)):
                for piece in _cut_at_clipping(block, info, header.start_ns):
                    yield piece, done / max(done, header.sections[-1][1])
        yield from ((block, 1.0) for block in timebase.flush())

    nominal_hz = round(header.nominal_hz) if round(header.nominal_hz) in (50, 60) else None
    channels = [analog.info for analog in header.analogs]
    for place, (angle_deg, highpass_hz) in enumerate(info.corrections):
        channels[place] = replace(channels[place], angle_deg=angle_deg, highpass_hz=highpass_hz)
    return Recording(path, channels, read, nominal_hz, True, header.notes, info.circuits)


def _own_info(path: Path, header: Header) -> Info:
    if not re.fullmatch(rf"{DEVICE} \d+", header.device):
        return Info()
    if not (found := siblings(path, ".inf")):
        header.notes["info"] = "its .inf file is missing, and with it any angle_deg, highpass_hz and marks of clipping"
        return Info()
    info = read_info(found[0])
    if not sum(count for _, count in info.circuits) == len(info.corrections) == len(header.analogs):
        raise InputError(f"{found[0]}: it describes other channels than the record has; move it away")
    return info


def _cut_at_clipping(block: SampleBlock, info: Info, origin_ns: int) -> Iterator[SampleBlock]:
    first = round((block.start_ns - origin_ns) / NS * block.rate_hz)
    count = block.samples.shape[1]
    edges = {min(max(edge - first, 0), count) for start, end, _ in info.clipped for edge in (start, end)}
    for start, end in pairwise(sorted({0, count, *edges})):
        bits = next((bits for least, most, bits in info.clipped if least <= first + start < most), block.clipped)
        start_ns = block.start_ns + round(start * NS / block.rate_hz)
        yield replace(block, start_ns=start_ns, samples=block.samples[:, start:end], clipped=bits)


def siblings(path: Path, suffix: str) -> list[Path]:
    """The files beside this one with its name and another ending, in any case of letters."""
    return [each for each in sorted(path.parent.iterdir()) if each.name.lower() == (path.stem + suffix).lower()]


def _sibling(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    if not (names := siblings(path, suffix)):
        advice = ". If it is a plain table, give --delimiter" if suffix == ".cfg" else ""
        raise InputError(f"{path}: its {suffix} file is missing; put {path.stem}{suffix} beside it{advice}")
    return next((each for each in names if each.stem == path.stem), names[0])


def _split_combined(path: Path, encoding: str | None) -> tuple[str, int]:
    """The configuration's text, with its line numbers kept, and where the data begins."""
    with path.open("rb") as file:
        head = file.read(MAX_TEXT_BYTES)
    # Binary data may follow, so the text is read in a way that keeps the count of bytes.
    wide = "utf-16-be" if head.startswith((b"\xfe\xff", b"\0")) else "utf-16-le"
    codec = wide if (encoding or detect_encoding(head[:200])).startswith("utf-16") else "latin-1"
    content = head.decode(codec, "replace")
    text = None
    markers = list(_SECTION.finditer(content))
    for marker, end in zip(markers, [*(each.start() for each in markers[1:]), 0], strict=False):
        line = len(re.findall(r"\r\n|\r|\n", content[: marker.end()]))
        if not (name := _SECTION_NAME.match(marker[1])):
            raise InputError(
                f"{path}: line {line}: the section marker {marker[0].strip()!r:.60} is malformed; "
                "each must read like '--- file type: CFG ---'"
            )
        if name[1].upper() == "CFG":
            text = "\n" * line + decode_text(
                content[marker.end() : end].encode(codec), wide if codec == wide else encoding
            )
        elif name[1].upper() == "DAT" and text is not None:
            return text, len(content[: marker.end()].encode(codec))
    raise InputError(f"{path}: needs a section '--- file type: CFG ---', and after it a DAT section")


class _Timestamps:
    def __init__(self, path: Path, header: Header, timebase: Timebase) -> None:
        self._path = path
        self._tick_s = header.tick_s
        self._wraps = header.file_type != "ASCII"
        self._timebase = timebase
        self._last_tick: float | None = None
        self._elapsed = 0.0

    def blocks(self, rows: DataRows, whole: SampleBlock) -> Iterator[SampleBlock]:
        steps = np.diff(rows.ticks, prepend=rows.ticks[0] if self._last_tick is None else self._last_tick)
        if self._wraps:
            steps[steps < -(2**31)] += 2**32
        if len(faults := np.flatnonzero(~(steps[1:] > 0))):
            raise InputError(
                f"{self._path}: no rate is declared, and the timestamp of sample {rows.numbers[faults[0] + 1]:.0f} "
                "is missing or does not rise"
            )
        elapsed = self._elapsed + np.cumsum(steps)
        self._last_tick = rows.ticks[-1]
        self._elapsed = elapsed[-1]
        return self._timebase.blocks(elapsed * self._tick_s, whole)


class _DeclaredRates:
    """The rates give the time, and the timestamps reveal gaps. Where the timestamps are better, they give the time."""

    def __init__(self, header: Header, timebase: Timebase) -> None:
        self._tick_s = header.tick_s
        self._start_ns = header.start_ns
        self._timebase = timebase
        self._rates_hz, self._ends = (np.array(column) for column in zip(*header.sections, strict=True))
        self._done = self._anchor_row = 0
        self._anchor_s = 0.0
        self._rate_hz = header.sections[0][0]
        self._last = np.nan, np.nan
        self._comparison = StampComparison()
        self._notes = header.notes
        self._nominal_hz = header.nominal_hz or 50
        self._drift_s = 0.0  # of the timestamps from the declared time, since they have been followed
        changes = np.abs(np.diff(np.log(self._rates_hz)))[np.diff(self._ends) > 0]
        self._tracks_frequency = ((changes > 0) & (changes < _RATE_TRACKING)).any()

    def blocks(self, rows: DataRows, whole: SampleBlock) -> Iterator[SampleBlock]:
        steps = np.diff(rows.ticks, prepend=self._last[1])
        runs = list(self._runs(rows))
        declared_steps = np.concatenate([np.full(run.stop - run.start, 1 / hz / self._tick_s) for run, _, hz in runs])
        self._comparison.add(steps, declared_steps)
        if remark := self._comparison.remark(self._rate_hz, self._nominal_hz):
            self._notes["stamps"] = remark
        follows_stamps = self._comparison.evidence is Evidence.STAMPS_ARE_RIGHT
        if self._tracks_frequency or follows_stamps:
            times_s = np.concatenate(
                [start_ns / NS + np.arange(run.stop - run.start) / hz for run, start_ns, hz in runs]
            )
            if follows_stamps:
                drifts_s = self._drift_s + np.cumsum(excess_ticks(steps, declared_steps)) * self._tick_s
                times_s = times_s + drifts_s
                self._drift_s = drifts_s[-1]
            return (self._timebase.interpolate if self._tracks_frequency else self._timebase.blocks)(times_s, whole)
        return (
            replace(whole, start_ns=self._start_ns + start_ns, rate_hz=rate_hz, samples=whole.samples[:, run])
            for run, start_ns, rate_hz in runs
        )

    def _runs(self, rows: DataRows) -> Iterator[tuple[slice, int, float]]:
        places = self._done + np.arange(len(rows.numbers))
        rates_hz = self._rates_hz[np.minimum(np.searchsorted(self._ends, places, "right"), len(self._ends) - 1)]
        changes = rates_hz != np.r_[self._rate_hz, rates_hz[:-1]]
        steps_s = self._steps_s(rows, rates_hz, changes)
        breaks = changes | (steps_s * rates_hz > 1.01)
        for first, end in pairwise(sorted({0, *np.flatnonzero(breaks).tolist(), len(places)})):
            row = self._done + first
            if breaks[first]:
                self._anchor_s += (row - 1 - self._anchor_row) / self._rate_hz + steps_s[first]
                self._anchor_row = row
                self._rate_hz = float(rates_hz[first])
            yield (
                slice(first, end),
                round((self._anchor_s + (row - self._anchor_row) / self._rate_hz) * NS),
                self._rate_hz,
            )
        self._done = self._done + len(places)
        self._last = (rows.numbers[-1], rows.ticks[-1])

    def _steps_s(self, rows: DataRows, rates_hz: Floats, changes: NDArray[np.bool_]) -> Floats:
        """The time from each sample's predecessor."""
        stamped = np.diff(rows.ticks, prepend=self._last[1]) * self._tick_s * rates_hz
        numbered = np.diff(rows.numbers, prepend=self._last[0])
        periods = np.ones(len(rates_hz))
        if np.mean(np.abs(stamped - 1) < 0.3) > 0.8:
            # A whole number of periods is taken as exact, since the stamps are rounded.
            is_whole = np.abs(stamped - np.round(stamped)) <= 1.5 * self._tick_s * rates_hz
            stamped = np.where(is_whole, np.round(stamped), stamped)
            periods = np.where((stamped > 1.4) | (changes & (stamped > 0)), stamped, 1)
        elif np.mean(numbered == 1) > 0.8:
            periods = np.where(numbered > 1, numbered, 1)
        return np.asarray(periods / rates_hz)
