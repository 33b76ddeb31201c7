"""The history's answers, beside the plain arithmetic on every frame."""

import random
import shutil

import numpy as np
import pytest

from pmud.archive import segments
from pmud.archive.history import catalogue, index, library
from pmud.archive.history.library import Folders, build_some
from pmud.archive.history.query import GAP, INVALID, UNSYNCHRONISED, SeriesQuery, answer
from pmud.base.errors import InputError
from tests.support.history import write_station
from tests.support.needs import ROOT
from tests.support.waves import EPOCH_S, NS

VOLTS = "ALDER VA magnitude"


class Made:
    """An archive of one station, with gaps, bad frames, late frames and dips of one frame."""

    def __init__(self, folder, seed=0, rate=10, seconds=6000, is_plain=False):
        self.folders, self.rate, draw = Folders.of(folder), rate, np.random.default_rng(seed)
        numbers = (EPOCH_S + int(draw.integers(0, 99_999))) * rate + np.arange(seconds * rate)
        for start in draw.integers(0, len(numbers), 0 if is_plain else 4):
            numbers[start:] += int(draw.choice([1, 7 * rate, 900 * rate, 3_000_000 * rate]))
        count, self.numbers = len(numbers), numbers
        self.stats = draw.choice([0, 0x2000, 0x4000, 0x8000, 0xC000], count, p=[0.996, *[0.001] * 4]) * (not is_plain)
        self.volts = (7200 + draw.normal(0, 9, count) - 3000 * (draw.random(count) < 1e-4)).astype(np.float32)
        volts = np.where(self.stats & 0xC000, draw.choice([-1e9, 1e9, np.nan], count), self.volts)
        self.values = np.column_stack([volts, np.zeros(count), np.full(count, 50), np.zeros(count)])
        lateness = draw.choice([0, 3 * rate, 40 * rate], count, p=[0.9989, 0.001, 0.0001]) * (not is_plain)
        self.order = np.argsort(np.arange(count) + lateness, kind="stable")
        self.times_ns = numbers // rate * NS + np.round(numbers % rate * 1e6 / rate).astype(np.int64) * 1000

    def write(self, part=slice(None), **keys):
        order = self.order[part]
        columns = self.numbers[order], self.rate, self.stats[order], self.values[order]
        return write_station(self.folders.archive, "main", *columns, **keys)

    def ask(self, first_ns=None, end_ns=None, points=100):
        return answer(self.folders, SeriesQuery(None, [VOLTS], first_ns, end_ns, points))

    def check(self, first_ns, end_ns, points, is_kept=True):
        found = self.ask(first_ns, end_ns, points)
        (series,), starts_ns = found["series"], np.round(np.array(found["time"]) * 1e6).astype(np.int64) * 1000
        is_in = (self.times_ns >= first_ns) & (self.times_ns < end_ns) & is_kept
        assert len(starts_ns) <= points and (found["each_frame"] or 2 * len(starts_ns) >= points)
        places, is_good = (
            np.searchsorted(starts_ns - 600, self.times_ns, "right") - 1,
            is_in & (self.stats & 0xC000 == 0),
        )
        expected, counts = np.full((3, len(starts_ns)), np.nan), np.bincount(places[is_good], minlength=len(starts_ns))
        np.fmin.at(expected[0], places[is_good], self.volts[is_good])
        np.fmax.at(expected[2], places[is_good], self.volts[is_good])
        expected[1] = np.bincount(places[is_good], self.volts[is_good], len(starts_ns)) / np.where(
            counts, counts, np.nan
        )
        given = np.array([series[key] for key in ("min", "mean", "max")], float)
        np.testing.assert_array_equal(given[::2], expected[::2])
        np.testing.assert_allclose(given[1], expected[1], rtol=3e-7)
        marks = np.array(series["marks"], int)
        assert set(np.flatnonzero(marks & INVALID)) == set(places[is_in & ~is_good])
        assert set(np.flatnonzero(marks & UNSYNCHRONISED)) == set(places[is_good & (self.stats == 0x2000)])

    def check_random_spans(self, seed, count=25, is_kept=True):
        draw = random.Random(seed)
        self.check(int(self.times_ns[0]), int(self.times_ns[-1]) + 1, 1000, is_kept)
        for _ in range(count):
            length_ns = round(10 ** draw.uniform(4, 13)) * 1000
            first_ns = int(draw.choice(self.times_ns)) - round(draw.random() * length_ns / 1000) * 1000
            self.check(first_ns, first_ns + length_ns, draw.choice([2, 7, 100, 1000]), is_kept)

    @property
    def index_files(self):
        return sorted(self.folders.history.glob("*/*.index"))


