"""The configuration part of a COMTRADE record, of any revision."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path

from pmud.base.errors import InputError
from pmud.base.samples import NS
from pmud.formats.model import ChannelInfo, Notes
from pmud.formats.units import read_unit

FILE_TYPES = ("ASCII", "BINARY", "BINARY32", "FLOAT32")
_MAX_CHANNELS = 10_000
_MAX_RATES = 999
_DATE_AND_TIME = re.compile(r"(\d{1,4})[/.-](\d{1,2})[/.-](\d{1,4}),(\d\d?):(\d\d?):(\d\d?)(?:\.(\d{0,12}))?")
_ZONE = re.compile(r"([+-]?)(\d\d?)(?:[h:](\d\d)?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Analog:
    """One analog channel, with its scale and its declared limits."""

    info: ChannelInfo
    scale: float
    offset: float
    """With the scale, gives primary volts or amperes."""
    least: float
    greatest: float


@dataclass(frozen=True)
class Header:
    """What a .cfg file says."""

    revision: int
    analogs: list[Analog]
    digitals: list[tuple[str, str]]
    """The name and the phase of each."""
    nominal_hz: float
    sections: list[tuple[float, int]]
    """Each rate and the count of samples at its end. A rate of zero leaves the time to the timestamps."""
    start_ns: int
    file_type: str
    tick_s: float
    notes: Notes
    device: str


class _Lines:
    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        text = re.sub("[\0\x1a]", "", text)
        self.notes: Notes = {}
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        self._lines = lines[::-1]
        self._number = 0

    def __len__(self) -> int:
        return len(self._lines)

    def fields(self, what: str, least: int = 1) -> list[str]:
        if not self._lines:
            raise InputError(f"{self._path}: ends before {what}; the file is cut short")
        self._number, line = self._lines.pop()
        fields = [field.strip() for field in line.split(",")]
        if len(fields) < least:
            raise self.fault(f"{what} needs {least} fields, and this line has {len(fields)}")
        return fields

    def number(self, text: str, what: str, default: float | None = None) -> float:
        try:
            value = float(text) if text or default is None else default
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.fault(f"{what} is {text!r:.40}, not a number")
        return value

    def count(self, text: str, what: str, greatest: int) -> int:
        value = self.number(text, what)
        if value != int(value) or not 0 <= value <= greatest:
            raise self.fault(f"{what} is {text:.40}, and must be a whole number up to {greatest}")
        return int(value)

    def fault(self, reason: str) -> InputError:
        return InputError(f"{self._path}: line {self._number}: {reason}")


def parse_header(path: Path, text: str, date_order: str | None) -> Header:
    """Read the text of a .cfg file. It raises InputError."""
    lines = _Lines(path, text)
    identity = lines.fields("the station's name")
    device = "".join(identity[1:2])
    year = identity[2:]
    revision = int(year[-1]) if year and re.fullmatch(r"\d{4}", year[-1]) else 1991
    _, analogs_text, digitals_text, *_ = lines.fields("the count of channels", 3)
    analog_count = lines.count(analogs_text.rstrip("Aa"), "the count of analog channels", _MAX_CHANNELS)
    digital_count = lines.count(digitals_text.rstrip("Dd"), "the count of digital channels", _MAX_CHANNELS)
    if not analog_count:
        raise lines.fault(f"the record has no analog channel, only {digital_count} digital; there is no waveform in it")
    if analog_count + digital_count > len(lines):
        raise lines.fault(f"{analog_count} analog and {digital_count} digital channels do not fit what follows")
    analogs = [_analog(lines, position) for position in range(1, analog_count + 1)]
    digitals = [
        (row[1], "".join(row[2:3])) for row in (lines.fields("a digital channel", 2) for _ in range(digital_count))
    ]
    nominal_hz = lines.number(lines.fields("the nominal frequency")[0], "the nominal frequency", 0)
    sections = _sections(lines)
    start_ns, decimals = _instant(lines, date_order or ("mdy" if revision == 1991 else "dmy"))
    lines.fields("the trigger's time")
    file_type = lines.fields("the file type")[0].upper()
    if file_type not in FILE_TYPES:
        raise lines.fault(f"the file type is {file_type!r:.40}, not one of {', '.join(FILE_TYPES)}")
    multiplier = lines.number(lines.fields("")[0], "the time multiplier", 1) if len(lines) else 1
    if start_ns and len(lines) and (zone := _ZONE.fullmatch(lines.fields("")[0])):
        start_ns -= (-1 if zone[1] == "-" else 1) * (3600 * int(zone[2]) + 60 * int(zone[3] or 0)) * NS
    elif start_ns:
        lines.notes["zone"] = "the record states no time zone, so its time is taken as UTC"
    tick_s = (multiplier if multiplier > 0 else 1) * (1e-9 if decimals > 6 else 1e-6)
    return Header(revision, analogs, digitals, nominal_hz, sections, start_ns, file_type, tick_s, lines.notes, device)


def _analog(lines: _Lines, position: int) -> Analog:
    number, name, phase, _, unit, scale, offset, skew, least, greatest, *rest = lines.fields("an analog channel", 10)
    ratio = 1.0
    if len(rest) >= 3 and rest[2].upper() == "S":
        primary, secondary = (lines.number(each, "the transformer's ratio", 1) for each in rest[:2])
        if read_unit(unit).kind and not (primary and secondary):
            raise lines.fault("the values are secondary, but the transformer's ratio has a zero in it")
        ratio = primary / secondary if primary and secondary and read_unit(unit).measures != "relative" else 1
    skew_s = lines.number(skew, "the skew", 0) * 1e-6
    info = ChannelInfo(
        int(number) if number.isdecimal() else position, name or f"CH{position}", unit, phase, skew_s, ratio
    )
    return Analog(
        info,
        info.factor * lines.number(scale, "the multiplier"),
        info.factor * lines.number(offset, "the offset", 0),
        lines.number(least, "the least value") if least else -math.inf,
        lines.number(greatest, "the greatest value") if greatest else math.inf,
    )


def _sections(lines: _Lines) -> list[tuple[float, int]]:
    sections: list[tuple[float, int]] = []
    rate_count = lines.count(lines.fields("the count of rates")[0], "the count of rates", _MAX_RATES)
    for _ in range(max(1, rate_count)):
        rate, end, *_ = lines.fields("a sample rate", 2)
        rate_hz = lines.number(rate, "the sample rate")
        last = lines.count(end, "the last sample", 2**32)
        if sections and (not last or (last == sections[-1][1] and not rate_hz)):  # a row that is not in use
            continue
        if rate_hz < 0 or (rate_count > 1 and not rate_hz):
            raise lines.fault("with several rates, each must be positive")
        sections.append((rate_hz if rate_count else 0.0, last))
    rates_hz, ends = zip(*sections, strict=True)
    if list(ends) == sorted(ends):
        return sections
    lines.notes["counts"] = "the rates' last samples do not rise, so each is taken as the count at that rate"
    return list(zip(rates_hz, accumulate(ends), strict=True))


def _instant(lines: _Lines, order: str) -> tuple[int, int]:
    """The first sample's time, and the decimals that it was written with."""
    text = ",".join(lines.fields("the first sample's time", 2)[:2]).replace(" ", "")
    if not text.strip("0/:.,"):
        return 0, 6
    parts = _DATE_AND_TIME.fullmatch(text)
    if not parts:
        raise lines.fault(f"{text!r:.60} is not a date and time like 31/03/2017,22:01:11.125094")
    first, middle, last, hour, minute, second = map(int, parts.groups()[:6])
    year, day, month = (first, last, middle) if len(parts[1]) == 4 else (last, first, middle)
    # The 1991 revision puts the month first. Writers of every revision get this wrong, which shows past the 12th.
    if len(parts[1]) < 4 and (day <= 12 if order == "mdy" else month > 12):
        day, month = month, day
    year += 0 if year > 99 else 1900 if year >= 70 else 2000
    try:
        moment = datetime(year, month, day, hour, minute, tzinfo=UTC)
    except ValueError:
        moment = None
    if not moment or not 1900 < year < 2200 or second > 60:
        lines.notes["date"] = f"the date {text!r} is impossible, so the first sample is at time 0"
        return 0, len(parts[7] or "")
    if len(parts[1]) < 4 and day <= 12 and day != month:
        lines.notes["date"] = f"the date is read as {moment:%Y-%m-%d} (--date-order)"
    whole_s = int(moment.timestamp()) + second
    decimals = parts[7] or ""
    return whole_s * NS + int(decimals[:9].ljust(9, "0")), len(decimals)
