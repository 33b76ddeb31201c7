"""The console's views in Chromium."""

import re
import urllib.parse

import numpy as np
import pytest

from pmud.archive.events.opening import writing
from pmud.base.events import Event
from tests.support.browser import DESKTOP, PHONE, assert_fits, console, expect, is_painted
from tests.support.daemon import pmu_table, wait_for
from tests.support.devices import LiveDevice, Model
from tests.support.history import api, serve, ticks, write_at, write_station
from tests.support.waves import EPOCH_S, NS

pytestmark = pytest.mark.slow
HTML, CHANNEL = "<img src=x>", "<i>VA</i>&amp;"
LOOKS = [(DESKTOP, "light"), (PHONE, "dark")]


def view(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).press("Enter")
    expect(page.locator("nav [aria-current=page]")).to_have_text(name)


def test_one_station_with_its_fault(daemon):
    circuits = [
        {"name": "BUS1", "channels": [0, 1, 2], "rated": 7200, "trigger": [6480, 7920]},
        {"name": "LINE1", "kind": "current", "channels": [3, 4, 5], "voltage": "BUS1"},
    ]
    source = {"type": "simulated", "sag_every_s": 4}
    daemon.archiving().start([pmu_table(source, circuit=circuits, recorder={"after_s": 0.5})])
    for width, scheme in [(DESKTOP, "dark"), (PHONE, "light")]:
        with console(daemon.http_port, width=width, color_scheme=scheme) as page:
            expect(page.locator(".stations")).to_contain_text(re.compile(r"NORTH(59\.9|60\.0)\d\d Hz7\.\d+ kV, 100 %"))
            assert_fits(page)
            page.get_by_role("link", name="NORTH").click()
            expect(page.locator("#events")).to_contain_text("BUS1 phase A went under 6480 V")
            assert page.locator("h2 .name", has_text="LINE1").bounding_box()["height"] < 30
            assert_fits(page)
            page.get_by_role("link", name="Waveforms").first.click()
            page.locator("canvas").nth(1).hover()
            expect(page.locator(".legend").nth(1)).to_contain_text(re.compile(r"BUS1 VA 4\.3\d+ kV.*BUS1 VB 7\."))
            assert_fits(page)
            page.locator("canvas").first.press("+")
            expect(page).to_have_url(re.compile(r"from=-?0\.0\d+&to=0\.[01]"))
            page.get_by_role("link", name="History around it").click()
            expect(page.locator("#plots h3")).to_have_text(["Frequency", "Voltage", "Current"])
            assert all(map(is_painted, page.locator("canvas").all()))


def test_fifty_stations_and_names_that_are_html(daemon, processes):
    hostile = LiveDevice(processes.stack, "<b>D</b>", models=(Model(HTML, 1, (CHANNEL,)),))
    large = LiveDevice(processes.stack, "PDC", models=tuple(Model(f"STATION {k}", k, ("VA",)) for k in range(2, 38)))
    lost = LiveDevice(processes.stack, "LOST", models=tuple(Model(f"FAR {k}", k, ("VA",)) for k in range(38, 51)))
    daemon.archiving().tables["device"] = [hostile.table(), large.table(), lost.table()]
    daemon.start([], []).wait_until_ready()
    hostile.stat, lost.stat = 0x0804, 0x2000
    wait_for(lambda: api(daemon.http_port, "events", text="clock_unlocked")[1]["total"] == 13)
    for width, scheme in LOOKS:
        with console(daemon.http_port, width=width, color_scheme=scheme) as page:
            expect(page.locator(".stations tbody tr")).to_have_count(50)
            expect(page.locator(".stations tbody tr").first).to_contain_text(re.compile(r"FAR \d+.*\u2013free-running"))
            expect(page.locator("summary", has_text="Clock unlocked")).to_have_text("Clock unlocked: 13 stations")
            assert page.locator(".stations").bounding_box()["y"] < 500
            page.get_by_label("Angles against").select_option("STATION 9")
            expect(page.locator(".stations tr", has_text="STATION 9")).to_contain_text("reference")
            assert_fits(page)
            page.get_by_role("link", name=HTML).press("Enter")
            expect(page.locator("h1")).to_have_text(HTML)
            expect(page.locator(".circuit h2")).to_have_text(CHANNEL)
            expect(page.locator("#events")).to_contain_text("Trigger: frequency")
            assert (
                "unlocked" not in page.locator("main").inner_text().lower()
                and not page.locator("main img, main i").count()
            )
            assert_fits(page)
            view(page, "History")
            page.get_by_text("Choose signals").press("Enter")
            page.get_by_role("button", name="Add").press("Enter")
            expect(page.locator("#plots .legend").first.locator("li")).to_have_count(50)
            expect(page.locator("#plots")).to_contain_text(f"{HTML} {CHANNEL}")
            assert not page.locator("main img, main i").count()
            assert_fits(page)
            view(page, "Events")
            page.get_by_label("Kind").select_option("trigger")
            expect(page.locator(".events .name")).to_have_text([HTML])
            assert not page.locator("main img").count()


