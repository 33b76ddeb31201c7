"""The mistakes of a first installation each show, and what newcomers try first works."""

import logging
import re
from dataclasses import replace

import numpy as np
import pytest

from pmud.base.errors import InputError
from pmud.base.samples import UNSYNCHRONISED, SampleBlock
from pmud.c37118 import encode
from pmud.config.plan import load_plan
from pmud.timing.host import KernelClock
from tests.support.daemon import pmu_table, pmud, write_config
from tests.support.substation import BLOCK, FREQUENCY_HZ, RATE_HZ, SYNCHRONISED, Substation, block, native_source
from tests.support.tshark import dissect
from tests.support.waves import EPOCH_S, NS, three_phase

NOISE = np.random.default_rng(0)


def with_idle_channel(index):
    each = block(index)
    return SampleBlock(each.start_ns, RATE_HZ, np.vstack([each.samples, NOISE.normal(0, 2, BLOCK)]), each.clock)


def rounded(index):
    each = block(index)
    each.start_ns = (each.start_ns + 500_000) // 10**6 * 10**6
    return each


def truncated(index):
    each = block(index)
    each.start_ns = each.start_ns // 10**6 * 10**6
    return each


def free_running(index):
    each = with_idle_channel(index)
    each.start_ns, each.clock, each.free_running = each.start_ns - EPOCH_S * NS, UNSYNCHRONISED, True
    return each


@pytest.mark.parametrize(
    ("keys", "make", "condition", "words"),
    [
        ({}, lambda n: block(n, frequency_hz=49.98), "wrong_nominal", "runs at 49.98 Hz, but nominal_hz is 60"),
        ({"nominal_hz": 50}, block, "wrong_nominal", "runs at 60.70 Hz, but nominal_hz is 50"),
        ({}, lambda n: block(n, magnitude=200), "off_rating", "reads 200.0 V, but is rated 7200 V"),
        ({}, lambda n: block(n, magnitude=12470), "off_rating", "from phase to neutral"),
        (
            {"circuit": [{"name": "BUS1", "channels": [1, 2, 3]}]},
            with_idle_channel,
            "phase_empty",
            "phase C of BUS1, on channel 3",
        ),
        ({"source": native_source(pps_channel=3)}, free_running, "pulse_unusable", "pps_channel"),
        ({}, rounded, "time_rounded", "rounded to the millisecond"),
        ({}, truncated, "time_rounded", "rounded to the millisecond"),
    ],
)
def test_a_mistake_is_a_condition_and_a_line_of_the_log(tmp_path, caplog, keys, make, condition, words):
    caplog.set_level(logging.INFO)
    station = Substation(tmp_path, [pmu_table(**{"source": native_source(), **keys})]).play(600, lambda n: [make(n)])
    assert set(station.conditions) == {condition}
    assert words in station.conditions[condition] and words in caplog.text


def test_a_fault_on_the_grid_is_no_mistake(tmp_path, caplog):
    def arrivals(index):
        each = block(index)
        each.samples[2] *= 0.01 if 200 <= index < 260 else 1
        return [each]

    assert not Substation(tmp_path).play(480, arrivals).conditions and "phase C" not in caplog.text


@pytest.mark.parametrize("make", [rounded, truncated])
@pytest.mark.parametrize("first", [0, 1, 2])
def test_rounded_timestamps_give_measurements_that_are_never_wrongly_trusted(tmp_path, make, first):
    station = Substation(tmp_path).play(480, lambda n: [make(n)], first=first)
    assert station.good()[-200:].all() and not station.trusted().any()
    assert np.abs(station.phasors()[-200:]) == pytest.approx(7200, rel=1e-3)


