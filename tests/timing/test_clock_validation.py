"""Whose time is trusted, and which time a stream follows, on injected clocks."""

import numpy as np
import pytest

from pmud.adc import sv, sv_wire
from pmud.base.samples import UNSYNCHRONISED, ClockQuality, SampleBlock
from pmud.linux.adjtimex import interpret
from pmud.timing.host import KernelClock
from tests.support.daemon import pmu_table
from tests.support.substation import (
    FREQUENCY_HZ,
    LOCKED,
    SYNCHRONISED,
    Substation,
    block,
    native_source,
    send_packet,
    two_pmus,
)
from tests.support.waves import EPOCH_S, NS, three_phase

NO_REFERENCE = KernelClock("unsynchronised")
TIMESYNCD = interpret(0, 0x2001, 1_020_000, 0)
WEEKS_S = 1024 * 7 * 86400


def sent_after(station, time_s):
    return np.array(station.sent_s) > time_s


def assert_keeps_coming(station, longest_s=0.3):
    assert (np.diff(station.times_s) > 0).all() and np.diff([*station.sent_s, station.now_s]).max() < longest_s


@pytest.mark.parametrize("kernel", [SYNCHRONISED, TIMESYNCD])
@pytest.mark.parametrize(
    ("shift_s", "words"),
    [
        (37, "37.00 s ahead of the synchronised host's; probably it counts TAI"),
        (18, "GPS time"),
        (1, "wrong second"),
        (-1, "1.00 s behind"),
        (0.25, "0.25 s ahead"),
        (-3600, "local time"),
        (19800, "local time"),
        (-WEEKS_S, "week number has rolled over"),
    ],
)
def test_a_locked_adc_that_the_host_refutes_is_timed_by_arrival_and_flagged(tmp_path, kernel, shift_s, words):
    station = Substation(tmp_path, kernel=kernel).play(240, lambda n: [block(n, shift_s)])
    station.assert_unbroken()
    assert not station.trusted().any() and station.good()[station.times_s > 0.3].all()
    assert shift_s % 1 or station.tve()[station.good()].max() < 0.01
    assert station.frames[-1].pmus[0].frequency_hz == pytest.approx(FREQUENCY_HZ, abs=1e-3)
    assert words in station.conditions["time_refuted"]


@pytest.mark.parametrize("shift_s", [-3600, -1, 1, 3600])
def test_a_clock_that_goes_wrong_and_mends_costs_a_few_frames(tmp_path, caplog, shift_s):
    station = Substation(tmp_path).play(720, lambda n: [block(n, shift_s * (120 <= n < 360))])
    station.assert_unbroken()
    assert station.tve()[station.good()].max() < 0.01 and station.good().mean() > 0.97
    assert not station.trusted()[(station.times_s > 1) & (station.times_s < 3)].any() and station.trusted()[-60:].all()
    assert f"time jumped by {shift_s:+.6f} s" in caplog.text and not station.conditions


@pytest.mark.parametrize("copied_at", [300, 360])
def test_one_copy_from_a_second_ago_is_not_taken_for_the_clock_slipping_back(tmp_path, copied_at):
    def arrivals(n):
        return [*[block(n - 120)] * (n == copied_at), block(n, -(120 <= n < 240))]

    station = Substation(tmp_path).play(480, arrivals)
    late = station.times_s > 2.3
    assert station.good()[late].all() and station.tve()[late].max() < 0.01


