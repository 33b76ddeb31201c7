import json
import statistics
from dataclasses import replace

import numpy as np
import pytest

from pmud.compliance import paper
from pmud.compliance.bench import Adc
from pmud.compliance.field import FieldSuite
from pmud.compliance.limits import StandardLimits
from pmud.compliance.outcome import run_tests
from pmud.compliance.paper import Fault
from pmud.compliance.reference import ReferenceDevice
from pmud.compliance.standard import Suite
from pmud.estimation import Output, default_bank
from pmud.simulation.signals import Signal
from tests.support.daemon import pmu_table, pmud, write_config
from tests.support.needs import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("performance_class", ["P", "M"])
@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_both_classes_pass_with_margin_and_so_does_the_reference(performance_class, nominal_hz):
    outcome = run_tests(
        Output(default_bank(performance_class, nominal_hz, nominal_hz), nominal_hz), Adc(256.0 * nominal_hz)
    )
    assert outcome.highest_harmonic == 50 and len(outcome.results) == {"P": 42, "M": 43}[performance_class]
    for result, reference in outcome.results:
        assert result.passed and reference.passed, (result.test, result.metric)
        assert list(result.by_signal) == ["A", "B", "C", "pos"]
        if result.metric in ("TVE", "FE", "RFE", "overshoot"):
            assert result.worst <= 0.6 * result.limit, (result.test, result.metric)


@pytest.mark.slow
@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_class_p_passes_class_ms_tests_too_and_plain_sac_does_not(nominal_hz):
    bank = default_bank("P", nominal_hz, nominal_hz)
    served, plain = (
        run_tests(Output(each, nominal_hz), Adc(64.0 * nominal_hz), performance_class="M")
        for each in (bank, bank.plain())
    )
    assert served.passed and len(served.results) == 43
    assert {result.test for result, _ in plain.results if not result.passed} == {"out of band"}


@pytest.mark.slow
@pytest.mark.parametrize(("nominal_hz", "rate"), [(50, 10), (50, 25), (60, 15), (60, 30)])
def test_class_m_passes_at_slow_rates_where_a_large_tone_beats_like_a_fault(nominal_hz, rate):
    assert run_tests(Output(default_bank("M", nominal_hz, rate), rate), Adc(64.0 * nominal_hz)).passed


def results_of(device, performance_class="P", adc_hz=3840.0):
    suite = Suite(StandardLimits(performance_class, 60, 60), Adc(adc_hz), [device], 0.05)
    return {(result.test, result.metric): result for test in suite.tests().values() for result in test()}


def failures(results):
    return {key for key, result in results.items() if not result.passed}


def test_the_bench_measures_the_references_known_step_response():
    results = results_of(ReferenceDevice("P", 60, 60, per_cycle=32), adc_hz=1920.0)
    cycles = [results["phase step up", f"{metric} response"].worst * 0.06 for metric in ("TVE", "FE", "RFE")]
    assert cycles == pytest.approx([1.31, 1.94, 1.94], abs=0.11)
    assert results["phase step up", "overshoot"].worst < 0.2


def test_the_bench_fails_a_delay_of_40_us_on_tve_alone():
    class Delayed(ReferenceDevice):
        def measure(self, block):
            return super().measure(replace(block, start_ns=block.start_ns + 40_000))

    results = results_of(Delayed("P", 60, 60))
    assert results["phase angle", "TVE"].worst == pytest.approx(100 * 2 * np.pi * 60 * 40e-6, rel=0.01)
    assert {("frequency range", "TVE"), ("harmonics", "TVE"), ("ramp up", "TVE")} <= failures(results)
    assert not {key for key in failures(results) if key[1] in ("FE", "RFE") or "modulation" in key[0]}


def test_the_bench_fails_a_one_cycle_dft_out_of_band():
    dft = ReferenceDevice("M", 60, 60)
    dft.weights = np.array([0.5, *[1.0] * 15, 0.5])
    failed = failures(results_of(dft, "M"))
    assert {("out of band", "TVE"), ("out of band", "FE"), ("frequency range", "TVE")} <= failed
    assert ("harmonics", "TVE") not in failed


def test_the_bench_fails_a_slow_filter_on_response_and_latency():
    failed = failures(results_of(ReferenceDevice("M", 60, 60)))
    assert {("phase step up", "TVE response"), ("phase step up", "overshoot"), ("latency", "latency")} <= failed


def test_a_signals_truth_is_the_derivative_of_its_phasor():
    signal = Signal(60, 1, ramp_hz_s=2, ramp_span_s=(-1, 5), modulation_hz=3, amplitude_depth=0.1, phase_depth=0.2)
    t = np.arange(10_000) / 1e4
    truth = signal.truth(t)
    rate = np.gradient(np.log(truth.magnitude) + 1j * truth.angle, t)
    curvature = np.gradient(rate, t)
    expected = [60 + rate.imag / 2 / np.pi, curvature.imag / 2 / np.pi, -rate.real, -curvature.real]
    np.testing.assert_allclose(np.array(truth[2:])[:, 2:-2], np.array(expected)[:, 2:-2], atol=1e-3)


