"""The console's views in Chromium."""

import re
import shutil
import time
import urllib.parse
from datetime import UTC, datetime

import numpy as np
import pytest

from pmud.archive.events.opening import writing
from pmud.base.events import Event
from tests.support.archived import instant
from tests.support.browser import (
    DESKTOP,
    PHONE,
    activate,
    assert_fits,
    choose,
    console,
    expect,
    is_painted,
    reach,
    type_time,
    view,
)
from tests.support.daemon import pmu_table, wait_for
from tests.support.devices import LiveDevice, Model
from tests.support.history import api, serve, ticks, write_at, write_station
from tests.support.needs import ROOT
from tests.support.ports import free_port
from tests.support.waves import EPOCH_S, NS

pytestmark = pytest.mark.slow
HTML, CHANNEL = "<img src=x>", "<i>VA</i>&amp;"
LOOKS = [(DESKTOP, "light"), (PHONE, "dark")]


def test_one_station_with_its_fault(daemon):
    circuits = [
        {"name": "BUS1", "channels": [0, 1, 2], "rated": 7200, "trigger": [6480, 7920]},
        {"name": "LINE1", "kind": "current", "channels": [3, 4, 5], "voltage": "BUS1"},
    ]
    source = {"type": "simulated", "sag_every_s": 4}
    daemon.archiving().start([pmu_table(source, circuit=circuits, recorder={"after_s": 0.5})])
    for width, scheme in [(DESKTOP, "dark"), (PHONE, "light")]:
        with console(daemon.http_port, width=width, color_scheme=scheme) as page:
            expect(page.locator(".stations")).to_contain_text(
                re.compile(r"NORTH(59\.9|60\.0)\d\d Hz7\.\d+ kV, (99\.9|100\.\d) %")
            )
            assert_fits(page)
            page.get_by_role("link", name="NORTH").click()
            expect(page.locator("#events")).to_contain_text("BUS1 phase A went under 6480 V")
            assert page.locator("h2 .name", has_text="LINE1").bounding_box()["height"] < 30
            assert_fits(page)
            page.get_by_role("link", name="Waveforms").first.click()
            page.locator("canvas").nth(1).hover()
            expect(page.locator(".legend").nth(1)).to_contain_text(re.compile(r"BUS1 VA 4\.3\d+ kV.*BUS1 VB 7\."))
            assert_fits(page)
            reach(page.locator("canvas").first).press("+")
            expect(page).to_have_url(re.compile(r"from=-?0\.0\d+&to=0\.[01]"))
            activate(page.get_by_role("button", name="Whole record"))
            expect(page).to_have_url(re.compile(r"from=-0\.[45]\d+&to=0\.[5-9]"))
            activate(page.get_by_role("link", name="History around it"))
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
            expect(page.locator(".stations tbody tr").first).to_contain_text(
                re.compile(r"FAR \d+.*not synchronisedlock lost")
            )
            expect(page.locator("summary", has_text="Clock unlocked")).to_have_text("Clock unlocked: 13 stations")
            assert page.locator(".stations").bounding_box()["y"] < 500
            choose(page, "Angles against", "STATION 9")
            expect(page.locator(".stations tr", has_text="STATION 9")).to_contain_text("reference")
            assert_fits(page)
            activate(page.get_by_role("link", name=HTML))
            expect(page.locator("h1")).to_have_text(HTML)
            expect(page.locator(".circuit h2")).to_have_text(CHANNEL)
            expect(page.locator("#events")).to_contain_text("Trigger: frequency")
            assert (
                "unlocked" not in page.locator("main").inner_text().lower()
                and not page.locator("main img, main i").count()
            )
            assert_fits(page)
            view(page, "History")
            expect(page.get_by_role("combobox", name="Station")).to_have_value(HTML)
            choose(page, "Station", "All")
            activate(page.locator("summary", has_text="Choose signals"))
            activate(page.get_by_role("button", name="Add"))
            expect(page.locator("#plots .legend").first.locator("li")).to_have_count(50)
            expect(page.locator("#plots")).to_contain_text(f"{HTML} {CHANNEL}")
            assert not page.locator("main img, main i").count()
            assert_fits(page)
            view(page, "Events")
            choose(page, "Kind", "Triggers")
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
            type_time(page, label, text)
        expect(page.locator("main")).to_contain_text("Each point is one frame")
        page.mouse.move(0, 0)
        page.reload()
        chart = page.locator(".chart", has_text="Voltage")
        for key in ("ArrowRight", "ArrowLeft"):
            reach(chart.locator("canvas")).press(key)
        expect(chart).to_contain_text(re.compile(r"2027-01-15 03:12:00.000 UTC\u22125.*WEST VA 3\.000 kV"))
        expect(page.locator(".chart", has_text="Angle")).to_contain_text("WEST VA \u221225.00°")
        assert_fits(page)
        with page.expect_download() as download:
            activate(page.get_by_role("button", name="Download"))
        assert len(download.value.path().read_text().splitlines()) == 101
        choose(page, "Time zone", "UTC")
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


