"""`pmud quality` on recordings that are easy to misread."""

import re

import numpy as np
import pytest
import soundfile

from pmud.base.errors import InputError
from tests.support.estimated import Estimated
from tests.support.quality import TICK_S, circuits, quality, report_of, volts

PHASES = ["Va (V)", "Vb (V)", "Vc (V)"]


def saved(path, samples, headings=PHASES, rate_hz=1600, start_s=0):
    table = np.column_stack([start_s + np.arange(samples.shape[1]) / rate_hz, samples.T])
    np.savetxt(path, table, "%.6f", ",", header=",".join(["Time (s)", *headings]), comments="")
    return path


def kinds(circuit):
    return [(each["kind"], round(each["extreme_percent"])) for each in circuit["events"]]


def test_a_recording_as_json_and_as_text(tmp_path):
    path = saved(tmp_path / "a.csv", volts(4, orders={5: 4}, steps=[(2, 2.1, [0.5, 1, 1])]), ["VA", "VB", "VC"], 6400)
    (found,) = circuits(path, "--rated", 230, "--interval", "3s")
    assert found["phases"]["B"]["harmonics_percent"][4] == pytest.approx(4, rel=1e-3)
    assert found["phases"]["B"]["pst"] == [] and kinds(found) == [("dip", 50)]
    assert (
        found["flagged"] and not found["missing"] and [each["flagged"] for each in found["intervals"]] == [True, False]
    )
    done = quality(path)
    assert "25600 samples of each channel were measured" in done.stderr and re.search(
        r"dip: V A at 50\.0 %", done.stdout
    )


@pytest.mark.parametrize("seed", range(40))
def test_the_declared_voltage_is_that_of_the_healthy_part(tmp_path, seed):
    random = np.random.default_rng(seed)
    seconds = random.uniform(0.6, 2)
    first_s = random.choice([0, 0.05, 0.3])
    end_s = min(first_s + random.uniform(0.1, 1.5), seconds - 0.1 * (first_s == 0 or random.random() < 0.7))
    gains = [[random.uniform(0.005, 0.05)] * 3, [random.uniform(0.3, 0.7)] * 3, [0.4, 1, 1], [1] * 3][seed % 4]
    samples = volts(seconds, 1600, random.uniform(49.5, 50.5), steps=[(first_s, end_s, gains)])
    if seed % 4 == 3:  # an earth fault
        fault = slice(round(1600 * first_s), round(1600 * end_s))
        samples[:, fault] -= samples[1, fault].copy()
    (found,) = circuits(saved(tmp_path / "a.csv", samples + random.normal(0, 0.1, samples.shape)))
    assert found["declared_v"] == pytest.approx(230, rel=0.01) and found["events"]
    for event in found["events"]:
        assert first_s - 0.03 < event["start"] and event["start"] + event["duration_s"] < end_s + 0.03
        assert not event["missing"]


@pytest.mark.parametrize(("first_s", "end_s"), [(0.3, 1.2), (1.2, 1.5)])
def test_a_swell_is_not_taken_for_the_declared_voltage(tmp_path, first_s, end_s):
    (found,) = circuits(saved(tmp_path / "a.csv", volts(1.5, 1600, steps=[(first_s, end_s, [1.2] * 3)])))
    assert kinds(found) == [("swell", 120)]


def test_a_line_that_is_energised_late_was_interrupted_until_then(tmp_path):
    samples = volts(400, 400, steps=[(0, 390, [0.02] * 3)])[:1]
    soundfile.write(path := tmp_path / "a.wav", samples.T / 400, 400, "FLOAT")
    (event,) = circuits(path)[0]["events"]
    assert (event["kind"], event["duration_s"]) == ("interruption", pytest.approx(390, abs=0.05))


@pytest.mark.parametrize(("first_s", "cut"), [(0, "has_begun"), (0.8, "has_ended")])
def test_an_event_that_the_file_cuts_off_has_no_samples_missing(tmp_path, first_s, cut):
    path = saved(tmp_path / "a.csv", volts(1.2, 1600, steps=[(first_s, first_s + 0.4, [0.5] * 3)]))
    text = quality(path, "--rated", 230).stdout
    assert "ms or more" in text and "missing" not in text and not circuits(path, "--rated", 230)[0]["events"][0][cut]


