"""`pmud quality` on archives, and its verdicts. Every stored value is one that a meter gave."""

import json
import shutil
from functools import cache

import numpy as np
import pytest

from pmud.archive import layout
from pmud.archive.events.opening import read_store
from pmud.base.errors import InputError
from pmud.base.samples import NS, SampleBlock, uniform_rails
from pmud.estimation import Channel, Circuit
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.model import Measured, Results, Setup
from pmud.features.quality.report import en50160, ieee519
from pmud.features.quality.report.en50160 import DIP_ROWS, EventClasses, by_depth_and_duration
from pmud.features.quality.report.findings import Findings
from pmud.features.quality.report.judging import verdict
from pmud.features.quality.report.local_time import LocalTime
from pmud.features.quality.report.stored import read_stored
from tests.support.needs import ROOT
from tests.support.quality import TICK_S, circuits, measure, moved, quality, report_of, store, volts

pytestmark = pytest.mark.slow
WEEK = 1008
BUS, LOAD = Circuit("BUS1", (Channel(0),)), Circuit("LOAD", (Channel(1),), "current")


@cache
def metered(gain=1.0, fifth=3, per_cycle=12, load=None, flaw=None):
    """The meter's ten minutes of one steady phase of 230 V, and of a current of 100 A with these orders."""
    rate_hz = 50 * per_cycle
    second = [gain * volts(1, rate_hz, 50, {5: fifth})[0], volts(1, rate_hz, 50, dict(load or ()))[0] / 2.3]
    measured = (Measured(BUS, 230), Measured(LOAD, voltage=BUS.name))
    meter, results = Meter(Setup(measured if load else measured[:1], 50), False), Results.none()
    rails = uniform_rails(340, 2) if flaw == "clipped" else None
    samples = np.clip(second, -340, 340) if flaw == "clipped" else np.array(second)
    for k in range(-70 if gain != 1 else -2, 602):
        if not (flaw == "missing" and k == 300):
            meter.push(SampleBlock((TICK_S + k) * NS, rate_hz, samples, rails=rails), results)
    meter.finish(results)
    return [each for each in results.ten_minutes if each.is_whole]


def healthy():
    return metered(per_cycle=104, load=((5, 6), (12, 1.2)))


def row_of(count=WEEK, at=((), ())):
    """Healthy intervals, but for other results at some places."""
    places, results = at
    return [moved(each, 600 * k) for k in range(count) for each in (results if k in places else healthy())]


def assessed(values):
    assessment = en50160.assess(Findings("BUS1", ten_minutes=[each for each in values if each.kind == "voltage"]))
    return assessment, verdict(assessment, LocalTime())


@pytest.mark.parametrize(("beyond", "passes"), [(50, True), (51, False)])
def test_five_percent_of_a_week_may_be_beyond_a_limit(beyond, passes):
    assessment, words = assessed(row_of(at=(range(beyond), metered(fifth=7, per_cycle=80))))
    (fifth,) = (each for each in assessment.weeks[0].judgements if each.limit.order == 5)
    assert fifth.measured == pytest.approx(3 if passes else 7, rel=1e-3)
    start = "PASS. Every limit that was judged was met." if passes else "FAIL. Beyond the limit: Harmonic 5 (A)."
    assert words.startswith(f"{start} Not judged: mains signalling")


@pytest.mark.parametrize(("lost", "outcome"), [(50, "PASS"), (51, "INCOMPLETE")])
def test_only_usable_intervals_count_towards_the_week(lost, outcome):
    values = row_of(at=(range(9, 9 + lost - 1), metered(flaw="missing")))
    assessment, _ = assessed(each for each in values if each.start != TICK_S + 600)
    assert (assessment.weeks[0].coverage.missing, assessment.outcome) == (lost, outcome)


@pytest.mark.parametrize("flaw", ["clipped", "missing"])
def test_neither_clipping_nor_a_lost_second_excuses_a_voltage_that_is_too_high(flaw):
    assessment, words = assessed(row_of(at=([5], metered(1.4, flaw=flaw))))
    assert getattr(assessment.weeks[0].coverage, flaw) == 1 and words.startswith(
        "FAIL. Beyond the limit: Voltage, above (A)."
    )


