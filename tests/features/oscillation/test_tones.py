"""Tones, from the samples to the frames, the metrics and the conditions."""

from dataclasses import replace

import numpy as np
import pytest

from pmud.web.status import snapshot
from tests.support.daemon import pmu_table
from tests.support.substation import BLOCK, BLOCKS_PER_S, FREQUENCY_HZ, RATE_HZ, Substation, block, native_source
from tests.support.waves import three_phase

CIRCUITS = [
    {"name": "BUS1", "channels": [0, 1, 2]},
    {"name": "LINE1", "kind": "current", "channels": [3, 4, 5], "voltage": "BUS1", "rated": 400},
]


def played(folder, seconds, volts=lambda t: 0, amperes=lambda t: 0, load=100, stream=(), **keys):
    """The two functions give what is added to the clean voltages and currents."""

    def arrivals(index):
        t = (index * BLOCK + np.arange(BLOCK)) / RATE_HZ
        samples = [three_phase(t, FREQUENCY_HZ, 7200) + volts(t), three_phase(t, FREQUENCY_HZ, load) + amperes(t)]
        return [replace(block(index), samples=np.vstack(samples))]

    pmus = [pmu_table(native_source(), circuit=CIRCUITS, **keys)]
    return Substation(folder, pmus, **dict(stream)).play(round(seconds * BLOCKS_PER_S), arrivals)


def readings(station):
    return {(name, *labels.values()): value for name, labels, value in station.pmus[0].parts["oscillation"].readings()}


def grid_conditions(station):
    return {kind: words for kind, words in station.conditions.items() if kind.startswith("oscillation")}


@pytest.mark.parametrize("stream", [{}, {"rate": 30}, {"class": "M", "rate": 10}])
def test_a_tone_is_published_at_its_true_frequency_and_is_not_in_the_frames(tmp_path, stream):
    station = played(tmp_path, 2.6, lambda t: three_phase(t, 23.4, 144) + three_phase(t, 98, 36), stream=stream)
    assert readings(station) == pytest.approx(
        {
            ("tone_frequency_hertz", "BUS1", "below"): 23.4,
            ("tone_rms_volts", "BUS1", "below"): 144,
            ("tone_percent", "BUS1", "below"): 2,
            ("tone_frequency_hertz", "BUS1", "above"): 98,
            ("tone_rms_volts", "BUS1", "above"): 36,
            ("tone_percent", "BUS1", "above"): 0.5,
        },
        rel=0.01,
    )
    assert max(abs(frame.pmus[0].frequency_hz - FREQUENCY_HZ) for frame in station.frames[-10:]) < 0.005
    panel = snapshot(station.runtime.state, None, [], station.now_ns)["pmu"]["panels"]["oscillation"]
    assert [round(tone["frequency_hz"], 1) for tone in panel["tones"]] == [23.4, 98]
    assert "sustained tone of 23.4 Hz" in grid_conditions(station)["oscillation_warning"]


@pytest.mark.parametrize(
    ("tone_hz", "percent", "keys", "expected"),
    [
        (25, 0, {}, []),
        (25, 0.5, {}, []),
        (25, 4, {}, ["oscillation_alarm"]),
        (150, 4, {}, []),
        (25, 0.2, {"oscillation": {}}, []),
        (25, 0.5, {"oscillation": {}}, ["oscillation_warning"]),
        (95, 1, {"oscillation": {}}, ["oscillation_alarm"]),
    ],
)
def test_a_large_tone_under_twice_nominal_raises_a_condition(tmp_path, tone_hz, percent, keys, expected):
    station = played(tmp_path, 2.6, lambda t: three_phase(t, tone_hz, 72 * percent), **keys)
    assert list(grid_conditions(station)) == expected
    if keys:
        level = {"oscillation_warning": 1, "oscillation_alarm": 2}
        assert readings(station)["oscillation_level",] == sum(level[each] for each in expected)


def test_a_growing_tone_alarms_while_it_is_small_and_the_alarm_ends_with_it(tmp_path):
    def volts(t):
        return three_phase(t, 31, 7 * np.exp(0.4 * t) * (t < 3))

    assert "growing" in grid_conditions(played(tmp_path, 3, volts, oscillation={}))["oscillation_alarm"]
    assert not grid_conditions(played(tmp_path, 12.5, volts, oscillation={}))


@pytest.mark.parametrize("stream", [{}, {"class": "M"}])
@pytest.mark.parametrize("tone_amperes", [2, 3, 20])
def test_a_current_that_is_mostly_a_tone_is_not_measured_and_the_frame_stays_good(tmp_path, stream, tone_amperes):
    keys = {"analogs": ["active_power"], **stream}
    station = played(tmp_path, 3, amperes=lambda t: three_phase(t, 25, tone_amperes), load=1, stream=keys)
    is_settled = station.times_s > 1.5
    assert station.good()[is_settled].all() and not station.conditions
    assert np.abs(station.phasors()[is_settled, :4]) == pytest.approx(7200, rel=1e-4)
    assert np.isnan(station.phasors()[is_settled, 4:]).all() and np.isnan(station.frames[-1].pmus[0].analogs).all()
    assert readings(station)["tone_rms_amperes", "LINE1", "below"] == pytest.approx(tone_amperes, rel=0.01)
    shown = snapshot(station.runtime.state, None, [], station.now_ns)["pmu"]["circuits"][1]["signals"]
    assert {(each["magnitude"], each["angle"]) for each in shown} == {(None, None)}


def test_a_slow_class_m_stream_gives_such_a_current_rightly_or_not_at_all(tmp_path):
    stream = {"class": "M", "rate": 10}
    station = played(tmp_path, 3, amperes=lambda t: three_phase(t, 25, 3), load=1, stream=stream)
    is_settled = station.times_s > 1.5
    assert station.good()[is_settled].all()
    assert not (np.abs(np.abs(station.phasors()[is_settled, 4:]) - 1) > 0.01).any()


def test_a_voltage_that_is_mostly_a_tone_still_voids_the_frame(tmp_path):
    station = played(tmp_path, 2, lambda t: three_phase(t, 25, 30000))
    assert not station.good()[station.times_s > 1].any()