@pytest.mark.parametrize("kernel", [SYNCHRONISED, KernelClock("unsynchronised")])
@pytest.mark.parametrize("counter_phase", [0, 1, 13, 30, 60, 90, 119])
def test_the_second_from_a_wall_clock_and_the_fraction_from_a_free_counter(tmp_path, kernel, counter_phase):
    def arrivals(index):
        start_ns = (EPOCH_S + index // 120) * NS + round((index + counter_phase) % 120 * NS / 120)
        samples = three_phase((index * BLOCK + np.arange(BLOCK)) / RATE_HZ, FREQUENCY_HZ, 7200)
        return [SampleBlock(start_ns, RATE_HZ, samples, UNSYNCHRONISED)]

    station = Substation(tmp_path, kernel=kernel).play(960, arrivals)
    late = np.array(station.sent_s) > 2
    assert (np.diff(station.times_s) > 0).all() and late.sum() > 355
    assert station.good()[late].all() and not station.trusted().any()
    frequencies_hz = np.array([frame.pmus[0].frequency_hz for frame in station.frames])
    assert frequencies_hz[station.good()] == pytest.approx(FREQUENCY_HZ, abs=0.005)


@pytest.mark.parametrize("numbers", [lambda n: [n] * (not 240 <= n < 360), lambda n: [n, n - 119][: 1 + (n > 240)]])
def test_a_lost_second_or_old_copies_are_no_slip_of_an_unsynchronised_clock(tmp_path, numbers):
    station = Substation(tmp_path).play(600, lambda n: [block(each, clock=UNSYNCHRONISED) for each in numbers(n)])
    assert station.good()[-60:].all() and station.tve()[station.good()].max() < 0.01


def config(folder, pmus, **stream_keys):
    return write_config(folder / "pmud.toml", pmu=pmus, stream=[{"idcode": 1, **stream_keys}])


DAQOPEN = {
    "type": "serial",
    "device": "/dev/null",
    "format": "daqopen",
    "pins": ["A1", "A3", "A5"],
    "sample_rate": 50000,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pmus", "words"),
    [
        (
            [pmu_table(station="RIVERSIDE SUBSTATION 1"), pmu_table(station="RIVERSIDE SUBSTATION 2", idcode=2)],
            "becomes 'RIVERSIDE SUBSTA', as does RIVERSIDE SUBSTATION 1",
        ),
        ([pmu_table(station="Київ")], "Київ becomes '????'"),
        ([pmu_table(), pmu_table(station="SOUTH", idcode=2, nominal_hz=50)], "mixes 50 and 60 Hz"),
        ([pmu_table({"type": "ethernet", "interface": "nosuch0", "format": "sv"})], "nosuch0 does not exist"),
        ([pmu_table({"type": "serial", "device": "/dev/nosuch", "format": "native"})], "/dev/nosuch does not exist"),
        ([pmu_table({"type": "ethernet", "interface": "lo", "format": "sv"})], 'set kind = "current"'),
        ([pmu_table({**DAQOPEN, "sample_rate": 8000})], "under its rated 1 MHz"),
    ],
)
def test_check_warns_of_what_is_valid_but_not_meant(tmp_path, pmus, words):
    result = pmud("check", config(tmp_path, pmus, rate=10))
    assert result.returncode == 0 and any("warning" in line and words in line for line in result.stdout.splitlines())


def test_check_does_not_warn_of_a_sound_file(tmp_path):
    result = pmud("check", config(tmp_path, [pmu_table({**DAQOPEN, "differential": True})]))
    assert result.returncode == 0 and "warning" not in result.stdout


def test_two_grids_at_one_grids_rate_and_the_wrong_half_of_a_pair_are_refused(tmp_path):
    with pytest.raises(InputError, match="mixes 50 and 60 Hz PMUs"):
        load_plan(config(tmp_path, [pmu_table(), pmu_table(station="SOUTH", idcode=2, nominal_hz=50)]))
    with pytest.raises(InputError, match="A0 is the negative half of a pair"):
        load_plan(config(tmp_path, [pmu_table({**DAQOPEN, "pins": ["A0", "A1", "A3"], "differential": True})]))


def test_cfg3_says_what_was_calibrated_and_no_analog_is_a_point_on_wave(tmp_path):
    fixes = [{"index": 0, "gain": 1.002}, {"index": 1, "angle_deg": 0.1}]
    plan = load_plan(config(tmp_path, [pmu_table(channel=fixes)], analogs=["damping"]))
    (layout,) = (stream.config for stream in plan.streams.values())
    cfg2, cfg3 = dissect(encode(layout) + encode(replace(layout, kind=3)))
    for bit, expected in ((r"\.{4} \.{4} (.)\.{3} \.{4}", "1001"), (r"\.{4} \.{3}(.) \.{4} \.{4}", "0101")):
        assert "".join(re.findall(rf"{bit} = Modification", cfg3.text)).replace(".", "") == expected
    assert "Factor for analog value #1" in cfg2.text and "point-on-wave" not in cfg2.text.lower()


def test_cfgcnt_changes_with_the_layout_and_not_with_a_restart(tmp_path):
    def count(pmu_keys=None, **stream_keys):
        (stream,) = load_plan(config(tmp_path, [pmu_table(**pmu_keys or {})], **stream_keys)).streams.values()
        return stream.config.pmus[0].change_count

    swapped = {"circuit": [{"name": "BUS1", "channels": [1, 0, 2], "rated": 7200}]}
    counts = [count(), count(phasors=["pos"]), count(rate=30), count(swapped), count(format="integer")]
    assert len(set(counts)) == len(counts) and count(wait_ms=70) == counts[0]