def test_unlike_stations(processes, tmp_path):
    folder = tmp_path / "a"
    write_at(folder, "a", ticks(0, 20, 1), 1, size=190)
    write_at(folder, "b", ticks(0, 20, 10), 10, size=200, degrees=25)
    write_at(folder, "c", ticks(0, 20, 10), 10, size=200, hz=60)
    write_at(folder, "d", ticks(0, 20, 10), 10, size=200, stats=0x2000)
    with writing(folder) as store:
        store.put(Event("oscillation", "oscillation_alarm", EPOCH_S * NS, None, ("S",)))
    port = serve(processes, folder)
    with console(port, f"?zone=utc&from={EPOCH_S + 5.29}&to={EPOCH_S + 5.31}", DESKTOP) as page:
        voltage, angle = (page.locator(".chart", has_text=title) for title in ("Voltage", "Angle"))
        expect(voltage.locator("li")).to_have_text(
            ["S (a 1) CH", "S (b 1) CH", "S (c 1) CH", "S (d 1) CH (not synchronised)"]
        )
        activate(page.locator("summary", has_text="Choose signals"))
        choose(page, "Signal", "Voltage angle")
        activate(page.get_by_role("button", name="Add"))
        expect(angle.locator("li b")).to_have_text(["S (a 1) CH", "S (b 1) CH"])
        expect(page.locator("main")).to_contain_text("No usable angle in this span: S (d 1) CH.")
        expect(page.locator("main")).to_contain_text("not the reference's: S (c 1) CH.")
        expect(page.locator("#events .badge.critical")).to_have_text("Oscillation alarm")
        expect(page.locator("#events")).to_contain_text("its end is not in the archive")
        for key in ("ArrowRight", "ArrowLeft"):
            reach(voltage.locator("canvas")).press(key)
        expect(voltage.locator("output")).to_have_text("2027-01-15 08:00:05.300 UTC")
        expect(voltage.locator("li").first).to_have_text("S (a 1) CH 190.00 V at 2027-01-15 08:00:05.000 UTC")
    with console(port, "?signal=d%0AS+stat&signal=a%0AS+stat", DESKTOP) as page:
        expect(page.get_by_label("Stream")).to_have_value("d")


def write_steady(folder, name, times_s, volts=7200, degrees=0, stats=0, rate=10, start_s=EPOCH_S):
    values = np.column_stack(np.broadcast_arrays(volts, np.radians(degrees), 50, 0 * times_s))
    numbers = start_s * rate + np.round(times_s * rate).astype(np.int64)
    return write_station(folder, name, numbers, rate, stats, values, name)


def span_of(page):
    query = dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(page.url).query))
    return query.get("from"), query.get("to")


