"""Free-running crystals, the pulse per second, the kernel's clock and leap seconds, on injected clocks."""

import numpy as np
import pytest

from pmud.adc.daqopen import DaqOpenDecoder
from pmud.base.samples import UNSYNCHRONISED, ClockQuality, SampleBlock
from pmud.linux.adjtimex import interpret, read_kernel_clock
from pmud.timing.host import UNKNOWN, HostClock, KernelClock
from tests.support.daemon import pmu_table
from tests.support.substation import FREQUENCY_HZ, SYNCHRONISED, Substation, block, native_source
from tests.support.waves import EPOCH_S, NS, SHIFTS

DAY_S = 86400


def run_board(
    tmp_path, seconds, ppm, pulse=None, drift_ppm_s=0.0, delay_s=None, kernel=SYNCHRONISED, rc_s=3e-4, width_s=0.1
):
    """A DaqOpen board, modelled here from its description: 12 bits, noise, and one converter in turns A3 to A0."""
    source = {
        "type": "serial",
        "device": "none",
        "format": "daqopen",
        "pins": ["A0", "A1", "A2", "A3"],
        "sample_rate": 10000,
    }
    circuit = [{"name": "BUS1", "channels": [0, 1, 2], "scale": 7.5}]
    pmu = pmu_table({**source, "pps_channel": 3 if pulse else None}, circuit=circuit)
    station, random = Substation(tmp_path, [pmu], kernel, wait_ms=1000), np.random.default_rng(0)
    decoder = DaqOpenDecoder(station.pmus[0].settings.source.board)
    for counter in range(round(seconds * 40)):
        adc_s = (1000 * counter + np.arange(1000)).reshape(-1, 4) * 25e-6
        t = 0.3217 + adc_s * (1 - 1e-6 * (ppm + drift_ppm_s * adc_s / 2))
        counts = 7200 / 7.5 * np.sqrt(2) * np.cos(2 * np.pi * FREQUENCY_HZ * t + [0, *SHIFTS[::-1]])
        since_s = t[:, 0] % 1
        shape = -np.expm1(-np.minimum(since_s, width_s) / rc_s) * np.exp(-np.maximum(since_s - width_s, 0) / rc_s)
        counts[:, 0] = -1500 + 3000 * shape * (pulse(t[0, 0]) if pulse else 0)
        words = np.round(2048 + counts + random.normal(0, 2, counts.shape)).astype("<u2")
        arrival_s = t[-1, -1] + 0.001 + random.exponential(0.002) + (delay_s(t[-1, -1]) if delay_s else 0)
        station.now_s = max(station.now_s, arrival_s)
        station.deliver(decoder.decode(b"\xff\xff" + counter.to_bytes(4, "little") + words.tobytes(), 0))
    return station


def in_bursts(time_s):
    """Every few seconds the host stalls for 0.4 s, and then everything comes at once."""
    return max(0.0, time_s % 3.7 - 3.3) and 3.7 - time_s % 3.7


@pytest.mark.parametrize("ppm", [100, -100])
def test_a_free_running_crystal_is_learned_without_a_jump(tmp_path, ppm):
    station = run_board(tmp_path, 45, ppm, delay_s=in_bursts)
    station.assert_unbroken()
    assert station.good().all() and set(station.stats() & 0x2000) == {0x2000}
    assert {frame.stamp.quality for frame in station.frames} <= {8, 9}
    turns = station.phasors()[1:, 3] / station.phasors()[:-1, 3]
    assert np.abs(np.angle(turns) - 2 * np.pi * (FREQUENCY_HZ - 60) / 60).max() < 2e-3
    frequencies_hz = np.array([frame.pmus[0].frequency_hz for frame in station.frames])[station.times_s > 30]
    assert np.abs(np.convolve(frequencies_hz, np.ones(30) / 30, "valid") - FREQUENCY_HZ).max() < 0.002


def test_the_multiplexers_skew_is_corrected(tmp_path):
    phasors = run_board(tmp_path, 3, 0).phasors()
    assert np.abs(np.degrees(np.angle(phasors[:, :3] / phasors[:, :1]).mean(axis=0) - SHIFTS)).max() < 0.05


