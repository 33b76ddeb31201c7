"""Writing, retention, and disks that fail."""

import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest

from pmud.archive import archive as archive_module
from pmud.archive import layout, spool
from pmud.archive.events.timeline import EventQuery, events
from pmud.archive.marks import PmuIdentity
from pmud.archive.writer import ArchiveWriter
from pmud.base.errors import InputError, RunError
from pmud.c37118 import DataFrame, decode
from pmud.config.storage import RetentionLimits
from tests.support.archived import FRAME_BYTES, ROOMY, Exported, TurnedArchive, config, frame, instant, keep, segments
from tests.support.daemon import PMUD, number, pmu_table, pmud, wait_for
from tests.support.needs import ROOT, need
from tests.support.ports import free_port
from tests.support.recording import Recording, sags
from tests.support.tshark import dissect
from tests.support.waves import EPOCH_S, NS


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def small_disk(folder):
    """A file system of the test's own, under the archive. The fixture changes its options."""
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=256k", "none", folder]
    need(subprocess.run(mount, capture_output=True).returncode == 0, "the right to mount a tmpfs")
    yield lambda options: subprocess.run(["mount", "-o", f"remount,{options}", folder], check=True)
    subprocess.run(["umount", "--lazy", folder], check=True)


def served(pdc):
    return [number(each) - EPOCH_S * 60 for each in pdc.frames if isinstance(each, DataFrame)]


def kinds(archive_writer, later_s=0):
    return {each.kind.label for each in archive_writer.conditions(time.monotonic_ns() + later_s * NS)}


def test_a_segment_is_plain_frames_that_tshark_reads(daemon):
    daemon.archiving().start().pdc(5, 2).good(30)
    daemon.process.terminate()
    assert daemon.process.wait(60) == 0
    theirs = [each for each in dissect(segments(daemon.archive)[0].read_bytes()) if each.is_data]
    ours = Exported(daemon.archive).rows
    assert len(theirs) == len(ours) >= 30
    assert float(ours[-1]["NORTH BUS1 VB magnitude"]) == pytest.approx(theirs[-1].magnitudes[1], abs=1e-3)
    assert float(ours[-1]["NORTH BUS1 VB angle_deg"]) == pytest.approx(theirs[-1].angles_deg[1], abs=1e-3)


def test_the_stored_archive_of_version_1_opens_whole(tmp_path):
    shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "archive")
    exported = Exported(tmp_path / "archive")
    assert exported.numbers() == list(range(30)) and exported.rows[7]["NORTH BUS1 V1 magnitude"] == "7"
    assert keep(tmp_path / "archive", [30]).contents.records == 1
    assert Exported(tmp_path / "archive").numbers() == list(range(31))


@pytest.mark.slow
def test_frames_outlast_a_kill_a_restart_and_a_reload(daemon):
    daemon.archiving().start()
    first = daemon.pdc(5, 2)
    first.good(30)
    wait_for(lambda: served(first)[-1] in Exported(daemon.archive).numbers() if segments(daemon.archive) else False)
    daemon.process.kill()
    daemon.process.wait()
    second = daemon.start(streams=[daemon.stream(change_notice_s=0)]).pdc(5, 2)
    second.good(10)
    daemon.reload(streams=[daemon.stream(change_notice_s=0, phasors=["pos", "neg"])])
    second.until(lambda each: isinstance(each, DataFrame) and len(each.pmus[0].phasors) == 2)
    last = second.good(10)[-1]
    daemon.process.terminate()
    assert daemon.process.wait(60) == 0
    exported = Exported(daemon.archive)
    rows = dict(zip(exported.numbers(), exported.rows, strict=True))
    assert len(rows) == len(exported.rows) and {*served(first), *served(second)} <= rows.keys()
    row = rows[served(second)[-1]]
    assert float(row["NORTH BUS1 V2 magnitude"]) == pytest.approx(last.pmus[0].phasors[1][0], rel=1e-6)
    assert row["NORTH BUS1 VA magnitude"] == rows[served(first)[-1]]["NORTH BUS1 V2 magnitude"] == ""


def test_what_is_written_is_synced_and_a_failure_of_that_is_a_condition(folder, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.readlink(f"/proc/self/fd/{descriptor}")))
    keep(folder, range(10))
    # The worker process writes and syncs the recorded time.
    assert {str(each) for each in [folder, *folder.rglob("*")] if each.name != layout.RECORDED_TIME} <= set(synced)
    monkeypatch.setattr(os, "fsync", lambda descriptor: os.close(-1))
    archive_writer = ArchiveWriter(folder, ROOMY)
    archive_writer.stream("main", config())(frame(10))
    wait_for(lambda: "archive_failed" in kinds(archive_writer))
    archive_writer.close()


