"""Writes one of pmud's own disturbance records again, for readers that know only COMTRADE 1999."""

import io
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from pmud.base.errors import InputError
from pmud.base.files import read_text
from pmud.base.samples import NS
from pmud.formats.comtrade import revision_1999
from pmud.formats.comtrade.writer import ComtradeChannel, Description, row_type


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
    description = revision_1999.describe(description, least, greatest)
    with target.with_suffix(".dat").open("wb") as file:
        revision_1999.convert_rows(io.BytesIO(rows.tobytes()), file, description)
    target.write_bytes(description.text())
