"""Riding through steps without hiding what is true, and real mains."""

import csv
import io
import itertools
import json
import subprocess
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.estimation import Flag, load_bank
from tests.support.daemon import PATIENCE_S, PMUD, pmu_table, pmud
from tests.support.needs import ROOT
from tests.support.substation import BLOCK, FREQUENCY_HZ, RATE_HZ, Substation, block, native_source
from tests.support.tshark import dissect
from tests.support.waves import ONE_PHASE, SHIFTS, estimate, seconds, three_phase, times, true_phasors, tve

T = times(2, 7680)


def noisy(samples, snr_db=80):
    return samples + np.random.default_rng(0).normal(0, 10 ** (-snr_db / 20), samples.shape)


def distorted(phase):
    return np.sqrt(2) * sum(
        level * np.cos(order * (phase + SHIFTS[:, None])) for order, level in ((1, 1), (5, 0.04), (7, 0.02))
    )


@given(st.sampled_from([50, 60]), st.floats(1, 180), st.sampled_from([1, -1]), st.floats(1, 1.02), st.floats(0.3, 1))
def test_a_step_is_held_briefly_while_the_phasor_follows_at_once(nominal_hz, degrees, sign, step_s, level):
    angle, frequency_hz = sign * np.radians(degrees), nominal_hz + 0.3
    samples = np.where(step_s < T, level, 1) * distorted(2 * np.pi * frequency_hz * T + angle * (step_s < T))
    reports = estimate(noisy(samples), 7680, nominal_hz)
    since = (seconds(reports) - step_s) * nominal_hz
    assert (
        reports.valid.all()
        and reports.held[np.abs(since) < 0.7, 3].any()
        and not reports.held[np.abs(since) > 2.3].any()
    )
    assert np.abs(reports.frequency_hz[9:, :4] - frequency_hz).max() < 0.02
    assert np.abs(reports.rocof_hz_s[9:, :4]).max() < 0.4 and np.abs(reports.damping_per_s[9:, :4]).max() < 0.1
    truth = true_phasors(seconds(reports), frequency_hz, nominal_hz, level, angle)
    assert tve(reports.phasor, truth)[since > 1.2].max() < 1


@pytest.mark.parametrize("bank", ["p60", "m60-60"])
@pytest.mark.parametrize(
    "angle",
    [
        np.pi * 3 * np.maximum(T - 1, 0) ** 2,
        np.pi * -10 * np.maximum(T - 1, 0) ** 2,
        0.5 * np.sin(2 * np.pi * 1.2 * T),
        0.1 * np.sin(2 * np.pi * 5 * T),
        0.3 * (1 - np.cos(2 * np.pi * np.maximum(T - 1, 0))),
    ],
    ids=["ramp", "steep ramp", "swing", "modulation", "a swing sets in"],
)
def test_a_true_motion_is_never_held(bank, angle):
    reports = estimate(noisy(three_phase(T, 60, angle=angle)), 7680, bank=load_bank(bank))
    assert not reports.held.any()


def test_a_ramp_on_a_distorted_supply_shows_soon_after_its_jump():
    since_s = np.maximum(T - 1.003, 0)
    reports = estimate(noisy(distorted(2 * np.pi * (60 * T - 1.5 * since_s**2) + 0.2 * (T > 1.003))), 7680)
    assert np.abs(reports.rocof_hz_s[seconds(reports) > 1.123, :4] + 3).max() < 0.4


def test_coasting_ends_when_steps_do_not():
    """The steps hide a ramp. The prediction is given up before it is much worse than the measurements."""
    samples = noisy(
        three_phase(T, 60, angle=np.pi * np.maximum(T - 1, 0) ** 2 + 0.02 * (np.floor(T * 41) % 2) * (T > 1))
    )
    served, plain = (estimate(samples, 7680, bank=bank) for bank in (load_bank("p60"), load_bank("p60").plain()))
    held, truth_hz = served.held[:, 3], 60 + np.maximum(seconds(served) - 1, 0)
    assert held.any() and not held[seconds(served) > 1.6].any()
    assert np.abs(served.frequency_hz[:, 3] - truth_hz).max() < 1.5 * np.abs(plain.frequency_hz[:, 3] - truth_hz).max()


@pytest.mark.parametrize("swing_hz", [0.2, 0.5])
def test_a_faint_swing_shows_in_the_frequency_and_lags_in_rocof(swing_hz):
    t, size_hz = times(40, 1920), 0.003
    reports = estimate(noisy(three_phase(t, 60, angle=size_hz / swing_hz * np.sin(2 * np.pi * swing_hz * t))), 1920)
    turn = np.exp(-2j * np.pi * swing_hz * seconds(reports))[-1800:]
    frequency = 2 * np.mean((reports.frequency_hz[-1800:, 3] - 60) * turn) / size_hz
    rocof = 2 * np.mean(reports.rocof_hz_s[-1800:, 3] * turn) / (2j * np.pi * swing_hz * size_hz)
    lags = -np.angle([frequency, rocof]) / (2 * np.pi * swing_hz) * 60
    assert np.abs([frequency, rocof]) == pytest.approx(1, abs=0.1) and abs(lags[0]) < 1 and lags[1] < 2.5, lags


