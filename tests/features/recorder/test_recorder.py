"""Waveform records, from the trigger to the page."""

import http.client
import os
import re
import signal
from dataclasses import replace
from datetime import datetime

import comtrade
import numpy as np
import pytest

from pmud.archive import layout
from pmud.archive.record import Trigger, write_record
from pmud.archive.retention import Writing, prune
from pmud.base.samples import ClockQuality, uniform_rails
from pmud.config.storage import RetentionLimits
from tests.support.archived import keep, segments
from tests.support.browser import console, expect, is_painted
from tests.support.daemon import pmu_table, wait_for
from tests.support.estimated import Estimated
from tests.support.history import api
from tests.support.needs import ROOT
from tests.support.recording import BUS, Recording, recording_pmu, sags
from tests.support.substation import BLOCK, FREQUENCY_HZ, RATE_HZ, block
from tests.support.waves import EPOCH_S, NS, three_phase


def assert_estimate_gives_what_was_served(station, path, circuit="BUS1", first=0, tolerance=1e-4):
    estimated, served = Estimated(path), dict(zip(np.round(station.times_s * 60), station.frames, strict=True))
    frames = [served[round((time_s - EPOCH_S) * 60)].pmus[0] for time_s in estimated.column("time", "A", circuit)]
    polar = np.array([each.phasors[first] for each in frames])
    angles = np.radians(estimated.column("angle_deg", "A", circuit))
    phasors = estimated.column("magnitude", "A", circuit) * np.exp(1j * (angles - polar[:, 1]))
    by_phase = [estimated.column("valid", phase, circuit) for phase in "ABC"]
    is_valid = np.all([each for each in by_phase if each.size], axis=0)
    assert is_valid.sum() > 100 and np.abs(phasors[is_valid] / polar[is_valid, 0] - 1).max() < tolerance
    assert list(is_valid) == [each.stat < 0x4000 for each in frames]
    return is_valid


def test_a_sag_gives_one_record_that_the_comtrade_package_reads(tmp_path):
    station = Recording(tmp_path).play(120 * 8, sags((3, 3.1)))
    path = station.written()
    assert len(station.records) == 1 and path.name == "270115,080002500000,+0,NORTH,pmud1,,low-magnitude,0.cfg"
    record = comtrade.load(str(path))
    assert (record.rev_year, record.station_name, record.frequency) == ("2013", "NORTH", 60)
    assert record.analog_channel_ids == ["BUS1 VA", "BUS1 VB", "BUS1 VC"]
    assert record.trigger_timestamp == datetime(2027, 1, 15, 8, 0, 3) and 2.6 <= record.time[-1] < 2.65
    times_s = 2.5 + np.arange(record.total_samples) / RATE_HZ
    truth = three_phase(times_s, FREQUENCY_HZ, np.where((times_s > 2.99999) & (times_s < 3.09999), 4000, 7200))
    assert np.abs(np.array(record.analog) - truth).max() < 2e-3
    assert path.read_text().endswith("0,0\n0,0\n") and "BUS1 phase A went under 6000 V" in record.inf
    assert_estimate_gives_what_was_served(station, path)


def test_the_stored_record_of_version_1_opens_whole():
    estimated = Estimated(next(ROOT.glob("tests/stored/archive-1/records/*.cfg")))
    assert estimated.circuits == ["BUS1"]
    estimated.assert_is(FREQUENCY_HZ, 60, 7200, EPOCH_S)


def test_every_circuit_and_correction_comes_back_from_the_record(tmp_path):
    circuits = [
        {**BUS, "name": "BUS, 1", "scale": 2},
        {"name": "TIE", "channels": [0, 1], "wiring": "line-to-line"},
        {"name": "N", "channels": [2]},
        {"name": "CT", "kind": "current", "channels": [2], "scale": 0.01},
    ]
    fixes = [{"index": 0, "gain": -0.5, "offset": 3, "angle_deg": 123, "delay_us": 250}, {"index": 2, "highpass_hz": 7}]

    def off_the_microsecond(n):
        return [replace(each := block(n), start_ns=each.start_ns + 1437)]

    station = Recording(tmp_path, recording_pmu(circuit=circuits, keys={"channel": fixes}))
    path = station.play(120 * 4, off_the_microsecond).written()
    for first, name in ((0, "BUS, 1"), (4, "TIE"), (8, "N"), (9, "CT")):
        assert_estimate_gives_what_was_served(station, path, name, first)
    assert [each.uu for each in comtrade.load(str(path)).cfg.analog_channels] == ["V"] * 6 + ["A"]


