"""What the first seconds of a recording look like, for checking guesses."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import MIN_SAMPLES_PER_CYCLE, SIMILAR_RATE, Floats
from pmud.formats.model import BLOCK_VALUES, Recording

_SURVEYED_S = 4
_SURVEYED_VALUES = 8 * BLOCK_VALUES
_MOST_BLOCKS = 2000
_BAND_HZ = (30, 90)
# Windows are short, so that a fault, a dead time or a drift spoils only some.
_WINDOW_S = 0.06
# Of a window's power. A rectifier's current has about 0.4 in its fundamental.
_LEAST_MAINS_SHARE = 0.25
_TOLERANCE_DEG = 20
# This time holds whole cycles of either grid.
_WHOLE_CYCLES_S = 0.1
# Phases are within the first of these shares of the strongest, unless they are open and under the second.
_LIKE_SHARE = 0.3
_OPEN_SHARE = 0.05


class Survey:
    """The start of a recording, and what can be told from it."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording

    @cached_property
    def _runs(self) -> list[tuple[float, Floats]]:
        """Each unbroken run's rate and samples."""
        runs: list[tuple[float, list[Floats]]] = []
        end_ns = 0
        values = 0
        seconds = 0.0
        for block, _ in islice(self._recording.read(), _MOST_BLOCKS):
            if not (runs and block.continues(end_ns, block.rate_hz) and block.has_rate(runs[-1][0], SIMILAR_RATE)):
                runs.append((block.rate_hz, []))
            runs[-1][1].append(block.samples * (1 if block.scales is None else block.scales[:, None]))
            end_ns = block.end_ns
            values = values + block.samples.size
            seconds = seconds + block.duration_ns / 1e9
            if values > _SURVEYED_VALUES or seconds > 8 * _SURVEYED_S:
                break
        return [(rate_hz, np.clip(np.nan_to_num(np.hstack(parts)), -1e15, 1e15)) for rate_hz, parts in runs]

    def mains_hz(self, rows: list[int]) -> float | None:
        """The first peak of these channels' spectrum that stands out."""
        for rate_hz, samples in self._runs:
            span = max(1, int(min(_SURVEYED_S * rate_hz, 1e6)))
            for start in range(0, samples.shape[1] - 8, span):
                values = samples[rows, start : start + span]
                values = (values - values.mean(axis=1, keepdims=True)) * np.hanning(values.shape[1])
                powers = np.abs(np.fft.rfft(values, span)) ** 2
                frequencies_hz = np.fft.rfftfreq(span, 1 / rate_hz)
                in_band = (frequencies_hz > _BAND_HZ[0]) & (frequencies_hz < _BAND_HZ[1])
                # Each channel's spectrum is normalised, so that a large one, such as a power or a DC value, does not
                # hide the rest.
                power = (powers / np.maximum(powers.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
                peak_hz = frequencies_hz[np.argmax(power * in_band)]
                if peak_hz and power[np.abs(frequencies_hz - peak_hz) < 10].sum() > 0.2:
                    return float(peak_hz)
        return None

    @cached_property
    def _phasors(self) -> NDArray[np.complex128]:
        """Channels x windows; zero where the window is not mainly at the mains frequency."""
        count = len(self._recording.channels)
        mains_hz = self.mains_hz(list(range(min(count, 32)))) or self._recording.nominal_hz
        found = [np.zeros((count, 1), complex)]
        for rate_hz, samples in self._runs if mains_hz else ():
            length = min(samples.shape[1], round(_WINDOW_S * rate_hz))
            if mains_hz and length >= max(8, 1.5 * rate_hz / mains_hz):
                windows = samples[:, : samples.shape[1] // length * length].reshape(count, -1, length)
                windows = windows - windows.mean(axis=2, keepdims=True)
                taper = np.hanning(length)
                phasors = windows @ (taper * np.exp(-2j * np.pi * mains_hz / rate_hz * np.arange(length))) / taper.sum()
                is_mains = 2 * np.abs(phasors) ** 2 > _LEAST_MAINS_SHARE * windows.var(axis=2)
                found.append(phasors * is_mains)
        return np.hstack(found)

    def is_mains(self, row: int) -> bool:
        """Noise looks like mains in a lone window now and then, but not in a tenth of them."""
        return bool(10 * np.count_nonzero(self._phasors[row]) >= self._phasors.shape[1])

    def centre_and_rms(self, row: int) -> tuple[float, float]:
        """Of a channel's waveform, without the times in which it stands still."""
        means: list[float] = []
        variances: list[float] = []
        for rate_hz, samples in self._runs:
            length = max(2, min(round(_WHOLE_CYCLES_S * rate_hz), samples.shape[1]))
            windows = samples[row, : samples.shape[1] // length * length].reshape(-1, length)
            moving = windows[np.mean(np.diff(windows) == 0, axis=1) < 0.5]
            means += moving.mean(axis=1).tolist()
            variances += moving.var(axis=1).tolist()
        return (float(np.median(means)), float(np.sqrt(np.mean(variances)))) if means else (0, 0)

    def cycles(self, rows: list[int], nominal_hz: int) -> Iterator[Floats]:
        """For each unbroken run: these channels x nominal cycles x samples."""
        for rate_hz, samples in self._runs:
            length = round(rate_hz / nominal_hz)
            if MIN_SAMPLES_PER_CYCLE - 1 <= length <= samples.shape[1]:
                yield samples[rows, : samples.shape[1] // length * length].reshape(len(rows), -1, length)

    def alternates(self, row: int) -> bool:
        """A magnitude never goes below zero."""
        return any((samples[row] < 0).any() for _, samples in self._runs)

    def is_three_phase(self, rows: list[int]) -> bool:
        """Whether, for a fair share of the time that they are live, they are of a size and 120 degrees apart."""
        sizes = np.abs(phasors := self._phasors[rows])
        is_live = sizes > _LIKE_SHARE * sizes.max(axis=0)
        fits = (is_live.sum(axis=0) >= 2) & (is_live | (sizes < _OPEN_SHARE * sizes.max(axis=0))).all(axis=0)
        for one, other in combinations(range(3), 2):
            apart_deg = np.abs(np.angle(phasors[one] * phasors[other].conj(), deg=True))
            fits &= (np.abs(apart_deg - 120) < _TOLERANCE_DEG) | ~(is_live[one] & is_live[other])
        return bool(10 * fits.sum() > is_live.any(axis=0).sum())
