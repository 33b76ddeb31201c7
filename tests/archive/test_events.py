"""The event store, and the timeline that is made of it."""

import json
import os
import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest

from pmud.archive import layout
from pmud.archive.events import upkeep
from pmud.archive.events.opening import read_store
from pmud.archive.events.timeline import EventQuery, events, station_events
from pmud.archive.writer import ArchiveWriter
from pmud.base.errors import InputError
from pmud.base.events import Event, Interval
from pmud.base.instants import TimeSpan
from pmud.config.storage import RetentionLimits
from tests.support.archived import ROOMY, Exported, TurnedArchive, config, frame, instant, segments
from tests.support.daemon import PATIENCE_S, pmu_table
from tests.support.devices import Model
from tests.support.needs import ROOT
from tests.support.quality import circuits, dip, quality, store, ten_minutes
from tests.support.recording import BUS, Recording, recording_pmu, sags
from tests.support.site import Site
from tests.support.substation import Substation, block, native_source
from tests.support.waves import EPOCH_S, NS

EVERYTHING = EventQuery(limit=1000)
STORED = ROOT / "tests/stored"


def entry(second, kind="condition", name="no_samples", station="A"):
    return instant(kind, name, second, station, f"text {second}")


def lasting(second, name="no_samples"):
    return replace(entry(second, name=name), end_ns=None)


def between(first_s, end_s):
    return TimeSpan((EPOCH_S + first_s) * NS, (EPOCH_S + end_s) * NS)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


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


def test_conditions_outlast_a_restart_and_a_crash(tmp_path):
    run(tmp_path, [lasting(1), lasting(2, "overload"), lasting(1).ended((EPOCH_S + 5) * NS)])
    run(tmp_path, [entry(9, "start", "pmud started"), lasting(10)])
    assert spans(tmp_path) == [
        ("no_samples", 10, None),
        ("pmud started", 9, 9),
        ("overload", 2, 9),
        ("no_samples", 1, 5),
    ]
    assert len(spans(tmp_path, span=between(3, 4))) == 2
    (found,) = events(tmp_path, EventQuery(between(7, 8)))["events"]
    assert found["name"] == "overload"
    assert [each["cut_off"] for each in events(tmp_path, EVERYTHING)["events"]] == [False, False, True, False]


def test_a_clean_stop_explains_the_gap_and_ends_no_condition(tmp_path):
    site = Site([Site.table()]).archiving(tmp_path)
    site.runtime.state.journal.note_start("", site.now_ns)
    site.wait(5)
    site.runtime.close()
    site.archive.work()
    site.archive.release()
    run(tmp_path, [entry(60, "start", "pmud started")])
    found = events(tmp_path, EventQuery(between(4, 30)))["events"]
    assert [(each["name"], each["end"] - EPOCH_S, each["cut_off"]) for each in found] == [
        ("pmud stopped", 60, False),
        ("device_unreachable", 5, True),
    ]


def test_a_kill_is_dated_by_the_last_frame_that_was_written(tmp_path):
    run(tmp_path, [entry(0, "start", "pmud started")], range(600))
    os.utime(segments(tmp_path)[-1], (EPOCH_S + 10, EPOCH_S + 10))
    run(tmp_path, [entry(60, "start", "pmud started")])
    assert spans(tmp_path, span=between(20, 30)) == [("pmud ended without notice", 10, 60)]


def test_a_stations_events_include_its_devices_outage_live_and_in_the_archive(tmp_path):
    site = Site([Site.table(), Site.table("HILL", 22)]).archiving(tmp_path).introduce((Model(),)).play(3)
    site.play(3, lambda k, number: b"")
    for source, devices in ((site.runtime.state.journal.recent, {"ALDER": "RIVER"}), (tmp_path, {})):
        found = station_events(source, EventQuery(stations=["ALDER"]), devices)
        assert [(each["station"], each["name"]) for each in found["events"]] == [("RIVER", "device_silent")]
        assert found["unknown_stations"] == []


