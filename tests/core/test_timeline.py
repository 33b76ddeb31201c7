"""What reaches the frames when packets misbehave, on injected clocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.base.samples import SampleBlock
from tests.support.daemon import pmu_table
from tests.support.substation import FREQUENCY_HZ, LOCKED, Substation, block, native_source, two_pmus
from tests.support.waves import three_phase

SETTLED_S = 0.1


def bad_times(station, pmu=0):
    return station.times_s[~station.good(pmu) & (station.times_s > SETTLED_S)]


def assert_sound(station):
    station.assert_unbroken()
    assert station.tve()[station.good()].max() < 0.01
    assert np.isnan(station.phasors()[~station.good()]).all()


def test_a_frame_leaves_with_the_packet_that_holds_its_last_sample(tmp_path):
    station = Substation(tmp_path).play(120)
    assert_sound(station)
    latencies_s = (np.array(station.sent_s) - station.times_s)[station.times_s > SETTLED_S]
    assert latencies_s == pytest.approx(1.5 / 60) and not len(bad_times(station)) and station.stats()[-1] == 0x0080


def test_frames_flow_before_any_sample_has_come(tmp_path):
    station = Substation(tmp_path).play(120, lambda index: [])
    station.assert_unbroken()
    assert len(station.frames) == 60 - 6 and set(station.stats() & 0xC000) == {0x8000}


@pytest.mark.parametrize("missing", [1, 5, 30, 600])
def test_frames_go_on_through_an_outage_and_are_good_soon_after(tmp_path, missing):
    station = Substation(tmp_path).play(
        200 + missing, lambda index: [] if 60 <= index < 60 + missing else [block(index)]
    )
    assert_sound(station)
    returned_s = (60 + missing) / 120
    assert bad_times(station).min() > 0.5 - 1.5 / 60 and bad_times(station).max() < returned_s + 1.5 / 60
    assert np.array(station.sent_s)[station.good() & (station.times_s > 0.5)].min() < returned_s + 0.2
    assert (np.array(station.sent_s) - station.times_s).max() < 0.15
    assert station.losses == ({"lost": missing} if missing < 60 else {})


@pytest.mark.parametrize(
    ("order", "losses"),
    [
        ([61, 60, 62], {}),
        ([61, 62, 60], {}),
        ([60, 60, 61, 62], {"repeated": 1}),
        ([60, 61, 62, 57, 58], {"repeated": 2}),
    ],
)
def test_a_swap_or_a_repeat_costs_nothing(tmp_path, order, losses):
    station = Substation(tmp_path).play(
        120, lambda n: [block(k) for k in (order if n == 62 else [] if n in (60, 61) else [n])]
    )
    assert_sound(station)
    assert not len(bad_times(station)) and station.losses == losses


def test_a_packet_that_comes_too_late_is_counted(tmp_path):
    station = Substation(tmp_path).play(120, lambda n: [block(k) for k in {60: [], 80: [80, 60]}.get(n, [n])])
    assert_sound(station)
    assert station.losses == {"lost": 1, "late": 1}


@pytest.mark.parametrize("shift_s", [-86400, -1, 1e-3, 0.25, 1, 3e8, *(blocks / 120 for blocks in range(-3, 15))])
def test_one_wild_timestamp_is_dropped(tmp_path, shift_s):
    station = Substation(tmp_path).play(300, lambda index: [block(index, shift_s * (index == 60))])
    assert_sound(station)
    assert len(bad_times(station)) <= 4 and station.pmus[0].counters.time_jumps == 0


def test_a_change_of_rate_is_logged_and_followed(tmp_path, caplog):
    def slower(index):
        samples = three_phase((40 * index + np.arange(40)) / 4800, FREQUENCY_HZ, 7200)
        return SampleBlock(block(index).start_ns, 4800.0, samples, LOCKED)

    station = Substation(tmp_path).play(240, lambda index: [block(index) if index < 120 else slower(index)])
    assert_sound(station)
    assert len(bad_times(station)) <= 4 and "rate changed from 7680 to 4800" in caplog.text


FAULTS = st.sampled_from(["lose", "repeat", "delay"]) | st.sampled_from([-1.0, -0.1, 0.003, 0.5, 1.0, 1e5])
FAULTS |= st.integers(7, 20).map(lambda blocks: blocks / 120)


def assert_survives(folder, faults):
    """Each fault is a word, or how far a block's stamp is moved."""

    def arrivals(index):
        fault = faults.get(index, 0.0)
        own = [block(index, fault)] if isinstance(fault, float) else [block(index)] * 2 * (fault == "repeat")
        return own + [block(index - 2)] * (faults.get(index - 2) == "delay")

    station = Substation(folder).play(300, arrivals)
    assert station.tve()[station.good()].max() < 0.01 and station.good()[-30:].all()


@pytest.mark.slow
@given(st.sampled_from([40, 150]).flatmap(lambda last: st.dictionaries(st.integers(10, last), FAULTS, max_size=15)))
def test_no_mix_of_faults_makes_a_wrong_value_good(tmp_path_factory, faults):
    assert_survives(tmp_path_factory.mktemp("station"), faults)


@pytest.mark.parametrize(
    ("wild", "lost"),
    [
        ({27: 0.1}, [33, 39]),
        ({27: 0.1}, range(28, 40)),
        ({27: 0.1, 28: 0.1}, range(29, 41)),
        ({50: 7 / 120}, [55, 57]),
        ({33: -0.1}, [21, 27]),
        ({40: -0.1}, [22, 28, 34]),
    ],
)
def test_a_wild_stamp_does_not_stand_in_for_a_lost_packet(tmp_path, wild, lost):
    assert_survives(tmp_path, wild | dict.fromkeys(lost, "lose"))


