"""A grid with events, as a site's devices and one PMU of pmud's own measure it."""

import cmath
import math
import random
from typing import NamedTuple

import numpy as np

from pmud.base.samples import SampleBlock
from tests.faults.site_devices import SimulatedDevice
from tests.faults.site_world import SiteWorld
from tests.support.daemon import pmu_table
from tests.support.devices import Model
from tests.support.substation import LOCKED, native_source
from tests.support.waves import EPOCH_S, NS

RATED_V, LOCAL, LOCAL_IDCODE = 6000, "LOCAL", 7
_RATE_HZ, _BLOCK = 2400, 48
_GAINS = [(0.5, 1, 1), (1, 0.8, 1), (1, 1, 1.2), (0.4, 0.4, 0.4), (0, 0, 0), (0.95, 1, 1.05)]
# What each makes of the phases' samples.
WIRINGS = {
    "right": lambda a, b, c: [a, b, c],
    "two VTs": lambda a, b, c: [a - b, b - c],
    "swapped": lambda a, b, c: [a, c, b],
    "inverted": lambda a, b, c: [a, -b, c],
    "two VTs, one inverted": lambda a, b, c: [b - a, b - c],
    "wrong nominal": lambda a, b, c: [a, b, c],
}


class Episode(NamedTuple):
    from_s: float
    to_s: float
    size: object


def _episodes(draw, sizes, end_s):
    found, from_s = [], draw.uniform(5, 20)
    while from_s < end_s:
        found.append(Episode(from_s, from_s + draw.uniform(0.5, 7), draw.choice(sizes)))
        from_s = found[-1].to_s + draw.uniform(3, 15)
    return found


def _size_at(episodes, time_s, usual):
    return next((each.size for each in episodes if each.from_s <= time_s < each.to_s), usual)


class Grid:
    """It has one frequency. Each place, which is a device's IDCODE, has its own angle and its own dips."""

    def __init__(self, draw, places, end_s):
        self._excursions = _episodes(draw, [-0.8, -0.3, 0.1, 0.35, 0.7], end_s)
        self._dips = {place: _episodes(draw, _GAINS, end_s) for place in places}
        self.angles_deg = {place: draw.uniform(-80, 80) for place in places}

    def off_hz(self, time_s):
        return _size_at(self._excursions, time_s, 0)

    def gains(self, place, time_s):
        return _size_at(self._dips[place], time_s, (1, 1, 1))

    def radians(self, place, times_s):
        turns = sum(each.size * (np.clip(times_s, *each[:2]) - each.from_s) for each in self._excursions)
        return math.radians(self.angles_deg[place]) + math.tau * turns


class GridModel(Model):
    """A device's PMU that measures the grid. Each site has a subclass of its own, with `grid`, `place` and `rate`."""

    def block(self, number, stat=0):
        time_s = number / self.rate - EPOCH_S
        gains, angle = self.grid.gains(self.place, time_s), self.grid.radians(self.place, time_s)
        phasors = {f"V{p}": cmath.rect(RATED_V * gains[k], angle - k * math.tau / 3) for k, p in enumerate("ABC")}
        phasors["V1"] = cmath.rect(RATED_V * sum(gains) / 3, angle)
        return self.packed(stat, [phasors.get(each, RATED_V) for each in self.channels], 50 + self.grid.off_hz(time_s))


class GridDevice(SimulatedDevice):
    def __init__(self, world, place):
        super().__init__(world, place)
        kind = type("OwnModel", (GridModel,), {"grid": world.grid, "place": self.idcode, "rate": self.rate})
        self.models = tuple(kind(*each._replace(channels=("VA", "VB", "VC", "V1", "IA"))) for each in self.models)


class GridWorld(SiteWorld):
    """The local PMU may be wired wrongly, and its ADC may stop."""

    def __init__(self, schedule, folder):
        self.draw = draw = random.Random(f"grid {schedule.seed}")
        places = [LOCAL_IDCODE, *(100 * (k + 1) for k in range(len(schedule.transports)))]
        self.grid, self._noise = Grid(draw, places, schedule.end_s), np.random.default_rng(schedule.seed)
        self.wiring = draw.choice(["right", "right", *WIRINGS])
        self.stops = _episodes(draw, [None], schedule.end_s)[: draw.choice([0, 1])]
        wires = {"channels": [0, 1], "wiring": "line-to-line"} if "VTs" in self.wiring else {"channels": [0, 1, 2]}
        circuit = [{"name": "BUS1", "rated": RATED_V, **wires}]
        nominal_hz = 60 if self.wiring == "wrong nominal" else 50
        pmu = pmu_table(native_source(), LOCAL, LOCAL_IDCODE, circuit=circuit, power_quality={}) | {
            "nominal_hz": nominal_hz
        }
        super().__init__(schedule, folder, GridDevice, {"rated": RATED_V}, pmu=[pmu])
        self.at(_BLOCK / _RATE_HZ, lambda: self._sample(0))
        self.every(0.2, self._run_the_meter)

    def _sample(self, index):
        self.at((index + 2) * _BLOCK / _RATE_HZ, lambda: self._sample(index + 1))
        if _size_at(self.stops, self.now_s, True):
            times_s = (index * _BLOCK + np.arange(_BLOCK)) / _RATE_HZ
            angles = math.tau * (50 * times_s - np.arange(3)[:, None] / 3) + self.grid.radians(LOCAL_IDCODE, times_s)
            volts = (
                math.sqrt(2) * RATED_V * np.array(self.grid.gains(LOCAL_IDCODE, times_s[0]))[:, None] * np.cos(angles)
            )
            samples = np.array(WIRINGS[self.wiring](*volts + self._noise.normal(0, 2, volts.shape)))
            block = SampleBlock(EPOCH_S * NS + index * _BLOCK * NS // _RATE_HZ, _RATE_HZ, samples, LOCKED)
            self.runtime.pmus[LOCAL].push(block, self.now_ns, self.now_ns)

    def _run_the_meter(self):
        for job in self.runtime.features["quality"].jobs():
            if call := job.next_call(self.now_ns):
                job.accept(call())