def test_a_records_text_says_how_many_triggers_it_leaves_out(tmp_path):
    recording = Recording(tmp_path, recording_pmu(circuit=[BUS, BUS | {"name": "BUS2"}])).play(120 * 8, sags((3, 3.2)))
    recording.written()
    (tmp_path / layout.MARKER).write_text("pmud archive, version 1\n")
    (found,) = events(tmp_path, EVERYTHING)["events"]
    assert len(recording.records[0].triggers) == 6
    assert found["text"].endswith("; and 3 more, which the record lists")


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
    journal = station.runtime.state.journal.recent
    assert spans(journal, kinds=["trigger"]) == [
        ("low magnitude", pytest.approx(3, abs=0.02), pytest.approx(3, abs=0.02))
    ]
    assert spans(journal, text="no_samples") == [
        ("no_samples", pytest.approx(6.8, abs=0.4), pytest.approx(9.3, abs=0.4))
    ]


def test_a_devices_triggers_are_noted_but_cannot_flood_the_journal():
    site = Site([Site.table()]).introduce((Model(),)).play(1)
    site.play(100, lambda k, number: site.frame(k, number, stat=0x804 * (number % 4 == 1)))
    found = spans(site.runtime.state.journal.recent, kinds=["trigger"], stations=["ALDER"], limit=1000)
    assert 55 < len(found) < 65 and found[-1] == ("frequency", 1.06, 1.06)


def test_an_event_is_found_under_each_of_its_stations_and_may_gain_more(tmp_path):
    island = Event("island", "Ü'; --", EPOCH_S * NS, None, ("NORTH", "SÜD"), "in /a\udcff")
    run(tmp_path, [island, entry(1, station="WEST"), replace(island, stations=("NORTH", "EAST"))])
    counts = [len(spans(tmp_path, stations=[name])) for name in ("NORTH", "SÜD", "EAST", "WEST")]
    assert counts == [1, 0, 1, 1] and spans(tmp_path, text="east") == [("Ü'; --", 0, None)]
    assert events(tmp_path, EventQuery(stations=["NORTH", "EAST"]))["total"] == 1


def test_a_dip_is_one_row_that_both_the_timeline_and_the_report_read(tmp_path):
    store(tmp_path, [event := dip(100), ten_minutes(0)])
    with closing(sqlite3.connect(tmp_path / "events.sqlite")) as database:
        assert database.execute("SELECT kind, name, station FROM events").fetchall() == [("quality", "dip", "NORTH")]
    (listed,) = events(tmp_path, EVERYTHING)["events"]
    assert listed["end"] - listed["time"] == pytest.approx(event.duration_s, abs=1e-6)
    assert circuits(tmp_path)[0]["events"][0]["extreme_percent"] == pytest.approx(60, abs=0.1)


def test_a_records_event_goes_with_its_files(tmp_path):
    folder = shutil.copytree(STORED / "archive-1", tmp_path / "a")
    run(folder, [entry(1)])
    assert [each["kind"] for each in events(folder, EVERYTHING)["events"]] == ["record", "condition"]
    shutil.rmtree(folder / "records")
    run(folder, [])
    assert [each["kind"] for each in events(folder, EVERYTHING)["events"]] == ["condition"]


def assert_as_the_release_read_it(folder):
    """Three runs of release 0.1.0 wrote the archive, and two were killed. The answers are that release's own."""

    def rows(found):
        # That release gave a dip no length on the timeline, and did not say which events a crash had cut off.
        # It linked only a record's own event to the record.
        fields = "time", "kind", "name", "severity", "station", "stream", "text"
        return sorted(
            [
                *(str(each[key]) for key in fields),
                each["kind"] == "quality" or each["end"],
                each["kind"] == "record" and each["record"],
            ]
            for each in found
        )

    expected = json.loads((STORED / "archive-1-events.timeline.json").read_text())["events"]
    assert rows(events(folder, EVERYTHING)["events"]) == rows(expected) and len(expected) > 20
    (old,) = json.loads((STORED / "archive-1-events.quality.json").read_text())["circuits"]
    (new,) = circuits(folder)
    assert new["phases"]["A"]["harmonics_percent"] == old["phases"]["A"]["harmonics_percent"]
    assert all(was.items() <= now.items() for was, now in zip(old["events"], new["events"], strict=True))