def test_each_side_of_a_transformer_has_its_own_rating(tmp_path):
    samples = np.vstack([28 * volts(1.5, 1600), volts(1.5, 1600, steps=[(0.7, 1, [0.6] * 3)])])
    path = saved(tmp_path / "a.csv", samples, [f"{side} {each}" for side in ("HV", "LV") for each in PHASES])
    assert "--rated 'LV V=VOLTS'" in quality(path, "--rated", 6350).stderr
    high, low = circuits(path, "--rated", 6350)
    assert (high["declared_v"], kinds(high), low["is_rated"], kinds(low)) == (6350, [], False, [("dip", 60)])
    assert [each["declared_v"] for each in circuits(path, "--rated", "LV V=240", "--rated", 6350)] == [6350, 240]
    for wrong, cause in (
        ("LV=240", "did you mean 'LV V'"),
        ("LV V=-1", "a positive number"),
        ("nan", "a positive number"),
    ):
        with pytest.raises(InputError, match=cause):
            quality(path, "--rated", wrong)


def test_currents_without_a_unit_get_no_voltage_events(tmp_path):
    samples = volts(1, 1600, steps=[(0.5, 0.8, [3] * 3)])
    named = saved(tmp_path / "a.csv", samples, ["IDL1", "IDL2", "IDL3"])
    bare = saved(tmp_path / "b.csv", samples, ["Phase A", "Phase B", "Phase C"])
    for (found,) in (circuits(named), circuits(bare, "--kind", "current")):
        assert (found["kind"], found["events"]) == ("current", [])
    assert "(--kind)" in quality(bare).stderr and "--kind" not in quality(named).stderr