def test_a_url_that_cannot_be_followed_says_so_and_shows_nothing_else(processes, tmp_path):
    write_steady(tmp_path / "a", "WEST", ticks(0, 20, 10))
    with console(serve(processes, tmp_path / "a")) as page:
        for search, words in {
            "station=NOPE": 'The archive has no station "NOPE".',
            "signal=WEST%0AWEST+volts": 'no signal "WEST: WEST volts"',
            "reference=WEST%0Anothing": 'no angle "WEST: nothing"',
            "from=yesterday": '"yesterday" in the URL is no time',
            "from=2027-02-31T10:00": "is no time",
            "to=99999999999999": "is no time",
            "from=2027-01-15T09:00&to=2027-01-15T08:00": "From must come before To",
            "last=week": '"week" in the URL is no span',
            "zone=mars": 'no time zone "mars"',
            "view=nope": 'no view "nope"',
            "view=overview": "needs a running pmud",
            "view=events&station=NOPE": 'no station or device "NOPE"',
            "view=events&from=yesterday": "yesterday",
            "view=events&kind=nope": "kind",
            "view=quality&to=soon": "soon",
            "view=record&name=NOPE": "record",
        }.items():
            page.goto(f"?{search}")
            expect(page.get_by_role("alert").first).to_contain_text(words)
            assert not page.locator("canvas:visible, .events:visible").count(), search


def test_every_control_of_the_history_works_by_keyboard(processes, tmp_path):
    for name, degrees in (("EAST", 35), ("WEST", 10)):
        write_steady(tmp_path / "a", name, ticks(0, 1200, 10), degrees=degrees)
    with console(serve(processes, tmp_path / "a"), "?zone=utc") as page:
        start = page.get_by_label("From", exact=True)
        for name, shown in [
            ("1 min", "19:00"),
            ("\u2039 Earlier", "18:30"),
            ("Zoom out", "17:00"),
            ("Later \u203a", "19:00"),
        ]:
            activate(page.get_by_role("button", name=name, exact=True))
            expect(start).to_have_value(f"2027-01-15T08:{shown}".removesuffix(":00"))
        page.go_back()
        expect(start).to_have_value("2027-01-15T08:17")
        choose(page, "Angles against", "WEST VA")
        expect(page.locator("#plots h3").last).to_have_text("Angle against WEST VA")
        activate(page.locator("summary", has_text="Choose signals"))
        activate(page.get_by_role("button", name="Remove all"))
        choose(page, "Of", "WEST")
        for signal in ("ROCOF", "VA magnitude"):
            choose(page, "Signal", signal)
            activate(page.get_by_role("button", name="Add"))
            expect(page.get_by_role("button", name=f"Remove WEST {signal}")).to_be_visible()
        activate(page.get_by_role("button", name="Remove WEST ROCOF"))
        expect(page.locator("#plots h3")).to_have_text(["Voltage"])
        choose(page, "Format", "Parquet")
        with page.expect_download() as download:
            activate(page.get_by_role("button", name="Download"))
        assert download.value.suggested_filename.endswith(".parquet")
        assert download.value.path().read_bytes().startswith(b"PAR1")


@pytest.mark.parametrize("utc_hour", ["00", "01"])
def test_a_time_in_the_hour_that_autumn_repeats_stays_in_its_hour(processes, tmp_path, utc_hour):
    midnight_s = int(datetime(2026, 10, 25, tzinfo=UTC).timestamp())
    write_steady(tmp_path / "a", "WEST", ticks(0, 7200, 1), rate=1, start_s=midnight_s)
    hour = f"2026-10-25T{utc_hour}"
    port = serve(processes, tmp_path / "a")
    with console(port, f"?from={hour}:10Z&to={hour}:50Z", timezone_id="Europe/Berlin") as page:
        expect(page.get_by_label("From", exact=True)).to_have_value("2026-10-25T02:10")
        type_time(page, "From", "2026-10-25T02:20:30")
        type_time(page, "To", "2026-10-25T02:40:00")
        expect(page).to_have_url(re.compile("40%3A00Z"))
        assert span_of(page) == (f"{hour}:20:30Z", f"{hour}:40:00Z")
        script = "(start) => import('./web/page/ticks.js').then((t) => t.timeTicks(start, start + 7199, 4))"
        labels = ["02:00", "02:30"] * 2
        assert page.evaluate(script, midnight_s) == [[midnight_s + 1800 * k, each] for k, each in enumerate(labels)]


