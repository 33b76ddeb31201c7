"""The power quality meter beside pqopen-lib: the same samples in the same blocks, and the same quantities turned on."""

import argparse
import socket
import statistics
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from daqopen.channelbuffer import AcqBuffer
from pqopen.powersystem import PowerSystem

from benchmarks import latency, rig
from pmud.base.samples import NS, SampleBlock
from pmud.estimation import Channel, Circuit
from pmud.features.quality.compliance import DECLARED_V, PST_POINTS, flickering, tone
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.meter.summary import joined
from pmud.features.quality.model import Measured, Results, Setup

RATE_HZ, BLOCK = 12800, 1280
EPOCH_S = 1_800_000_000


def blocks(waveform, from_s, to_s, rate_hz=RATE_HZ):
    for start in range(round(from_s * rate_hz), round(to_s * rate_hz), BLOCK):
        yield SampleBlock(
            EPOCH_S * NS + round(start * NS / rate_hz), rate_hz, waveform((start + np.arange(BLOCK)) / rate_hz)
        )


def setup_of(channels, nominal_hz, volts):
    voltage = Measured(Circuit("V", tuple(map(Channel, range(min(3, channels))))), volts)
    current = [Measured(Circuit("I", tuple(map(Channel, (3, 4, 5))), "current"))] * (channels == 6)
    return Setup((voltage, *current), nominal_hz)


class Ours:
    def __init__(self, channels, nominal_hz, volts, rate_hz=RATE_HZ):
        self.meter, self.results = Meter(setup_of(channels, nominal_hz, volts)), Results.none()

    def push(self, block):
        self.meter.push(block, self.results)

    def values(self):
        """Phase A's RMS value, its harmonics in percent, and its last Pst."""
        self.meter.finish(self.results)
        own = [each for each in self.results.ten_minutes if each.circuit == "V"]
        phase, severities = joined(own).phases["A"], [each.phases["A"].pst for each in own if each.is_whole]
        return phase.rms, np.array(phase.harmonics_percent, float), (severities or [None])[-1]


