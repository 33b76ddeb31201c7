"""What is deleted, and whose."""

import os
import random
import time

import pytest

from pmud.archive import layout
from pmud.archive.events.timeline import EventQuery, events
from pmud.archive.retention import Writing, prune
from pmud.base.errors import InputError
from pmud.base.limiting import fitting_fairly
from pmud.config.plan import load_plan
from pmud.config.storage import RetentionLimits
from pmud.core.journal import Journal
from pmud.timing.host import HostClock
from pmud.watch.storing import open_archive
from tests.support.archived import ROOMY, Exported, TurnedArchive, config, instant, keep, segments
from tests.support.daemon import PATIENCE_S, write_config
from tests.support.site import Site
from tests.support.waves import EPOCH_S, NS

MINUTE, DAY = 3600, 86_400 * 60
TWO_MINUTES = RetentionLimits(keep_s=120, total_bytes=1e9, record_bytes=0)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "archive"


def size_of(folder):
    return sum(each.lstat().st_size for each in folder.rglob("*") if each.is_file())


def noted(folder):
    return [(each["kind"], each["station"]) for each in events(folder, EventQuery(limit=1000))["events"]]


def test_age_is_the_length_of_the_streams_own_later_frames(folder):
    assert 120 <= keep(folder, range(10 * MINUTE), TWO_MINUTES).contents.duration_s <= 130
    numbers = Exported(folder).numbers()
    assert numbers == list(range(numbers[0], 10 * MINUTE)) and 2 * MINUTE <= len(numbers) <= 2.2 * MINUTE


def test_a_removed_stream_and_old_events_go_by_the_time_that_pmud_has_recorded_across_restarts(folder):
    for run in range(5):
        assert bool(list(folder.glob("streams/removed/*"))) == (1 <= run <= 3)
        archive = TurnedArchive(folder, TWO_MINUTES)
        archive.add_event(instant("start", "pmud started", station=str(run)))
        archive.work(after_s=10**6)  # time in which nothing is recorded does not count
        archive.record(50 * run, 50 * run + 50, archive.stream("main" if run else "removed", config()))
        archive.release()
    assert {station for kind, station in noted(folder) if kind == "start"} == {"3", "4"}
    assert [kind for kind, _ in noted(folder)].count("stop") <= 2


@pytest.mark.parametrize("data_rate", [-32768, -1, 1])
def test_a_wrong_data_rate_ages_nothing(folder, data_rate):
    archive = TurnedArchive(folder, TWO_MINUTES)
    archive.record(0, 30, archive.stream("good", config()))
    archive.record(30, 90, archive.stream("bad", config(rate=data_rate)))
    assert [len(Exported(folder, "--stream", name).rows) for name in ("good", "bad")] == [30 * 60, 60 * 60]


@pytest.mark.parametrize("days", [-7168, 400])
def test_a_wrong_clock_deletes_nothing(folder, days, monkeypatch):
    keep(folder, range(MINUTE))
    for path in segments(folder):
        os.utime(path, (0, 0))
    monkeypatch.setattr(time, "time", lambda: EPOCH_S + days * 86_400)
    keep(folder, range(days * DAY, days * DAY + 100))
    prune(folder, ROOMY, Writing())  # here too, because the worker process does not see this clock
    assert len(Exported(folder).rows) == MINUTE + 100


def test_the_oldest_goes_first_and_other_files_stay(folder, tmp_path):
    limits = RetentionLimits(keep_s=1e6, total_bytes=400_000, record_bytes=0)
    keep(folder, range(10), limits)
    (tmp_path / "precious").write_text("x")
    others = [folder / "notes.txt", folder / "streams/main/0000000000.c37", folder / "records/fault.dat"]
    for path in others:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    link = segments(folder)[-1].with_name("0000000000" + segments(folder)[-1].name[10:])
    link.symlink_to(tmp_path / "precious")
    keep(folder, range(10, 10 * MINUTE), limits)
    assert 300_000 < sum(each.lstat().st_size for each in folder.rglob("*.*") if each.is_file()) <= 400_000
    numbers = Exported(folder).numbers()
    assert numbers == list(range(numbers[0], 10 * MINUTE)) and all(each.exists() for each in [*others, link])