def test_events_are_found_by_what_the_screen_shows_and_none_is_dropped_unsaid(processes, tmp_path):
    folder = tmp_path / "a"
    write_steady(folder, "WEST", ticks(0, 200, 10))
    with writing(folder) as store:
        for second in range(1, 121):
            store.put(instant("trigger", "low magnitude", second, "WEST"))
        store.put(instant("condition", "clock_unlocked", 150, "WEST"))
    with console(serve(processes, folder), "?zone=utc&station=WEST") as page:
        expect(page.locator("#events")).to_contain_text("These are the newest 10 of 121.")
        view(page, "Events")
        expect(page.get_by_role("combobox", name="Station")).to_have_value("WEST")
        for oldest in ("08:00:22", "08:00:01"):
            activate(page.get_by_role("link", name="Older"))
            expect(page.locator(".events .when").last).to_have_text(f"2027-01-15 {oldest}.000")
        type_time(page, "From", "2027-01-15T08:01:50")
        expect(page.locator(".pages")).to_have_text("12 in all")
        type_time(page, "To", "2027-01-15T08:01:55")
        expect(page.locator(".pages")).to_have_text("5 in all")
        for title, count in (("Trigger: low magnitude", 120), ("Clock unlocked", 1)):
            page.goto("?view=events")
            reach(page.get_by_label("Text")).type(f"{title}\n")
            expect(page.locator(".pages")).to_contain_text(f"{count} in all")
            expect(page.locator(".events .badge").first).to_have_text(title)


