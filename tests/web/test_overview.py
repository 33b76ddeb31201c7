"""What the overview and a station's view say, from the samples or the frames on."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest

from pmud.core import health
from pmud.web import status
from pmud.web.overview import Overview
from tests.support.daemon import pmu_table
from tests.support.devices import Model, true_phasor
from tests.support.site import Site
from tests.support.substation import Substation, block, native_source, two_pmus
from tests.support.waves import EPOCH_S

NORMAL, NOT_MEASURED = ("good", []), ("unknown", ["not measured"])
TWO_VTS = [{"name": "BUS1", "channels": [0, 1], "wiring": "line-to-line", "rated": 7200}]


@pytest.fixture
def overview(monkeypatch):
    """The reply, with its stations by their names."""

    def look(world, reference=None):
        monkeypatch.setattr("pmud.web.overview.monotonic_ns", lambda: world.now_ns)
        found = json.loads(asyncio.run(Overview(world.runtime.state).text(reference)))
        return found | {"stations": {each["name"]: each for each in found["stations"]}}

    return look


def station_view(world, name="NORTH"):
    state = world.runtime.state
    return status.snapshot(state, name, list(health.conditions(state, world.now_ns)), world.now_ns)["pmu"]


def wired(wiring=lambda a, b, c: [a, b, c], frequency_hz=60, from_s=0):
    """An ADC whose channels are what `wiring` makes of a healthy grid's phases."""
    noise = np.random.default_rng(1)

    def arrivals(index):
        healthy = block(index, frequency_hz=frequency_hz)
        samples = np.array(wiring(*healthy.samples)) if index >= 120 * from_s else healthy.samples
        return [replace(healthy, samples=samples + noise.normal(0, 2, samples.shape))]

    return arrivals


def verdict(row, which):
    return row[which]["level"], row[which]["reasons"]


def test_the_worst_station_comes_first_and_a_bad_grid_is_not_bad_data(tmp_path, overview):
    pmus = [
        pmu_table(native_source(48001 + k), name, k + 1) for k, name in enumerate(["WELL", "SILENT", "MUTE", "LOW"])
    ]
    sources = [lambda k: [block(k, frequency_hz=60)], lambda k: [], lambda k: []]
    station = Substation(tmp_path, pmus).play(360, *sources, lambda k: [block(k, magnitude=5976, frequency_hz=59.3)])
    found = overview(station)
    assert [(name, each["grid"]["level"], each["data"]["level"]) for name, each in found["stations"].items()] == [
        ("LOW", "critical", "good"),
        ("SILENT", "unknown", "critical"),
        ("MUTE", "unknown", "critical"),
        ("WELL", "good", "good"),
    ]
    assert found["stations"]["LOW"]["grid"]["reasons"] == ["underfrequency", "BUS1 A, B, C at 83.0 %"]
    assert [(each["name"], len(each["cases"])) for each in found["conditions"]] == [("no_samples", 2)]


@pytest.mark.parametrize(("locked_for", "has_angle"), [(200, True), (20, False), (0, False)])
def test_angles_are_of_one_instant_at_which_both_were_synchronised(overview, locked_for, has_angle):
    site = Site([Site.table(), Site.table("HILL", 22)]).introduce((Model(),), (Model("BIRCH", 12),))
    site.play(4 - locked_for / 50, lambda k, number: site.frame(k, number - 9 * k, stat=0x2000 * k))
    site.play(locked_for / 50, lambda k, number: site.frame(k, number - 9 * k))
    instant = (EPOCH_S + 2) * 50
    expected = np.angle(true_phasor(12, "VA", instant) / true_phasor(11, "VA", instant), deg=True)
    angles = {name: each["angle_deg"] for name, each in overview(site, "ALDER")["stations"].items()}
    assert angles == {"ALDER": 0, "BIRCH": pytest.approx(expected, abs=1e-3) if has_angle else None}
    assert has_angle or {each["angle_deg"] for each in overview(site, "BIRCH")["stations"].values()} == {None}