@pytest.mark.parametrize(
    ("count", "bad", "outcomes"),
    [
        (3 * WEEK, range(1300, 1360), ["PASS", "FAIL", "PASS"]),
        (WEEK + 20, range(WEEK, WEEK + 20), ["PASS", "PASS"]),
        (WEEK + 60, range(WEEK, WEEK + 60), ["PASS", "FAIL"]),
        (900, (), ["INCOMPLETE"]),
    ],
)
def test_each_week_is_judged_by_itself_and_the_last_days_in_a_whole_one(count, bad, outcomes):
    assessment, _ = assessed(row_of(count, at=(bad, metered(fifth=7, per_cycle=80))))
    assert [each.outcome for each in assessment.weeks] == outcomes


def test_a_week_without_values_keeps_a_span_from_passing():
    assert assessed(row_of(3 * WEEK, at=(range(WEEK, 2 * WEEK), [])))[1].startswith("INCOMPLETE")


def test_a_thd_that_lacks_orders_is_shown_and_can_fail_but_passes_only_without_the_last_alone():
    for values, quantity, outcome in (
        (metered(fifth=7, per_cycle=80), "THD, to order 39", "PASS"),
        (metered(), "THD, to order 5", "INCOMPLETE"),
        (metered(fifth=9), "THD, to order 5", "FAIL"),
    ):
        (thd,) = (each for each in assessed(values)[0].weeks[0].judgements if "THD" in each.limit.quantity)
        assert (thd.limit.quantity, thd.outcome) == (quantity, outcome) and thd.measured


