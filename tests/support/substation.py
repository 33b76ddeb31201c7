"""PMUs and a stream as the daemon joins them, with no sockets and with clocks that the test turns."""

import numpy as np

from pmud.adc.batch import Batch
from pmud.base.samples import ClockQuality, SampleBlock
from pmud.c37118 import decode
from pmud.config.plan import load_plan
from pmud.core import health
from pmud.core.runtime import Runtime
from pmud.timing.host import HostClock, KernelClock
from tests.support.daemon import number, pmu_table, write_config
from tests.support.waves import EPOCH_S, NS, three_phase, true_phasors

LOCKED = ClockQuality(False, 1e-6)
SYNCHRONISED = KernelClock("synchronised", 1e-3)
RATE_HZ, BLOCK, BLOCKS_PER_S = 7680.0, 64, 120
FREQUENCY_HZ = 60.7


def native_source(port=48001, **keys):
    return {"type": "udp", "listen": f"127.0.0.1:{port}", "format": "native", **keys}


def block(index, shift_s=0.0, magnitude=7200, frequency_hz=FREQUENCY_HZ, clock=LOCKED):
    """The index-th half cycle after the epoch, with its timestamp moved by `shift_s`."""
    samples = three_phase((index * BLOCK + np.arange(BLOCK)) / RATE_HZ, frequency_hz, magnitude)
    return SampleBlock(EPOCH_S * NS + round((index / BLOCKS_PER_S + shift_s) * NS), RATE_HZ, samples, clock)


def send_packet(pmu, packet, sender, now_ns):
    pmu.intake.receive(Batch.of_one(packet, now_ns), 0, 1, sender, now_ns)


class Substation:
    """Its clocks read the epoch at `now_s` = 0."""

    def __init__(self, folder, pmus=None, kernel=SYNCHRONISED, host_ahead_s=0, **stream_keys):
        pmus = pmus or [pmu_table(native_source())]
        self.plan = plan = load_plan(
            write_config(folder / "pmud.toml", pmu=pmus, stream=[{"idcode": 1, **stream_keys}], archive={})
        )
        self.now_s, self.frames, self.sent_s = 0.0, [], []
        self.host = HostClock()
        self.host.update(EPOCH_S * NS + round(host_ahead_s * NS), 0, kernel)
        self.runtime = Runtime(self.host, lambda: self.now_ns, lambda stream: self)
        self.runtime.apply(plan)
        self.pmus, (self.stream,) = list(self.runtime.pmus.values()), self.runtime.streams.values()

    @property
    def now_ns(self):
        return round(self.now_s * NS)

    def send_data(self, raw):
        self.frames.append(decode(raw, self.stream.plan.config))
        self.sent_s.append(self.now_s)

    def follow(self, frames_changed):
        """There are no clients."""

    def inspect(self, now_ns):
        """There are no clients."""

    def tick(self, now_s):
        self.now_s = now_s
        self.runtime.tick(self.now_ns)

    @property
    def conditions(self):
        return {each.kind.label: each.sentence for each in health.conditions(self.runtime.state, self.now_ns)}

    def deliver(self, blocks, pmu=0):
        for each in blocks:
            self.pmus[pmu].push(each, self.now_ns, self.now_ns)

    def play(self, count, arrivals=lambda index: [block(index)], *more, first=0):
        """Each function gives the blocks that reach one PMU at the end of each half cycle."""
        for index in range(first, count):
            self.now_s = (index + 1) / BLOCKS_PER_S
            for pmu, each in enumerate((arrivals, *more)):
                self.deliver(each(index), pmu)
            self.tick(self.now_s)
        return self

    @property
    def losses(self):
        return {cause: count for cause, count in self.pmus[0].counters.losses.items() if count}

    @property
    def times_s(self):
        rate = self.stream.plan.config.rate
        return np.array([number(frame, rate) - EPOCH_S * rate for frame in self.frames]) / rate

    def stats(self, pmu=0):
        return np.array([frame.pmus[pmu].stat for frame in self.frames])

    def good(self, pmu=0):
        return self.stats(pmu) < 0x4000

    def trusted(self, pmu=0):
        return self.stats(pmu) < 0x2000

    def phasors(self, pmu=0):
        polar = np.array([frame.pmus[pmu].phasors for frame in self.frames])
        return polar[..., 0] * np.exp(1j * polar[..., 1])

    def tve(self, shift_s=0.0, pmu=0, frequency_hz=FREQUENCY_HZ):
        truth = true_phasors(self.times_s - shift_s, frequency_hz, magnitude=7200)
        return 100 * np.abs(self.phasors(pmu) / truth - 1).max(axis=1)

    def assert_unbroken(self):
        assert np.allclose(np.diff(self.times_s), 1 / self.stream.plan.config.rate)


def two_pmus(folder, **keys):
    return Substation(folder, [pmu_table(native_source()), pmu_table(native_source(48002), "SOUTH", 2)], **keys)