@pytest.mark.parametrize(("rc_s", "width_s"), [(1e-4, 0.1), (3e-4, 0.1), (2e-3, 0.1), (3e-4, 0.002), (1e-3, 0.5)])
def test_a_pulse_per_second_makes_it_a_synchronised_pmu(tmp_path, rc_s, width_s):
    station = run_board(tmp_path, 35, 100, lambda _: 1, 0.2, in_bursts, rc_s=rc_s, width_s=width_s)
    synchronised = station.good() & (station.stats() & 0x2000 == 0)
    assert synchronised[station.times_s > 15].all() and not synchronised[station.times_s < 2].any()
    assert station.tve()[synchronised].max() < 0.5


@pytest.mark.slow
def test_when_the_pulse_stops_the_stated_error_grows_and_covers_the_true_one(tmp_path):
    station = run_board(tmp_path, 150, 100, lambda time_s: not 20.5 < time_s < 135.5, 0.05)
    stats, at = station.stats(), lambda time_s: np.searchsorted(station.times_s, time_s)
    assert [stats[at(time_s)] & 0x2030 for time_s in (20, 26, 40, 130, 149)] == [0, 0x2000, 0x2010, 0x2020, 0]
    assert [station.frames[at(time_s)].stamp.quality for time_s in (20, 40, 130, 149)] == [0, 6, 7, 0]
    stated_s = 10.0 ** ((stats >> 6 & 7) - 8)
    assert (station.tve() / 100 / (2 * np.pi * 60) < stated_s + 2e-6)[station.good()].all()


def test_an_edge_with_no_filter_is_not_called_synchronised(tmp_path):
    assert run_board(tmp_path, 15, 37, lambda _: 1, rc_s=1e-7).stats()[-1] & 0x2000


def test_a_pulse_is_not_trusted_when_nothing_says_which_second_it_marks(tmp_path):
    assert run_board(tmp_path, 12, 0, lambda _: 1, delay_s=lambda _: 0.3, kernel=UNKNOWN).stats()[-1] & 0x2000
    assert not run_board(tmp_path, 12, 0, lambda _: 1, kernel=UNKNOWN).stats()[-1] & 0x2000


def test_a_board_that_restarts_its_count_is_timed_afresh(tmp_path):
    def arrivals(index):
        each = block(index)
        each.start_ns, each.free_running = round((index % 600) / 120 * NS), True
        return [each]

    station = Substation(tmp_path).play(900, arrivals)
    station.assert_unbroken()
    assert station.good()[-100:].all() and station.times_s[-1] == pytest.approx(7.47, abs=0.03)


def test_the_unlocked_time_follows_the_adcs_flag_over_days(tmp_path):
    station, seen = Substation(tmp_path), []
    for start_s, clock in [(0, ClockQuality(False, 1e-7))] + [
        (s, ClockQuality(True, 1e-4)) for s in (5, 50, 500, 2 * DAY_S)
    ]:
        for index in range(120 * start_s, 120 * start_s + 24):
            station.now_s = (index + 1) / 120
            station.deliver([block(index, clock=clock)])
            station.tick(station.now_s)
        seen.append((station.stats()[-1], station.frames[-1].stamp.quality))
    assert seen == [(0x0040, 0), (0x2100, 6), (0x2110, 6), (0x2120, 6), (0x2130, 6)]


@pytest.mark.parametrize(("stated", "stat"), [(None, 0x21F0), (1, 0x0080)])
def test_the_operators_word_stands_for_a_missing_lock_flag(tmp_path, stated, stat):
    source = {**native_source(time_error_us=stated), "format": "openpmu"}
    assert (
        Substation(tmp_path, [pmu_table(source)]).play(30, lambda n: [block(n, clock=UNSYNCHRONISED)]).stats()[-1]
        == stat
    )