def test_missing_and_clipped_samples_stay_so(tmp_path):
    def arrivals(n):
        (each,) = sags((3, 3.1))(n)
        each.rails, each.clipped = uniform_rails(11000, 3), 1 * (n == 500)
        each.samples = np.clip(each.samples * (1.09 if n == 550 else 1), -11000, 11000)
        return [each] * (n not in (420, 421))

    station = Recording(tmp_path).play(120 * 8, arrivals)
    path = station.written()
    missing = np.flatnonzero(np.isnan(comtrade.load(str(path)).analog[0]))
    assert list(missing) == list(range(120 * BLOCK, 122 * BLOCK))
    is_valid = assert_estimate_gives_what_was_served(station, path, tolerance=1e-3)
    assert np.count_nonzero(np.diff(is_valid)) == 6


def test_the_time_quality_is_the_worst_in_the_record(tmp_path):
    def arrivals(n):
        return [replace(sags((3, 3.1))(n)[0], clock=ClockQuality(n == 400, 5e-4 if n == 400 else 1e-6))]

    assert Recording(tmp_path).play(120 * 6, arrivals).written().read_text().splitlines()[-1] == "7,0"


def test_a_trigger_extends_the_record_up_to_a_limit_and_a_lasting_one_fires_once(tmp_path):
    twice = Recording(tmp_path).play(120 * 12, sags((3, 3.1), (4.5, 4.6)))
    assert twice.spans_s() == pytest.approx(np.array([[2.5, 6.6]]), abs=0.03)
    often = Recording(tmp_path, recording_pmu(max_s=4)).play(120 * 12, sags(*((k, k + 0.1) for k in range(3, 8))))
    assert often.spans_s() == pytest.approx(np.array([[2.5, 6.5], [6.5, 9.1]]), abs=0.03)
    lasting = Recording(tmp_path).play(120 * 15, sags((3, 99)))
    assert lasting.spans_s() == pytest.approx(np.array([[2.5, 5]]), abs=0.03)
    assert len(lasting.pmus[0].consumers[0]._blocks) < 120 * 3.1


def test_a_chattering_trigger_is_held_to_its_pace_and_says_so(tmp_path):
    station = Recording(tmp_path, recording_pmu(before_s=0.05, after_s=0.05))
    station.play(120 * 12, sags(*((k / 3, k / 3 + 0.1) for k in range(3, 36))))
    assert 20 <= len(station.records) <= 21 and "60 an hour" in station.conditions["trigger_chatters"]
    assert station.runtime.state.trigger(Trigger(0, "manual", "asked")) == 1


def test_records_push_out_neither_frames_nor_another_causes_records(tmp_path):
    station, limits = Recording(tmp_path).play(120 * 6, sags((3, 3.1))), RetentionLimits(1e6, 1e7, 2e6)
    keep(tmp_path, range(3600), limits)
    before, (sag,) = segments(tmp_path), station.records
    write_record(tmp_path, 100, replace(sag, triggers=[sag.triggers[0]._replace(cause="frequency")]))
    for sequence in range(101, 131):
        write_record(tmp_path, sequence, sag)
    assert prune(tmp_path, limits, Writing()).records == 4
    assert {each.sequence for each in layout.record_files(tmp_path)} == {130, 129, 128, 100} and segments(
        tmp_path
    ) == before
    assert sum(each.stat().st_size for each in tmp_path.glob("records/*")) < 2e6


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("survived", range(3))
def test_a_record_appears_whole_or_not_at_all(tmp_path, monkeypatch, survived, error):
    station, syncs = Recording(tmp_path).play(120 * 6, sags((3, 3.1))), iter(range(9))

    def sync(path):
        if next(syncs) == survived:
            raise error

    monkeypatch.setattr(layout, "sync", sync)
    with pytest.raises(error):
        station.written()
    assert not list(tmp_path.rglob("*.cfg"))
    assert not prune(tmp_path, RetentionLimits(1e6, 1e7, 2e6), Writing()).records and not list(
        tmp_path.glob("records/*")
    )


@pytest.mark.parametrize(
    ("limits", "cause"), [({"frequency_hz": [59, 61]}, "frequency"), ({"rocof_hz_s": 1}, "rocof"), ({}, None)]
)
def test_the_pmus_own_limits_fire_and_one_pmu_can_fire_the_others(tmp_path, limits, cause):
    def ramp(n):
        times_s = (n * BLOCK + np.arange(BLOCK)) / RATE_HZ
        angle = np.pi * 2 * np.maximum(times_s - 2, 0) ** 2
        return [replace(block(n), samples=three_phase(times_s, FREQUENCY_HZ, 7200, angle))]

    north, south = recording_pmu(keys={"trigger": limits}, trigger_others=True), recording_pmu("SOUTH", 2)
    station = Recording(tmp_path, north, south).play(120 * 6, ramp, lambda n: [block(n)])
    fired = {each.station: each.triggers[0] for each in station.records}
    assert {name: each.cause for name, each in fired.items()} == (
        {"NORTH": cause, "SOUTH": "other-pmu"} if cause else {}
    )
    assert not cause or fired["SOUTH"] == (fired["NORTH"].time_ns, "other-pmu", f"NORTH: {fired['NORTH'].detail}")