class Theirs:
    def __init__(self, channels, nominal_hz, volts, rate_hz=RATE_HZ):
        self.buffers, self.times = [AcqBuffer() for _ in range(channels)], AcqBuffer(dtype=np.int64)
        self.system = PowerSystem(self.buffers[0], rate_hz, nominal_frequency=nominal_hz, nper=nominal_hz // 5)
        for k in range(min(3, channels)):
            self.system.add_phase(self.buffers[k], self.buffers[k + 3] if channels == 6 else None)
        self.system.enable_harmonic_calculation(50)
        self.system.enable_nper_abs_time_sync(self.times)
        self.system.enable_fluctuation_calculation(volts)

    def push(self, block):
        for buffer, samples in zip(self.buffers, block.samples, strict=True):
            buffer.put_data(samples)
        self.times.put_data(
            block.start_ns // 1000 + (np.arange(block.samples.shape[1]) * 1e6 / block.rate_hz).astype(int)
        )
        self.system.process()

    def values(self):
        def read(name):
            return self.system.output_channels[name].read_data_by_acq_sidx(0, self.times.sample_count)[0]

        # Its first windows are left out, while its filter settles.
        rms, harmonics = (
            np.sqrt(np.mean(read(name)[2:].astype(float) ** 2, axis=0)) for name in ("U1_rms", "U1_H_rms")
        )
        return rms, 100 * harmonics[1:] / harmonics[1], (list(read("U1_pst")) or [None])[-1]


def both(waveform, from_s, to_s, nominal_hz):
    volts = DECLARED_V[nominal_hz]
    meters = [kind(1, nominal_hz, volts) for kind in (Ours, Theirs)]
    for block in blocks(lambda times_s: waveform(times_s)[:1] * volts / 100, from_s, to_s):
        for meter in meters:
            meter.push(block)
    return [meter.values() for meter in meters]


def say(name, errors):
    print(
        f"  {name:44} pmud {100 * np.max(errors, axis=0)[0]:.2g} %, pqopen-lib {100 * np.max(errors, axis=0)[1]:.2g} %"
    )


def accuracy(with_pst):
    print("Worst errors")
    orders, rms, harmonics = {1: 100} | dict.fromkeys(range(2, 51), 0.5), [], []
    for nominal_hz in (50, 60):
        for hertz in nominal_hz * np.linspace(0.85, 1.15, 14):
            truth = DECLARED_V[nominal_hz] * np.linalg.norm(list(orders.values())) / 100
            found = both(tone(hertz, orders), 0, 3, nominal_hz)
            rms.append([abs(each[0] / truth - 1) for each in found])
            harmonics.append([np.abs(each[1][1:] / 0.5 - 1).max() for each in found])
    say("each harmonic to the 50th", harmonics)
    say("RMS", rms)
    for nominal_hz, points in PST_POINTS.items() if with_pst else ():
        waveforms = [flickering(nominal_hz, changes / 120, depth, True, RATE_HZ) for changes, depth in points.items()]
        errors = [[abs(each[2] - 1) for each in both(waveform, -120, 602, nominal_hz)] for waveform in waveforms]
        say(f"Pst at {DECLARED_V[nominal_hz]} V and {nominal_hz} Hz", errors)


def cpu(turns=7, seconds=20):
    three = tone(50.02, {1: 230, 5: 7})
    made = list(blocks(lambda times_s: np.vstack([three(times_s), three(times_s - 1e-3) / 20]), 0, turns * seconds))
    meters, shares = [kind(6, 50, 230) for kind in (Ours, Theirs)], []
    for turn in np.array_split(np.arange(len(made)), turns):
        shares.append([])
        for meter in meters:
            began_s = time.process_time()
            for k in turn:
                meter.push(made[k])
            shares[-1].append((time.process_time() - began_s) / seconds)
    ours, theirs = np.median(shares, axis=0)
    ratio = statistics.median(own / other for own, other in shares)
    print(f"Three voltages and three currents: pmud {ours:.2%} of a core, pqopen-lib {theirs:.2%}, {ratio:.2f} x")


def memory(days):
    """At a low sample rate, which changes nothing that could grow."""
    meter, second = Meter(setup_of(1, 50, 230)), next(blocks(tone(50, {1: 230}, np.zeros(1)), 0, 1, 640))
    minute, sizes_mb = np.tile(second.samples, 30), []
    minute[:, 1000:1100] *= 0.5
    for count in range(round(days * 1440)):
        meter.push(replace(second, start_ns=(EPOCH_S + 60 * count) * NS, samples=minute), Results.none())
        sizes_mb.append(int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6)
    print(f"Memory after two hours {max(sizes_mb[:120]):.1f} MB, and at most {max(sizes_mb):.1f} MB in {days:g} days")


def cost_to_frames(frames):
    """Two daemons take turns. One measures power quality."""
    times_us = ([], [])
    with (
        rig.daemon(1) as plain,
        rig.daemon(1, pmu_keys=lambda *each: rig.openpmu_keys(*each) + "power_quality = {}\n") as full,
        socket.socket(type=socket.SOCK_DGRAM) as link,
    ):
        turns = [
            (each.udp_ports[0], rig.Pdc(each.port), own) for each, own in zip((plain, full), times_us, strict=True)
        ]
        for server in (plain, full):
            rig.unpin(server.process.pid)
        began_s = time.monotonic() + 4
        for index, datagram in rig.OpenPmuAdc().paced(frames / 60 + 5):
            for udp_port, pdc, own in turns[:: 1 if index // 2 % 2 else -1]:
                if latency.is_needed(index, began_s):
                    own.append(latency.round_trip_us(link, datagram, udp_port, pdc))
                else:
                    link.sendto(datagram, (rig.HOST, udp_port))
        assert full.total("pmud_quality_thd_percent") > 0
    before, after = (np.percentile(own, 99) for own in times_us)
    print(f"99th percentile of a frame's latency: {after:.0f} us with power quality, {before:.0f} us without")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-pst", action="store_true", help="leave out the slowest part")
    parser.add_argument("--days", type=float, default=7, help="of the test of memory")
    parser.add_argument("--frames", type=int, default=3000, help="of the test of latency")
    options = parser.parse_args()
    cpu()
    accuracy(not options.no_pst)
    if options.frames:
        cost_to_frames(options.frames)
    if options.days:
        memory(options.days)


if __name__ == "__main__":
    main()
