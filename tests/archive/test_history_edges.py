"""The history where a stream changes, has odd timestamps, or is compared with another."""

import shutil

import numpy as np
import pytest

from pmud.archive.export import downloads
from pmud.archive.history import catalogue
from pmud.archive.history.library import Folders
from pmud.archive.history.query import GAP, INVALID, UNPAIRED, UNSYNCHRONISED, SeriesQuery, answer
from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from tests.support.history import ticks, write_at
from tests.support.needs import ROOT
from tests.support.waves import EPOCH_S, NS


def ask(folder, first_s, end_s, points=1000, quantity="magnitude", against=None):
    span_ns = (EPOCH_S * NS + round(each * NS) for each in (first_s, end_s))
    query = SeriesQuery("a", [f"S CH {quantity}"], *span_ns, points, against and "S CH angle_deg", against)
    found = answer(Folders.of(folder), query)
    return found | found["series"][0] | {"time": [each - EPOCH_S for each in found["time"]]}


def marked(found, bit):
    return [time for time, mark in zip(found["time"], found["marks"], strict=True) if mark & bit]


def test_angles_on_both_sides_of_180_degrees_never_have_a_mean_of_zero(tmp_path):
    write_at(tmp_path, "a", ticks(0, 8, 10), 10, degrees=np.tile([179, -177], 40))
    write_at(tmp_path, "b", ticks(0, 8, 10), 10)
    assert ask(tmp_path, 0, 8, 8, "angle_deg", "b")["mean"] == pytest.approx([-179] * 8, abs=1e-3)
    absolute = ask(tmp_path, 0, 8, 8, "angle_deg")
    assert absolute["mean"] == [None] * 8 and absolute["max"] == pytest.approx([179] * 8)


@pytest.mark.parametrize(("before", "after"), [(60, 10), (60, 50), (1, 30), (30, 1)])
def test_each_rate_counts_only_for_its_own_time(tmp_path, before, after):
    later_s = ticks(20, 60, after)
    times_s = np.r_[ticks(0, 20, before), later_s[later_s != 40]]
    write_at(tmp_path, "a", times_s[times_s < 20], before)
    write_at(tmp_path, "a", times_s[times_s >= 20], after)
    for points in (15, 60, 10_000):
        assert marked(ask(tmp_path, 0, 60, points), GAP) == [40]
    found = ask(tmp_path, 18, 23)
    assert found["each_frame"] and not any(found["marks"])
    assert found["time"] == pytest.approx(times_s[(times_s >= 18) & (times_s < 23)], abs=2e-6)
    assert ask(tmp_path, 30, 32)["interval_s"] == pytest.approx(1 / after)


@pytest.mark.parametrize(
    ("times_s", "rate"), [(ticks(0, 30, 10) + 0.03, 10), (ticks(0, 30, 10) + 0.05, 10), (np.arange(1.0, 30, 7), -7)]
)
def test_a_frame_keeps_its_own_time(tmp_path, times_s, rate):
    write_at(tmp_path, "a", times_s, rate, size=np.arange(len(times_s)))
    found = ask(tmp_path, 0, 30)
    assert found["each_frame"] and not any(found["marks"])
    assert found["time"] == pytest.approx(times_s, abs=1e-6) and found["mean"] == list(range(len(times_s)))


def test_frames_that_share_a_time_are_not_called_one_frame(tmp_path):
    write_at(tmp_path, "a", ticks(0, 4, 10), 10, size=7000)
    write_at(tmp_path, "a", ticks(2, 4, 10), 10, size=100)
    found = ask(tmp_path, 2, 3)
    assert not found["each_frame"] and (found["min"], found["max"]) == ([100] * 10, [7000] * 10)
    assert ask(tmp_path, 0, 2)["each_frame"]


def test_a_span_with_no_frames_is_all_gap(tmp_path):
    write_at(tmp_path, "a", ticks(0, 4, 10), 10)
    assert marked(ask(tmp_path, 100, 101), GAP) == pytest.approx(ticks(100, 101, 10), abs=1e-6)
    with pytest.raises(InputError, match="that span is empty; the frames of this stream run from 2027"):
        answer(Folders.of(tmp_path), SeriesQuery("a", ["S stat"], (EPOCH_S + 9) * NS, None, 10))