@pytest.mark.parametrize(
    ("circuit", "arrivals", "grid", "mistake"),
    [
        (None, wired(lambda a, b, c: [a, c, b]), NORMAL, "miswired"),
        (None, wired(lambda a, b, c: [a, -b, c]), NORMAL, "miswired"),
        (None, wired(frequency_hz=50), NOT_MEASURED, "wrong nominal"),
        (TWO_VTS, wired(lambda a, b, c: [b - a, b - c]), ("unknown", ["BUS1 not measured"]), "miswired"),
    ],
)
@pytest.mark.parametrize("seconds", [0.5, 6])
def test_a_wrong_set_up_is_never_blamed_on_the_grid(tmp_path, overview, circuit, arrivals, grid, mistake, seconds):
    station = Substation(tmp_path, [pmu_table(native_source(), circuit=circuit)]).play(round(120 * seconds), arrivals)
    row = overview(station)["stations"]["NORTH"]
    assert verdict(row, "grid") == grid
    assert mistake in row["data"]["reasons"]
    assert (row["angle_deg"], row["no_angle"]) == (None, "wrong set-up")


def test_a_dip_hides_no_miswiring_and_mending_it_ends_it(tmp_path, overview):
    station = Substation(tmp_path, [pmu_table(native_source(), circuit=TWO_VTS)])
    station.play(480, wired(lambda a, b, c: [b - a, b - c]))
    station.play(960, wired(lambda a, b, c: [0.4 * (b - a), 0.4 * (b - c)]), first=480)
    assert overview(station)["stations"]["NORTH"]["no_angle"] == "wrong set-up"
    assert [each.name for each in station.runtime.state.journal.recent if each.end_ns is None].count("miswired") == 1
    station.play(1200, wired(lambda a, b, c: [a - b, b - c]), first=960)
    assert verdict(overview(station)["stations"]["NORTH"], "data") == NORMAL


@pytest.mark.parametrize(("share", "words"), [(0.896, "89.6"), (0.8998, "89.9"), (1.1002, "110.1")])
def test_a_badge_names_the_phase_and_does_not_round_back_to_the_limit(tmp_path, overview, share, words):
    station = Substation(tmp_path).play(240, wired(lambda a, b, c: [a, share * b, c]))
    assert verdict(overview(station)["stations"]["NORTH"], "grid") == ("critical", [f"BUS1 B at {words} %"])


def test_each_phase_has_its_own_value(tmp_path, overview):
    station = Substation(tmp_path).play(240, wired(lambda a, b, c: [0.2 * a, 0.85 * b, 1.4 * c], from_s=1))
    reasons = overview(station)["stations"]["NORTH"]["grid"]["reasons"]
    assert reasons == ["BUS1 A at 20.0 %, B at 85.0 %, C at 140.0 %"]


@pytest.mark.parametrize("rated", [7200, None])
@pytest.mark.parametrize(
    ("fault", "data"),
    [(lambda a, b, c: [0 * a, b - a, c - a], NORMAL), (lambda a, b, c: [0 * a, b, c], ("warning", ["phase empty"]))],
)
def test_a_lasting_earth_fault_is_not_a_blown_fuse(tmp_path, overview, rated, fault, data):
    pmu = pmu_table(native_source(), circuit=[{"name": "BUS1", "channels": [0, 1, 2], "rated": rated}])
    station = Substation(tmp_path, [pmu]).play(840, wired(fault, from_s=2))
    assert verdict(overview(station)["stations"]["NORTH"], "data") == data


def test_an_adc_that_resumes_has_had_one_outage_and_no_loss(tmp_path):
    station = Substation(tmp_path).play(120 * 20, lambda k: [] if 480 <= k < 2040 else [block(k)])
    assert [each.name for each in station.runtime.state.journal.recent if each.station] == ["no_samples"]


def test_a_clock_that_steps_back_does_not_freeze_the_overview(overview):
    class Falling(Model):
        def block(self, number, stat=0):
            return self.packed(stat, [7200, 100], 50 if site.now_s < 5 else 49)

    site = Site([Site.table()]).introduce((Falling(),))
    site.play(4.5)
    site.play(1, lambda k, number: site.frame(k, number - 130))
    assert overview(site)["stations"]["ALDER"]["frequency_hz"] == 49


def test_with_phase_a_dead_the_others_keep_their_true_angles(tmp_path):
    found = station_view(Substation(tmp_path).play(480, wired(lambda a, b, c: [0 * a, b, c], from_s=2)))
    signals = {each["name"]: each for each in found["circuits"][0]["signals"]}
    assert (signals["A"]["angle"], signals["A"]["flags"]) == (None, ["dead"])
    against = [np.exp(1j * (signals[phase]["angle"] - found["reference"]["angle"])) for phase in "BC"]
    assert np.angle(against, deg=True) == pytest.approx([-120, 120], abs=0.1)
    assert found["grid"]["reasons"] == ["BUS1 A at 0.0 %"]


