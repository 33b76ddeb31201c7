"""COMTRADE, WAV, FLAC, CSV and captures of Sampled Values, as streams of sample blocks."""

from pathlib import Path

from pmud.errors import InputError, os_reason
from pmud.recordings.model import Hints, Recording

_CAPTURE_MARKS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
_AUDIO_MARKS = (b"RIFF", b"RIFX", b"RF64", b"fLaC")


def open_recording(path: Path, hints: Hints) -> Recording:
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {os_reason(error)}") from None
    if not mark:
        raise InputError(f"{path}: is empty")
    suffix = path.suffix.lower()
    if suffix in (".cfg", ".dat", ".cff"):
        from pmud.recordings.comtrade import open_comtrade

        return open_comtrade(path)
    if mark in _AUDIO_MARKS or suffix in (".wav", ".flac"):
        from pmud.recordings.audio import open_audio

        return open_audio(path, hints)
    if mark in _CAPTURE_MARKS and suffix != ".csv":
        from pmud.recordings.capture import open_capture

        return open_capture(path, hints)
    from pmud.recordings.table import open_table

    return open_table(path, hints)
