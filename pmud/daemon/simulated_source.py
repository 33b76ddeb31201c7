"""The built-in grid: three voltages and three currents, timed by the host's clock."""

import asyncio
import math
import time
from dataclasses import replace

import numpy as np

from pmud.config.source import SIMULATED_SAMPLES_PER_CYCLE
from pmud.daemon.pmu import Pmu
from pmud.samples import NS, ClockQuality, SampleBlock
from pmud.simulation.signals import Signal, noise
from pmud.timing.host import HostClock

_VOLTS, _AMPERES = 7200.0, 400.0
# The signal repeats after this, which keeps its times small enough for a float.
_PERIOD_S = 3600


async def simulate_grid(pmu: Pmu, host: HostClock) -> None:
    nominal_hz = pmu.settings.nominal_hz
    rate_hz, count = SIMULATED_SAMPLES_PER_CYCLE * nominal_hz, SIMULATED_SAMPLES_PER_CYCLE // 4
    blocks_per_s = rate_hz // count
    voltage = Signal(nominal_hz, modulation_hz=0.1, amplitude_depth=0.002, phase_depth=0.15, harmonics=((5, 0.02),))
    current = replace(voltage, angle=math.radians(-20), amplitude_depth=0.03)
    scales, random = np.repeat([_VOLTS, _AMPERES], 3), np.random.default_rng()
    index = 0
    while True:
        now_ns = time.monotonic_ns()
        complete = (now_ns + host.offset_ns) * blocks_per_s // NS
        index = index if abs(complete - index) < blocks_per_s else complete
        while index < complete:
            times_s = (index % (_PERIOD_S * blocks_per_s) * count + np.arange(count)) / rate_hz
            samples = np.vstack([voltage.samples(times_s), current.samples(times_s)])
            samples += noise(samples.shape, 75, random)
            clock = ClockQuality(not host.synchronised, host.kernel.error_s)
            block = SampleBlock(
                (index * NS + blocks_per_s // 2) // blocks_per_s, float(rate_hz), samples, clock, scales
            )
            pmu.state.packets += 1
            pmu.take(block, now_ns)
            index += 1
        await asyncio.sleep(max(0.001, ((index + 1) * NS // blocks_per_s - host.offset_ns - time.monotonic_ns()) / NS))
