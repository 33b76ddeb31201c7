"""`pmud quality` on recordings and archives, and the EN 50160 report."""

import json
import re
import shutil

import numpy as np
import pytest

from pmud.offline.quality import en50160
from pmud.offline.quality.findings import Findings, read_stored
from pmud.offline.quality.html_report import render, verdict
from pmud.storage.archive import layout
from tests.support.daemon import pmud
from tests.support.needs import ROOT
from tests.support.quality import TICK_S, dip, store, ten_minutes, volts

WEEK = 1008


def circuits(*arguments):
    done = pmud("quality", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["circuits"]


def judged(values):
    judgements = list(en50160.judgements(values))
    return {each.quantity: each for each in judgements}, verdict(judgements, en50160.Coverage.of(values))[1]


def test_a_recording_as_json_and_as_text(tmp_path):
    samples = volts(4, orders={5: 4}, steps=[(2, 2.1, [0.5, 1, 1])])
    table = np.column_stack([np.arange(samples.shape[1]) / 6400, samples.T])
    np.savetxt(path := tmp_path / "bay.csv", table, delimiter=",", header="time,VA,VB,VC", comments="")
    (found,) = circuits(path, "--rated", 230, "--interval", "3s")
    assert (
        found["phases"]["B"]["harmonics_percent"][4] == pytest.approx(4, rel=1e-3) and found["phases"]["B"]["pst"] == []
    )
    assert [(each["kind"], round(each["extreme_percent"])) for each in found["events"]] == [("dip", 50)]
    assert (
        found["flagged"] and not found["missing"] and [each["flagged"] for each in found["intervals"]] == [True, False]
    )
    done = pmud("quality", path)
    assert "25600 samples of each channel were measured" in done.stderr and re.search(
        r"dip: V A at 50\.0 %", done.stdout
    )


@pytest.mark.parametrize(("beyond", "passes"), [(50, True), (51, False)])
def test_five_percent_of_a_week_may_be_beyond_a_limit(beyond, passes):
    rows, words = judged([ten_minutes(k, fifth=7 if k < beyond else 3) for k in range(WEEK)])
    assert rows["Harmonic 5"].measured == (3 if passes else 7)
    assert words == ("PASS. Every limit was met." if passes else "FAIL. Beyond the limit: Harmonic 5.")


def test_flagged_clipped_and_missing_values_are_counted_and_not_judged():
    marks = {5: {"flagged": True}, 6: {"clipped": True}, 7: {"missing": True}}
    values = [ten_minutes(k, rms=100 if k in marks else 230, **marks.get(k, {})) for k in range(WEEK) if k != 9]
    assert en50160.Coverage.of(values) == (WEEK - 4, 1, 1, 2) and judged(values)[1].startswith("PASS")
    assert judged([ten_minutes(k, rms=190 if k == 5 else 230) for k in range(WEEK)])[1].endswith(
        "limit: Voltage, below."
    )


@pytest.mark.parametrize(("count", "fields"), [(900, {}), (WEEK, {"is_rated": False}), (WEEK, {"pst": None})])
def test_what_was_not_measured_never_passes(count, fields):
    assert judged([ten_minutes(k, **fields) for k in range(count)])[1].startswith("INCOMPLETE")


def test_a_thd_that_lacks_orders_can_fail_but_not_pass():
    for fifth, measured in ((3, None), (9, 9)):
        values = ten_minutes(0, fifth=fifth)
        values.phases["A"].harmonics_percent[30:] = [None] * 20
        assert judged([values])[0]["THD"].measured == measured


def test_dips_are_counted_by_depth_and_duration():
    events = [dip(0, 85), dip(1, 80, 0.2), dip(2, 69, 0.7), dip(3, 1, 100, "interruption")]
    counts = np.array(en50160.event_counts(events, en50160.DIP_ROWS))
    assert counts.sum() == 4 and (counts[0, 0], counts[2, 2], counts[4, 5]) == (2, 1, 1)
    assert "<b>" not in render([Findings("<b>", "<b>", [], [events[0].model_copy(update={"circuit": "<b>"})])])


@pytest.mark.slow
def test_the_report_of_an_archive_is_of_its_last_week(tmp_path):
    archive = store(
        tmp_path / "a", [dip(10), dip(86400), *(ten_minutes(k, rms=150 if k < 9 else 230) for k in range(WEEK + 9))]
    )
    assert pmud("quality", archive, "--html", tmp_path / "week.html").returncode == 0
    text = (tmp_path / "week.html").read_text()
    assert "PASS. Every limit was met." in text and text.count("BUS1 A at 60.0 %") == 1
    (found,) = circuits(archive, "--rated", 460, "--to", TICK_S + 7200, "--interval", "2h")
    assert found["events"][0]["extreme_percent"] == 30 and found["intervals"][0]["phases"]["A"]["plt"] == pytest.approx(
        0.4
    )


def test_a_store_of_version_one_opens_and_a_torn_line_costs_only_itself(tmp_path):
    (folder := tmp_path / "quality/NORTH").mkdir(parents=True)
    (tmp_path / layout.MARKER).write_text("pmud archive, version 1\n")
    shutil.copy(ROOT / "tests/stored/quality-1.jsonl", path := folder / "0000000001.jsonl")
    (found,) = circuits(tmp_path)
    assert found["phases"]["A"]["thd_percent"] == pytest.approx(4, rel=1e-3) and found["events"][0]["kind"] == "dip"
    path.write_bytes(path.read_bytes()[:-40])
    results, unread = read_stored(folder, 0, 2 * TICK_S)
    assert (len(results.ten_minutes), len(results.events), unread) == (1, 0, 1)


def test_retention_counts_the_later_values_and_a_station_stays_in_its_folder(tmp_path):
    for day in range(4):
        store(tmp_path, [ten_minutes(144 * day + k) for k in range(144)], "../A/B", keep_days=1.5)
    results, _ = read_stored(layout.quality_stations(tmp_path)["../A/B"], 0, 2 * TICK_S)
    assert [each.start for each in results.ten_minutes] == [TICK_S + 600 * k for k in range(288, 576)]


def test_an_archive_with_no_power_quality_says_how_to_get_it():
    done = pmud("quality", ROOT / "tests/stored/archive-1")
    assert done.returncode == 2 and "[pmu.power_quality]" in done.stderr