@pytest.mark.parametrize("seed", range(10))
def test_frozen_samples_are_missing(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    samples = volts(1.5, 1600) + random.normal(0, 0.1 * (seed % 2), (3, 2400))
    first = random.integers(500, 1200)
    samples[:, first : first + random.choice([9, 40, 480])] = samples[:, [first]]
    # A run may reach from one block into the next.
    monkeypatch.setattr("pmud.formats.text_rows._CHUNK_CHARACTERS", 10_000)
    (found,) = circuits(saved(tmp_path / "a.csv", samples + 500 * (seed % 3 == 0)))
    assert found["missing"] and not found["events"]
    estimated = Estimated(saved(tmp_path / "b.csv", samples))
    sizes = estimated.column("magnitude", "A")[estimated.column("valid", "A") == 1]
    assert len(sizes) > 30 and sizes == pytest.approx(230, rel=0.005) and "frozen" in estimated.remarks


@pytest.mark.parametrize("bias", [0, 512])
def test_a_dead_line_and_a_flat_top_are_not_frozen(tmp_path, bias):
    samples = np.rint(np.clip(volts(2, 1600, steps=[(0.5, 1, [0] * 3), (1.3, 1.6, [8] * 3)]), -400, 400)) + bias
    done = quality(saved(tmp_path / "a.csv", samples))
    assert "interruption" in done.stdout and "missing" not in done.stdout and "frozen" not in done.stderr


@pytest.mark.parametrize("name", ["cn_1991.cfg", "line275kv_reclose.cfg", "wisp2_outofstep.cfg", "wisp4_sepam.CFG"])
def test_real_records_have_no_frozen_samples(shared, name):
    assert "frozen" not in quality(shared / "recordings" / name).stderr


def test_a_real_record_that_swings_from_its_start_is_declared_near_its_rating(shared):
    assert circuits(shared / "recordings/wisp2_outofstep.cfg")[0]["declared_v"] == pytest.approx(63_500, rel=0.05)


def test_a_current_gets_power_only_from_a_voltage_that_is_its_own(tmp_path):
    headings = [
        *(f"HV {each}" for each in PHASES),
        *(f"{side} I{phase} (A)" for side in ("HV", "LV") for phase in "abc"),
    ]
    path = saved(tmp_path / "a.csv", np.vstack([volts(1, 1600)] * 3), headings)
    power_w = pytest.approx(3 * 230**2, rel=1e-4)
    assert [each["active_power_w"] for each in circuits(path)] == [None, power_w, None]
    assert circuits(path, "--voltage", "LV I=HV V")[2]["active_power_w"] == power_w


@pytest.mark.parametrize(
    ("voltage", "current", "has_power"),
    [("Ua", "Ia", True), ("Voltage", "Current", True), ("Tensión L1", "Intensidad L1", True), ("U_bus", "I_bus", True),
     ("Ua", "Ib", False), ("HV Va", "LV Ia", False), ("Va", "Low voltage feeder L1", False)],
)  # fmt: skip
def test_a_lone_voltage_and_current_pair_only_if_their_names_agree(tmp_path, voltage, current, has_power):
    samples = np.vstack([volts(1, 1600)[0], volts(1, 1600, steps=[(0.4, 0.6, [0.3] * 3)])[0]])
    found = circuits(saved(tmp_path / "a.csv", samples, [f"{voltage} (V)", f"{current} (A)"]))[1]
    assert (found["kind"], found["events"], found["active_power_w"] is not None) == ("current", [], has_power)


def test_a_phase_letter_beside_a_line_number_is_not_a_unit(tmp_path):
    headings = ["Voltage L1 (A)", "Voltage L2 (B)", "Voltage L3 (C)"]
    found = circuits(saved(tmp_path / "a.csv", volts(1, 1600), headings))
    assert [(each["kind"], len(each["phases"])) for each in found] == [("voltage", 3)]


def test_energy_that_flows_back_within_ten_minutes_does_not_cancel(tmp_path):
    samples = np.vstack([volts(20, 1600), volts(20, 1600, steps=[(10, 20, [-1] * 3)])])
    energy = circuits(saved(tmp_path / "a.csv", samples, [*PHASES, "Ia (A)", "Ib (A)", "Ic (A)"]))[1]["energy"]
    assert [energy["imported_wh"], energy["exported_wh"]] == pytest.approx([3 * 230**2 / 360] * 2, rel=0.03)


def test_an_earth_fault_above_1_kv_is_no_customers_dip_without_a_rating_either(tmp_path):
    samples = 50 * volts(3, 1600)
    samples[:, 1600:3200] -= samples[0, 1600:3200].copy()
    (found,) = circuits(saved(tmp_path / "a.csv", samples))
    assert found["line_events"] == [] and found["line_to_line"]["AB"]["rms"] == pytest.approx(11500 * 3**0.5, rel=1e-3)
    assert {each["kind"] for each in found["events"]} == {"dip", "swell"}
    (in_counts,) = circuits(saved(tmp_path / "b.csv", samples, ["Va", "Vb", "Vc"]))
    assert not in_counts["line_to_line"]


def test_two_ratings_without_names_are_refused(tmp_path):
    with pytest.raises(InputError, match="second value"):
        circuits(saved(tmp_path / "a.csv", volts(1, 1600)), "--rated", 12000, "--rated", 230)


def test_frequencies_keep_their_places(tmp_path):
    times_s = np.arange(60 * 400) / 400
    hertz = 50 + 0.02 * np.arange(6)
    samples = 325 * np.sin(2 * np.pi * np.cumsum(hertz[(times_s // 10).astype(int)]) / 400) * (abs(times_s - 25) > 4)
    (found,) = circuits(saved(tmp_path / "a.csv", samples[None], ["V (V)"], 400, TICK_S - 30))
    assert found["frequency_start"] == TICK_S - 30
    assert found["frequency_hz"] == pytest.approx([*hertz[:2], None, *hertz[3:]], abs=0.002)


@pytest.mark.parametrize("seed", range(8))
def test_a_few_cycles_give_rms_and_thd_but_not_as_class_a(tmp_path, seed):
    random = np.random.default_rng(seed)
    samples = volts(random.uniform(0.1, 0.19), 10_000, random.uniform(49, 51), {3: 3, 5: 4})[: 1 + seed % 2 * 2]
    path = saved(tmp_path / "a.csv", samples, PHASES[: len(samples)], 10_000)
    (found,) = circuits(path, "--nominal-hz", 50)
    assert found["phases"]["A"]["rms"] == pytest.approx(2.3 * np.hypot(100, 5), rel=1e-3)
    assert found["phases"]["A"]["thd_percent"] == pytest.approx(5, abs=0.05)
    assert not (found["is_class_a"] or found["missing"]) and "Not class A" in quality(path, "--nominal-hz", 50).stdout


@pytest.mark.parametrize("first_s", [0.75, 0.8, 0.805, 0.9])
def test_a_neutral_current_and_a_voltage_beside_an_outage_have_a_thd(tmp_path, first_s):
    samples = np.array(
        [
            volts(4, 1600, orders={5: 5}, steps=[(first_s, first_s + 2.4, [0] * 3)])[0],
            volts(4, 1600, orders={3: 500})[0],
        ]
    )
    found = circuits(saved(tmp_path / "a.csv", samples, ["V (V)", "IN (A)"]))
    assert [each["phases"]["A"]["thd_percent"] for each in found] == pytest.approx([5, 500], rel=0.02)


@pytest.mark.parametrize(("start_s", "has_times"), [(TICK_S, True), (0, False)])
def test_several_files_are_one_span(tmp_path, start_s, has_times):
    samples = volts(6, 1600, steps=[(1.9, 2.2, [0.5] * 3)])
    paths = [
        saved(tmp_path / f"{k}.csv", part, start_s=start_s + 2 * k * has_times)
        for k, part in enumerate(np.hsplit(samples, 3))
    ]
    (found,) = circuits(*([paths[2], *paths[:2]] if has_times else paths))
    assert (found["duration_s"], found["missing"], kinds(found)) == (pytest.approx(6, abs=1e-3), False, [("dip", 50)])
    assert found["events"][0]["duration_s"] == pytest.approx(0.3, abs=0.02)


def test_files_that_overlap_or_do_not_join_make_no_event(tmp_path):
    samples = volts(3, 1600)
    dated = [saved(tmp_path / f"{k}.csv", samples[:, 1600 * k :][:, :3200], start_s=TICK_S + k) for k in range(2)]
    undated = [saved(tmp_path / f"u{k}.csv", samples[:, 8 * k : 1600]) for k in range(2)]
    (overlapping,), (apart,) = circuits(*dated), circuits(*undated)
    assert overlapping["duration_s"] == pytest.approx(3, abs=1e-3) and not overlapping["missing"]
    assert apart["missing"] and overlapping["events"] == apart["events"] == []
    with pytest.raises(InputError, match="has no date"):
        quality(dated[0], undated[0])
    with pytest.raises(InputError, match="has other channels"):
        quality(dated[0], saved(tmp_path / "b.csv", samples[:1], ["V (V)"]))


def test_the_report_has_its_particulars_as_text_local_times_and_the_load(tmp_path):
    voltages = volts(4, 1600, steps=[(1, 1.3, [1, 0.5, 1])])
    headings = [*(f"<b>{each}" for each in PHASES), "Ia (A)", "Ib (A)", "Ic (A)"]
    path = saved(tmp_path / "a.csv", np.vstack([voltages, volts(4, 1600) / 2.3]), headings, start_s=TICK_S)
    particulars = {"customer": "<b>Mill</b>", "site": "Plzeň", "author": "A & B", "instrument": "$x$"}
    options = [word for key, text in particulars.items() for word in (f"--{key}", text)]
    report = report_of(path, *options, "--timezone", "Asia/Kolkata", "--rated", 230, "--voltage", "<b>V")
    assert {key: report.row(key.title())[0] for key in particulars} == particulars and "<b>" not in report.source
    assert report.row("Times") == ["Asia/Kolkata (IST, UTC+05:30)"] and re.search(
        r"04-01 03:30:0[01]\.\d+ dip", report.text
    )
    assert "ITIC" in report.text and "Spectrum" in report.text and report.verdicts[0].startswith("INCOMPLETE")
    energy_kwh = (69 * 4 - 11.5 * 0.3) / 3600
    assert float(report.row("Active energy, imported")[0].split()[0]) == pytest.approx(energy_kwh, rel=0.002)
    with pytest.raises(InputError, match="Europe/Prague"):
        report_of(path, "--timezone", "Nowhere")


def test_a_current_of_noise_alone_is_said_to_have_no_thd(tmp_path):
    samples = np.vstack([volts(2), np.random.default_rng(0).normal(0, 0.01, (3, 12800))])
    path = saved(tmp_path / "a.csv", samples, [*PHASES, "Ia", "Ib", "Ic"], 6400)
    assert "There is no THD of A, B, C" in quality(path).stdout