@pytest.mark.parametrize("files_in_a_turn", [1, 20])
def test_an_archive_of_release_0_1_0_reads_the_same_before_during_and_after_its_migration(
    tmp_path, monkeypatch, files_in_a_turn
):
    monkeypatch.setattr(upkeep, "_FILES_IN_A_TURN", files_in_a_turn)
    folder = shutil.copytree(STORED / "archive-1-events", tmp_path / "a")
    before = contents(folder)
    assert_as_the_release_read_it(folder)
    assert contents(folder) == before
    archive = TurnedArchive(folder)
    for _ in range(6):
        archive.work()
        assert_as_the_release_read_it(folder)
    assert not archive.troubles and not (folder / "events").exists() and not (folder / "quality").exists()


def test_a_start_that_is_noted_before_the_migration_ends_what_the_old_release_left_open(tmp_path):
    folder = shutil.copytree(STORED / "archive-1-events", tmp_path / "a")
    assert [each for each in events(folder, EVERYTHING)["events"] if each["end"] is None]
    archive = TurnedArchive(folder)
    archive.add_event(entry(0, "start", "pmud started"))
    archive.add_event(lasting(2))
    archive.work()
    assert [each["name"] for each in events(folder, EVERYTHING)["events"] if each["end"] is None] == ["no_samples"]


def test_a_file_with_a_torn_line_is_imported_once_and_kept(tmp_path):
    folder = shutil.copytree(STORED / "archive-1-events", tmp_path / "a")
    for path in (min(folder.glob("events/*")), min(folder.glob("quality/*/*"))):
        path.write_bytes(b'[1]\n{"version": 2}\n\xff\n' + path.read_bytes() + b'{"version": 1, "time_ns": 18')
    assert "4 value(s) or event(s) are damaged" in quality(folder).stderr
    for _ in range(2):
        run(folder, [])
        assert_as_the_release_read_it(folder)
    assert len(list(folder.rglob("*.damaged"))) == 2 and not list(folder.rglob("*.jsonl"))


def test_what_is_measured_during_a_migration_is_the_last_to_go(tmp_path):
    (tmp_path / "quality/NORTH").mkdir(parents=True)
    shutil.copy(STORED / "quality-1-lasting.jsonl", tmp_path / "quality/NORTH/0000000001.jsonl")
    archive = TurnedArchive(tmp_path, RetentionLimits(600, 1e9, 0))
    archive.add_interval(ten_minutes(9).as_interval("NORTH"))
    archive.work()
    kept = read_store(tmp_path, lambda own: own.interval_starts_ns("quality", "NORTH"))
    assert sorted(kept) == [ten_minutes(k).start * NS for k in (4, 9)]


