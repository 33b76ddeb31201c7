"""COMTRADE, WAV, FLAC, CSV and captures of Sampled Values, as streams of sample blocks."""

import re
from dataclasses import replace
from pathlib import Path

from pmud.base.errors import InputError, os_reason
from pmud.formats.conditioning import conditioned
from pmud.formats.model import Hints, Recording

_CAPTURE_MARKS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_AUDIO_MARKS = (b"RIFF", b"RIFX", b"RF64", b"fLaC")
# A sample's number, and then its timestamp.
_COMTRADE_DATA = re.compile(rb"[\0\1]\0\0\0|\s*0*[01]\s*,\s*-?\d*\s*,")


def open_recording(path: Path, hints: Hints) -> Recording:
    raw = _open(path, hints)
    return replace(raw, read=lambda: conditioned(raw.read(), raw.notes))


def _open(path: Path, hints: Hints) -> Recording:
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    if not head:
        raise InputError(f"{path}: is empty")
    mark, suffix = head[:4], path.suffix.lower()
    if suffix in (".cfg", ".dat", ".cff"):
        from pmud.formats.comtrade.reader import open_comtrade, siblings

        if suffix != ".dat" or siblings(path, ".cfg") or (_COMTRADE_DATA.match(head) and not hints.delimiter):
            return open_comtrade(path, hints)
    if mark in _AUDIO_MARKS or suffix in (".wav", ".flac"):
        from pmud.formats.audio import open_audio

        return open_audio(path, hints)
    if mark in _CAPTURE_MARKS and suffix != ".csv":
        from pmud.formats.capture.reader import open_capture

        return open_capture(path, hints)
    from pmud.formats.table.reader import open_table

    return open_table(path, hints)