def test_pmus_in_one_stream_are_aligned_by_time(tmp_path):
    station = two_pmus(tmp_path).play(240, lambda n: [block(n)], lambda n: [block(n - 6)] * (n >= 6))
    assert_sound(station)
    settled = station.times_s > 0.3
    assert station.good(1)[settled].all() and station.tve(pmu=1)[settled].max() < 0.01


@pytest.mark.parametrize(
    "other",
    [
        lambda n: [],
        lambda n: [block(n)] * (n < 60),
        lambda n: [block(n - 40)],
    ],
    ids=["never there", "dies", "late"],
)
@pytest.mark.parametrize("place", [0, 1])
def test_a_late_or_dead_pmu_is_absent_and_does_not_stop_the_rest(tmp_path, other, place):
    arrivals = [lambda n: [block(n)]] * 2
    arrivals[place] = other
    station = two_pmus(tmp_path).play(360, *arrivals)
    latencies_s = np.array(station.sent_s) - station.times_s
    assert station.good(1 - place)[-150:].all() and np.allclose(np.diff(station.times_s[-150:]), 1 / 60)
    assert set(station.stats(place)[-100:] & 0xC000) == {0x8000}
    assert latencies_s[-150:].max() < 0.15 and latencies_s[-60:].max() < 2 / 60


def test_a_pmu_whose_clock_runs_ahead_does_not_push_the_others_out(tmp_path):
    station = two_pmus(tmp_path).play(480, lambda n: [block(n, 1)], lambda n: [block(n)])
    assert station.good(1)[station.times_s > 0.3].all() and station.times_s[-1] > 3.9


def test_a_pmu_that_returns_is_taken_in_again(tmp_path):
    station = two_pmus(tmp_path).play(360, lambda n: [block(n)], lambda n: [block(n)] * (not 60 <= n < 240))
    assert not len(bad_times(station)) and bad_times(station, 1).max() < 2.1


@pytest.mark.parametrize(
    ("event", "cause"),
    [({"magnitude": 6000}, 1), ({"magnitude": 8000}, 2), ({"frequency_hz": 62}, 4)],
)
def test_a_trigger_is_held_for_a_second(tmp_path, event, cause):
    circuit = [{"name": "BUS1", "channels": [0, 1, 2], "trigger": [6500, 7700]}]
    pmu = pmu_table(native_source(), circuit=circuit * (cause < 4), trigger={"frequency_hz": [58, 61.5]})
    station = Substation(tmp_path, [pmu]).play(
        360, lambda n: [block(n, **{"frequency_hz": 60, **(event if 120 <= n < 180 else {})})]
    )
    triggered = station.stats() & 0x0800 > 0
    assert set(station.stats()[triggered] & 15) == {cause}
    assert station.times_s[triggered][[0, -1]] == pytest.approx([1, 2.5], abs=0.04)


def test_rocof_triggers(tmp_path):
    def ramping(index):
        t = (64 * index + np.arange(64)) / 7680
        return SampleBlock(
            block(index).start_ns, 7680.0, three_phase(t, 60, 7200, 3 * np.pi * np.maximum(t - 0.5, 0) ** 2), LOCKED
        )

    station = Substation(tmp_path, [pmu_table(native_source(), trigger={"rocof_hz_s": 2})]).play(
        120, lambda n: [ramping(n)]
    )
    assert station.times_s[station.stats() & 0x080F == 0x0805][0] == pytest.approx(0.52, abs=0.02)


def test_clipping_a_dead_bus_and_reversed_rotation_show_in_the_frame(tmp_path, caplog):
    def arrivals(index):
        each = block(index, magnitude=0 if 120 <= index < 180 else 7200)
        each.clipped, each.samples = -(index == 60), each.samples[[0, 2, 1] if index >= 180 else [0, 1, 2]]
        return [each]

    station = Substation(tmp_path).play(240, arrivals)
    at = {round(time_s, 2): frame.pmus[0] for time_s, frame in zip(station.times_s, station.frames, strict=True)}
    assert at[0.5].stat & 0xC000 == 0xC000 and station.stream.state.invalid["NORTH", "clipped"] >= 2
    assert at[1.25].stat < 0x4000 and at[1.25].phasors[0][0] == 0 and np.isnan(at[1.25].frequency_hz)
    assert at[1.9].frequency_hz == pytest.approx(FREQUENCY_HZ, abs=1e-3) and at[1.9].phasors[3][0] < 1
    station.play(400, arrivals, first=240)
    assert "check the wiring of BUS1: reversed rotation" in caplog.text


def test_too_few_channels_or_a_bad_rate_is_counted_and_explained(tmp_path):
    station = Substation(tmp_path).play(20, lambda n: [SampleBlock(block(n).start_ns, 7680.0, np.zeros((2, 64)))])
    assert station.losses == {"unusable": 20} and "sends 2 channels" in station.pmus[0].counters.trouble
    station = Substation(tmp_path).play(20, lambda n: [SampleBlock(block(n).start_ns, 240.0, np.zeros((3, 2)))])
    assert station.losses == {"unusable": 20} and "240 samples a second" in station.pmus[0].counters.trouble
