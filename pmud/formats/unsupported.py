"""Formats that pmud recognises but cannot read, and how to get a readable file instead."""

import re
from pathlib import Path
from typing import NamedTuple

from pmud.base.errors import InputError


class _Unsupported(NamedTuple):
    name: str
    head: re.Pattern[bytes]
    remedy: str
    suffixes: tuple[str, ...] = ()
    """If there are any, the name must end in one of them too."""


_AS_CSV = "Open it in the spreadsheet, and save the sheet as CSV."
_FROM_MATLAB = "Write a time column and the channels as CSV, with MATLAB's writematrix or Octave's csvwrite."
_FORMATS = (
    _Unsupported(
        "an SEL compressed event (CEV)",
        re.compile(rb'(?:\xef\xbb\xbf)?[\s\x02]*(?:=?>*\s*CEV[^"]*)?"FID"'),
        "Download the event from the relay as COMTRADE, or export it as COMTRADE from SynchroWAVe Event.",
    ),
    _Unsupported(
        "a PQDIF file",
        re.compile(re.escape(bytes.fromhex("4014114a9fe4cf119900505144494600"))),
        "Export the waveform as COMTRADE or CSV, from the meter's software or a PQDIF viewer.",
    ),
    _Unsupported("a MATLAB file (MAT)", re.compile(rb"MATLAB \d\.\d MAT-file"), _FROM_MATLAB),
    # Version 4 has no mark of its own. It begins with a small 32-bit number.
    _Unsupported("a MATLAB file (MAT)", re.compile(rb"..\0\0|\0\0", re.DOTALL), _FROM_MATLAB, (".mat",)),
    _Unsupported(
        "a LabVIEW file (TDMS)",
        re.compile(rb"TDS[mh]"),
        "Export it as CSV from DIAdem or with the Python package npTDMS, or log to an LVM file instead.",
    ),
    _Unsupported("an Excel workbook (xlsx)", re.compile(rb"PK\x03\x04"), _AS_CSV, (".xlsx", ".xlsm", ".xlsb")),
    _Unsupported("an Excel workbook (xls)", re.compile(rb"\xd0\xcf\x11\xe0"), _AS_CSV, (".xls", ".xlsx")),
    _Unsupported("a ZIP archive or a workbook", re.compile(rb"PK\x03\x04"), "Unpack it, or save the sheet as CSV."),
)


def refuse_if_unsupported(path: Path, head: bytes) -> None:
    """Refuse a format that pmud cannot read, and say how to convert it. `head` is the file's first bytes."""
    for each in _FORMATS:
        if each.head.match(head) and (not each.suffixes or path.suffix.lower() in each.suffixes):
            raise InputError(f"{path}: is {each.name}, which pmud cannot read. {each.remedy}")