@pytest.mark.parametrize("snr_db", [30, 60])
def test_the_residual_is_what_the_sinusoid_leaves(snr_db):
    samples = three_phase(T, 59.7) + three_phase(T, 3 * 59.7, 10 ** (-snr_db / 20))
    assert estimate(samples, 7680).residual_db[5:, :4] == pytest.approx(-snr_db, abs=1)


def test_a_tone_out_of_range_on_an_idle_channel_is_still_marked():
    samples = noisy(three_phase(T, 30) * (T > 1), 60)[:1]
    reports = estimate(samples, 7680, circuit=ONE_PHASE)
    assert (reports.flags[seconds(reports) < 0.97] == Flag.DEAD).all() and not reports.valid[
        seconds(reports) > 1.03
    ].any()


def test_a_bank_with_fixed_knees_opens_whole_and_is_smoothed_as_the_shipped_ones_are():
    """The figures are the first release's, for a jump that this bank does not ride through."""
    path = ROOT / "tests/stored/bank-1.json"
    bank, stored = load_bank(path), json.loads(path.read_text())
    assert list(bank.phasor) == stored["phasor"] and bank.tracking.offset_slope_per_s == 0.07
    assert bank.tracking.least_noise_hz_s == load_bank("p60").tracking.least_noise_hz_s
    samples = three_phase(times(0.3, 7680), 60.2, angle=0.1 * (times(0.3, 7680) > 0.154))
    reports = estimate(samples, 7680, bank=bank)
    assert reports.frequency_hz[6:11, 3] == pytest.approx([60.2, 60.9326219, 60.4252786, 60.2, 60.2000001], abs=2e-5)


def test_a_version_2_bank_opens_whole():
    bank = load_bank(ROOT / "tests/stored/bank-2.json")
    assert bank.version == 2 and not bank.tracking.least_tone and bank.tracking.least_step > 0
    reports = estimate(three_phase(times(0.5, 7680), 60.2, 100), 7680, bank=bank)
    assert reports.frequency_hz[3:][:, :4] == pytest.approx(60.2, abs=1e-4)


def jumping(number):
    """Half cycles with a jump of 120 degrees after one second."""
    return [block(number)] if number < 120 else [replace(block(number), samples=block(number).samples[[1, 2, 0]])]


def test_a_pdc_can_have_the_residual_and_the_held_bit(tmp_path):
    keys = {"analogs": ["residual", "BUS1.B.frequency"], "digitals": ["held"], "format": "integer"}
    station = Substation(tmp_path, [pmu_table(native_source())], **keys)
    sent = [station.stream.reply(5)]
    station.send_data = sent.append
    station.play(240, jumping)
    config, *frames = dissect(b"".join(sent))
    assert "BUS1 HELD" in config.text and "BUS1 VB HELD" in config.text and all(frame.is_sound for frame in frames)
    words = [frame.numbers(r"Digital status word #1: 0x(\d+)")[0] for frame in frames]
    assert {0, 3} <= set(words) and 1 <= words.count(3) <= 4
    held = "estimates_held_total", {"circuit": "BUS1", "signal": "pos"}, words.count(1) + words.count(3)
    assert held in station.pmus[0].readings(station.now_ns)
    assert ["Data modified indicator: Data modified" in frame.text for frame in frames] == [bool(w) for w in words]
    assert frames[-1].numbers(r'RESID *", (\S+)')[0] < -80


@pytest.mark.parametrize(
    ("keys", "is_marked", "is_ridden"),
    [
        ({}, True, True),
        ({"class": "M"}, True, True),
        ({"mark_held": False}, False, True),
        ({"plain": True}, False, False),
    ],
)
def test_stat_says_when_the_frequency_was_not_measured(tmp_path, keys, is_marked, is_ridden):
    def small_jump(number):
        samples = three_phase((number * BLOCK + np.arange(BLOCK)) / RATE_HZ, FREQUENCY_HZ, 7200, 0.1 * (number >= 120))
        return [replace(block(number), samples=samples)]

    station = Substation(tmp_path, **keys).play(240, small_jump)
    errors_hz = np.array([frame.pmus[0].frequency_hz - FREQUENCY_HZ for frame in station.frames])
    marked_s = station.times_s[station.stats() & 0x0200 > 0]
    is_running = station.times_s > 0.2
    assert station.good()[is_running].all() and (np.abs(errors_hz[is_running]).max() < 0.02) == is_ridden
    assert (len(marked_s) > 0) == is_marked and (np.abs(marked_s - 1) < 0.04).all()