@pytest.mark.slow
def test_two_writers_cannot_share_a_folder_and_a_later_version_is_left_alone(daemon, tmp_path):
    daemon.archiving().start()
    with pytest.raises(RunError, match="another pmud writes"):
        ArchiveWriter(daemon.archive, ROOMY)
    result = pmud("run", daemon.path)
    assert result.returncode == 1 and "another pmud writes" in result.stderr
    (tmp_path / layout.MARKER).write_text("pmud archive, version 2\n")
    with pytest.raises(InputError, match="its version is 2"):
        ArchiveWriter(tmp_path, ROOMY)


@pytest.mark.slow
def test_a_reload_moves_the_archive_and_frees_the_old_folder(daemon, tmp_path):
    pdc = daemon.archiving().start().pdc(5, 2)
    pdc.good(10)
    daemon.archiving(path="other").reload()
    wait_for(lambda: "in effect" in daemon.log)
    ArchiveWriter(daemon.archive, ROOMY).close()
    pdc.good(60)
    daemon.process.terminate()
    daemon.process.wait(60)
    numbers = Exported(daemon.archive).numbers() + Exported(tmp_path / "other").numbers()
    assert numbers == list(range(numbers[0], numbers[-1] + 1)) and set(served(pdc)) <= set(numbers)


def test_a_stuck_disk_holds_up_nobody_and_memory_is_bounded(folder, monkeypatch):
    is_stuck, is_free, append = threading.Event(), threading.Event(), spool.Spool._append
    monkeypatch.setattr(spool.Spool, "_append", lambda *each: (is_stuck.set(), is_free.wait(), append(*each)))
    monkeypatch.setattr(archive_module, "MAX_WAITING_BYTES", 100 * (FRAME_BYTES + 100))
    archive_writer = ArchiveWriter(folder, ROOMY)
    add = archive_writer.stream("main", config())
    for each in range(300):
        add(frame(each))
    is_stuck.wait()
    assert archive_writer.frames_lost == 200 and kinds(archive_writer, later_s=4) == {"archive_slow", "archive_loss"}
    is_free.set()
    wait_for(lambda: archive_writer.frames_written == 100 and not kinds(archive_writer, later_s=31))
    add(frame(300))
    archive_writer.close()
    assert Exported(folder).numbers() == [*range(100), 300]


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "reason"), [("ro", "Read-only file system"), ("size=12k", "No space left")])
def test_a_full_or_read_only_disk_costs_no_frame(daemon, small_disk, fault, reason):
    small_disk(fault)
    pdc = daemon.archiving().start().pdc(5, 2)
    wait_for(lambda: f"warning archive_failed: cannot write in {daemon.archive}: {reason}" in daemon.get("/readyz")[1])
    pdc.good(60)
    assert daemon.metric("condition", condition="archive_failed") == 1
    small_disk("rw,size=10m")
    wait_for(lambda: "archive_failed" not in daemon.get("/readyz")[1])
    daemon.process.terminate()
    daemon.process.wait(60)
    pdc.assert_unbroken()
    exported = Exported(daemon.archive)
    assert set(served(pdc)) <= set(exported.numbers()) and "lost" not in exported.remarks
    assert exported.numbers() == list(range(exported.numbers()[0], exported.numbers()[-1] + 1))


def test_a_folder_that_cannot_be_written_is_named_and_holds_up_nothing_else(folder, monkeypatch):
    monkeypatch.setattr(archive_module, "MAX_WAITING_BYTES", 200 * (FRAME_BYTES + 100))
    archive = TurnedArchive(folder)
    (folder / "streams").mkdir()
    (folder / "streams/bad").write_text("a file where the folder should be")
    archive.record(0, 20, archive.stream("bad", config()), archive.stream("good", config()))
    archive.add_event(instant("trigger", "manual"))
    archive.work()
    assert archive.troubles[0] == f"cannot write in {folder}/streams/bad: File exists"
    assert events(folder, EventQuery())["total"] == 1
    (folder / "streams/bad").unlink()
    archive.work(after_s=31)
    assert not archive.troubles and len(Exported(folder, "--stream", "good").rows) == 20 * 60
    assert 100 <= len(Exported(folder, "--stream", "bad").rows) <= 201