@pytest.mark.parametrize("name", ["c1", "c2", "c3"])
def test_the_thinned_faults_match_the_simulation(shared, name):
    table, fault = np.loadtxt(shared / "faults" / f"{name}.csv", delimiter=",", skiprows=1), Fault(name)
    table = table[table[:, 0] > fault.switching_s[-1] + 1e-6]
    assert np.abs(fault.truth(table[:, 0]).phasor - table[:, 1] * np.exp(1j * table[:, 2])).max() < 1e-5


@pytest.fixture(scope="module")
def tables():
    return paper.run_paper_tests()


CELLS = [(test, metric) for test in paper.TESTS[:9] for metric in paper.COMPARED_METRICS]
KNOWN_MISS = pytest.mark.xfail(strict=True, reason="the paper's thresholds lag this fault; see docs/accuracy.md")


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell", [pytest.param(c, marks=[KNOWN_MISS] * (c == ("C2", "TVE"))) for c in CELLS], ids=" ".join
)
def test_the_paper_bank_gives_the_papers_errors(tables, cell):
    rows = tables.errors[cell[0]]
    assert rows[paper.PAPER_BANK][cell[1]] <= 1.5 * rows[paper.PUBLISHED][cell[1]]


def test_the_paper_bank_gives_the_papers_response_times(tables):
    for rows in tables.steps.values():
        for metric in paper.COMPARED_METRICS:
            assert rows[paper.PAPER_BANK][metric] == pytest.approx(rows[paper.PUBLISHED][metric], abs=0.002)


def test_the_default_bank_beats_the_paper(tables):
    ratios = tables.ratios(paper.DEFAULT_BANK)
    assert len(ratios) == 45 and statistics.geometric_mean(ratios) <= 0.5 and max(ratios) <= 1.3


@pytest.mark.slow
def test_a_poor_adc_fails_with_status_one():
    result = pmud("comply", "--adc-rate", 960, "--adc-bits", 8, "--noise-db", 45)
    assert result.returncode == 1 and "FAIL" in result.stdout and "not a certificate" in result.stdout
    assert "Harmonics above 7" in result.stdout


@pytest.mark.slow
def test_a_configuration_gives_the_conditions_and_the_report_stands_alone(tmp_path):
    source = {"type": "serial", "device": "none", "format": "daqopen", "pins": ["A0", "A1", "A2"], "sample_rate": 10100}
    config = write_config(
        tmp_path / "a.toml", pmu=[pmu_table(source, nominal_hz=50)], stream=[{"idcode": 1, "rate": 25}]
    )
    result = pmud("comply", "--config", config, "--json", "--html", tmp_path / "report.html")
    report, page = json.loads(result.stdout), (tmp_path / "report.html").read_text()
    assert (report["class"], report["nominal_hz"], report["rate"], report["adc"]["bits"]) == ("P", 50, 25, 12)
    assert report["adc"]["rate_hz"] == pytest.approx(10101.01, abs=0.01) and result.returncode == (not report["passed"])
    assert page.count('src="data:image/png') == page.count("src=") == 13 and "not a certificate" in page


@pytest.mark.slow
@pytest.mark.parametrize(("performance_class", "nominal_hz"), [("P", 50), ("P", 60), ("M", 50), ("M", 60)])
def test_the_field_tests_pass_where_the_reference_fails(performance_class, nominal_hz):
    output = Output(default_bank(performance_class, nominal_hz, nominal_hz), nominal_hz)
    outcome = run_tests(output, Adc(256.0 * nominal_hz, snr_db=80), seed=1, kind=FieldSuite)
    assert outcome.passed and len(outcome.results) == 47
    assert {"2 % tone", "phase jump", "sag"} <= {each.test for _, each in outcome.results if not each.passed}


@pytest.mark.slow
def test_the_field_tests_fail_the_first_releases_bank_in_every_form(tmp_path):
    options = ("--field", "--bank", ROOT / "tests/stored/bank-1.json", "--adc-rate", 1920)
    result = pmud("comply", *options, "--json", "--html", tmp_path / "a.html")
    failed = {each["test"] for each in json.loads(result.stdout)["results"] if not each["passed"]}
    assert result.returncode == 1 and {"2 % tone", "noise at 60 dB", "phase jump", "tap change"} <= failed
    assert "<h1>Field tests" in (tmp_path / "a.html").read_text()


def test_class_p_passes_with_noise_at_60_db():
    assert run_tests(Output(default_bank("P", 50, 50), 50), Adc(12800.0, snr_db=60)).passed
