"""The band of an angle's difference, beside the plain subtraction of every pair of frames."""

import numpy as np
import pytest

from pmud.archive.history import differences
from pmud.archive.history.library import Folders, build_some
from pmud.archive.history.query import DEAD, SeriesQuery, answer
from pmud.archive.ratings import Ratings
from tests.support.history import write_station
from tests.support.waves import EPOCH_S, NS

# Every rate here divides this one.
TICKS = 300


def wrapped(degrees):
    return (degrees + 180) % 360 - 180


class TwoStations:
    """They share a wandering frequency. EAST also has jumps, swings and slips, and both may have a bad link."""

    def __init__(self, folder, seed, seconds, rates=None, is_calm=False, has_outages=False):
        self.folders, self.draw = Folders.of(folder), (draw := np.random.default_rng(seed))
        times_s = np.arange(seconds * TICKS) / TICKS
        wander_hz = draw.uniform(-0.1, 0.1) + 0.05 * np.sin(times_s / draw.uniform(3, 100))
        wander_hz += np.cumsum(draw.normal(0, 2e-3 / TICKS**0.5, len(times_s)))
        shared = 360 * np.cumsum(wander_hz) / TICKS
        apart = draw.choice([20, -100, 179.5]) + 3 * np.sin(times_s / 200)
        for at_s in draw.uniform(0, seconds, 2 if is_calm else 8):
            since_s = (times_s - at_s).clip(0)
            jump, blip = (since_s > 0) & (since_s < 0.5), (since_s > 0) & (since_s < 0.02)
            swing = np.sin(2 * np.pi * draw.uniform(0.2, 3) * since_s) * np.exp(-since_s / 5)
            slip = 360 * draw.choice([0.005, 0.15, -1]) * since_s.clip(max=draw.uniform(1, 300))
            noise = draw.uniform(-180, 180, len(times_s)) * (since_s > 0) * (since_s < 30)
            apart = apart + [25 * jump, 15 * swing, -9 * blip, slip, noise][draw.integers(2 if is_calm else 5)]
        rates = rates or draw.choice([10, 25, 30, 50, 60, 60], 2)
        angles = [
            self._write(*each, is_calm, has_outages)
            for each in zip(("EAST", "WEST"), rates, (shared + apart, shared), strict=True)
        ]
        self.truth = wrapped(angles[0] - angles[1])

    def _write(self, name, rate, degrees, is_calm, has_outages):
        """Gives the angle at each tick, or NaN."""
        draw, step = self.draw, TICKS // rate
        count = len(degrees) // step
        radians = np.radians(wrapped(degrees[::step] + draw.normal(0, 0.01, count))).astype(np.float32)
        stats, has_come, lateness = np.zeros(count, int), np.ones(count, bool), np.zeros(count)
        if not is_calm:
            has_come = draw.random(count) > draw.choice([0, 0.01, 0.5])
            lateness = 3 * rate * (draw.random(count) < 1e-3)
            for first in draw.integers(0, count, 4):
                stats[first : first + draw.choice([1, 3 * rate, 100 * rate])] = draw.choice([0x2000, 0x8000])
        volts = np.full(count, 7200.0)
        for first in draw.integers(0, count, 2) if has_outages else ():
            volts[first : first + draw.choice([1, 3 * rate, 100 * rate])] = draw.choice([0, 30])
        radians = np.where(volts > 30, radians, draw.uniform(-3, 3, count).astype(np.float32))
        values = np.column_stack([volts, np.where(stats, 3, radians), np.full(count, 50), np.zeros(count)])
        order = np.argsort(np.arange(count) + lateness, kind="stable")
        order = order[has_come[order]]
        write_station(self.folders.archive, name, EPOCH_S * rate + order, rate, stats[order], values[order], name)
        known = np.full(len(degrees), np.nan)
        known[::step] = np.where(has_come & (stats == 0) & (volts > 30), np.degrees(radians.astype(float)), np.nan)
        return known

    def check(self, first_s, end_s, points, widest=2):
        span_ns = (EPOCH_S * NS + round(each * 1000) * 10**6 + 10**5 for each in (first_s, end_s))
        query = SeriesQuery("EAST", ["EAST VA angle_deg"], *span_ns, points, "WEST VA angle_deg", "WEST")
        found = answer(self.folders, query)
        (series,), starts_s = found["series"], np.array(found["time"]) - EPOCH_S
        ticks = np.flatnonzero(~np.isnan(self.truth))
        ticks = ticks[(ticks / TICKS > round(first_s, 3) + 1e-4) & (ticks / TICKS < round(end_s, 3) + 1e-4)]
        places = np.searchsorted(starts_s - 1e-5, ticks / TICKS, "right") - 1
        true_least, true_greatest = np.full((2, len(starts_s)), np.nan)
        np.fmin.at(true_least, places, self.truth[ticks])
        np.fmax.at(true_greatest, places, self.truth[ticks])
        least, mean, greatest = (np.array(series[key], float) for key in ("min", "mean", "max"))
        assert not (least > true_least + 1e-3).any() and not (greatest < true_greatest - 1e-3).any()
        if widest < 360:
            assert (np.isnan(least) == np.isnan(true_least)).all()
            assert not (greatest - least > true_greatest - true_least + widest).any()
        true_mean = np.bincount(places, self.truth[ticks], len(mean)) / np.bincount(places, None, len(mean)).clip(1)
        is_plain = true_greatest - true_least < 5
        assert (np.abs(wrapped(mean - true_mean))[is_plain] < 1).all()
        return series


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 24))])
def test_the_band_holds_every_difference_and_is_at_most_two_degrees_wider(tmp_path, seed):
    made = TwoStations(tmp_path, seed, 2500, has_outages=seed % 2)
    Ratings(devices={"EAST": 7200, "WEST": 7200}).save(tmp_path)
    for has_index in (False, True):
        assert not has_index or build_some(made.folders, 100)
        for points in (3, 40, 1000):
            assert not made.check(-1, 2500, points)["sampled"]
        for length_s in 10 ** made.draw.uniform(0, 3.3, 4):
            first_s = made.draw.uniform(0, 2500 - length_s)
            made.check(first_s, first_s + length_s, made.draw.choice([2, 20, 200]))