def test_a_withdrawal_outlasts_a_stop_while_its_folder_cannot_be_written(folder, monkeypatch):
    archive, replace_file = TurnedArchive(folder), layout.replace_file
    archive.record(0, 2, archive.stream("main", config()))
    with monkeypatch.context() as closed:
        closed.setattr(
            layout,
            "replace_file",
            lambda path, data: os.mkdir(path.parent) if "streams" in path.parts else replace_file(path, data),
        )
        archive.stream_writer("main").withdraw(30, [PmuIdentity.of(decode(config()).pmus[0])])
        archive.work()
        archive.release()
    archive = TurnedArchive(folder)
    archive.record(2, 3, archive.stream("main", config()))
    assert [int(row["NORTH stat"]) for row in Exported(folder).rows] == [0] * 90 + [0xC000] * 30 + [0] * 60


def test_a_file_that_cannot_be_deleted_is_named_and_records_are_still_written(folder, tmp_path, monkeypatch):
    archive, said = TurnedArchive(folder, RetentionLimits(10, 1e8, 2e7)), []
    streams = [archive.stream(name, config()) for name in ("stuck", "other")]
    archive.record(0, 2, *streams)
    stuck, unlink = min(folder.glob("streams/stuck/*.c37")), Path.unlink
    monkeypatch.setattr(Path, "unlink", lambda path, **keys: os.rmdir(path) if path == stuck else unlink(path, **keys))
    archive.record(2, 30, *streams)
    (record,) = Recording(tmp_path).play(120 * 6, sags((3, 3.1))).records
    archive.add_record(record, on_written=lambda: said.append(len(list(folder.glob("records/*.cfg")))))
    archive.work()
    assert archive.troubles == [f"cannot delete {stuck}: Not a directory"] and said == [1]
    assert len(Exported(folder, "--stream", "other").rows) < 15 * 60


@pytest.mark.parametrize(
    "harm", [Path.unlink, lambda path: path.write_bytes(b""), lambda path: path.rename(f"{path}.old")]
)
def test_after_an_open_segment_is_taken_away_no_later_frame_is_lost(folder, harm):
    archive = TurnedArchive(folder)
    archive.record(0, 2, add := archive.stream("main", config()))
    harm(taken := segments(folder)[0])
    archive.record(2, 4, add)
    assert Exported(folder).numbers() == list(range(120, 240)) and archive.troubles[0].startswith(
        f"{taken} was deleted"
    )


def test_a_folder_that_is_removed_is_made_again(folder):
    archive_writer = ArchiveWriter(folder, ROOMY)
    add = archive_writer.stream("main", config())
    add(frame(0))
    wait_for(lambda: archive_writer.frames_written)
    folder.rename(folder.with_name("moved"))
    wait_for((folder / layout.MARKER).exists)
    add(frame(1))
    archive_writer.close()
    assert Exported(folder).numbers() == [1]


@pytest.mark.parametrize("name", ["../..", "tcp [::1]:4712", "a/b%2F", "Süd."])
def test_any_name_stays_inside_the_archive(folder, name):
    keep(folder, range(3), name=name)
    assert len(segments(folder)) == 1 and Exported(folder, "--stream", name).numbers() == [0, 1, 2]


@pytest.mark.slow
def test_watch_keeps_a_device_through_its_restart(daemon, processes, tmp_path):
    streams, said = [daemon.stream(format="integer", coordinates="rectangular")], tmp_path / "said"
    command = [*PMUD, "watch", f"127.0.0.1:{daemon.port}", "--archive", tmp_path / "watched"]
    with said.open("w") as log:
        watch = processes.start(command, stdout=subprocess.DEVNULL, stderr=log)
    for run in (1, 2):
        wait_for(lambda run=run: said.read_text().count("Trying again") >= run)
        daemon.archiving().start([pmu_table(station=f"RUN{run}")], streams)
        wait_for(
            lambda run=run: len(found := segments(tmp_path / "watched")) == run and found[-1].stat().st_size > 3000
        )
        daemon.process.terminate()
        daemon.process.wait(60)
    watch.send_signal(signal.SIGTERM)
    assert watch.wait(60) == 0
    own = {row["time"]: row for row in Exported(daemon.archive).rows}
    watched = Exported(tmp_path / "watched").rows
    assert {bool(row["RUN1 stat"]) for row in watched} == {True, False}
    for row in watched:
        numbers = [[float(cell or 0) for cell in each.values()] for each in (row, own[row["time"]])]
        assert numbers[0] == pytest.approx(numbers[1], rel=1e-6)


def test_watch_keeps_spontaneous_devices_apart(daemon, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    stream = {"transport": "spontaneous", "send_to": address, "idcode": 9, "config_interval_s": 0.2}
    daemon.start(streams=[stream])
    result = pmud("watch", address, "--listen", "--archive", tmp_path / "watched", "--count", 20)
    assert result.returncode == 0 and len(Exported(tmp_path / "watched", "--stream", "127.0.0.1 9 NORTH").rows) == 20