def test_a_segment_that_was_closed_while_the_pruning_began_leaves_no_hole(folder):
    keep(folder, range(4 * MINUTE), RetentionLimits(keep_s=1e6, total_bytes=1_000_000, record_bytes=0))
    prune(folder, RetentionLimits(keep_s=1e6, total_bytes=300_000, record_bytes=0), Writing(segments(folder)[:1]))
    numbers = Exported(folder).numbers()
    assert numbers[0] > 0 and numbers == list(range(numbers[0], 4 * MINUTE))


@pytest.mark.parametrize("seed", range(20))
def test_no_owner_loses_anything_while_it_has_less_than_an_equal_share(seed):
    draw = random.Random(seed)
    items = [(place, draw.choice("AAAABBC"), draw.randint(1, 20)) for place in range(60)]
    room = draw.randint(0, 700)
    kept = fitting_fairly(items, lambda each: each[1], lambda each: each[2], room)
    assert sum(size for *_, size in kept) <= room
    for owner in "ABC":
        own, own_kept = ([each for each in listed if each[1] == owner] for listed in (items, kept))
        assert own_kept == own[len(own) - len(own_kept) :]
        assert own_kept == own or sum(size for *_, size in own_kept) > room / 3 - 20


def test_many_streams_share_the_room_and_keep_within_it(folder):
    archive = TurnedArchive(folder, RetentionLimits(1e6, 1_500_000, 0))
    archive.record(0, 5, archive.stream("small", config()))
    streams = [archive.stream(f"large {k}", config()) for k in range(20)]
    for second in range(5, 60):
        archive.record(second, second + 1, *streams)
        assert size_of(folder) <= 1_500_000
    assert len(Exported(folder, "--stream", "small").rows) == 300
    assert min(size_of(each) for each in folder.glob("streams/large*")) > 1_500_000 / 21 / 2


def test_a_max_gb_with_no_room_for_each_stream_is_refused(tmp_path):
    devices = [Site.table(f"D{k}", k) for k in range(40)]
    with pytest.raises(InputError, match=r"archive.max_gb: 40 streams and devices need at least 0.00128"):
        load_plan(write_config(tmp_path / "a.toml", device=devices, archive={"max_gb": 0.001}))


def flapping(second):
    return [instant("condition", "device_late", second, f"S{k}", "x" * 150) for k in range(50)]


def test_flapping_conditions_push_out_neither_a_trigger_nor_a_quiet_stations_condition(folder):
    archive = TurnedArchive(folder, RetentionLimits(1e6, 2e6, 0))
    rare = [("trigger", "RIVER"), ("quality", "S1"), ("condition", "RIVER")]
    for kind, station in rare:
        archive.add_event(instant(kind, "name", station=station))
    for second in range(1, 60):
        for entry in flapping(second):
            archive.add_event(entry)
        archive.work()
    assert set(rare) <= set(noted(folder)) and size_of(folder) < 0.065 * 2e6


def test_the_same_holds_without_an_archive():
    journal = Journal(HostClock())
    journal.note_trigger("RIVER", 0x0801, EPOCH_S * NS, 0)
    for entry in (entry for second in range(60) for entry in flapping(second)):
        journal.note(entry)
    assert journal.recent[0].kind == "trigger" and len(journal.recent) <= 1000


def watched(folder, keep_days=None, max_gb=None):
    said = []
    archive = open_archive(folder, keep_days, max_gb, said.append)
    archive.close(PATIENCE_S)
    return archive.limits[:2], said


def test_watch_deletes_only_by_the_limits_that_it_is_given_in_an_archive_that_it_did_not_make(folder):
    keep(folder, range(10 * MINUTE), TWO_MINUTES._replace(keep_s=600))
    limits, (said,) = watched(folder)
    assert limits == (float("inf"),) * 2 and "nothing in it is deleted" in said
    assert watched(folder, max_gb=1) == ((float("inf"), 1e9), []) and len(Exported(folder).rows) == 10 * MINUTE
    watched(folder, keep_days=60 / 86_400)
    assert len(Exported(folder).rows) < 2 * MINUTE


def test_watch_remembers_the_limits_of_its_own_archive_until_a_daemon_takes_that_over(daemon):
    assert watched(daemon.archive, keep_days=90) == ((90 * 86_400, 10e9), [])
    assert watched(daemon.archive) == ((90 * 86_400, 10e9), [])
    daemon.archiving().start()
    assert not (daemon.archive / layout.WATCH_LIMITS).exists()
