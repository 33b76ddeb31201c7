"""Rewrites a record of 32-bit floats for readers that know only COMTRADE 1999, with its 16-bit samples."""

import io
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pmud.base.errors import InputError
from pmud.base.files import read_text
from pmud.base.samples import NS, Floats
from pmud.formats.comtrade.writer import ComtradeChannel, Description, row_type

_LARGEST = 32767
_MISSING = -32768
_NAME_CHARACTERS = 64
_CHUNK_BYTES = 1 << 22


def describe(description: Description, least: Floats, greatest: Floats) -> Description:
    """Each channel's range is spread over the 16 bits. A range is NaN for a channel that has no value."""
    least = np.nan_to_num(least)
    greatest = np.nan_to_num(greatest)
    scales = (greatest - least) / (2 * _LARGEST)
    offsets = (greatest + least) / 2
    names = _distinct_ascii([each.name for each in description.analogs] + [each.name for each in description.digitals])
    analogs = [
        each._replace(
            name=next(names),
            circuit=_ascii(each.circuit),
            scale=float(scale) or 1.0,
            offset=float(offset),
            least=-_LARGEST,
            greatest=_LARGEST,
        )
        for each, scale, offset in zip(description.analogs, scales, offsets, strict=True)
    ]
    digitals = [each._replace(name=next(names), circuit=_ascii(each.circuit)) for each in description.digitals]
    return replace(description, station=_ascii(description.station), analogs=analogs, digitals=digitals, revision=1999)


def convert_rows(floats: BinaryIO, target: BinaryIO, description: Description) -> None:
    """Copy rows of floats as rows of 16-bit integers.

    `description` is the one that `describe` gave. A value outside its channel's range becomes a missing one.
    """
    counts = len(description.analogs), -(-len(description.digitals) // 16)
    float_row = row_type("<f4", *counts)
    integer_row = row_type("<i2", *counts)
    scales, offsets = np.array([(each.scale, each.offset) for each in description.analogs]).T
    while data := floats.read(max(1, _CHUNK_BYTES // float_row.itemsize) * float_row.itemsize):
        rows = np.frombuffer(data, float_row)
        values = np.round((rows["analogs"] - offsets) / scales)
        converted = np.empty(len(rows), integer_row)
        converted["analogs"] = np.where(np.abs(values) <= _LARGEST, values, _MISSING)
        for field in ("number", "tick", "words"):
            converted[field] = rows[field]
        target.write(converted.tobytes())


def _ascii(text: str) -> str:
    letters = (each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    return "".join(letters).encode("ascii", "replace").decode()[:_NAME_CHARACTERS]


def _distinct_ascii(names: Sequence[str]) -> Iterator[str]:
    """A name that cutting or the loss of its letters has made like an earlier one gets its channel's number."""
    seen = set()
    for number, name in enumerate(map(_ascii, names), 1):
        if name in seen:
            name = f"{name[: _NAME_CHARACTERS - 8]} #{number}"
        seen.add(name)
        yield name


def _time_ns(row: list[str]) -> int:
    moment = datetime.strptime(",".join(row), "%d/%m/%Y,%H:%M:%S.%f").replace(tzinfo=UTC)
    return int(moment.replace(microsecond=0).timestamp()) * NS + moment.microsecond * 1000


def _read_description(path: Path) -> Description:
    """The reverse of `Description.text`, for a record with no digital channel."""
    (station, device, _), (count, *_), *rows = (line.split(",") for line in read_text(path).splitlines())
    analogs = [
        ComtradeChannel(name, phase, circuit, unit, float(scale), float(offset), float(skew_us) / 1e6)
        for _, name, phase, circuit, unit, scale, offset, skew_us, *_ in rows[: int(count)]
    ]
    (nominal_hz,), _, (rate_hz, samples), start, trigger, _, (tick_us,), *_ = rows[int(count) :]
    times = _time_ns(start), _time_ns(trigger), float(tick_us)
    return Description(station, device, analogs, (), int(nominal_hz), float(rate_hz), int(samples), *times, 0, 0)


def record_as_1999(source: Path, target: Path) -> None:
    """Write one of pmud's records again as COMTRADE 1999. Both name a .cfg file."""
    try:
        description = _read_description(source)
        rows = np.fromfile(source.with_suffix(".dat"), row_type("<f4", len(description.analogs), 0))
    except ValueError:
        raise InputError(f"{source.name}: the record is damaged") from None
    if len(rows) != description.samples:
        raise InputError(f"{source.name}: the record is damaged, as its .dat does not hold all its samples")
    scales, offsets = np.array([(each.scale, each.offset) for each in description.analogs]).T
    rows["analogs"] = values = (rows["analogs"] * scales + offsets).astype(np.float32)
    least, greatest = (each.reduce(values.astype(np.float64), initial=np.nan) for each in (np.fmin, np.fmax))
    description = describe(description, least, greatest)
    with target.with_suffix(".dat").open("wb") as file:
        convert_rows(io.BytesIO(rows.tobytes()), file, description)
    target.write_bytes(description.text())
