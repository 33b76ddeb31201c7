"""COMTRADE, WAV, FLAC, CSV and captures of Sampled Values, as streams of sample blocks."""

import gzip
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from pmud.base.errors import InputError, os_reason
from pmud.formats.conditioning import conditioned
from pmud.formats.measurements import HOLDS_WAVEFORMS, MeasurementSource
from pmud.formats.model import Hints, Notes, Recording, check_channel_count
from pmud.formats.unsupported import refuse_if_unsupported

_HEAD_BYTES = 64
_CAPTURE_MARKS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_AUDIO_MARKS = (b"RIFF", b"RIFX", b"RF64", b"fLaC")
# A sample's number, and then its timestamp.
_COMTRADE_DATA = re.compile(rb"[\0\1]\0\0\0|\s*0*[01]\s*,\s*-?\d*\s*,")


class Format(NamedTuple):
    """One format: how it is recognised, and where its reader is."""

    recognises: Callable[[Path, bytes, Hints], bool]
    """It gets the file's first bytes too."""
    module: str
    """It is imported only when it is needed, since some readers load large libraries."""
    reader: str
    """A function of that module, which takes the path and the hints and gives a Recording."""


def _is_comtrade(path: Path, head: bytes, hints: Hints) -> bool:
    if path.suffix.lower() != ".dat":
        return path.suffix.lower() in (".cfg", ".cff")
    from pmud.formats.comtrade.reader import siblings

    # Other programs name their tables .dat too.
    return bool(siblings(path, ".cfg") or (_COMTRADE_DATA.match(head) and not hints.delimiter))


def _is_audio(path: Path, head: bytes, hints: Hints) -> bool:
    return head[:4] in _AUDIO_MARKS or path.suffix.lower() in (".wav", ".flac")


def _is_capture(path: Path, head: bytes, hints: Hints) -> bool:
    if head.startswith(b"\x1f\x8b"):  # Wireshark saves with gzip
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            head = file.read(4)
    return head[:4] in _CAPTURE_MARKS and path.suffix.lower() != ".csv"


# The first that recognises a file reads it. Any other file is tried as a table.
FORMATS = (
    Format(_is_comtrade, "pmud.formats.comtrade.reader", "open_comtrade"),
    Format(_is_audio, "pmud.formats.audio", "open_audio"),
    Format(_is_capture, "pmud.formats.capture.reader", "open_capture"),
    Format(lambda *_: True, "pmud.formats.table.reader", "open_table"),
)
# The same for a PMU's measurements. These readers take the notes too, and give a MeasurementSource.
MEASUREMENT_FORMATS = (
    Format(_is_comtrade, "pmud.formats.comtrade.measurements", "open_phasor_record"),
    Format(lambda path, head, hints: head.startswith(b"PAR1"), "pmud.formats.parquet", "open_parquet"),
    Format(lambda *_: True, "pmud.formats.table.measurements", "open_measurement_table"),
)


def is_capture(path: Path) -> bool:
    """Whether a path is a pcap or pcapng file."""
    return path.is_file() and _is_capture(path, read_head(path), Hints())


def open_measurements(path: Path, hints: Hints, notes: Notes) -> MeasurementSource:
    """Open a file of a PMU's measurements, in whichever format it is."""
    head = read_head(path)
    if _is_audio(path, head, hints):
        raise InputError(f"{path}: {HOLDS_WAVEFORMS}")
    found = next(each for each in MEASUREMENT_FORMATS if each.recognises(path, head, hints))
    opened: MeasurementSource = getattr(import_module(found.module), found.reader)(path, hints, notes)
    return opened


def open_recording(path: Path, hints: Hints) -> Recording:
    """Open a file of waveforms, in whichever format it is."""
    head = read_head(path)
    found = next(each for each in FORMATS if each.recognises(path, head, hints))
    raw: Recording = getattr(import_module(found.module), found.reader)(path, hints)
    check_channel_count(path, len(raw.channels))
    return replace(raw, read=lambda: conditioned(raw.read(), raw.notes))


def read_head(path: Path) -> bytes:
    """The first bytes of a file. One that is empty, or of a format that pmud cannot read, is refused."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    if not head:
        raise InputError(f"{path}: is empty")
    refuse_if_unsupported(path, head)
    return head
