"""Opens waveform files for a command: their circuits, their grid, and their screened samples."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pmud.estimation import Circuit
from pmud.formats import open_recording
from pmud.formats.joining import joined
from pmud.formats.model import Hints, Recording
from pmud.offline.discovery import Found, choose_circuits, find_nominal_hz
from pmud.offline.frozen import FrozenScreen
from pmud.offline.survey import Survey


class OpenedRecording(NamedTuple):
    """A recording with its circuits and its grid."""

    recording: Recording
    survey: Survey
    found: list[Found]
    nominal_hz: int
    grid: str
    """The nominal frequency in words, with the option that overrides it if it was guessed."""

    @property
    def circuits(self) -> list[Circuit]:
        return [each.circuit for each in self.found]


def open_waveforms(
    paths: Sequence[Path],
    hints: Hints,
    channels: str | None,
    scale: float,
    nominal_hz: int | None,
    usual_hz: int | None = None,
) -> OpenedRecording:
    """Open one or more files as one recording, and find its circuits.

    The grid is `nominal_hz`, or else the file's own, or else `usual_hz`, or else that of the waveform.
    """
    raw = joined([open_recording(path, hints) for path in paths])
    survey = Survey(raw)
    found = choose_circuits(raw, survey, channels, scale)
    circuits = [each.circuit for each in found]
    known_hz = nominal_hz or raw.nominal_hz or usual_hz
    grid_hz = known_hz or find_nominal_hz(raw, survey, circuits)
    grid = f"{grid_hz} Hz grid" if known_hz else f"{grid_hz} Hz grid by the waveform (--nominal-hz)"
    screen = FrozenScreen(survey, sorted({channel.index for each in circuits for channel in each.channels}), raw.notes)
    recording = replace(raw, read=lambda: screen.screened(raw.read()))
    return OpenedRecording(recording, survey, found, grid_hz, grid)
