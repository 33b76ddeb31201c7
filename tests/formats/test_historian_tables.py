"""One ringdown, written in the many ways of historians, always reads the same or is refused with the cause."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.features.oscillation.report.choice import choose
from pmud.features.oscillation.report.even_series import read_evenly, searchable
from pmud.formats import open_measurements
from pmud.formats.model import Hints
from tests.support import swings
from tests.support.modes import assert_one, modes, noisy, run, table

RATE, START, START_S = 30, datetime(2025, 5, 20, 10), 1747735200
# The file begins and ends inside a second.
FRAMES = np.arange(7, 400)
TIMES_S = FRAMES / RATE
VALUES = noisy(swings.swing(TIMES_S, 0.7, 0.02, 0.02))
IS_BAD = (FRAMES >= 100) & (FRAMES < 130)


def stamps(pattern="%Y-%m-%d %H:%M:%S.%f"):
    return [(START + timedelta(seconds=each + 1e-7)).strftime(pattern) for each in TIMES_S]


def read(path):
    notes = {}
    source = open_measurements(path, Hints(), notes)
    grid = read_evenly(source, choose(source.columns, None), TimeSpan(), notes)
    return searchable(grid, notes), " ".join(notes.values())


def assert_same(series, *columns):
    assert series.rate_hz == pytest.approx(RATE, rel=1e-4)
    assert series.times_ns[0] / 1e9 == pytest.approx(START_S + TIMES_S[0], abs=2e-3)
    np.testing.assert_allclose(series.matrix(), columns, rtol=0, atol=2e-5)


SECONDS = [str(START_S + each) for each in FRAMES // RATE]
TIMES = {
    "SOC,FRACSEC": [SECONDS, np.round(TIMES_S % 1 * 1e6)],
    "FRACSEC,SOC": [np.round(TIMES_S % 1 * 2**24), SECONDS],
    "soc,fracsec": [SECONDS, np.round(TIMES_S % 1 * 1e6) + (0x0F << 24)],
    "Timestamp,ms": [stamps("%Y-%m-%d %H:%M:%S"), np.floor(TIMES_S % 1 * 1e3 + 1e-6)],
    "Seconds,Nanoseconds": [SECONDS, np.round(TIMES_S % 1 * 1e9)],
    "Cut timestamp": [stamps("%Y-%m-%d %H:%M:%S")],
    "Ticks": [[str(638833320000000000 + round(each * 1e7)) for each in TIMES_S]],
    "Excel time": [[f"{45797 + (36000 + each) / 86400:.10f}" for each in TIMES_S]],
    "Zeit": [stamps("%d. Mai %Y %H:%M:%S.%f")],
    "Tempo": [stamps("%d-mag-%y %H:%M:%S.%f")],
}


@pytest.mark.parametrize("is_newest_first", [False, True])
@pytest.mark.parametrize("heading", TIMES)
def test_every_way_to_write_the_time(tmp_path, heading, is_newest_first):
    columns = [each[:: -1 if is_newest_first else 1] for each in (*TIMES[heading], VALUES)]
    series, notes = read(table(tmp_path, f"{heading},Frequency", *columns))
    assert_same(series, VALUES)
    assert "the time is column" in notes


@pytest.mark.parametrize("is_interleaved", [False, True])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%d %H:%M:%S"])
@pytest.mark.parametrize(("heading", "keys"), [("Station", ("ELM", "OAK")), ("Where", ("E", "O")), ("ID", ("7", "9"))])
def test_a_row_for_each_station(tmp_path, heading, keys, pattern, is_interleaved):
    order = np.arange(2 * len(FRAMES)).reshape(2, -1).ravel("F" if is_interleaved else "C")
    columns = stamps(pattern) * 2, np.repeat(keys, len(FRAMES)).tolist(), [*VALUES, *(120 - VALUES)]
    series, _ = read(table(tmp_path, f"Time,{heading},Frequency", *([each[k] for k in order] for each in columns)))
    assert [each.heading for each in series.columns] == [f"{key} Frequency" for key in keys]
    assert_same(series, VALUES, 120 - VALUES)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("STAT", "2048", "49152"),
        ("STAT", "0000", "8000"),
        ("Status", "0x0000", "0xC000"),
        ("Status", "Good", "Bad Input"),
        ("STAT", "0", "8000"),
        ("Status", "No Error", "Comm Fail"),
        ("Quality", "192", "0"),
        ("valid", "1", "0"),
        ("valid", "True", "False"),
    ],
)
def test_rows_that_are_marked_as_bad_are_left_out(tmp_path, heading, good, bad):
    marks = np.where(IS_BAD, bad, good).tolist()
    series, notes = read(table(tmp_path, f"Time,Frequency,{heading}", stamps(), VALUES + IS_BAD, marks))
    assert_same(series, np.where(IS_BAD, np.nan, VALUES))
    assert f"{heading} marks 30 row(s) as bad" in notes


@pytest.mark.parametrize("word", ["#NV", "n/d", "No Data"])
def test_other_words_for_missing(tmp_path, word):
    cells = [word if is_bad else value for value, is_bad in zip(VALUES, IS_BAD, strict=True)]
    assert_same(read(table(tmp_path, "Time,Frequency", stamps(), cells))[0], np.where(IS_BAD, np.nan, VALUES))


@pytest.mark.parametrize(
    ("header", "names"),
    [("'Time' '1|NORTH 230.' '2|EAST 500.'", ["1|NORTH 230.", "2|EAST 500."]), ("Time BUS A BUS B", None)],
)
def test_names_with_spaces_never_shift(tmp_path, header, names):
    series, _ = read(table(tmp_path, header, TIMES_S, VALUES, VALUES, delimiter=" "))
    assert [each.heading for each in series.columns] == (names or ["column 2", "column 3"])


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        (1000 * TIMES_S, VALUES, "0.03 rows a second, which is not plausible"),
        (stamps("%d toukokuuta %Y %H:%M:%S.%f"), VALUES, "the date or month in '20 toukokuuta"),
        (stamps(), [*VALUES[:200], "puuttuu", *VALUES[201:]], "line 202: 'puuttuu' is not a number"),
        (np.repeat(TIMES_S, 2), np.c_[VALUES, 120 - VALUES].ravel(), "about 2 rows share each timestamp"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path, times, values, message):
    with pytest.raises(InputError, match=message):
        read(table(tmp_path, "Time,Frequency", times, values))


def test_a_slow_log_warns_that_fast_swings_fold_down(tmp_path):
    times_s = swings.times(400, 0.5)
    path = table(tmp_path, "time,f", times_s, noisy(swings.swing(times_s, 0.6, 0, 0.01)))
    assert_one(modes(path), 0.1, 0, "sustained")
    assert "a swing faster than 0.25 Hz folds down" in run(path).stderr


def test_a_flag_beside_the_tag_does_not_part_the_rows(tmp_path):
    flags = np.where(FRAMES % 9, "False", "True").tolist()
    assert_same(
        read(table(tmp_path, "Tag,Time,Value,Annotated", ["F"] * len(flags), stamps(), VALUES, flags))[0], VALUES
    )


def test_a_status_marks_only_its_own_station(tmp_path):
    series, _ = read(table(tmp_path, "Time,PMU1Freq,PMU1Status,PMU10Freq", stamps(), VALUES, 0x8000 * IS_BAD, VALUES))
    assert_same(series, np.where(IS_BAD, np.nan, VALUES), VALUES)


def test_a_much_slower_station_is_left_out_with_a_word(tmp_path):
    columns = stamps() + stamps()[::30], ["A"] * len(FRAMES) + ["B"] * len(FRAMES[::30]), [*VALUES, *VALUES[::30]]
    series, notes = read(table(tmp_path, "Time,Station,Frequency", *columns))
    assert_same(series, VALUES)
    assert "B Frequency has too few rows a second" in notes


def test_signals_with_differing_time_columns_are_refused(tmp_path):
    with pytest.raises(InputError, match="time columns of their own"):
        read(table(tmp_path, "Time A,Freq A,Time B,Freq B", TIMES_S, VALUES, 2 * TIMES_S, VALUES))


@pytest.mark.parametrize("wild_s", [9e9, -9e9, 1e15, -1e30])
def test_a_wild_time_costs_only_its_row(tmp_path, wild_s):
    times = [f"{START_S + each:.6f}" for each in TIMES_S]
    series, _ = read(table(tmp_path, "Time,Frequency", [*times, wild_s], [*VALUES, 60]))
    assert_same(series, VALUES)


def test_columns_with_one_heading_keep_their_own_values_and_statuses(tmp_path):
    columns = VALUES, 0x8000 * IS_BAD, 120 - VALUES, 0 * IS_BAD
    series, _ = read(table(tmp_path, "Time,Frequency,STAT,Frequency,STAT", stamps(), *columns))
    assert_same(series, np.where(IS_BAD, np.nan, VALUES), 120 - VALUES)


@pytest.mark.parametrize("row", [0, 1, 200])
@pytest.mark.parametrize("heading", [*TIMES, "Time", "When"])
def test_a_row_without_a_time_is_skipped(tmp_path, heading, row):
    times = TIMES.get(heading, [stamps()])
    columns = [*([*each[:row], "", *each[row:]] for each in times), np.insert(VALUES, row, 60.5)]
    assert_same(read(table(tmp_path, f"{heading},Frequency", *columns))[0], VALUES)


def test_a_time_column_that_begins_empty_is_refused_with_the_cause(tmp_path):
    with pytest.raises(InputError, match="the time, in column 1, is empty in the 50 rows from line 2"):
        read(table(tmp_path, "Time,Frequency", [""] * 60 + stamps()[60:], VALUES))


def test_a_status_in_words_may_be_the_first_column(tmp_path):
    marks = np.where(IS_BAD, "Bad", "Good").tolist()
    series, _ = read(table(tmp_path, "Status,Frequency,Time", marks, VALUES, stamps()))
    assert_same(series, np.where(IS_BAD, np.nan, VALUES))