def test_a_spare_frequency_is_marked_too(tmp_path):
    """With reversed rotation FREQ is phase A's."""
    station = Substation(tmp_path).play(240, lambda n: [replace(b, samples=b.samples[::-1].copy()) for b in jumping(n)])
    assert 1 <= (station.stats() & 0x0200 > 0).sum() <= 4


def estimated(path, channels, signal, *options):
    rows = csv.DictReader(io.StringIO(pmud("estimate", path, "--channels", channels, *options, check=True).stdout))
    rows = [row for row in rows if row["signal"] == signal]
    assert all(row["valid"] == "1" for row in rows)
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0] if name not in ("circuit", "signal")}


@pytest.mark.slow
def test_rocof_on_real_mains_scatters_less_than_synchropmus_at_equal_delay(shared):
    """The peer's figures are from `benchmarks.rocof`."""
    ratios = []
    for name, channel, first_s, last_s, peer_hz_s in [
        ("whu_mains_400hz.wav", 1, 1, 480, 0.064),
        ("openpmu_example.flac", 1, 1, 62, 0.048),
        ("line275kv_reclose.cfg", 9, 7.5, 10.9, 0.032),
        ("gen_60hz.cfg", 1, 1.2, 2.2, 0.081),
    ]:
        columns = estimated(shared / "recordings" / name, channel, "A")
        at_s = columns["time"] - columns["time"][0]
        ratios.append(columns["rocof_hz_s"][(at_s > first_s) & (at_s < last_s)].std() / peer_hz_s)
    assert max(ratios) < 1


@pytest.mark.parametrize(("name", "channels"), [("line275kv_reclose.cfg", "9,10,11"), ("gen_60hz.cfg", "1,2,3")])
def test_real_faults_are_ridden_through_and_the_diagnostics_say_so(shared, name, channels):
    columns = estimated(shared / "recordings" / name, channels, "pos", "--diagnostics")
    assert np.abs(columns["frequency_hz"] - np.median(columns["frequency_hz"]))[3:].max() < 0.1
    assert np.abs(columns["rocof_hz_s"][3:]).max() < 2 and 0 < columns["held"].mean() < 0.2
    assert columns["residual_db"][columns["held"] == 1].max() > np.median(columns["residual_db"]) + 10


@pytest.mark.parametrize("performance_class", ["P", "M"])
def test_ordinary_mains_are_hardly_ever_held(shared, performance_class):
    path = shared / "recordings/openpmu_example.flac"
    assert estimated(path, 1, "A", "--diagnostics", "--class", performance_class)["held"].mean() < 0.02


def test_plain_sac_on_the_command_line_reads_a_fault_as_a_change_of_frequency(shared):
    columns = estimated(shared / "recordings/gen_60hz.cfg", "1,2,3", "pos", "--plain", "--diagnostics")
    assert np.ptp(columns["frequency_hz"]) > 0.5 and not columns["held"].any()


@pytest.mark.slow
def test_the_daemon_serves_a_replayed_fault_with_the_right_marks(shared, daemon, processes):
    """The record's sag lasts from 0.25 to 0.33 s, and its grid stays within 40 mHz of 60.02 Hz."""
    circuit = [{"name": "BUS1", "channels": [0, 1, 2]}]
    daemon.start([pmu_table(daemon.udp_source(), circuit=circuit)])
    watch = processes.start([*PMUD, "watch", f"127.0.0.1:{daemon.port}", "--json"], stdout=subprocess.PIPE)
    frames = (json.loads(line)["pmus"][0] for line in watch.stdout)
    next(frames)
    processes.simulate(shared / "recordings/gen_60hz.cfg", "--channels", "1,2,3", "--udp", daemon.adc)
    good = list(islice((each for each in islice(frames, 60 * PATIENCE_S) if each["valid"]), 100))
    marked = np.flatnonzero(["data modified" in each["status"] for each in good])
    volts = np.array([each["phasors"][0]["magnitude"] for each in good])
    sagged = np.flatnonzero(volts < 0.95 * np.median(volts))
    assert len(marked) >= 3 and sagged[0] - 2 <= marked[0] and marked[-1] <= sagged[-1] + 4
    assert max(abs(each["frequency_hz"] - 60.02) for each in good) < 0.1


def test_a_real_power_swing_is_not_held_like_a_fault(shared):
    result = pmud("estimate", shared / "recordings/wisp2_outofstep.cfg", "--channels", "1,2,3", "--diagnostics")
    held = [row["held"] == "1" for row in csv.DictReader(io.StringIO(result.stdout)) if row["signal"] == "pos"]
    longest = max(len(list(run)) for is_held, run in itertools.groupby(held) if is_held)
    assert longest <= 8