@pytest.mark.parametrize(("seed", "rate", "seconds"), [(0, 60, 2500), (1, 50, 2500), (2, 10, 12_000), (3, 1, 150_000)])
def test_any_span_is_exact_with_no_index_and_with_a_whole_one(tmp_path, seed, rate, seconds):
    made = Made(tmp_path, seed, rate, seconds)
    made.write()
    made.check_random_spans(seed, 8)
    assert build_some(made.folders, 100) and made.index_files
    made.check_random_spans(seed + 100)


@pytest.fixture
def deep_tree(monkeypatch):
    """Small windows, so that a short archive has several levels."""
    monkeypatch.setattr(index, "_WINDOW_INTERVALS", 8)
    monkeypatch.setattr(index, "LEAST_INDEXED_BYTES", 1000)


def test_it_stays_exact_while_the_archive_grows_changes_its_layout_and_is_pruned(tmp_path, deep_tree):
    made, paths = Made(tmp_path, 5, 10, 16_000, is_plain=True), []
    place, is_deleted = np.arange(160_000), False
    for step, end in enumerate(range(20_000, 160_001, 35_000)):
        if step == 3:
            made.values = np.column_stack([np.ones((160_000, 2)), made.values])
        paths += made.write(slice(max(0, end - 35_000), end), channels=("IA", "VA") if step >= 3 else ("VA",))
        whole = paths[-1].read_bytes()
        paths[-1].write_bytes(whole[: len(whole) // 2])
        build_some(made.folders, 100)
        paths[-1].write_bytes(whole)
        if step in (2, 4):
            paths.pop(0).unlink()
            is_deleted = place < 6000 * (step // 2)
        made.check_random_spans(step, 6, (place < end) & ~np.asarray(is_deleted))
    assert build_some(made.folders, 100) and {each.name[0] for each in made.index_files} >= {"0", "1", "2"}


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_or_missing_index_is_built_again(tmp_path, deep_tree, seed):
    made, draw = Made(tmp_path, seed), random.Random(seed)
    made.write()
    build_some(made.folders, 100)
    sound = {path: path.read_bytes() for path in made.index_files}
    for path, data in sound.items():
        at = draw.randrange(len(data))
        path.write_bytes(draw.choice([data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :], b"", data + b"x"]))
    made.check_random_spans(seed, 10)
    library._index.cache_clear()  # as after a restart
    build_some(made.folders, 100)
    assert {path: path.read_bytes() for path in made.index_files} == sound
    shutil.rmtree(made.folders.history)
    build_some(made.folders, 100)
    assert {path: path.read_bytes() for path in made.index_files} == sound


def test_a_damaged_frame_is_left_out_and_a_deleted_segment_leaves_a_gap(tmp_path):
    made = Made(tmp_path, rate=50, seconds=2400, is_plain=True)
    paths, place = made.write(), np.arange(120_000)
    data = bytearray(paths[0].read_bytes())
    data[-34 * 15_000 + 17] ^= 0x40
    paths[0].write_bytes(data)
    made.check_random_spans(0, 5, place != 15_000)
    build_some(made.folders, 100)
    paths[2].unlink()
    made.check_random_spans(1, 5, (place != 15_000) & (place // 30_000 != 2))
    found = made.ask(points=2400)
    gaps = [
        time - made.numbers[0] // 50
        for time, mark in zip(found["time"], found["series"][0]["marks"], strict=True)
        if mark & GAP
    ]
    assert gaps == [300, *range(1200, 1800)]


@pytest.mark.parametrize("rate", [1, 10, 60])
def test_the_index_is_small_and_a_long_span_reads_few_frames(tmp_path, monkeypatch, rate):
    made = Made(tmp_path, rate=rate, seconds=400_000 // rate, is_plain=True)
    size = sum(path.stat().st_size for path in made.write())
    build_some(made.folders, 100)
    assert 0 < sum(path.stat().st_size for path in made.index_files) < 0.05 * size
    read = []
    salvage = segments._salvage
    monkeypatch.setattr(segments, "_salvage", lambda data, size: read.append(len(data)) or salvage(data, size))
    assert set(made.ask()["series"][0]["marks"]) == {0} and sum(read) < size / 30


def test_building_in_short_turns_comes_to_an_end(tmp_path):
    made = Made(tmp_path, rate=50, seconds=3000, is_plain=True)
    made.write()
    assert next(turn for turn in range(1, 20) if build_some(made.folders, 0)) > 2
    made.check_random_spans(0, 3)


@pytest.mark.parametrize("seconds", [1, 100, 3000])
def test_angles_are_compared_across_streams_and_only_while_both_are_synchronised(tmp_path, seconds):
    for name, rate, degrees in (("A", 60, 170), ("B", 30, -165)):
        numbers = EPOCH_S * rate + np.arange(3000 * rate)
        times_s = np.arange(3000 * rate) / rate
        angles = np.angle(np.exp(1j * (np.radians(degrees) + 0.9 * times_s)))
        stats = 0x2000 * ((times_s >= seconds / 2) & (name == "B"))
        write_station(
            tmp_path, name, numbers, rate, stats, np.column_stack([angles * 0 + 1, angles, angles, angles]), name
        )
    query = SeriesQuery("B", ["B VA angle_deg"], EPOCH_S * NS, (EPOCH_S + seconds) * NS, 200, "A VA angle_deg", "A")
    found = answer(Folders.of(tmp_path), query)
    (series,), is_locked = found["series"], np.array(found["time"]) < EPOCH_S + seconds / 2
    for key in ("min", "max"):
        assert series[key] == [pytest.approx(25, abs=1e-3) if each else None for each in is_locked]
    assert not series["sampled"]


def test_the_stored_archive_opens(tmp_path):
    folders = Folders.of(shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "a"))
    (stream,) = catalogue.catalogue(folders)["streams"]
    found = answer(folders, SeriesQuery("main", ["NORTH frequency_hz"], None, None, 1000))
    assert stream["from"] == EPOCH_S and np.nanmedian(np.array(found["series"][0]["mean"], float)) == 60.25


def test_an_index_of_an_earlier_version_is_built_again(tmp_path):
    made = Made(tmp_path, rate=10, seconds=3000, is_plain=True)
    made.write()
    build_some(made.folders, 100)
    sound = {path: path.read_bytes() for path in made.index_files}
    for path in sound:
        shutil.copy(ROOT / "tests/stored/history-1.index", path)
    made.check_random_spans(0, 3)
    assert sound and {path: path.read_bytes() for path in made.index_files} == sound


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"columns": ["ALDER VA magnitud"]}, "did you mean 'ALDER VA magnitude'"),
        ({"columns": [VOLTS] * 65}, "1 to 64"),
        ({"stream": "mian"}, "did you mean 'main'"),
        ({"points": 10_001}, "2 to 10000"),
        ({"points": 10_000, "columns": [VOLTS] * 11}, "over 100000"),
        ({"first_ns": -1}, "1970 to 2106"),
        ({"reference": VOLTS}, "angle_deg"),
    ],
)
def test_a_bad_query_is_refused_with_the_reason(tmp_path, changes, message):
    Made(tmp_path, seconds=5).write()
    with pytest.raises(InputError, match=message):
        answer(Folders.of(tmp_path), SeriesQuery(None, [VOLTS], None, None, 100)._replace(**changes))
