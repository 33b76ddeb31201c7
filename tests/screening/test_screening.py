"""Frozen samples, wild ones, and strange senders, on injected clocks."""

import numpy as np
import pytest

from pmud.adc import native
from pmud.base.samples import uniform_rails
from pmud.screening.senders import Sender
from tests.support.daemon import pmu_table
from tests.support.substation import BLOCK, RATE_HZ, Substation, block, native_source, send_packet, two_pmus
from tests.support.waves import three_phase, times

ONSET = 2 * int(RATE_HZ)


def waveform(noise=1.0, frequency_hz=60.7, seconds=4):
    clean = three_phase(times(seconds, RATE_HZ), frequency_hz, 7200)
    return clean + np.random.default_rng(0).normal(0, noise, clean.shape)


def run(tmp_path, samples, rails=None, rated=7200, **keys):
    def arrivals(index):
        each = block(index)
        each.samples, each.rails = samples[:, BLOCK * index : BLOCK * (index + 1)].copy(), rails
        return [each]

    pmu = pmu_table(native_source(**keys), circuit=[{"name": "BUS1", "channels": [0, 1, 2], "rated": rated}])
    return Substation(tmp_path, [pmu]).play(samples.shape[1] // BLOCK, arrivals)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, np.round])
@pytest.mark.parametrize("channels", [[0, 1, 2], [1]])
@pytest.mark.parametrize("length", [1, 7, 64, 128, 1000, 4096])
def test_a_frozen_buffer_or_channel_is_invalid_until_it_thaws(tmp_path, form, channels, length):
    samples = form(waveform(seconds=5))
    samples[channels, ONSET : 2 * ONSET] = samples[channels][:, ONSET - length + np.arange(ONSET) % length]
    station = run(tmp_path, samples)
    at_s, good = station.times_s, station.good()
    assert good[(at_s > 0.1) & (at_s < 1.9)].all() and not good[(at_s > 2.06) & (at_s < 4)].any()
    assert good[at_s > 4.2].all()
    assert "channel" in run(tmp_path, samples[:, : 2 * ONSET]).conditions["samples_frozen"]


def test_one_noisy_channel_that_falls_to_zero_is_frozen_unless_the_operator_says_otherwise(tmp_path):
    samples = waveform()
    samples[2, ONSET:] = 0
    assert not run(tmp_path, samples).good()[-60:].any()
    assert run(tmp_path, samples, detect_frozen=False).good()[-60:].all()


def with_harmonics(frequency_hz):
    t = times(2, RATE_HZ)
    return sum(three_phase(t, order * frequency_hz, 7200 / order**2) for order in range(1, 50, 2))


@pytest.mark.parametrize(
    "samples",
    [
        waveform(0, 60),
        np.round(waveform(0, 60)),
        np.hstack([with_harmonics(60.5), with_harmonics(60)]).astype(np.float32).astype(float),
        np.round(np.hstack([with_harmonics(60.5), with_harmonics(60)]) / 3.3) * 3.3,
        np.round(waveform(0.7, 60, 20)),
        np.tile(waveform(1, 60, 1), 4),
        np.zeros((3, 2 * ONSET)),
        np.round(waveform(0.3) * (np.arange(2 * ONSET) < ONSET)) + 3,
        waveform() * (np.arange(2 * ONSET) < ONSET),
    ],
    ids=["clean", "counts", "harmonics", "coarse", "faint noise", "looped", "silent", "quiet ADC", "bus goes dead"],
)
def test_a_test_set_or_a_dead_bus_stays_good(tmp_path, samples):
    station = run(tmp_path, samples)
    away_from_the_step = (station.times_s > 0.2) & (np.abs(station.times_s - 2) > 0.05)
    assert station.good()[away_from_the_step].all() and not station.conditions


def test_a_flat_top_is_clipping_and_not_a_freeze(tmp_path):
    samples = waveform()
    samples[:, ONSET:] = np.clip(2 * samples[:, ONSET:], -12000, 12000)
    assert "clipped" in run(tmp_path, samples, uniform_rails(12000, 3)).conditions["frames_invalid"]


@pytest.mark.parametrize(("value", "rated"), [(1e5, 7200), (-1e14, 7200), (np.inf, 7200), (1e14, None), (1e6, None)])
@pytest.mark.parametrize("place", [0, 9, 63])
def test_a_sample_far_beyond_the_circuit_spoils_only_its_own_frames(tmp_path, value, rated, place):
    samples = waveform()
    samples[0, ONSET + place] = value
    station = run(tmp_path, samples, rated=rated)
    assert station.tve()[station.good()].max() < 0.1 and 2 <= (~station.good()[10:]).sum() <= 6
    assert "channel 0" in station.conditions["wild_samples"]


def test_a_wrong_rating_does_not_make_every_sample_wild(tmp_path):
    assert run(tmp_path, waveform(), rated=200).good()[10:].all()


def test_a_bus_that_is_energised_or_swells_is_not_wild(tmp_path):
    samples = waveform(0) * np.repeat([0, 0, 1, 3], ONSET // 2) + np.random.default_rng(0).normal(size=(3, 2 * ONSET))
    assert not run(tmp_path, samples).conditions and not run(tmp_path, samples, rated=None).conditions


RIGHT, REBOOTED, ELSEWHERE = Sender("192.0.2.1", 5000), Sender("192.0.2.1", 5001), Sender("192.0.2.2", 5000)


def run_senders(tmp_path, senders, count=480, station=None, first=0):
    """`senders` gives, for each half cycle, who sends and what magnitude."""
    station = station or Substation(tmp_path)
    for index in range(first, count):
        station.now_s = (index + 1) / 120
        for sender, magnitude in senders(index):
            send_packet(station.pmus[0], native.encode(block(index, magnitude=magnitude), 3), sender, station.now_ns)
        station.tick(station.now_s)
    return station


@pytest.mark.parametrize(("other", "begins"), [(ELSEWHERE, 0), (ELSEWHERE, 370), (REBOOTED, 0), (REBOOTED, 210)])
@pytest.mark.parametrize("pause", [12, 1500])
def test_a_second_adc_never_takes_over(tmp_path, other, begins, pause):
    station = run_senders(
        tmp_path,
        lambda n: [(RIGHT, 7200)] * (not 360 <= n < 360 + pause) + [(other, 3600)] * (n >= begins),
        480 + pause,
    )
    assert station.tve()[station.good()].max() < 0.01 and station.good()[-30:].all()
    assert f"from {other} are ignored; the ADC is {RIGHT}" in station.conditions["second_sender"]


@pytest.mark.parametrize("pause", [0, 12, 240])
def test_the_same_adc_on_a_new_port_is_taken_back_at_once(tmp_path, caplog, pause):
    station = run_senders(tmp_path, lambda n: [(RIGHT, 7200)] if n < 120 else [(REBOOTED, 7200)] * (n >= 120 + pause))
    assert station.good()[station.times_s > (120 + max(pause, 6)) / 120 + 0.03].all()


def test_a_sender_may_use_a_new_port_for_each_packet(tmp_path):
    assert run_senders(tmp_path, lambda n: [(RIGHT._replace(port=n + 1), 7200)]).good()[10:].all()


def test_a_reload_lets_in_a_replaced_adc(tmp_path):
    station = run_senders(tmp_path, lambda n: [(RIGHT if n < 120 else ELSEWHERE, 7200)])
    assert not station.good()[-60:].any()
    station.runtime.apply(station.plan)
    assert run_senders(tmp_path, lambda n: [(ELSEWHERE, 7200)], 600, station, 480).good()[-30:].all()


def test_an_exception_restarts_one_pmu_and_is_counted(tmp_path, caplog):
    def broken(index):
        each = block(index)
        each.samples = None if 120 <= index < 360 else each.samples
        return [each]

    station = two_pmus(tmp_path).play(600, broken, lambda n: [block(n)])
    station.assert_unbroken()
    assert station.trusted(1)[10:].all() and station.trusted(0)[-60:].all() and "TypeError" in caplog.text
    assert [pmu.counters.restarts for pmu in station.pmus] == [6, 0] and set(station.conditions) == {"internal_error"}
