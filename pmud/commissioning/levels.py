"""Listens to a sound card for a moment, and says what each channel seems to carry."""

import time
from contextlib import closing
from typing import NamedTuple

import numpy as np

from pmud.base.errors import RunError
from pmud.base.samples import Floats
from pmud.linux import alsa
from pmud.timing.edges.ringing import find_edges

# Long enough for two pulses, after the card's input has settled.
_SETTLING_S = 0.3
_LISTENING_S = 2.2
_QUIET = 0.1
_LOUD = 0.9
# The share of a channel's power that a mains voltage has in its fundamental, at the least.
_MAINS_SHARE = 0.5
_SILENT = 1e-3


class Level(NamedTuple):
    """What one channel was found to carry."""

    rms: float
    """In counts, without any offset."""
    peak_share: float
    mains_hz: float | None
    has_pulse: bool

    def __str__(self) -> str:
        looks = (
            "a pulse per second"
            if self.has_pulse
            else f"mains at {self.mains_hz:.2f} Hz"
            if self.mains_hz
            else "no mains"
        )
        advice = ""
        if self.peak_share > _LOUD:
            advice = "; it clips or nearly does, so lower the gain"
        elif self.peak_share < _QUIET and (self.has_pulse or self.mains_hz):
            advice = "; raise the gain"
        return f"{self.rms:.1f} counts RMS, peaks at {self.peak_share:.0%} of full scale, {looks}{advice}"


def _level(counts: Floats, rate_hz: int, full_scale: float) -> Level:
    centred = counts - counts.mean()
    peak_share = float(np.abs(counts).max() / full_scale)
    power = np.abs(np.fft.rfft(centred * np.hanning(len(counts)))) ** 2
    hz = np.fft.rfftfreq(len(counts), 1 / rate_hz)
    near = np.abs(hz - hz[power.argmax()]) < 2
    tone_hz = float(power[near] @ hz[near] / (power[near].sum() or 1))
    is_mains = 45 < tone_hz < 65 and power[near].sum() > _MAINS_SHARE * power.sum() and peak_share > _SILENT
    starts = range(0, len(counts), rate_hz // 2)
    places = [
        start + edge.place for start in starts for edge in find_edges(counts[start:][:rate_hz], rate_hz, None, False)
    ]
    has_pulse = any(abs((later - place) / rate_hz - 1) < 1e-3 for place in places for later in places)
    return Level(float(centred.std()), peak_share, tone_hz if is_mains and not has_pulse else None, has_pulse)


def listen(device: str, rate_hz: int | None, bits: int, channels: int | None) -> tuple[int, list[Level]]:
    """The rate that the card took, and each channel's level."""
    pieces = []
    count = 0
    deadline_s = time.monotonic() + 4 * _LISTENING_S
    with closing(alsa.Capture(device, rate_hz, bits, 1, channels)) as capture:
        rate_hz = capture.rate_hz
        while count < (_SETTLING_S + _LISTENING_S) * rate_hz:
            if time.monotonic() > deadline_s:
                raise RunError(f"cannot capture from {device}: it gives too few samples")
            try:
                pieces.append(capture.read(0.1))
                count += pieces[-1].shape[1]
            except alsa.OverrunError:
                pieces = []
                count = 0
    counts = np.hstack(pieces)[:, round(_SETTLING_S * rate_hz) :]
    return rate_hz, [_level(each, rate_hz, 2 ** (bits - 1)) for each in counts]