def test_volts_are_never_given_as_amperes(tmp_path):
    write_at(tmp_path, "a", ticks(0, 10, 1), 1, size=7000)
    write_at(tmp_path, "a", ticks(10, 20, 1), 1, size=100, is_current=True)
    found = [ask(tmp_path, 0, end_s) for end_s in (10, 20)]
    assert [(each["unit"], each["mean"]) for each in found] == [("V", [7000] * 10), ("A", [None] * 10 + [100] * 10)]


def test_angles_of_50_and_60_hz_are_not_compared(tmp_path):
    write_at(tmp_path, "a", ticks(0, 2, 10), 10)
    write_at(tmp_path, "b", ticks(0, 2, 10), 10, hz=60)
    with pytest.raises(InputError, match="nominal frequency"):
        ask(tmp_path, 0, 2, 100, "angle_deg", "b")
    assert ask(tmp_path, 0, 2, 100, "magnitude", "b")["mean"] == [1] * 20


@pytest.mark.parametrize("bases", [(1000, 10**6), (10**6, 1000)])
def test_timestamps_in_milliseconds_pair_with_finer_ones(tmp_path, bases):
    write_at(tmp_path, "a", ticks(0, 2, 30), 30, degrees=25, base=bases[0])
    write_at(tmp_path, "b", ticks(0, 2, 30), 30, base=bases[1])
    found = ask(tmp_path, 0, 2, 100, "angle_deg", "b")
    assert found["mean"] == pytest.approx([25] * 60, abs=1e-3) and not any(found["marks"])


@pytest.mark.parametrize("points", [4, 1000])
def test_a_difference_has_the_marks_of_its_reference(tmp_path, points):
    write_at(tmp_path, "a", ticks(0, 4, 10), 10)
    write_at(tmp_path, "b", ticks(0, 3, 10), 10, stats=np.repeat([0, 0x2000, 0x8000], 10))
    found = ask(tmp_path, 0, 4, points, "angle_deg", "b")
    assert found["marks"] == np.repeat([0, UNSYNCHRONISED, INVALID, GAP], len(found["time"]) // 4).tolist()


def test_frames_with_no_common_instant_are_marked(tmp_path):
    write_at(tmp_path, "a", ticks(0, 4, 10), 10)
    write_at(tmp_path, "b", ticks(0, 4, 10) + 0.03, 10)
    found = ask(tmp_path, 0, 4, 4, "angle_deg", "b")
    assert found["mean"] == [None] * 4 and found["marks"] == [UNPAIRED] * 4


def test_slow_streams_have_a_difference_in_every_interval(tmp_path):
    for first_s in range(0, 18_000, 600):
        write_at(tmp_path, "a", np.arange(first_s, first_s + 600.0, 5), -5, degrees=25)
        write_at(tmp_path, "b", np.arange(first_s, first_s + 600.0, 5), -5)
    found = ask(tmp_path, 0, 18_000, 10, "angle_deg", "b")
    assert found["mean"] == pytest.approx([25] * len(found["time"]), abs=1e-3) and not found["sampled"]


def test_a_download_inside_a_gap_is_refused_with_the_streams_times(tmp_path):
    write_at(tmp_path, "a", np.r_[ticks(0, 10, 10), ticks(15, 20, 10)], 10)
    write_at(tmp_path, "a", ticks(3600, 3610, 10), 10)
    query = downloads.ExportQuery("a", TimeSpan((EPOCH_S + 11) * NS, (EPOCH_S + 14) * NS), "csv", 2013)
    with pytest.raises(InputError, match=r"no frame lies in that span.*08:00:00.* to .*09:00:10"):
        downloads.check_export(Folders.of(tmp_path), query)


@pytest.mark.parametrize("share", [0, 0.5])
def test_a_record_that_is_cut_short_is_not_converted(tmp_path, share):
    (path,) = shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "a").rglob("*.dat")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="damaged"):
        downloads.export_record(path.with_suffix(".cfg"), tmp_path)


def test_two_devices_with_one_name_and_idcode_stay_two(tmp_path):
    for stream in "ab":
        write_at(tmp_path, stream, ticks(0, 1, 10), 10)
    assert sorted(each["stream"] for each in catalogue.stations(Folders.of(tmp_path))["stations"]) == ["a", "b"]