def test_the_kernels_answers():
    assert interpret(-1, 0, 0, 0) == UNKNOWN and interpret(5, 0x40, 16_000_000, 16_000_000).state == "unsynchronised"
    assert interpret(0, 0x2001, 1500, 1500) == KernelClock("synchronised", 0.0015, 0, 0.0015)
    assert [interpret(state, 0, 0, 0).leap_direction for state in (1, 2, 3, 4)] == [1, -1, 0, 0]
    assert [interpret(5, 0x40 | bit, 0, 0).leap_direction for bit in (0, 0x10, 0x20)] == [0, 1, -1]
    # systemd-timesyncd 2048 s after a poll, and a service that leaves the estimate as it was at boot.
    assert [interpret(0, 0, 1_024_000, each).likely_error_s for each in (0, 16_000_000)] == [pytest.approx(0.03072)] * 2
    real = read_kernel_clock()
    assert (real.state == "synchronised") == (real.error_s <= 16)


def linux_clock(elapsed_s, midnight_s, direction):
    """The reading and the state, for a leap at this midnight. Linux repeats 23:59:59."""
    has_leapt = elapsed_s >= midnight_s - (direction < 0)
    announced = direction if midnight_s - DAY_S <= elapsed_s and not has_leapt else 0
    return round((elapsed_s - direction * has_leapt) * 1000) * 10**6, KernelClock("synchronised", 1e-3, announced)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_host_stays_continuous_over_days_with_a_leap(direction):
    host, midnight_s, labels = HostClock(), (EPOCH_S // DAY_S + 2) * DAY_S, {}
    moments = {*range(EPOCH_S, midnight_s + 2 * DAY_S, 600), *np.arange(midnight_s - 70, midnight_s + 5, 0.25)}
    for elapsed_s in sorted(moments):
        utc_ns, kernel = linux_clock(elapsed_s, midnight_s, direction)
        host.update(utc_ns, round((elapsed_s - EPOCH_S) * NS), kernel)
        assert host.offset_ns == EPOCH_S * NS
        labels[int(elapsed_s) - midnight_s] = host.timescale.label(int(elapsed_s))
    assert not labels[-61].pending and labels[-59].pending and labels[-59].deleted == (direction < 0)
    assert labels[DAY_S - 600].occurred and not labels[DAY_S + 600].occurred
    assert labels[DAY_S + 600].second == midnight_s + DAY_S + 600 - direction


INSERTED = [(-2, 0x10), (-1, 0x10), (0, 0x10), (0, 0x20), (1, 0x20)]


@pytest.mark.parametrize(
    ("direction", "adc_leaps_at", "expected"),
    [(1, 0, INSERTED), (1, 1, INSERTED), (-1, -1, [(-2, 0x50), (0, 0x60), (1, 0x60), (2, 0x60), (3, 0x60)])],
    ids=["the ADC repeats 23:59:59", "the ADC counts 23:59:60", "deleted"],
)
def test_frames_cross_a_leap_second_without_a_break(tmp_path, direction, adc_leaps_at, expected):
    station, midnight_s = Substation(tmp_path), (EPOCH_S // DAY_S + 1) * DAY_S
    for index in range(120 * (midnight_s - EPOCH_S - 3), 120 * (midnight_s - EPOCH_S + 3) + 3):
        elapsed_s, station.now_s = EPOCH_S + index / 120, (index + 1) / 120
        utc_ns, kernel = linux_clock(elapsed_s, midnight_s, direction)
        station.host.update(utc_ns, round(index / 120 * NS), kernel)
        each = block(index, frequency_hz=60)
        start_ns = each.start_ns - direction * NS * (elapsed_s >= midnight_s + adc_leaps_at)
        station.deliver([SampleBlock(start_ns, each.rate_hz, each.samples, each.clock)])
    stamps = [frame.stamp for frame in station.frames[-301:-1]]
    assert [(stamp.second - midnight_s, stamp.quality) for stamp in stamps[::60]] == expected
    assert [round(stamp.fraction * 60e-6) for stamp in stamps] == list(range(60)) * 5
    assert station.good().all() and not station.losses
