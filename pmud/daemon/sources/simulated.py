"""The built-in grid: three voltages and three currents, timed by the host's clock."""

import asyncio
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS, ClockQuality, SampleBlock
from pmud.config.source import SIMULATED_SAMPLES_PER_CYCLE
from pmud.core.pmu.pmu import Pmu
from pmud.simulation.signals import Signal, Swing, noise
from pmud.timing.host import HostClock

_SCALES = np.repeat([7200.0, 400.0], 3)
_BLOCK_SAMPLES = SIMULATED_SAMPLES_PER_CYCLE // 4
# The signal repeats after this, which keeps its times small enough for a float.
_PERIOD_S = 3600
# A fault on phase A: what it makes of each voltage and current, and the cycles that it lasts.
_FAULT = np.array([[0.6], [1], [1], [4], [1], [1]])
_FAULT_CYCLES = 8
_SWING_HZ = 1.2
_SWING_DAMPING = 0.015


@lru_cache(maxsize=256)
def _swinging(signals: tuple[Signal, Signal], size_mhz: float, start_s: int, every_s: int) -> tuple[Signal, Signal]:
    """The angle swings around its usual value, after a step as from a line that has tripped."""
    swing = Swing(_SWING_HZ, _SWING_DAMPING, size_mhz / 1e3, start_s, every_s)
    step = swing.amplitude_hz / swing.frequency_hz
    voltage, current = (replace(each, swing=swing, angle=each.angle - step) for each in signals)
    return voltage, current


class SimulatedSource:
    """Makes one PMU's samples as their time comes."""

    def __init__(self, pmu: Pmu, host: HostClock) -> None:
        self._pmu = pmu
        self._host = host
        nominal_hz = pmu.settings.nominal_hz
        self._rate_hz = SIMULATED_SAMPLES_PER_CYCLE * nominal_hz
        self._voltage = Signal(
            nominal_hz,
            angle=math.radians(pmu.settings.source.angle_deg),
            modulation_hz=0.05,
            amplitude_depth=0.002,
            phase_depth=0.3,
            harmonics=((5, 0.02),),
        )
        self._current = replace(self._voltage, angle=self._voltage.angle - math.radians(20), amplitude_depth=0.03)
        self._random = np.random.default_rng()
        self._index = 0
        self._timer = asyncio.get_running_loop().call_later(0, self._run)

    def _run(self) -> None:
        host = self._host
        now_ns = monotonic_ns()
        blocks_per_s = self._rate_hz // _BLOCK_SAMPLES
        complete = (now_ns + host.offset_ns) * blocks_per_s // NS
        self._index = self._index if abs(complete - self._index) < blocks_per_s else complete
        while self._index < complete:
            self._pmu.counters.packets += 1
            self._pmu.push(self._block(self._index, blocks_per_s), now_ns, now_ns)
            self._index += 1
        wait_ns = (self._index + 1) * NS // blocks_per_s - host.offset_ns - monotonic_ns()
        self._timer = asyncio.get_running_loop().call_later(max(0.001, wait_ns / NS), self._run)

    def _block(self, index: int, blocks_per_s: int) -> SampleBlock:
        times_s = (index % (_PERIOD_S * blocks_per_s) * _BLOCK_SAMPLES + np.arange(_BLOCK_SAMPLES)) / self._rate_hz
        source = self._pmu.settings.source
        signals = (self._voltage, self._current)
        if every_s := source.swing_every_s:
            since_s = index % (every_s * blocks_per_s) / blocks_per_s
            signals = _swinging(signals, source.swing_mhz, round(float(times_s[0]) - since_s), every_s)
        samples = np.vstack([each.samples(times_s) for each in signals])
        if (every_s := source.sag_every_s) and (
            index % (every_s * blocks_per_s) * _BLOCK_SAMPLES < _FAULT_CYCLES * SIMULATED_SAMPLES_PER_CYCLE
        ):
            samples *= _FAULT
        samples += noise(samples.shape, 75, self._random)
        clock = ClockQuality(not self._host.synchronised, self._host.kernel.error_s)
        if source.time_error_us is not None:  # true, since the signal is made from its own timestamps
            clock = ClockQuality(False, source.time_error_us / 1e6)
        start_ns = (index * NS + blocks_per_s // 2) // blocks_per_s
        return SampleBlock(start_ns, float(self._rate_hz), samples, clock, _SCALES)

    def inspect(self, now_ns: MonotonicNs) -> None:
        """There is nothing that could fail."""

    def close(self) -> None:
        self._timer.cancel()
