"""The .inf file of pmud's own waveform records: what fired, and what COMTRADE has no field for."""

import json
from configparser import ConfigParser, Error
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field, FiniteFloat, ValidationError

from pmud.base.errors import InputError
from pmud.base.files import read_text

DEVICE = "pmud"
_SECTION = "pmud Record"
_VERSION = 1


class Info(BaseModel):
    """What a .inf file says."""

    station: str = ""
    triggers: list[tuple[str, str]] = []
    """Each one's time and cause."""
    circuits: list[tuple[str, Annotated[int, Field(ge=1, le=3)]]] = []
    """Each one's name, and how many channels it has."""
    corrections: list[tuple[FiniteFloat, FiniteFloat]] = []
    """Each channel's angle_deg and highpass_hz."""
    clipped: list[tuple[int, int, Annotated[int, Field(ge=0, lt=2**62)]]] = []
    """Where the ADC said that it clipped: the first sample from 0, the end, and a bit for each channel."""

    def text(self) -> bytes:
        """A private section, whose values are JSON."""
        values = {"version": _VERSION, **self.model_dump()}
        lines = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
        return "\r\n".join([f"[{_SECTION}]", *lines, ""]).encode()


def read_info(path: Path) -> Info:
    """Read a .inf file. It raises InputError."""
    parser = ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    try:
        parser.read_string(read_text(path))
        values = {key: json.loads(value or "") for key, value in parser.items(_SECTION)}
        if values.get("version") != _VERSION:
            raise InputError(f"{path}: its version is not {_VERSION}; use a later pmud")
        return Info.model_validate(values)
    except (Error, json.JSONDecodeError, ValidationError, RecursionError):
        raise InputError(f"{path}: its section [{_SECTION}] is damaged; move the file away to do without it") from None