def test_a_dead_first_station_gives_way_as_the_reference_and_says_why(tmp_path, overview):
    station = two_pmus(tmp_path).play(600, wired(lambda *phases: 0 * np.array(phases), from_s=2), wired())
    found = overview(station)
    assert (found["reference"], found["stations"]["NORTH"]["no_angle"]) == ("SOUTH", "no voltage")
    insisted = overview(station, "NORTH")
    south = insisted["stations"]["SOUTH"]
    assert (insisted["reference_obstacle"], south["no_angle"]) == ("no voltage", "no reference")
    assert verdict(south, "data") == verdict(south, "grid") == NORMAL


def test_an_adc_that_has_stopped_is_told_from_one_that_never_began(tmp_path):
    station = two_pmus(tmp_path).play(600, lambda k: [block(k)] if k < 240 else [], lambda k: [])
    stopped, never = station_view(station), station_view(station, "SOUTH")
    assert (stopped["has_stopped"], stopped["time_s"]) == (True, pytest.approx(EPOCH_S + 2, abs=0.1))
    assert never["time_s"] is None


def test_two_vts_are_marked(tmp_path):
    pmus = [pmu_table(native_source(), circuit=TWO_VTS), pmu_table(native_source(48002), "SOUTH", 2)]
    station = Substation(tmp_path, pmus).play(120, wired(lambda a, b, c: [a - b, b - c]), wired())
    assert [station_view(station, name)["circuits"][0]["is_line_to_line"] for name in ("NORTH", "SOUTH")] == [
        True,
        False,
    ]


def test_a_device_that_was_never_reached_has_a_row(overview):
    site = Site([Site.table(), Site.table("HILL", 22)]).introduce((Model(),)).play(3)
    hill, alder = overview(site)["stations"].values()
    assert (hill["name"], verdict(hill, "grid")) == ("HILL", NOT_MEASURED)
    assert (verdict(hill, "data"), verdict(alder, "data")) == (("critical", ["device unreachable"]), NORMAL)


@pytest.mark.parametrize(
    ("before", "then", "clock"),
    [(0, 0x2000, "holdover"), (0, 0x2030, "holdover"), (0x2010, 0x2010, "holdover"), (0x2030, 0x2030, "free-running")],
)
def test_a_device_that_has_lost_its_lock_is_not_free_running(overview, before, then, clock):
    site = Site([Site.table()]).introduce((Model(),))
    for stat in (before, then):
        site.play(2, lambda k, number, stat=stat: site.frame(k, number, stat=stat))
    assert overview(site)["stations"]["ALDER"]["clock"] == clock


def test_a_reconnection_is_one_outage_and_no_loss(overview):
    site = Site([Site.table()]).introduce((Model(),)).play(12)
    site.devices[0].on_disconnected("the connection was closed", was_silent=False)
    site.play(12, lambda k, number: b"")
    site.devices[0].on_connected()
    site.play(1.5, lambda k, number: b"").play(3)
    assert verdict(overview(site)["stations"]["ALDER"], "data") == NORMAL
    noted = [each.name for each in site.runtime.state.journal.recent if each.station in ("RIVER", "ALDER")]
    assert noted == ["device_unreachable"]


def test_frames_that_are_lost_on_the_way_are_still_told():
    site = Site([Site.table()]).introduce((Model(),))
    site.play(12, lambda k, number: site.frame(k, number) if number % 10 else b"")
    assert float(site.conditions["packets_lost"].split()[1]) == pytest.approx(10, abs=0.3)


def test_the_trend_holds_a_brief_excursion_of_minutes_ago(monkeypatch):
    class Steady(Model):
        def block(self, number, stat=0):
            return self.packed(stat, [7200, 100], 49.25 if number == (EPOCH_S + 21) * 50 else 50)

    site = Site([Site.table()]).introduce((Steady(),)).play(100)
    monkeypatch.setattr("pmud.web.overview.monotonic_ns", lambda: site.now_ns)
    found = json.loads(asyncio.run(Overview(site.runtime.state).trends()))
    (line,) = found["stations"]
    times_s = found["from"] - EPOCH_S + found["interval_s"] * np.arange(len(line["min"]))
    assert {round(time_s): hz for time_s, hz in zip(times_s, line["min"], strict=True) if hz not in (None, 50)} == {
        20: 49.25
    }
    assert set(line["max"][-49:]) == {50}
