"""Power quality in a running daemon."""

import json
import re
import subprocess
import sys

import pytest

from tests.support.browser import DESKTOP, PHONE, activate, assert_fits, console, expect, is_painted, type_time, view
from tests.support.daemon import pmu_table, pmud, wait_for
from tests.support.history import api, serve
from tests.support.quality import dip, store, ten_minutes

SAGGING = {"type": "simulated", "sag_every_s": 4}
BUS = [{"name": "BUS1", "channels": [0, 1, 2], "rated": 7200}]


def test_the_daemon_itself_never_loads_the_meter():
    code = "import sys, pmud.daemon.supervisor; sys.exit('pmud.features.quality.meter.meter' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("is_killed", [False, True])
def test_a_dip_is_counted_recorded_and_stored(daemon, is_killed):
    daemon.archiving().start([pmu_table(SAGGING, circuit=BUS, recorder={"after_s": 0.5}, power_quality={})])
    archive = daemon.archive

    def events(kind):
        return api(daemon.http_port, "events", kind=kind)[1]["events"]

    wait_for(lambda: events("record") and len(events("quality")) >= 3)
    wait_for(lambda: api(daemon.http_port, "quality")[1]["circuits"][0]["events"])
    wait_for(lambda: abs(daemon.metric("quality_unbalance_percent")) < 20)
    assert daemon.metric("quality_events_total", kind="dip") >= 1
    record = events("record")[-1]
    wait_for(lambda: any(each["time"] == pytest.approx(record["time"], abs=0.001) for each in events("quality")))
    assert record["name"] == "dip"
    daemon.process.kill() if is_killed else daemon.process.terminate()
    daemon.process.wait()
    (found,) = json.loads(pmud("quality", archive, "--json").stdout)["circuits"]
    assert min(each["extreme_percent"] for each in found["events"]) == pytest.approx(60, abs=1.5)
    assert is_killed or found["phases"]["B"]["rms"] == pytest.approx(7200, rel=0.02)


@pytest.mark.slow
def test_the_live_view_needs_no_archive(daemon):
    daemon.start([pmu_table(SAGGING, circuit=BUS, power_quality={})])
    with console(daemon.http_port, "?view=quality", width=DESKTOP) as page:
        expect(page.locator("main")).to_contain_text(
            re.compile(r"The last 3 s.*B7\.\d+ kV.*Dip BUS1 A at (59|60)\.\d %")
        )
        assert is_painted(page.locator("canvas").first)
        assert_fits(page)


@pytest.mark.slow
def test_the_live_view_shows_a_dip_that_goes_on_and_then_that_the_adc_has_stopped(daemon, processes):
    daemon.start([pmu_table(daemon.udp_source(), circuit=BUS, power_quality={})])
    adc = processes.simulate("--udp", daemon.adc, "--magnitude", 5000)
    with console(daemon.http_port, "?view=quality") as page:
        expect(page.locator(".badge.critical")).to_have_text("Dip going on")
        assert_fits(page)
        adc.kill()
        expect(page.get_by_role("alert")).to_contain_text("Nothing is being measured")
        expect(page.locator(".badge.critical")).to_have_count(0)
        expect(page.locator(".events")).to_contain_text("at 69.4 %")


@pytest.mark.slow
def test_the_quality_and_the_history_of_a_miswired_station_say_so(daemon):
    daemon.archiving().start([pmu_table(circuit=BUS, channel=[{"index": 1, "gain": -1}], power_quality={})])
    with console(daemon.http_port, "?view=quality") as page:
        expect(page.get_by_role("alert")).to_contain_text("check the wiring of BUS1: phase B inverted")
        view(page, "History")
        expect(page.get_by_role("alert").first).to_contain_text("a wrong set-up spoiled values of NORTH")


@pytest.mark.slow
def test_the_view_of_an_archive_has_the_spectrum_the_trends_and_the_dips(processes, tmp_path):
    values = [
        ten_minutes(k, rms=228 + k % 7, pst=0.3 + k % 5 / 10, flagged=k == 100) for k in range(200) if not 120 < k < 130
    ]
    port = serve(processes, store(tmp_path / "a", [*values, dip(60_100)], "<img src=x>"))
    assert api(port, "quality", station="NOBODY")[0] == api(port, "quality", **{"from": 0})[0] == 400
    for width, scheme in [(DESKTOP, "light"), (PHONE, "dark")]:
        with console(port, "?view=quality", width=width, color_scheme=scheme) as page:
            expect(page.locator(".events")).to_contain_text("Dip BUS1 A at 60.0 % for 110 ms")
            expect(page.locator("canvas:visible")).to_have_count(5)
            expect(page.locator(".legend").first).to_contain_text("A (flagged by an event at times)")
            page.locator("canvas").nth(2).hover()
            expect(page.locator(".legend").nth(1)).to_contain_text(re.compile(r"A 3\.00 %"))
            assert all(map(is_painted, page.locator("canvas").all())) and not page.locator("img").count()
            assert_fits(page)
            activate(page.locator("summary", has_text="Every order"))
            expect(page.locator(".orders details tbody tr")).to_have_count(4)
            type_time(page, "From", "2026-04-01T18:00:00")
            expect(page.locator("main")).to_contain_text("No dips")
            activate(page.get_by_role("button", name="Last week"))
            expect(page.locator(".events")).to_contain_text("Dip BUS1 A at 60.0 %")
            page.goto("?view=quality&station=NOBODY")
            expect(page.get_by_role("alert")).to_contain_text("'NOBODY' has no power quality")
