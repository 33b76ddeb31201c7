"""A COMTRADE record of phasors, with the same column names as the other exports."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS
from pmud.formats.columns import typed_columns, validity_columns
from pmud.formats.comtrade.data import read_rows
from pmud.formats.comtrade.reader import open_header
from pmud.formats.measurements import FASTEST_PMU_HZ, HOLDS_WAVEFORMS, MeasurementSource, table_of_rows
from pmud.formats.model import ChannelInfo, Hints, Notes
from pmud.formats.table.headings import Heading

_QUANTITIES = {"F": "frequency_hz", "dF": "rocof_hz_s", "Pm": "magnitude", "Pa": "angle_deg"}


def _heading(channel: ChannelInfo) -> Heading:
    station, colon, name = channel.name.rpartition(":")
    unit = {"voltage": "V", "current": "A", None: channel.unit}[channel.kind]
    quantity = _QUANTITIES.get(channel.phase, "") if colon and not unit.lower().startswith("rad") else ""
    if not quantity:
        return Heading(channel.name.replace(":", " "), unit)
    name = re.sub(" (magnitude|angle)$", "", name) if channel.phase in ("Pm", "Pa") else ""
    return Heading(" ".join(filter(None, (station, name, quantity))), unit)


def open_phasor_record(path: Path, hints: Hints, notes: Notes) -> MeasurementSource:
    """Open a record of phasors. One of waveforms is refused."""
    header, data_path, offset = open_header(path, hints)
    rate_hz = header.sections[0][0]
    analogs = header.analogs
    # A record that is faster than any PMU, and has no channel of the schema for phasor data, holds waveforms.
    if not 0 < rate_hz <= FASTEST_PMU_HZ and not any(each.info.phase in _QUANTITIES for each in analogs):
        raise InputError(f"{path}: {HOLDS_WAVEFORMS}")
    # The schema gives each station's STAT a word of digitals, whose first bit has the phase S0.
    stats = {k // 16: name for k, (name, phase) in enumerate(header.digitals) if phase == "S0" and not k % 16}
    if stats and header.file_type == "ASCII":
        notes["stat"] = "STAT is not read from an ASCII record, so values that it marks as bad are used"
        stats = {}
    headings = [_heading(each.info) for each in analogs]
    headings += [Heading(f"{name.rpartition(':')[0]} stat", "") for name in stats.values()]
    columns = typed_columns(headings)
    scales, offsets = np.array([(each.scale, each.offset) for each in analogs]).T[..., None]
    is_even = bool(rate_hz) and len(header.sections) == 1
    notes |= header.notes

    def read(wanted: Sequence[Column], span: TimeSpan) -> Iterator[PhasorTable]:
        places = [columns.index(each) for each in wanted]
        for rows in read_rows(data_path, offset, header, all_samples=False):
            elapsed_s = (rows.numbers - 1) / rate_hz if is_even else rows.ticks * header.tick_s
            values = rows.counts * scales + offsets
            if rows.words is not None:
                values = np.vstack([values, rows.words[list(stats)]])
            yield table_of_rows(wanted, header.start_ns / NS + elapsed_s, values[places], span)

    return MeasurementSource(columns, validity_columns(columns), read)
