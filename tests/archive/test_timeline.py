"""The journal of events, and the timeline that is made of it."""

import shutil

import pytest

from pmud.archive import layout
from pmud.archive.history.timeline import EventQuery, events
from pmud.archive.journal import JournalEntry
from pmud.archive.writer import ArchiveWriter
from pmud.base.instants import EARLIEST_NS, LATEST_NS
from tests.support.archived import ROOMY, config, frame
from tests.support.daemon import PATIENCE_S, pmu_table
from tests.support.devices import Model
from tests.support.needs import ROOT
from tests.support.site import Site
from tests.support.substation import Substation, block, native_source
from tests.support.waves import EPOCH_S, NS

EVERYTHING = EventQuery(EARLIEST_NS, LATEST_NS)


def entry(second, kind="condition", name="no_samples", phase="", station="A"):
    return JournalEntry((EPOCH_S + second) * NS, kind, name, f"text {second}", station=station, phase=phase)


def run(folder, entries, frames=(), limits=ROOMY):
    writer = ArchiveWriter(folder, limits)
    for entry in entries:
        writer.add_event(entry)
    add = writer.stream("main", config())
    for number in frames:
        add(frame(number))
    writer.close(PATIENCE_S)


def spans(source, **keys):
    found = events(source, EVERYTHING._replace(**keys))["events"]
    return [
        (each["name"], round(each["time"] - EPOCH_S, 2), each["end"] and round(each["end"] - EPOCH_S, 2))
        for each in found
    ]


def test_conditions_outlast_a_restart_a_crash_and_a_torn_line(tmp_path):
    run(tmp_path, [entry(1, phase="begins"), entry(2, name="overload", phase="begins"), entry(5, phase="ends")])
    with layout.journal_files(tmp_path)[0][1].open("a") as file:
        file.write('[1]\n{"version": 2}\n{"version": 1, "time_ns": 18')
    run(tmp_path, [entry(9, "start", "pmud started"), entry(10, phase="begins")])
    assert spans(tmp_path) == [
        ("no_samples", 10, None),
        ("pmud started", 9, 9),
        ("overload", 2, 9),
        ("no_samples", 1, 5),
    ]
    assert len(spans(tmp_path, first_ns=(EPOCH_S + 3) * NS, end_ns=(EPOCH_S + 4) * NS)) == 2
    (found,) = events(tmp_path, EventQuery((EPOCH_S + 7) * NS, (EPOCH_S + 8) * NS))["events"]
    assert found["name"] == "overload"
    assert [each["cut_off"] for each in events(tmp_path, EVERYTHING)["events"]] == [False, False, True, False]


def test_the_events_of_no_station_can_be_asked_for_beside_a_stations():
    entries = [entry(1, name="general", station=""), entry(2, name="own"), entry(3, name="other", station="B")]
    assert spans(entries, stations=["A"]) == [("own", 2, 2)]
    assert spans(entries, stations=["A"], with_general=True) == [("own", 2, 2), ("general", 1, 1)]


def test_pages_miss_nothing_while_events_come_and_filters_combine():
    entries = [entry(k // 3, "trigger", f"cause {k % 3}", station="AB"[k % 2]) for k in range(100)]
    seen, after = [], None
    while not seen or after:
        page = events(entries, EVERYTHING._replace(limit=7, after=after))
        seen, after = seen + page["events"], page["next"]
        entries.append(entry(99 + len(seen), "start"))
    assert len({(each["time"], each["name"]) for each in seen}) == len(seen) == 100
    assert events(entries, EVERYTHING._replace(stations=["B"], kinds=["trigger"], text="CAUSE 0"))["total"] == 17


def test_the_stored_journal_and_the_stored_record_are_on_the_timeline(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "a")
    (folder / "events").mkdir()
    shutil.copy(ROOT / "tests/stored/journal-1.jsonl", folder / "events/0000000003.jsonl")
    found = events(folder, EVERYTHING)["events"]
    assert [(each["kind"], each["station"]) for each in found] == [("condition", "A"), ("record", "NORTH")]


def test_a_pmus_trigger_and_its_silence_are_noted(tmp_path):
    circuit = [{"name": "BUS1", "channels": [0, 1, 2], "trigger": [6480, 7920]}]
    station = Substation(tmp_path, [pmu_table(native_source(), circuit=circuit)])
    station.play(120 * 12, lambda k: [] if 720 <= k < 1080 else [block(k, magnitude=4000 if 360 <= k < 380 else 7200)])
    journal = list(station.runtime.state.journal.recent)
    assert spans(journal, kinds=["trigger"]) == [
        ("low magnitude", pytest.approx(3, abs=0.02), pytest.approx(3, abs=0.02))
    ]
    assert spans(journal, text="no_samples") == [
        ("no_samples", pytest.approx(6.8, abs=0.4), pytest.approx(9.3, abs=0.4))
    ]


def test_a_devices_triggers_are_noted_but_cannot_flood_the_journal():
    site = Site([Site.table()]).introduce((Model(),)).play(1)
    site.play(100, lambda k, number: site.frame(k, number, stat=0x804 * (number % 4 == 1)))
    found = spans(list(site.runtime.state.journal.recent), kinds=["trigger"], stations=["ALDER"], limit=1000)
    assert 55 < len(found) < 65 and found[-1] == ("frequency", 1.06, 1.06)