@pytest.mark.parametrize("at", range(360, 420, 7))
def test_a_sudden_change_fires_wherever_it_falls_and_a_distorted_or_dead_bus_does_not(tmp_path, at):
    random = np.random.default_rng(at)

    def arrivals(n, level=1):
        times_s = (n * BLOCK + np.arange(BLOCK)) / RATE_HZ
        samples = level * (three_phase(times_s, 59.3, 7200) + three_phase(times_s, 5 * 59.3, 400))
        samples[1, 20:24] += 1500 * (n == at) * level
        return [replace(block(n), samples=samples + random.normal(0, 5, samples.shape))]

    plain = [{"name": "BUS1", "channels": [0, 1, 2]}]
    pmus = [recording_pmu(name, k, plain, change_percent=10) for k, name in ((1, "LIVE"), (2, "DEAD"))]
    (record,) = Recording(tmp_path, *pmus).play(120 * 7, arrivals, lambda n: arrivals(n, 0)).records
    assert (record.station, record.triggers[0].cause) == ("LIVE", "sudden-change")
    assert record.triggers[0].time_ns - EPOCH_S * NS == pytest.approx((at * BLOCK + 20) / RATE_HZ * NS, abs=10)


def test_a_record_is_kept_when_its_adc_dies_or_its_time_jumps(tmp_path):
    dying = Recording(tmp_path).play(120 * 9, lambda n: sags((3, 4))(n) * (n < 400))
    assert dying.spans_s() == pytest.approx(np.array([[2.5, 400 / 120]]), abs=0.01)
    jumping = Recording(tmp_path).play(120 * 9, lambda n: [block(n, 5e-5 * (n >= 480), 4000 if n >= 360 else 7200)])
    assert jumping.spans_s() == pytest.approx(np.array([[2.5, 4], [4, 5]]), abs=0.01)
    assert jumping.records[1].triggers[0].cause == "continued"


@pytest.mark.slow
def test_sigusr1_records_and_the_page_offers_the_files_and_nothing_else(daemon, tmp_path):
    name = "<b>S</b>/../x"
    daemon.archiving().start([pmu_table(station=name, circuit=[{**BUS, "name": name}], recorder={"after_s": 0.2})])
    daemon.pdc(5, 2).good(60)
    daemon.process.send_signal(signal.SIGUSR1)
    (record,) = wait_for(lambda: api(daemon.http_port, "events", kind="record", station=name)[1]["events"])
    assert daemon.metric("records_total") == 1
    with console(daemon.http_port, "?view=events&kind=record") as page:
        expect(page.locator("#events")).to_contain_text("manual")
        page.get_by_role("link", name="Waveforms").click()
        expect(page.locator("#record")).to_contain_text("asked for by SIGUSR1")
        expect(page.locator("h1")).to_contain_text(name)
        assert [is_painted(each) for each in page.locator("#record canvas").all()] == [True] * 2
        for suffix in ("cfg", "dat", "inf"):
            with page.expect_download() as download:
                page.get_by_role("link", name=suffix).click()
            download.value.save_as(tmp_path / f"a.{suffix}")
        assert page.locator("h1 b, h2 b, b b").count() == 0
    assert Estimated(tmp_path / "a.cfg").column("magnitude") == pytest.approx(7200, rel=0.01)

    def status(route, method="GET"):
        link = http.client.HTTPConnection("127.0.0.1", daemon.http_port)
        link.request(method, route)
        return link.getresponse().status

    own = f"/records/{record['record']}"
    strays = [
        "../../pmud.toml",
        "..%2F..%2Fpmud.toml",
        "..%2Fpmud-archive",
        str(daemon.path).replace("/", "%2F"),
        "%00",
    ]
    assert {status(route + stray) for route in ("/records/", "/api/v1/record?name=") for stray in strays} == {404}
    assert {status(f"{own}.cfg", method) for method in ("PUT", "POST", "DELETE")} == {405}
    path = daemon.archive / f"records/{record['record']}.inf"
    path.unlink()
    os.symlink(daemon.path, path)
    assert (status(f"{own}.dat"), status(f"{own}.inf")) == (200, 404)


def test_sigusr1_harms_no_daemon_without_a_recorder(daemon):
    daemon.start().process.send_signal(signal.SIGUSR1)
    wait_for(lambda: "SIGUSR1 records nothing" in daemon.log)


def test_the_example_shows_an_event(daemon):
    text = (ROOT / "config/archive.toml").read_text()
    assert int(re.search(r"sag_every_s = (\d+)", text)[1]) <= 45
    source = {"type": "simulated", "sag_every_s": 2}
    daemon.archiving().start([pmu_table(source, circuit=[{**BUS, "trigger": [6480, 7920]}], recorder={"after_s": 0.5})])
    wait_for(lambda: "low magnitude" in daemon.get("/api/v1/events?kind=record")[1])