@pytest.mark.parametrize("kernel", [SYNCHRONISED, NO_REFERENCE])
def test_a_stuck_second_is_flagged_and_the_frames_go_on(tmp_path, kernel):
    station = Substation(tmp_path, kernel=kernel).play(840, lambda n: [block(n, min(0, 1 - n // 120))])
    station.assert_unbroken()
    assert not station.trusted()[station.times_s > 2].any() and station.good()[-240:].mean() > 0.9
    assert station.times_s[-1] > 6.8


@pytest.mark.parametrize("kernel", [SYNCHRONISED, NO_REFERENCE])
@pytest.mark.parametrize("stall", [12, 40, 120, 700])
def test_an_adc_that_stalls_and_counts_on_is_never_synchronised_again(tmp_path, kernel, stall):
    def arrivals(n):
        return [block(n)] if n < 120 else [block(n, -stall / 120)] * (n >= 120 + stall)

    station = Substation(tmp_path, kernel=kernel, wait_ms=1000).play(480 + stall, arrivals)
    station.assert_unbroken()
    assert not station.trusted()[station.times_s > 1].any() and station.good()[-120:].all()
    assert {"time_late", "time_refuted"} & set(station.conditions)


def test_a_backlog_that_catches_up_loses_nothing(tmp_path):
    station = Substation(tmp_path, wait_ms=1000).play(
        360, lambda n: [block(k) for k in (range(120, 217) if n == 216 else [n] * (not 120 <= n < 216))]
    )
    assert station.trusted()[station.times_s > 0.1].all() and not station.conditions


@pytest.mark.parametrize(("delay", "keys"), [(36, {}), (78, {"max_delay_ms": 700})])
def test_a_link_that_is_slow_from_the_start_or_said_to_be_is_believed(tmp_path, delay, keys):
    station = Substation(tmp_path, [pmu_table(native_source(**keys))]).play(480, lambda n: [block(n - delay)])
    assert_keeps_coming(station)
    assert station.trusted()[-120:].all()


def test_a_laboratory_may_replay_old_timestamps(tmp_path):
    station = Substation(tmp_path, [pmu_table(native_source(replay=True))])
    station.play(240, lambda n: [block(n, -3e8)] * (n > 30))
    assert station.trusted()[-60:].all() and station.frames[-1].stamp.second == EPOCH_S - 3 * 10**8 + 1


@pytest.mark.parametrize("replay", [False, True])
@pytest.mark.parametrize("second", [2**32 - 102, 2**32 - 2])
def test_a_date_near_2106_is_not_followed(tmp_path, replay, second):
    station = Substation(tmp_path, [pmu_table(native_source(replay=replay))], NO_REFERENCE)
    station.play(480, lambda n: [block(n, second - EPOCH_S)])
    station.assert_unbroken()
    assert station.good()[-60:].all() and not station.trusted().any() and "2104" in station.conditions["time_refuted"]


def test_a_host_that_runs_past_2106_does_not_stop_the_frames(tmp_path):
    station = Substation(tmp_path, kernel=NO_REFERENCE, host_ahead_s=2**32 - EPOCH_S - 0.9).play(330, lambda n: [])
    assert {frame.stamp.second for frame in station.frames} == {2**32 - 1, 0, 1}


@pytest.mark.parametrize("host_ahead_s", [-3600, 2, 3600])
def test_an_unsynchronised_host_is_no_reference_and_is_outvoted(tmp_path, host_ahead_s):
    station = two_pmus(tmp_path, kernel=NO_REFERENCE, host_ahead_s=host_ahead_s).play(
        720, lambda n: [block(n, host_ahead_s, clock=UNSYNCHRONISED)], lambda n: [block(n)] * (n > 60)
    )
    assert station.trusted(1)[-120:].all() and station.tve(pmu=1)[-120:].max() < 0.01
    assert f"{host_ahead_s:+.2f} s from the stream's" in station.conditions["out_of_step"]
    assert "rtcsync" in station.conditions["host_unsynchronised"]
    assert ("stream_went_back" in station.conditions) == (host_ahead_s > 5) == (np.diff(station.times_s) <= 0).any()
    assert np.diff(station.sent_s).max() < 0.3


@pytest.mark.parametrize("kernel", [SYNCHRONISED, NO_REFERENCE])
@pytest.mark.parametrize("shift_s", [-3600, -1, 1, 3600])
@pytest.mark.parametrize("pause", [24, 400])
def test_a_pause_does_not_hand_the_stream_to_a_wrong_pmu(tmp_path, kernel, shift_s, pause):
    station = two_pmus(tmp_path, kernel=kernel).play(
        360 + pause, lambda n: [block(n, shift_s)], lambda n: [block(n)] * (not 150 <= n < 150 + pause)
    )
    station.assert_unbroken()
    assert not station.trusted(0).any() and station.trusted(1)[-60:].all()


def test_a_pmu_that_two_have_outvoted_is_not_followed_when_they_are_gone(tmp_path):
    pmus = [pmu_table(native_source(48001 + k), f"S{k}", k + 1) for k in range(3)]
    right = [lambda n: [block(n)] * (30 < n < 240)] * 2
    station = Substation(tmp_path, pmus, NO_REFERENCE, -100).play(1200, lambda n: [block(n, -100)], *right)
    assert not station.good(0)[sent_after(station, 1)].any() and station.times_s[-1] == pytest.approx(9.9, abs=0.1)


@pytest.mark.parametrize("shift_s", [-3600, -1, 0.25, 37])
def test_a_locked_clock_that_jumps_from_an_unsynchronised_hosts_time_is_suspect_until_it_returns(tmp_path, shift_s):
    station = Substation(tmp_path, kernel=NO_REFERENCE).play(1200, lambda n: [block(n, shift_s * (120 <= n < 840))])
    assert station.tve()[station.trusted()].max() < 0.01 and station.trusted()[-60:].all()
    assert station.good().mean() > 0.9


def test_a_clock_that_jumps_as_it_finds_its_lock_is_believed(tmp_path):
    station = Substation(tmp_path, kernel=NO_REFERENCE, host_ahead_s=-2)
    station.play(720, lambda n: [block(n) if n > 120 else block(n, -2, clock=UNSYNCHRONISED)])
    assert station.trusted()[-60:].all() and station.tve()[-60:].max() < 0.01


def test_a_source_stays_suspect_when_the_host_loses_synchronisation(tmp_path):
    station = Substation(tmp_path).play(120, lambda n: [block(n, 37)])
    station.host.update(EPOCH_S * NS, 0, NO_REFERENCE)
    assert not station.play(600, lambda n: [block(n, 37)], first=120).trusted().any()


@pytest.mark.parametrize("lost", [1, 30, 240])
def test_lost_packets_say_nothing_against_the_clock(tmp_path, lost):
    station = Substation(tmp_path).play(480, lambda n: [block(n)] * (not 120 <= n < 120 + lost))
    running = station.times_s > 0.1
    assert set(station.stats()[running]) == {0x0080, 0x8080}
    assert {frame.stamp.quality for frame in station.frames[10:]} == {0}


def run_merging_unit(tmp_path, arrival_s, seconds=6, **keys):
    """`arrival_s` gives when a frame that was sent at a time arrives, or None."""
    source = {**native_source(sample_rate=960), "format": "sv"}
    circuit = [{"name": "V", "channels": [0, 1, 2], "scale": 0.01}]
    station, frames = Substation(tmp_path, [pmu_table(source, circuit=circuit)], wait_ms=1000, **keys), []
    for index in range(120 * seconds):
        counts = three_phase((8 * index + np.arange(8)) / 960, FREQUENCY_HZ, 720_000).round()
        asdus = sv.to_asdus(SampleBlock(block(index).start_ns, 960.0, counts, LOCKED), "MU")
        station.now_s = (index + 1) / 120
        if (due_s := arrival_s(station.now_s)) is not None:
            frames.append((due_s, sv_wire.write_routed(asdus, index)))
        while frames and frames[0][0] <= station.now_s:
            send_packet(station.pmus[0], frames.pop(0)[1], None, station.now_ns)
        station.tick(station.now_s)
    return station


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [SYNCHRONISED, TIMESYNCD, NO_REFERENCE])
@pytest.mark.parametrize("held_s", [0.6, 0.8, 1.0, 1.3, 2.0])
@pytest.mark.parametrize("lost_s", [0, 0.3, 2])
def test_sampled_values_keep_their_second_through_a_hold_up_or_a_loss(tmp_path, kernel, held_s, lost_s):
    def arrival_s(sent_s):
        return sent_s if not 2 < sent_s <= 2 + held_s else None if sent_s <= 2 + lost_s else 2 + held_s

    station = run_merging_unit(tmp_path, arrival_s, kernel=kernel)
    station.assert_unbroken()
    assert station.tve()[station.good()].max() < 0.01 and station.trusted()[station.times_s > 2.3 + held_s].all()
    assert lost_s or held_s > 0.9 or station.trusted()[station.times_s > 0.3].all()


def test_a_counter_is_not_trusted_when_nothing_says_which_second_it_counts(tmp_path):
    station = run_merging_unit(tmp_path, lambda sent_s: sent_s, 3, kernel=NO_REFERENCE, host_ahead_s=0.3)
    assert (
        station.good()[-60:].all() and not station.trusted().any() and "+0.30 s" in station.conditions["second_unknown"]
    )


def run_pulse(tmp_path, line, seconds=9, **keys):
    station = Substation(tmp_path, [pmu_table(native_source(pps_channel=3))], **keys)

    def arrivals(index):
        each, times_s = block(index, clock=ClockQuality(True, 1)), (64 * index + np.arange(64)) / 7680
        each.start_ns, each.free_running = each.start_ns - EPOCH_S * NS, True
        each.samples = np.vstack([each.samples, line(times_s)])
        return [each]

    station.play(120 * seconds, arrivals)
    assert station.tve()[station.trusted()].max(initial=0) < 0.5 and not station.pmus[0].counters.restarts
    assert station.pmus[0].counters.time_jumps <= 1 and station.good()[-120:].all()
    return station


def pulse(times_s, width_s=0.1, period_s=1):
    age_s = times_s % period_s
    return 1000 * -np.expm1(-np.minimum(age_s, width_s) / 5e-4) * np.exp(-np.maximum(age_s - width_s, 0) / 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [SYNCHRONISED, TIMESYNCD])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("width_s", [0.004, 0.022, 0.04, 0.11, 0.5, 0.8])
def test_a_pulse_of_either_sign_locks_to_its_first_edge(tmp_path, kernel, sign, width_s):
    assert run_pulse(tmp_path, lambda t: 77 + sign * pulse(t, width_s), 7, kernel=kernel).trusted()[-120:].all()


NOISE = np.random.default_rng(0).normal(size=7680 * 15)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (lambda t: 0 * t, "no pulse per second has come on channel 3"),
        (lambda t: np.nan * t, "no pulse"),
        (lambda t: 2.0 * (np.rint(t * 7680) % 1500 == 796) - 3.0 * (np.rint(t * 7680) % 1500 == 700), "no pulse"),
        (lambda t: 2.0 * (np.rint(t * 7680) % 7680 == 20), "no pulse"),
        (lambda t: NOISE[np.rint(t * 7680).astype(int)], "no pulse"),
        (lambda t: np.round(0.2 * NOISE[np.rint(t * 7680).astype(int)]), "no pulse"),
        (lambda t: 50 * np.cos(377 * t), "no pulse"),
        (lambda t: pulse(t, period_s=1.01), "no pulse"),
        (lambda t: pulse(t) + 30 * NOISE[np.rint(t * 7680).astype(int)], "too sharp or noisy"),
        (lambda t: 1000.0 * (t % 1 < 0.1), "too sharp or noisy"),
    ],
)
def test_a_line_with_no_usable_pulse_gives_no_lock_and_says_so(tmp_path, line, words):
    station = run_pulse(tmp_path, line)
    assert not station.trusted().any() and words in station.conditions["pulse_unusable"]


@pytest.mark.parametrize("stray", [lambda t: pulse(t - 0.3, 0.02), lambda t: -pulse(t, 0.03, 0.77) / 2])
def test_stray_edges_neither_take_the_lock_nor_keep_it(tmp_path, stray):
    station = run_pulse(tmp_path, lambda t: pulse(t) * (t < 8.5) + stray(t), 15)
    assert station.trusted().any() and not station.trusted()[station.times_s > 10.6].any()


def test_a_reload_of_the_pmus_calibration_does_not_make_a_stalled_clock_trusted(tmp_path):
    def arrivals(n):
        return [block(n)] if n < 120 else [block(n, -40 / 120)] * (n >= 160)

    station = Substation(tmp_path, kernel=NO_REFERENCE).play(480, arrivals)
    calibrated = pmu_table(native_source(), channel=[{"index": 0, "gain": 1.001}])
    station.runtime.apply(Substation(tmp_path, [calibrated]).plan)
    station.pmus = list(station.runtime.pmus.values())
    station.play(960, arrivals, first=480)
    assert station.good()[-60:].all() and not station.trusted()[station.times_s > 1].any()
    assert "time_late" in station.conditions