KILLED_WRITER = """
import os, signal, sys
from pathlib import Path
from pmud.archive.events.opening import writing
from pmud.base.events import Event
with writing(Path(sys.argv[1])) as store:
    store.connection.execute("PRAGMA cache_size = 1")
    store.delete_events("1")
    for k in range(3000):
        store.put(Event("trigger", "unfinished", k, k))
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_kill_in_a_transaction_leaves_the_store_sound_for_a_reader_and_for_the_next_run(tmp_path):
    run(tmp_path, [entry(k) for k in range(300)])
    subprocess.run([sys.executable, "-c", KILLED_WRITER, tmp_path], check=False)
    before = contents(tmp_path)
    assert before[tmp_path / "events.sqlite-journal"] and b"unfinished" in before[tmp_path / "events.sqlite"]
    found = events(tmp_path, EVERYTHING)
    assert (found["total"], found["damaged"]) == (300, False) and contents(tmp_path) == before
    run(tmp_path, [entry(300)])
    assert events(tmp_path, EVERYTHING)["total"] == 301 and not list(tmp_path.glob("events.sqlite?*"))


def spoil(path, damage, seed):
    data = bytearray(path.read_bytes())
    chance = random.Random(seed)
    if damage == "cut short":
        del data[len(data) * 3 // 4 :]
    elif damage == "no database":
        data[:] = chance.randbytes(len(data))
    else:
        for _ in range(8):
            first = chance.randrange(16, len(data) // 1024) * 1024
            data[first : first + 1024] = chance.randbytes(1024)
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "least_kept", "seed"),
    [("cut short", 300, 0), ("no database", 0, 0), *(("pages", 700, k) for k in range(8))],
)
def test_a_damaged_store_stops_no_frame_and_gives_what_it_can(tmp_path, damage, least_kept, seed):
    run(folder := tmp_path / "archive", [entry(k) for k in range(900)])
    spoil(folder / "events.sqlite", damage, seed)
    found = events(folder, EVERYTHING)
    assert found["damaged"] and len(found["events"]) >= least_kept
    archive = TurnedArchive(folder)
    archive.add_event(entry(1000, "start", "pmud started"))
    archive.record(0, 4, archive.stream("main", config()))
    (trouble,) = archive.troubles
    assert "the event store was damaged" in trouble and (folder / "events.sqlite.damaged").exists()
    mended = events(folder, EVERYTHING)
    assert not mended["damaged"] and mended["events"][0]["kind"] == "start" and mended["events"][1:] == found["events"]
    assert len(Exported(folder).rows) == 4 * 60


def test_a_store_that_another_program_has_locked_holds_up_no_frame_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("pmud.archive.events.opening._WRITER_WAITS_S", 0)
    run(folder := tmp_path / "archive", [entry(1)])
    archive = TurnedArchive(folder)
    with closing(sqlite3.connect(folder / "events.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        archive.add_event(entry(2))
        archive.record(0, 2, archive.stream("main", config()))
        assert archive.troubles == [f"cannot write in {folder}/events.sqlite: database is locked"]
        assert len(Exported(folder).rows) == 2 * 60
    archive.work(after_s=31)
    assert not archive.troubles and events(folder, EVERYTHING)["total"] == 2


def test_a_store_of_a_later_release_is_left_alone(tmp_path):
    run(tmp_path, [entry(1)])
    with closing(sqlite3.connect(tmp_path / "events.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    before = (tmp_path / "events.sqlite").read_bytes()
    archive = TurnedArchive(tmp_path)
    archive.add_event(entry(2))
    archive.work()
    assert "use a later pmud" in archive.troubles[0] and (tmp_path / "events.sqlite").read_bytes() == before
    with pytest.raises(InputError, match="use a later pmud"):
        events(tmp_path, EVERYTHING)


def test_measurements_keep_within_their_share_and_a_busy_station_takes_only_its_own(tmp_path):
    archive = TurnedArchive(tmp_path, RetentionLimits(1e9, 4e6, 0))
    archive.add_interval(Interval("quality", "QUIET", 0, 600 * NS, "{}"))
    for k in range(300):
        archive.add_interval(Interval("quality", "BUSY", 600 * k * NS, 600 * (k + 1) * NS, json.dumps("x" * 5000)))
        archive.work()
    quiet, busy = (
        read_store(tmp_path, lambda own, name=name: own.intervals("quality", name, TimeSpan()))
        for name in ("QUIET", "BUSY")
    )
    assert len(quiet) == 1 and len(busy) > 30 and busy[-1].start_ns == 600 * 299 * NS
    assert os.path.getsize(tmp_path / "events.sqlite") < 0.1 * 4e6


def test_a_store_of_version_one_opens(tmp_path):
    folder = shutil.copytree(STORED / "archive-1-events", tmp_path / "a", ignore=shutil.ignore_patterns("*.jsonl"))
    shutil.copy(STORED / "events-1.sqlite", folder / "events.sqlite")
    assert_as_the_release_read_it(folder)