def test_an_operator_finds_what_happened_at_a_time_by_mouse_and_by_keyboard(processes, tmp_path):
    times_s = np.arange(50 * 4000) / 50
    for name, degrees in (("WEST", 10), ("EAST", 35)):
        volts, angles = np.where(times_s == 720, 3000, 7200), np.radians(degrees) + 0.1 * times_s
        values = np.column_stack([volts, np.angle(np.exp(1j * angles)), 50 + 0.02 * np.sin(times_s / 99), 0 * volts])
        stats = 0xC000 * (abs(times_s - 2000) < 60) | 0x2000 * (times_s > 3500)
        has_come = abs(times_s - 2800) > 100
        numbers = EPOCH_S * 50 + np.flatnonzero(has_come)
        write_station(tmp_path / "a", name, numbers, 50, stats[has_come], values[has_come], name)
    port = serve(processes, tmp_path / "a")
    with console(port, "?last=all", DESKTOP, timezone_id="America/New_York") as page:
        expect(page.locator("nav a")).to_have_text(["History", "Events", "Quality"])
        expect(page.locator("#plots h3")).to_have_text(["Frequency", "Voltage", "Angle against EAST VA"])
        assert_fits(page)
        box = page.locator("canvas").nth(1).bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 400, box["y"] + 50)
        page.mouse.up()
        expect(page).to_have_url(re.compile(r"from=2027-01-15T08%3A0[67].*to=2027-01-15T08%3A1[89]"))
        for label, text in (("From", "2027-01-15T03:11:59"), ("To", "2027-01-15T03:12:01")):
            page.get_by_label(label, exact=True).fill(text)
            page.get_by_label(label, exact=True).press("Enter")
        expect(page.locator("main")).to_contain_text("Each point is one frame")
        page.mouse.move(0, 0)
        page.reload()
        chart = page.locator(".chart", has_text="Voltage")
        for key in ("ArrowRight", "ArrowLeft"):
            chart.locator("canvas").press(key)
        expect(chart).to_contain_text(re.compile(r"2027-01-15 03:12:00.000 UTC\u22125.*WEST VA 3\.000 kV"))
        expect(page.locator(".chart", has_text="Angle")).to_contain_text("WEST VA \u221225.00°")
        assert_fits(page)
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").press("Enter")
        assert len(download.value.path().read_text().splitlines()) == 101
        page.get_by_label("Time zone").select_option("utc")
        expect(page.get_by_label("From")).to_have_value("2027-01-15T08:11:59")
        shared = "?" + urllib.parse.urlsplit(page.url).query
    with console(port, shared, color_scheme="dark", timezone_id="Asia/Kolkata") as page:
        expect(page.get_by_label("From")).to_have_value("2027-01-15T08:11:59")
        expect(page.locator("#plots h3")).to_have_count(3)
        made = page.evaluate(
            "import('./web/page/ticks.js')"
            ".then((t) => [t.numberTicks(59.987, 60.031, 5, 'Hz'), t.timeTicks(7, 7207, 5)])"
        )
        assert [[label for _, label in each] for each in made] == [
            ["59.99 Hz", "60.00 Hz", "60.01 Hz", "60.02 Hz", "60.03 Hz"],
            ["00:30", "01:00", "01:30", "02:00"],
        ]


def test_unlike_stations_and_bad_urls(processes, tmp_path):
    folder = tmp_path / "a"
    write_at(folder, "a", ticks(0, 20, 1), 1, size=100)
    write_at(folder, "b", ticks(0, 20, 10), 10, size=200, degrees=25)
    write_at(folder, "c", ticks(0, 20, 10), 10, hz=60)
    write_at(folder, "d", ticks(0, 20, 10), 10, stats=0x2000)
    with writing(folder) as store:
        store.put(Event("oscillation", "oscillation_alarm", EPOCH_S * NS, None, ("S",)))
    port = serve(processes, folder)
    with console(port, f"?zone=utc&from={EPOCH_S + 5.29}&to={EPOCH_S + 5.31}", DESKTOP) as page:
        voltage, angle = (page.locator(".chart", has_text=title) for title in ("Voltage", "Angle"))
        expect(voltage.locator("li")).to_have_text(
            ["S (a 1) CH", "S (b 1) CH", "S (c 1) CH", "S (d 1) CH (not synchronised)"]
        )
        page.get_by_text("Choose signals").press("Enter")
        page.locator(".picker select").last.select_option("angle_deg")
        page.get_by_role("button", name="Add").press("Enter")
        expect(angle.locator("li b")).to_have_text(["S (a 1) CH", "S (b 1) CH"])
        expect(page.locator("main")).to_contain_text("No usable angle in this span: S (d 1) CH.")
        expect(page.locator("main")).to_contain_text("not the reference's: S (c 1) CH.")
        expect(page.locator("#events .badge.critical")).to_have_text("Oscillation alarm")
        expect(page.locator("#events")).to_contain_text("its end is not in the archive")
        for key in ("ArrowRight", "ArrowLeft"):
            voltage.locator("canvas").press(key)
        expect(voltage.locator("output")).to_have_text("2027-01-15 08:00:05.300 UTC")
        expect(voltage.locator("li").first).to_have_text("S (a 1) CH 100.00 V at 2027-01-15 08:00:05.000 UTC")
    with console(port, "?signal=d%0AS+stat&signal=a%0AS+stat", DESKTOP) as page:
        expect(page.get_by_label("Stream")).to_have_value("d")
    with console(port, "?view=history&station=NOPE", DESKTOP) as page:
        expect(page.get_by_role("alert").first).to_have_text('The archive has no station "NOPE".')
        assert not page.locator("canvas").count()
        script = """async () => {
            const [api, format] = await Promise.all(["api", "format"].map((name) => import(`./web/page/${name}.js`)));
            return [api.explain(new Error("x")), `${format.readTime("99999999999999")}`];
        }"""
        assert page.evaluate(script) == ["The page cannot show this: x.", "NaN"]
