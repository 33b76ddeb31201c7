"""Runs the daemon's core through a schedule."""

import heapq
import itertools
import random
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmud.config.plan import load_plan
from pmud.core import health
from pmud.core.runtime import TICK_S, TICKS_PER_ROUND, Runtime
from pmud.timing.host import HostClock, KernelClock
from tests.faults.hardware import VOLTS, Adc, pmu_table
from tests.support.daemon import write_config
from tests.support.substation import send_packet
from tests.support.waves import NS

RECOVERY_S = 10
MIDNIGHT_S = 1_800_057_600
_LEAP_OCCURRED, _LEAP_DELETED = 0x20, 0x40


class Frame(NamedTuple):
    sent_s: float
    time_s: float
    """Its timestamp, in true seconds since the start."""
    stats: tuple[int, ...]
    errors: tuple[complex, ...]
    """Each PMU's phasor over the true one."""
    frequencies_hz: tuple[float, ...]
    went_back: bool


class World:
    def __init__(self, schedule):
        self.schedule, self.now_s, self.frames = schedule, 0.0, []
        draw = random.Random(schedule.seed)
        self.frequency_hz = 50 + draw.choice([1, -1]) * draw.uniform(0.11, 0.45)
        self._poll_age_s = draw.uniform(0, 2000)
        leap = next(iter(schedule.of("leap second")), None)
        self._leap_s, self._leap = (round(leap.start_s) + 1, leap.size) if leap else (1000, 0)
        self._epoch_s = MIDNIGHT_S - self._leap_s - (self._leap < 0)
        self._host, self._went_back = HostClock(), False
        self._read_clock()
        self._tables = [pmu_table(*each) for each in enumerate(schedule.models)]
        self._stream = {"idcode": 1, "rate": schedule.rate, "wait_ms": schedule.wait_ms, "phasors": ["pos"]}
        self._layout = struct.Struct(">6xII" + "Hfff12x" * len(self._tables))
        self.runtime = Runtime(self._host, lambda: round(self.now_s * NS), lambda stream: self)
        self._load()
        self.stream = next(iter(self.runtime.streams.values()))
        boards = [pmu.settings.source.board for pmu in self.runtime.pmus.values()]
        self._adcs = [Adc(place, schedule, self, board) for place, board in enumerate(boards)]

    def utc_ns(self, true_ns):
        """What a clock that is right reads, counting as Linux does."""
        return self._epoch_s * NS + true_ns - self._leap * NS * (true_ns >= self._leap_s * NS)

    def _read_clock(self):
        schedule, now_s = self.schedule, self.now_s
        error_s, leap = schedule.host_error_s, self._leap * (now_s + schedule.host_error_s < self._leap_s)
        bound_s = 5e-4 * (self._poll_age_s + now_s) if schedule.host == "timesyncd" else 0.002
        kernel = KernelClock("synchronised", bound_s, leap, 0.03 * bound_s)
        faults = [f for f in schedule.of("host unsynchronised", "host wrong") if f.start_s <= now_s < f.end_s]
        if schedule.host == "none" or any(each.name == "host unsynchronised" for each in faults):
            kernel = KernelClock("unsynchronised", leap_direction=leap)
        error_s += faults[0].size if faults else 0
        self._host.update(self.utc_ns(round((now_s + error_s) * NS)), round(now_s * NS), kernel)

    def _load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.runtime.apply(load_plan(write_config(Path(folder, "a.toml"), pmu=self._tables, stream=[self._stream])))

    def _reload(self, what):
        if what == "stream":
            self._stream["idcode"] += 1
        elif what == "pmu":
            self._tables[0]["idcode"] += 100
        self._load()

    def run(self):
        """Until all has been well for a while after the last fault, or the time for that is over."""
        network, order, schedule = [], itertools.count(), self.schedule
        reloads = sorted(schedule.of("reload"), key=lambda each: each.start_s)
        for tick in range(1, round((schedule.last_fault_s + RECOVERY_S + 1) / TICK_S)):
            for place, adc in enumerate(self._adcs):
                for arrival_s, packet, sender in adc.run_until(tick * TICK_S):
                    heapq.heappush(network, (arrival_s, next(order), f"S{place}", packet, sender))
            while network and network[0][0] <= tick * TICK_S:
                self.now_s, _, station, packet, sender = heapq.heappop(network)
                send_packet(self.runtime.pmus[station], packet, sender, round(self.now_s * NS))
            self.now_s = tick * TICK_S
            if reloads and reloads[0].start_s <= self.now_s:
                self._reload(reloads.pop(0).size)
            if tick % TICKS_PER_ROUND == 0:
                self._read_clock()
                if self.now_s > schedule.last_fault_s + 4 and self.is_well(since_s=self.now_s - 2):
                    break
            self.runtime.tick(round(self.now_s * NS))
        return self

    def is_well(self, since_s):
        frames = [each for each in self.frames[-3 * self.schedule.rate :] if each.sent_s >= since_s]
        limits = [0x4000 if model == "free-running" else 0x2000 for model in self.schedule.models]
        return len(frames) >= (self.now_s - since_s) * self.schedule.rate - 3 and all(
            stat < limit for frame in frames for stat, limit in zip(frame.stats, limits, strict=True)
        )

    @property
    def conditions(self):
        return health.conditions(self.runtime.state, round(self.now_s * NS))

    def send_data(self, raw):
        second, fraction, *values = self._layout.unpack_from(raw)
        leapt_s = (-1 if fraction >> 24 & _LEAP_DELETED else 1) * bool(fraction >> 24 & _LEAP_OCCURRED)
        # A clock that was never told of the leap labels the seconds after it as plain ones.
        leapt_s = leapt_s or self._leap * (second >= MIDNIGHT_S + (fraction >> 28 & 1))
        time_s = second + leapt_s - self._epoch_s + round((fraction & 0xFFFFFF) * 50e-6) / 50
        truth = VOLTS * np.exp(2j * np.pi * (self.frequency_hz - 50) * time_s)
        errors = tuple(
            size * np.exp(1j * angle) / truth for size, angle in zip(values[1::4], values[2::4], strict=True)
        )
        went_back = any(
            each.kind.label == "stream_went_back"
            for each in self.stream.state.recent_conditions.current(round(self.now_s * NS))
        )
        self.frames.append(Frame(self.now_s, time_s, tuple(values[::4]), errors, tuple(values[3::4]), went_back))

    def follow(self, frames_changed):
        """There are no clients."""

    def inspect(self, now_ns):
        """There are no clients."""
