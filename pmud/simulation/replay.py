"""A recording as a waveform that can be sampled at any instants, going forward."""

from collections.abc import Iterator

import numpy as np

from pmud.base.errors import InputError
from pmud.base.samples import NS, SAME_RATE, Floats, SampleBlock
from pmud.estimation import Circuit
from pmud.formats.model import Recording

_REACH = 8
_KAISER_BETA = 9.0


class Replay:
    """Time counts from the first sample. Gaps, and both ends, read NaN."""

    def __init__(self, recording: Recording, circuit: Circuit) -> None:
        self._recording = recording
        self._channels = circuit.channels
        self.peak = self.rate_hz = self.duration_s = 0.0
        for block in self._blocks():
            if not self.rate_hz:
                self.rate_hz = block.rate_hz
                self._origin_ns = block.start_ns
            self.peak = max(self.peak, float(np.abs(block.samples[np.isfinite(block.samples)]).max(initial=0)))
            self.duration_s = (block.end_ns - self._origin_ns) / NS
        if not self.rate_hz:
            raise InputError(f"{recording.path}: holds no samples")
        self._ahead = self._blocks()
        self._run = next(self._ahead)
        self._following = next(self._ahead, None)

    def _blocks(self) -> Iterator[SampleBlock]:
        rows = [channel.index for channel in self._channels]
        gains = np.array([channel.gain for channel in self._channels])
        for block, _ in self._recording.read():
            scales = gains if block.scales is None else gains * block.scales[rows]
            yield SampleBlock(block.start_ns, block.rate_hz, block.samples[rows] * scales[:, None])

    def samples(self, times_s: Floats) -> Floats:
        self._advance(self._origin_ns + round(times_s[0] * NS), self._origin_ns + round(times_s[-1] * NS))
        run = self._run
        delays_s = np.array([[channel.delay_s] for channel in self._channels])
        places = (times_s + delays_s - (run.start_ns - self._origin_ns) / NS) * run.rate_hz
        taps = np.floor(places + 1e-6).astype(int)[..., None] + np.arange(1 - _REACH, _REACH + 1)
        offsets = taps - places[..., None]
        weights = np.sinc(offsets) * np.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (offsets / _REACH) ** 2)))
        inside = (taps >= 0) & (taps < run.samples.shape[1])
        values = run.samples[np.arange(len(places))[:, None, None], taps * inside]
        return np.asarray((np.where(inside, values, np.nan) * weights).sum(axis=-1) / weights.sum(axis=-1))

    def _advance(self, first_ns: int, last_ns: int) -> None:
        while (block := self._following) and last_ns + 4 * _REACH * NS / self._run.rate_hz > self._run.end_ns:
            run = self._run
            if block.continues(run.end_ns, run.rate_hz) and block.has_rate(run.rate_hz, SAME_RATE):
                tail = run.samples[:, max(0, int((first_ns - run.start_ns) * run.rate_hz / NS) - 4 * _REACH) :]
                start_ns = block.start_ns - round(tail.shape[1] * NS / block.rate_hz)
                block = SampleBlock(start_ns, block.rate_hz, np.hstack([tail, block.samples]))
            elif first_ns < block.start_ns:
                return
            self._run = block
            self._following = next(self._ahead, None)
