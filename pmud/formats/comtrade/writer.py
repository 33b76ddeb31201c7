"""Writes COMTRADE 2013 with 32-bit floats, where a missing value is NaN. `revision_1999.py` converts that."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import on_one_line
from pmud.base.samples import NS, Floats

_LARGEST_FLOAT = 3.4028e38


class ComtradeChannel(NamedTuple):
    """One analog channel to write."""

    name: str
    phase: str
    circuit: str
    unit: str
    scale: float = 1.0
    offset: float = 0.0
    skew_s: float = 0.0
    least: float = -_LARGEST_FLOAT
    greatest: float = _LARGEST_FLOAT


class DigitalChannel(NamedTuple):
    """One digital channel to write."""

    name: str
    phase: str
    circuit: str = ""


@dataclass(frozen=True)
class Description:
    """All that the .cfg file says. Times are Unix time, and are written to the microsecond."""

    station: str
    device: str
    analogs: Sequence[ComtradeChannel]
    digitals: Sequence[DigitalChannel]
    nominal_hz: int
    rate_hz: float
    """0 leaves the time to the samples' timestamps."""
    samples: int
    start_ns: int
    trigger_ns: int
    tick_us: float
    time_quality: int
    """The nibble of C37.118."""
    leap: int
    """1 if a leap second is inserted in the record, and -1 if one is deleted."""
    revision: Literal[1999, 2013] = 2013

    def text(self) -> bytes:
        analogs = len(self.analogs)
        digitals = len(self.digitals)
        rows: list[Sequence[object]] = [
            (_field(self.station), _field(self.device), self.revision),
            (analogs + digitals, f"{analogs}A", f"{digitals}D"),
            *(
                (k, *map(_field, each[:4]), each.scale, each.offset, f"{each.skew_s * 1e6:.4f}", *each[7:], 1, 1, "P")
                for k, each in enumerate(self.analogs, 1)
            ),
            *((k, *map(_field, each), 0) for k, each in enumerate(self.digitals, 1)),
            (self.nominal_hz,),
            (int(bool(self.rate_hz)),),
            (self.rate_hz, self.samples),
            (_date_and_time(self.start_ns),),
            (_date_and_time(self.trigger_ns),),
            ("FLOAT32" if self.revision == 2013 else "BINARY",),
            (self.tick_us,),
        ]
        if self.revision == 2013:
            rows += [(0, 0), (f"{self.time_quality:X}", self.leap % 3)]
        return "".join(",".join(map(_number, row)) + "\r\n" for row in rows).encode()


def _number(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _field(text: str) -> str:
    """The format has no quoting."""
    return on_one_line(text).replace(",", ";")


def _date_and_time(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns // NS, UTC):%d/%m/%Y,%H:%M:%S}.{time_ns % NS // 1000:06d}"


def row_type(analog_type: str, analogs: int, words: int) -> np.dtype[np.void]:
    """The layout of one row of a binary .dat file."""
    return np.dtype(
        [("number", "<u4"), ("tick", "<u4"), ("analogs", analog_type, (analogs,)), ("words", "<u2", (words,))]
    )


def data_rows(done: int, ticks: Floats, analogs: Floats, words: NDArray[np.uint16] | None = None) -> bytes:
    """The samples that follow the first `done`. The values are samples x channels."""
    word_count = 0 if words is None else words.shape[1]
    rows = np.zeros(len(ticks), row_type("<f4", analogs.shape[1], word_count))
    rows["number"] = np.arange(len(ticks)) + done + 1
    rows["tick"] = np.round(ticks)
    with np.errstate(over="ignore"):
        rows["analogs"] = analogs
        rows["words"] = 0 if words is None else words
    return rows.tobytes()