def test_a_download_shows_that_it_is_under_way_and_warns_of_damaged_frames(processes, tmp_path):
    (segment,) = write_steady(tmp_path / "a", "WEST", ticks(0, 20, 10))
    content = bytearray(segment.read_bytes())
    content[len(content) // 2] ^= 0xFF
    segment.write_bytes(content)
    with console(serve(processes, tmp_path / "a")) as page:
        held = []
        page.route("**/export?*", lambda route: held.append(route))
        for _ in range(2):
            page.get_by_role("button", name="Download").click(force=True)
            expect(page.get_by_role("status").last).to_contain_text("pmud is making the file")
        (request,) = held
        with page.expect_download() as download:
            request.continue_()
        assert len(download.value.path().read_text().splitlines()) == 200
        expect(page.locator(".warnings")).to_contain_text("damaged")
        assert str(tmp_path) not in page.locator(".warnings").inner_text()


def test_a_small_stations_dip_shows_and_a_references_fault_stays_its_own(processes, tmp_path):
    folder, times_s = tmp_path / "a", ticks(0, 100, 10)
    write_steady(folder, "BULK", times_s[abs(times_s - 20) > 5], 132_800)
    write_steady(folder, "FEEDER", times_s, np.where(times_s == 50, 3600, 7200), degrees=-12)
    port = serve(processes, folder)
    with console(port, "?zone=utc", DESKTOP) as page:
        titles = ["Frequency", "Voltage, about 130 kV", "Voltage, about 7.2 kV", "Angle against BULK VA"]
        expect(page.locator("#plots h3")).to_have_text(titles)
        legend = page.locator(".chart", has_text="Angle").locator("li")
        expect(legend).to_have_text(["BULK VA (frames missing at times)", "FEEDER VA"])
    shutil.copy(ROOT / "tests/stored/ratings-1.json", folder / "ratings.json")
    with console(port, f"?from={EPOCH_S + 49}&to={EPOCH_S + 51}", DESKTOP) as page:
        chart = page.locator(".chart", has_text="Voltage")
        expect(chart.locator("h3")).to_have_text("Voltage, in percent of rated")
        for key in ("ArrowRight", "ArrowLeft"):
            reach(chart.locator("canvas")).press(key)
        expect(chart.locator("li")).to_have_text([re.compile(r"BULK VA 100\.0+ %"), re.compile(r"FEEDER VA 50\.0+ %")])


def test_a_fault_on_phase_b_shows_among_other_stations(processes, tmp_path):
    folder, times_s = tmp_path / "a", ticks(0, 20, 10)
    write_steady(folder, "EAST", times_s)
    values = np.column_stack(np.broadcast_arrays(7200, 0, np.where(times_s == 9, 720, 7200), -2.1, 7200, 2.1, 50, 0))
    write_station(folder, "RELAY", EPOCH_S * 10 + np.arange(200), 10, 0, values, "RELAY", ("VA", "VB", "VC"))
    with console(serve(processes, folder), "", DESKTOP) as page:
        legend = page.locator(".chart", has_text="Voltage").locator("li")
        expect(legend).to_have_text(["EAST VA", "RELAY VA", "RELAY VB", "RELAY VC"])


def test_a_preset_ends_now_for_a_device_that_has_died(daemon, processes):
    device = LiveDevice(processes.stack)
    never = {"name": "HILL", "idcode": 22, "address": f"127.0.0.1:{free_port()}"}
    daemon.archiving().tables["device"] = [device.table(), never]
    daemon.start([], [])
    wait_for(lambda: api(daemon.http_port, "streams")[1].get("streams"))
    device.stop()
    died_s = time.time()
    with console(daemon.http_port, "?zone=utc", DESKTOP) as page:
        expect(page.locator(".stations td:first-child")).to_have_text(["ALDER", "HILL"])
        expect(page.locator("section", has_text="The data").first).to_have_text("The data2 critical")
        activate(page.get_by_role("link", name="ALDER"))
        expect(page.locator("#events")).to_contain_text("Device unreachable")
        view(page, "History")
        activate(page.get_by_role("button", name="1 min"))
        expect(page.locator(".legend").first).to_contain_text("frames missing")
        end = page.get_by_label("To", exact=True)
        wait_for(lambda: datetime.fromisoformat(end.input_value() + "Z").timestamp() > died_s + 3)


def colours(items):
    return [
        each.evaluate("(own) => own.style.color || own.style.getPropertyValue('--own')") for each in items.all()[:3]
    ]


def test_a_dip_and_its_phase_are_the_same_in_every_view(daemon):
    source = {"type": "simulated", "sag_every_s": 4}
    daemon.archiving().start([pmu_table(source, recorder={"after_s": 0.5}, power_quality={})])
    wait_for(lambda: any(each["record"] for each in api(daemon.http_port, "events", kind="quality")[1]["events"]))
    (station,) = api(daemon.http_port, "streams")[1]["streams"][0]["stations"]
    assert {each["rated"] for each in station["columns"] if each["phase"] == "A" and each["unit"] == "V"} == {7200}
    with console(daemon.http_port, "?view=station&station=NORTH", DESKTOP) as page:
        expect(page.locator(".circuit td").first).to_have_text("A")
        phases = colours(page.locator(".circuit td:first-child"))
        assert len(set(phases)) == 3
        view(page, "History")
        legend = page.locator(".chart", has_text="Voltage").locator("li", has_text=re.compile("V[ABC]"))
        expect(legend).to_have_count(3)
        assert colours(legend) == phases
        view(page, "Events")
        choose(page, "Kind", "Dips and swells")
        expect(page.locator(".events tbody tr", has_text="Trigger")).to_have_count(0)
        row = page.locator(".events tbody tr", has_text="Waveforms").last
        moment, words = row.locator(".when").inner_text(), row.locator("p").inner_text()
        view(page, "Quality")
        expect(page.locator(".orders").first).to_contain_text(re.compile(r"Largest ordersABC\d+\d\.\d\d %"))
        assert colours(page.locator(".quality table").first.locator("td:first-child")) == phases
        row = page.locator(".events tr", has_text=moment, has=page.get_by_text(words)).first
        activate(row.get_by_role("link", name="Waveforms"))
        expect(page.locator("#record .legend").first.locator("li")).to_have_count(3)
        assert colours(page.locator("#record .legend li")) == phases