@pytest.mark.parametrize("dead_volts", [0, 20])
@pytest.mark.parametrize("points", [30, 5000])
def test_a_dead_bus_with_no_rating_gives_no_angle_and_the_mark_is_its_own(tmp_path, dead_volts, points):
    numbers = np.arange(3000)
    is_dead = (numbers >= 1003) & (numbers < 1600)
    for name, volts, radians in (("EAST", 7200, 0.5), ("WEST", np.where(is_dead, dead_volts, 7200), -2.0 * is_dead)):
        values = np.column_stack(np.broadcast_arrays(volts, radians, 50, 0 * numbers))
        write_station(tmp_path, name, EPOCH_S * 50 + numbers, 50, 0, values, name)
    query = SeriesQuery("EAST", ["EAST VA angle_deg"], None, None, points, "WEST VA angle_deg", "WEST")
    (found,) = answer(Folders.of(tmp_path), query)["series"]
    assert {round(each, 1) for each in found["min"] + found["max"] if each is not None} == {28.6}
    assert set(found["own_marks"]) == {0}
    assert {mark for mark, least in zip(found["reference_marks"], found["min"], strict=True) if least is None} == {DEAD}


def test_a_calm_hour_needs_under_a_tenth_of_its_frames(tmp_path, monkeypatch):
    made, read_ns = TwoStations(tmp_path, 1, 3600, (60, 60), is_calm=True), []
    read = differences.Comparison._read
    monkeypatch.setattr(
        differences.Comparison, "_read", lambda self, span: read_ns.append(span[1] - span[0]) or read(self, span)
    )
    made.check(0, 3600, 1000)
    assert 0 < sum(read_ns) < 360 * NS


def test_when_time_runs_out_the_band_still_holds_every_difference_and_says_that_it_is_wide(tmp_path, monkeypatch):
    monkeypatch.setattr(differences, "_PATIENCE_S", -1)
    assert TwoStations(tmp_path, 0, 2500).check(0, 2500, 40, widest=360)["sampled"]
