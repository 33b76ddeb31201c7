"""`pmud modes`, on series whose modes are known."""

import math
import struct
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pytest

from benchmarks.modes import CASES, mixed_trial, trial
from pmud.base.errors import InputError
from pmud.c37118 import wire
from pmud.features.oscillation.analysis.modes import find_modes
from tests.support import swings
from tests.support.archived import config, export, frame, keep
from tests.support.estimated import Estimated
from tests.support.modes import TIMES_S, assert_one, modes, noisy, run, table
from tests.support.waves import EPOCH_S


@pytest.mark.slow
@pytest.mark.parametrize("is_spoiled", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_targets_hold_and_the_uncertainty_covers_the_truth(name, is_spoiled):
    make, *targets = CASES[name]
    trials = {"ringdown": 25, "ambient": 2}.get(name, 6)
    tally = sum((trial(make, seed, is_spoiled, *targets) for seed in range(trials)), Counter())
    assert tally["on target"] == tally[name.split()[0]] == tally["modes"] and not tally["extra"]
    if name == "ringdown":
        assert 86 <= tally["frequency covered"] + tally["damping covered"] < 100


@pytest.mark.slow
def test_in_mixed_records_the_leading_mode_is_found_and_none_is_invented():
    tally = sum(map(mixed_trial, range(24)), Counter())
    assert tally["found"] >= 23 and not tally["with a false mode"]
    assert tally["frequency covered"] + tally["damping covered"] >= 0.85 * 2 * tally["found"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hard", "mild"])
def test_a_simulated_grid_gives_its_eigenvalues_and_the_fault_gives_no_mode(shared, name):
    first, *others = modes(shared / f"ringdowns/two_area_{name}.csv")
    assert assert_one([first], 0.6469, 3.43, "ringdown")["start"] > 1.1
    assert all(1.05 < each["frequency_hz"] < 1.2 or each["amplitude"] < first["amplitude"] / 5 for each in others)


@pytest.mark.slow
def test_many_fast_lines_hide_no_slow_mode_and_a_band_reaches_past_the_limit(tmp_path):
    tones = {hz: 0.02 - hz / 1000 for hz in (3.1, 4.4, 5.9, 7.2, 8.8, 10.3, 11.9, 13.4)}
    values = noisy(
        swings.swing(TIMES_S, 0.4, 0.03, 0.01) + sum(swings.swing(TIMES_S, f, 0, a) for f, a in tones.items())
    )
    path = table(tmp_path, "time,f", TIMES_S, values)
    result = run(path)
    assert "from 2 Hz up stopped at its limit of 6 terms" in result.stderr and "0.40" in result.stdout
    assert_one(modes(path, "--band", "0.1,2"), 0.4, 3, "ringdown")
    assert assert_one(modes(path, "--band", "13,14"), 13.4, 0, "sustained")["amplitude"] == pytest.approx(
        0.0066, rel=0.1
    )


def test_a_burst_has_its_own_size_start_and_end(tmp_path):
    times_s = swings.times(400, 10)
    values = noisy(swings.swing(times_s, 0.9, 0, 0.012) * (np.abs(times_s - 250) < 20))
    mode = assert_one(
        modes(table(tmp_path, "time,f", times_s, values), "--plot", tmp_path / "a.png"), 0.9, 0, "sustained"
    )
    assert mode["amplitude"] == pytest.approx(0.012, rel=0.1)
    assert (mode["start"], mode["end"]) == pytest.approx((230, 270), abs=1.5)


def test_close_modes_that_cancel_are_not_given_a_damping_that_neither_has(tmp_path):
    values = noisy(swings.swing(TIMES_S, 0.7, 0.05, 0.05) - swings.swing(TIMES_S, 0.715, 0.06, 0.05))
    path = table(tmp_path, "time,f", TIMES_S, values)
    (mode,) = modes(path)
    assert not mode["resolved"] and "not resolved" in run(path).stdout
    assert abs(mode["damping_percent"] - 5.5) + 0.5 < mode["damping_uncertainty_percent"]


def test_the_shape_across_columns_and_the_order_of_strength(tmp_path):
    times_s = swings.times(20)
    shapes = [((0.03, 0), (0.004, 0)), ((0.015, np.pi), (0.012, 1)), ((0.01, 0.5), (0, 0)), ((0, 0), (0.006, -2))]
    columns = [
        noisy(swings.swing(times_s, 0.4, 0.05, *slow) + swings.swing(times_s, 1.1, 0.03, *fast), seed)
        for seed, (slow, fast) in enumerate(shapes)
    ]
    path = table(tmp_path, "Time,A freq,B freq,C freq,D freq,A dfreq", times_s, *columns, np.sin(20 * times_s))
    slow, fast = modes(path)
    assert (assert_one([slow], 0.4, 5, "ringdown")["column"], assert_one([fast], 1.1, 3, "ringdown")["column"]) == (
        "A freq",
        "B freq",
    )
    for mode, truth in (
        (slow, [0.03, -0.015, 0.01 * np.exp(0.5j), 0]),
        (fast, [0.004 / np.exp(1j), 0.012, 0, 0.006 / np.exp(3j)]),
    ):
        shape = [each["amplitude"] * np.exp(1j * np.radians(each["angle_deg"])) for each in mode["shape"]]
        start = np.exp(-mode["damping_percent"] / 100 * math.tau * mode["frequency_hz"] * mode["start"])
        assert np.abs(shape - start * np.array(truth)).max() < 5e-4
    assert "% damped, ringdown, strongest on A freq" in run(path, "--plot", tmp_path / "a.png").stdout
    assert (tmp_path / "a.png").stat().st_size > 50_000


def test_the_shape_of_an_ambient_mode(tmp_path):
    mode = swings.driven(np.random.default_rng(0), 18_000, 0.5, 0.06, 0.002)
    path = table(tmp_path, "t,f1,f2", swings.times(600), noisy(mode, 1), noisy(-0.5 * mode, 2))
    (found,) = modes(path)
    assert found["kind"] == "ambient" and found["amplitude"] == pytest.approx(0.002 * math.sqrt(2), rel=0.15)
    assert found["shape"][1]["amplitude"] / found["amplitude"] == pytest.approx(0.5, abs=0.05)
    assert abs(found["shape"][1]["angle_deg"]) > 170


def test_a_growing_swing_has_negative_damping_and_one_that_swells_and_fades_is_one_mode(tmp_path):
    growing = noisy(swings.swing(TIMES_S, 0.8, -0.01, 0.002))
    assert_one(modes(table(tmp_path, "time,f", TIMES_S, growing)), 0.8, -1, "growing")
    burst = noisy(swings.swing(TIMES_S, 1.13, 0, 0.015) * np.exp(-(((TIMES_S - 30) / 12) ** 2)))
    assert_one(modes(table(tmp_path, "time,f", TIMES_S, burst)), 1.13, 0, "sustained")


@pytest.mark.parametrize("amplitude", [0, 0.004])
@pytest.mark.parametrize("column", ["frequency", "angle_deg", "phi", "theta"])
def test_no_flaw_of_an_export_becomes_a_mode(tmp_path, column, amplitude):
    random = np.random.default_rng(3)
    frequency_hz = noisy(swings.swing(TIMES_S, 0.7, 0, amplitude))
    turns = np.cumsum(frequency_hz - 59.8) / swings.RATE
    values = {
        "frequency": np.round(frequency_hz, 3) if amplitude else np.round(60 + TIMES_S / 3000, 3),
        "angle_deg": (360 * turns + 180) % 360 - 180,
        "phi": 360 * turns % 360,
        "theta": np.angle(np.exp(2j * np.pi * turns)),
    }[column]
    values[np.arange(len(values)) % 60 < 3] = 0
    values[random.integers(len(values), size=40)] = np.nan
    kept = np.r_[:700, 790:1000, 999:1200, 1201, 1200, 1202:1800]
    stamps = [
        f"{datetime.fromtimestamp(EPOCH_S + round(each, 3), UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3] for each in TIMES_S[kept]
    ]
    stamps[900] = "1970-01-01 00:00:00.000"
    found = modes(table(tmp_path, f"Timestamp;{column}", stamps, values[kept], delimiter=";"))
    assert assert_one(found, 0.7, 0, "sustained") if amplitude else found == []


def test_a_concentrators_rows_of_headings_and_a_station_that_starts_late(tmp_path):
    header = "Time,S1,S1,S2,S2\nT,F,VM,F,VM\nsec,HZ,KV,HZ,KV\n12/31/1899,L1,L1,L2,L2"
    frequency_hz, volts = noisy(swings.swing(TIMES_S, 0.27, 0, 0.01)), noisy(swings.swing(TIMES_S, 2, 0, 1), 1)
    late = np.where(TIMES_S < 20, np.nan, frequency_hz)
    path = table(tmp_path, header, np.round(TIMES_S, 3), frequency_hz, volts, late, volts)
    mode = assert_one(modes(path), 0.27, 0, "sustained")
    assert [each["column"] for each in mode["shape"]] == ["S1 F L1", "S2 F L2"]
    assert len(assert_one(modes(path, "--columns", "vm"), 2, 0, "sustained")["shape"]) == 2


@pytest.mark.parametrize(
    ("heading", "axis", "span"),
    [
        ("time", 100 + TIMES_S, (130, 160)),
        ("time (ms)", 1000 * TIMES_S, (30_000, 60_000)),
        ("time", [f"{round(1e9 * each) + EPOCH_S * 10**9}" for each in TIMES_S], ("2027-01-15T08:00:30", "2027-01-16")),
    ],
)
def test_a_span_is_on_the_files_own_axis(tmp_path, heading, axis, span):
    values = noisy(np.where(TIMES_S < 30, swings.swing(TIMES_S, 2, 0, 0.05), swings.swing(TIMES_S, 0.5, 0, 0.01)))
    assert_one(
        modes(table(tmp_path, f"{heading},value", axis, values), "--from", span[0], "--to", span[1]),
        0.5,
        0,
        "sustained",
    )


def test_an_archive_and_its_exports_agree_and_what_stat_marks_as_bad_is_left_out(tmp_path):
    def made(number, frequency_hz):
        is_bad = number % 40 < 8
        raw = frame(number, 30, stat=0xC000 * is_bad)
        return wire.with_checksum(raw[:24] + struct.pack(">f", frequency_hz + 0.002 * is_bad) + raw[28:-2])

    frequencies = noisy(swings.swing(TIMES_S, 0.3, 0.02, 0.03))
    keep(tmp_path / "archive", map(made, range(len(TIMES_S)), frequencies), described=config(rate=30))
    for name, *options in (["a.csv"], ["a.parquet"], ["a.cfg"], ["b.cfg", "--revision", 1999]):
        export(tmp_path / "archive", tmp_path / name, *options)
    for path in ("archive", "a.csv", "a.parquet", "a.cfg", "b.cfg"):
        mode = assert_one(modes(tmp_path / path, "--from", EPOCH_S + 1), 0.3, 2, "ringdown")
        assert (mode["column"], mode["unit"]) == ("NORTH frequency_hz", "Hz")


@pytest.mark.slow
def test_a_real_swing_through_pmud_estimate(shared, tmp_path):
    estimated = Estimated(shared / "recordings/wisp2_outofstep.cfg", "--channels", "1,2,3")
    (tmp_path / "a.csv").write_text(estimated.text)
    first_s, volts = estimated.column("time")[0], estimated.column("magnitude")[-415:]
    rises = np.flatnonzero(np.diff((volts > volts.mean()) * 1) > 0)
    counted_hz = (len(rises) - 1) * 50 / (rises[-1] - rises[0])
    for options in ((), ("--columns", "magnitude")):
        mode = modes(tmp_path / "a.csv", "--from", first_s + 8, *options)[0]
        assert mode["frequency_hz"] == pytest.approx(counted_hz, abs=0.05) and abs(mode["damping_percent"]) < 3


@pytest.mark.parametrize(
    ("header", "rows", "options", "message"),
    [
        ("time,f", 20, (), "20 row(s) lie in that span"),
        ("time,f", 900, ("--from", 500), "0 row(s) lie in that span"),
        ("time,f", 900, ("--band", "20,30"), "only from 0.05 to 15 Hz"),
        ("time,f", 900, ("--source",), "needs a voltage and a current phasor"),
        ("time,freq", 900, ("--columns", "frq"), "no column 'frq'; did you mean 'freq'?"),
    ],
)
def test_what_cannot_be_analysed_is_explained(tmp_path, header, rows, options, message):
    with pytest.raises(InputError) as caught:
        run(table(tmp_path, header, TIMES_S[:rows], noisy(TIMES_S[:rows] * 0)), *options)
    assert message in str(caught.value) and "a.csv" in str(caught.value)


def test_a_constant_has_no_mode(tmp_path):
    result = run(table(tmp_path, "time,f", TIMES_S, TIMES_S * 0 + 60))
    assert "No mode" in result.stdout and "left out, as constant" in result.stderr


def generator_trip(seed):
    """Ten stations' frequencies fall, with a slow and well damped swing. One of them has a small tone of its own."""
    random = np.random.default_rng(seed)
    times_s = np.arange(600) / 10
    hz, damping = random.uniform(0.17, 0.3), random.uniform(0.08, 0.13)
    since_s = np.maximum(times_s - random.uniform(10, 22), 0)
    fall = 0.035 * (1 - np.exp(-((since_s / 5) ** 1.4)))
    swing = (
        random.uniform(0.012, 0.016) * np.exp(-damping * 2 * np.pi * hz * since_s) * np.sin(2 * np.pi * hz * since_s)
    )
    stations = 60 - fall - np.linspace(1, -0.5, 10)[:, None] * swing + random.normal(0, 1.3e-3, (10, 600))
    stations[3] += 0.004 * np.sin(2 * np.pi * 2.5 * times_s)
    return stations, hz, damping


@pytest.mark.parametrize("seed", range(8))
def test_the_swing_after_a_generator_trip_leads(seed):
    stations, hz, damping = generator_trip(seed)
    pole = find_modes(stations, 10, ["Hz"] * 10).modes[0].pole
    assert pole.frequency_hz == pytest.approx(hz, abs=0.02) and pole.damping == pytest.approx(damping, abs=0.06)