def test_the_report_of_an_archive_is_of_its_last_real_week_and_says_when_it_failed(tmp_path):
    values = row_of(WEEK + 9, at=([*range(9), 300, 301, 500], metered(0.8)))
    archive = store(tmp_path / "a", [*values, moved(healthy()[0], 90 * 365 * 86400 // 600 * 600)])
    report = report_of(archive, "--timezone", "Europe/Prague")
    assert report.verdicts[0].startswith("FAIL. Beyond the limit: Voltage, below (A).")
    assert report.row("Voltage, below")[:2] == ["A", "2026-04-03 02:00 to 02:20 2026-04-04 11:20 to 11:30"]
    assert "in the future" in quality(archive).stderr
    with pytest.raises(InputError, match="have no values"):
        circuits(archive, "--to", "2200-01-01")
    found, _ = circuits(archive, "--rated", 240, "--from", TICK_S + 7200, "--to", TICK_S + 14400, "--interval", "2h")
    assert found["declared_v"] == 240 and found["phases"]["A"]["plt"] == [found["intervals"][0]["phases"]["A"]["plt"]]


@pytest.mark.parametrize(
    ("rated_v", "cause"), [(11547, "line-to-line"), (63500, "Above 36 kV"), (None, "No rated voltage")]
)
def test_a_week_whose_limits_cannot_be_judged_does_not_pass(rated_v, cause):
    ratio = (rated_v or 230) / 230
    phase = healthy()[0].phases["A"]
    phases = {"A": phase.model_copy(update={"rms": ratio * phase.rms, "fundamental": ratio * phase.fundamental})}
    # The same counts, behind another transformer.
    value = healthy()[0].model_copy(update={"phases": phases, "declared_v": ratio * 230, "is_rated": bool(rated_v)})
    _, words = assessed(moved(value, 600 * k) for k in range(WEEK))
    assert words.startswith("INCOMPLETE") and cause in words


@pytest.mark.parametrize(
    ("demand_a", "short_circuit_a", "failures"),
    [
        (100, 1900, {("TDD", 95), ("Harmonic 5", 95), ("Harmonic 12", 95), ("Harmonic 12", 99)}),
        (101, 2020, {("Harmonic 12", 95)}),
        (100, 10_000, set()),
        (250, 1900, set()),
    ],
)
def test_ieee_519_judges_a_current_by_its_demand_and_its_short_circuit_ratio(demand_a, short_circuit_a, failures):
    findings = Findings("LOAD", ten_minutes=[each for each in row_of() if each.kind == "current"])
    assessment = ieee519.assess_current(findings, ieee519.CouplingPoint(demand_a + 0.01, short_circuit_a + 1, 400))
    found = {each.limit[:2] for each in assessment.weeks[0].judgements if each.breaches}
    assert (found, assessment.outcome) == (failures, "FAIL" if failures else "PASS")


def test_the_ieee_519_report_needs_the_connection_for_its_currents(tmp_path):
    archive = store(tmp_path / "a", row_of())
    voltage, current = report_of(archive, "--standard", "ieee519").verdicts
    assert voltage.startswith("PASS") and "3 s values" in voltage and current.startswith("INCOMPLETE")
    options = "--standard", "ieee519", "--demand-current", "LOAD=100", "--short-circuit-current", 10_000
    assert report_of(archive, *options).verdicts[1].startswith("PASS")
    (fifth,) = metered(fifth=7, per_cycle=80)
    assert verdict(ieee519.assess_voltage(Findings("BUS1", ten_minutes=[fifth])), LocalTime()).startswith(
        "FAIL. Beyond the limit: Harmonic 5 (A)."
    )


def test_dips_are_counted_by_depth_and_duration_and_interruptions_apart():
    levels = [(1, 1.1, 0.85), (3, 3.7, 0.69), (6, 7, 0.5), (6.5, 7, 0), (10, 195, 0), (198, 198.3, 1.3)]
    classes = EventClasses.of(
        measure(volts(200, 400, steps=[(*each[:2], [each[2]] * 3) for each in levels]), 400).events
    )
    counts = np.array(by_depth_and_duration(classes.dips, DIP_ROWS))
    assert counts.sum() == counts[0, 0] + counts[2, 2] == 2 and len(classes.swells) == 1
    assert len(classes.short_interruptions) == len(classes.long_interruptions) == 1


def old_archive(tmp_path, name):
    (folder := tmp_path / "quality/NORTH").mkdir(parents=True)
    (tmp_path / layout.MARKER).write_text("pmud archive, version 1\n")
    return shutil.copy(ROOT / "tests/stored" / name, folder / "0000000001.jsonl")


def test_a_store_of_version_one_opens_and_a_torn_line_costs_only_itself(tmp_path):
    path = old_archive(tmp_path, "quality-1.jsonl")
    (found,) = circuits(tmp_path)
    assert found["phases"]["A"]["thd_percent"] == pytest.approx(4, rel=1e-3) and found["events"][0]["kind"] == "dip"
    assert circuits(tmp_path, "--rated", 460)[0]["events"][0]["extreme_percent"] == pytest.approx(25, abs=0.1)
    path.write_bytes(path.read_bytes()[:-40])
    results, unread = read_store(tmp_path, lambda store: read_stored(store, "NORTH", 0, 2 * TICK_S))
    assert (len(results.ten_minutes), len(results.events), unread) == (1, 0, 1)


@pytest.mark.parametrize("has_events", [True, False])
def test_an_overvoltage_that_release_0_1_0_flagged_is_judged_and_its_interruption_is_not(tmp_path, has_events):
    """That release stored 113 % from 300 s to 2100 s, and then an interruption from 2500 s to 2800 s."""
    path = old_archive(tmp_path, "quality-1-lasting.jsonl")
    if not has_events:  # as while they are still going on
        path.write_text(
            "".join(each for each in path.read_text().splitlines(True) if json.loads(each)["type"] != "event")
        )
    report = report_of(tmp_path, "--timezone", "UTC")
    assert "Voltage, above (A)" in report.verdicts[0] and "below" not in report.verdicts[0]
    assert report.row("Voltage, above")[1] == "2026-03-31 22:10 to 22:30"
    if has_events:
        (found,) = circuits(tmp_path, "--interval", "10min")
        events = [(each["kind"], round(each["duration_s"])) for each in found["events"]]
        assert events == [("swell", 60), ("overvoltage", 1740), ("interruption", 300)]
        assert [each["flagged"] for each in found["intervals"]] == [True, False, False, False, True]
        assert found["intervals"][1]["flagged_frequencies"] == []


def test_retention_counts_the_later_values(tmp_path):
    for day in range(4):
        store(tmp_path, [moved(*metered(), 600 * (144 * day + k)) for k in range(144)], "../A/B", keep_days=1.5)
    results, _ = read_store(tmp_path, lambda store: read_stored(store, "../A/B", 0, 2 * TICK_S))
    assert [each.start for each in results.ten_minutes] == [TICK_S + 600 * k for k in range(575 - 216, 576)]


def test_an_archive_with_no_power_quality_says_how_to_get_it():
    with pytest.raises(InputError, match=r"\[pmu\.power_quality\]"):
        quality(ROOT / "tests/stored/archive-1")
