"""CSV and its kin, as instruments and simulators write them."""

import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.estimated import Estimated, refusal
from tests.support.waves import EPOCH_S, three_phase, times


def table(heading="time,Va,Vb,Vc\n", time=lambda t: f"{t:.7f}", volts=1.0, delimiter=",", seconds=0.3):
    at = times(seconds, 4800)
    rows = [[f"{value / volts:.6f}" for value in row] for row in three_phase(at, 60.4, 230).T]
    rows = [[time(t), *row] for t, row in zip(at, rows, strict=True)] if time else rows
    return heading + "".join(delimiter.join(row) + "\n" for row in rows)


def european(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (table().encode(), ()),
        (table(seconds=7).encode(), ()),
        (table("").encode("utf-8-sig"), ()),
        (
            table(
                "Model,XY 1000\nDate,2027-01-15\n\nTime,CH1,CH2,CH3\n(ms),(kV),(kV),(kV)\n",
                lambda t: f"{1e3 * t - 50:.4f}",
                1e3,
            ).encode(),
            (),
        ),
        (european(table("Zeit [µs],U L1 [V],U L2 [V],U L3 [V]\n", lambda t: f"{1e6 * t:.1f}")).encode("cp1252"), ()),
        (table("t\tR\tS\tT\n", delimiter="\t").replace("\n", "\r\n").encode("utf-16"), ()),
        (european(table()).encode("utf-16-le") + "\n;;;\nEnd of data;;;\n".encode("utf-16-le"), ()),
        (re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', table()).encode(), ()),
        (table("# x a b c\n", delimiter="  ").encode(), ()),
        (
            table(
                "X,CH1,CH2,CH3,Start,Increment\nSequence,Volt,Volt,Volt,-0.1,2.0833333e-4\n",
                lambda t: f"{t * 4800:.0f}",
            ).encode(),
            (),
        ),
        (table("a,b,c\n", None).encode(), ("--sample-rate", 4800)),
        (table("n,a,b,c\n", lambda t: f"{t * 4800:.0f}").encode(), ("--sample-rate", 4800)),
        (table(time=lambda t: f"{1e3 * t:.4f}").encode(), ("--time-unit", "ms")),
    ],
    ids=range(13),
)
def test_csv_however_it_was_saved(tmp_path, data, options):
    (tmp_path / "a.csv").write_bytes(data)
    result = Estimated(tmp_path / "a.csv", *options)
    result.assert_is(60.4, 60, 230)
    assert result.column("valid").all()


@pytest.mark.parametrize("time", [lambda t: f"{EPOCH_S + t:.6f}", lambda t: f"2027-01-15T08:00:{t:09.6f}Z"])
def test_csv_with_dates(tmp_path, time):
    (tmp_path / "a.csv").write_text(table(time=time))
    Estimated(tmp_path / "a.csv").assert_is(60.4, 60, 230, EPOCH_S)


def test_csv_with_a_lost_row_and_an_empty_cell(tmp_path):
    lines = table(seconds=0.6).split("\n")
    lines[2000] = lines[2000].rpartition(",")[0] + ","
    (tmp_path / "a.csv").write_text("\n".join(lines[:1000] + lines[1001:]))
    result = Estimated(tmp_path / "a.csv")
    result.assert_is(60.4, 60, 230)
    assert np.sum(np.diff(result.column("valid")) < 0) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("a,b,c\n", None), "give --sample-rate"),
        (table(time=lambda t: f"{t:.3f}"), "give --sample-rate"),
        (table(time=lambda t: f"{1e3 * t:.4f}"), "give --time-unit"),
        ("1,234\n-5,678\n" * 50, "--decimal"),
        ("1;1,234\n2;-5,678\n" * 50, "decimals or thousands"),
        (table().replace("\n0.2000000,", "\n0.2000000,oops"), "line 962: 'oops"),
        (table().replace("\n0.0000000,", "\n#REF!,"), "line 2: '#REF!'"),
        ("just some words\n", "no table of numbers"),
        ("", "is empty"),
    ],
    ids=range(9),
)
def test_an_ambiguous_or_bad_csv_names_the_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    assert message in refusal(tmp_path / "a.csv")


NAMES = [("Va", "Vb", "Vc"), ("V(ua)", "V(ub)", "V(uc)"), ("Vgrid_r", "Vgrid_s", "Vgrid_t"), ("U_U", "U_V", "U_W")]
NAMES += [tuple(f"{stem}".format(phase) for phase in "ABC") for stem in ("Voltage ({})", "Channel {}", "Phase {}")]
NAMES += [("CH1", "CH2", "CH3"), ("U L1", "U L2", "U L3")]
UNIT_FORMS = [
    "{} ({})",
    "{} [{}]",
    "{} in {}",
    "{}, {}",
    "{}/{}",
    "{}_{}",
    "{}\uff08{}\uff09",
    "{}\n({})",
    "row",
    "cell",
]
UNITS = {"kV": 1e3, "mV": 1e-3, "V": 1, "kVrms": 1e3}
CLOCKS = {
    "s": lambda t: f"{t:.9f}",
    "ms": lambda t: f"{1e3 * t - 20:.6f}",
    "clock": lambda t: f"23:59:{59.9 + t:012.9f}" if t < 0.1 - 1e-10 else f"00:00:{abs(t - 0.1):012.9f}",
    "day first": lambda t: f"15/01/2027 08:00:{t:012.9f}",
    "month first": lambda t: f"1/15/2027 8:00:{t:012.9f} AM",
    "named month, day first": lambda t: f"15-Jan-27 08:00:{t:012.9f}",
    "ambiguous": lambda t: f"02/01/2027 08:00:{t:012.9f}",
}
RATE_LINES = [
    ["Delta_X", "0.0003125", "0.0003125", "0.0003125"],
    ["Sample rate: 3.2 kHz"],
    ["HResolution", "3.125E-04"],
]


@pytest.mark.slow
@settings(max_examples=150)
@given(
    names=st.sampled_from(NAMES),
    unit=st.sampled_from(list(UNITS)),
    form=st.sampled_from(UNIT_FORMS),
    clock=st.sampled_from([*CLOCKS, "header", "variable"]),
    rate_line=st.sampled_from(RATE_LINES),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,"]),
    numbers_above=st.booleans(),
    flaw=st.sampled_from([None, "", "\u221e", "-9.9E+37"]),
    saved=st.sampled_from([("a.csv", "utf-8", "\n"), ("a.dat", "utf-8-sig", "\r\n"), ("a.txt", "utf-16", "\r\n")]),
)
def test_one_waveform_in_any_mix_of_forms(
    tmp_path_factory, names, unit, form, clock, rate_line, marks, numbers_above, flaw, saved
):
    at = times(0.3, 3200)
    if clock == "variable":
        at = np.r_[0, np.cumsum(np.random.default_rng(len(form)).uniform(0.02, 1, 1800) / 3200)]
    rows = [
        ["" if clock == "header" else CLOCKS.get(clock, CLOCKS["s"])(t)]
        + [f"{value / UNITS[unit]:.7e}" + f" {unit}" * (form == "cell") for value in row]
        for t, row in zip(at, three_phase(at, 50.4, 230).T, strict=True)
    ]
    if flaw is not None:
        rows[len(rows) // 2][2] = flaw
    time_name = "X_Value" if clock == "header" else "Time (ms)" if clock == "ms" else "Time"
    above = [["Samples", "960", "960", "960"], ["Range", "0.5", "0.5", "0.5"]] * numbers_above
    above += [rate_line] * (clock == "header")
    above += [[time_name, *(form.format(name, unit) if "{" in form else name for name in names)]]
    above += [["", unit, unit, unit]] * (form == "row")
    text = io.StringIO()
    csv.writer(text, delimiter=marks[0], lineterminator="\n").writerows(
        [cell.replace(".", marks[1]) for cell in row] for row in above + rows
    )
    path = tmp_path_factory.mktemp("forms") / saved[0]
    path.write_text(text.getvalue(), saved[1], newline=saved[2])
    if clock == "ambiguous":
        assert "--date-order" in refusal(path)
        return
    result = Estimated(path)
    result.assert_is(50.4, 50, 230, EPOCH_S * clock.endswith("first"))
    assert len(result.circuits) == 1 and (result.column("valid") == 0).sum() in ((0,) if flaw is None else (2, 3, 4))
    assert (flaw is None) != ("1 value(s) were over range" in result.remarks or "missing value" in result.remarks) or (
        clock == "variable" and "over range" in result.remarks
    )


def written(tmp_path, heading, *columns, rate_hz=3200):
    rows = zip(np.arange(len(columns[0])) / rate_hz, *columns, strict=True)
    (tmp_path / "a.csv").write_text(heading + "\n" + "".join(",".join(f"{v:.7f}" for v in row) + "\n" for row in rows))
    return tmp_path / "a.csv"


VOLTS, AMPS = three_phase(times(0.3, 3200), 50.4, 230), three_phase(times(0.3, 3200) - 0.001, 50.4, 10)


@pytest.mark.parametrize(
    ("heading", "columns", "expected", "left_out"),
    [
        ("t,Voltage,Current,Power", [VOLTS[0], AMPS[0], VOLTS[0] * AMPS[0]], {"Voltage": 230, "Current": 10}, "Power"),
        ("t,Ubus,Ia/kA,Ib/kA,Ic/kA", [VOLTS[0], *AMPS / 1e3], {"I": 10, "Ubus": 230}, None),
        ("t,Va,Vb,Vc,Vn", [*VOLTS, VOLTS[0] / 9], {"V": 230}, "Vn"),
        (
            "t,Channel A,Channel B,Channel C",
            [VOLTS[0], AMPS[0], VOLTS[0]],
            {f"Channel {k}": v for k, v in zip("ABC", (230, 10, 230), strict=True)},
            None,
        ),
        ("t,x1,x2,x3,x4,x5,x6", [*VOLTS, *AMPS], {"x": 230, "x (4)": 10}, None),
        ("t,V(ua),I(ma)", [VOLTS[0], AMPS[0]], {"V(ua)": 230, "I(ma)": 10}, None),
        ("t,V(va),Powerline", [VOLTS[0], AMPS[0]], {"V(va)": 230, "Powerline": 10}, None),
        ("t,Load (V),Load (mA)", [VOLTS[0], AMPS[0] * 1e3], {"Load": 230, "Load (2)": 10}, None),
        ("t,Ua [kV],Ub [kV],Uc", VOLTS / 1e3, {"U": 230}, None),
        ("t,Ua,Ub,Uc\n1,500,500,500", VOLTS, {"U": 230}, None),
        ("0,1,2,3", VOLTS, {"CH": 230}, None),
        ("time,-Va", VOLTS[:1], {"'-Va": 230}, None),
    ],
)
def test_circuits_are_checked_against_their_waveforms(tmp_path, heading, columns, expected, left_out):
    result = Estimated(written(tmp_path, heading, *columns))
    found = {name: np.median(result.column("magnitude", "A", name)) for name in result.circuits}
    assert found == pytest.approx(expected, rel=1e-4)
    assert re.findall(r"left out \(--channels.*\((\w+)\)", result.remarks) == [left_out] * bool(left_out)


def test_a_simulators_switching_edge_does_not_swing_the_interpolation(tmp_path):
    at = np.unique(np.r_[times(0.4, 3200), 0.2 + 1e-9 * np.arange(1, 4)])
    values = three_phase(at, 50.4, 230)[0] * np.where(at > 0.2 + 1.5e-9, 0.9, 1)
    (tmp_path / "a.txt").write_text("time\tV(a)\n" + "".join(map("{:.12e}\t{:.6f}\n".format, at, values)))
    result = Estimated(tmp_path / "a.txt")
    assert result.column("valid", "A").all() and np.abs(result.column("magnitude", "A") - 218.5).max() < 14


def test_without_a_time_column_an_empty_row_keeps_its_place(tmp_path):
    for columns, blank in ((VOLTS, ",,"), (VOLTS[:1], "")):
        lines = [",".join(f"{value:.4f}" for value in row) for row in columns.T]
        whole = tmp_path / "whole.csv", tmp_path / "holed.csv"
        whole[0].write_text("\n".join(lines))
        whole[1].write_text("\n".join([*lines[:300], blank, *lines[301:], blank, ""]))
        one, other = (Estimated(path, "--sample-rate", 3200) for path in whole)
        assert one.column("angle_deg", "A")[-1] == pytest.approx(other.column("angle_deg", "A")[-1], abs=0.01)
        assert not other.column("valid", "A").all()


def test_chunks_join_without_a_trace(tmp_path, monkeypatch):
    at = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 6000) / 3200)]
    rows = zip(at, *three_phase(at, 50.4, 230), strict=True)
    (tmp_path / "b.csv").write_text(
        "t,Va,Vb,Vc\n" + "".join("{:.9f},{:.5f},{:.5f},{:.5f}\n".format(*row) for row in rows)
    )
    monkeypatch.setattr("pmud.formats.text_rows._CHUNK_CHARACTERS", 20_000)
    for path in (tmp_path / "b.csv", written(tmp_path, "t,Va,Vb,Vc", *VOLTS)):
        result = Estimated(path)
        result.assert_is(50.4, 50, 230)
        assert result.column("valid").all()


@pytest.mark.parametrize(
    ("heading", "lead", "delimiter", "origin_s"),
    [
        (
            '"TraceName","U1","U2","U3"\n"VUnit","kV","kV","kV"\n"SampleRate",4800,4800,4800\n"HUnit","s","s","s"\n"HOffset",-0.1,-0.1,-0.1\n',
            lambda t: "",
            ",",
            0,
        ),
        ("Date;Time;UL1 [kV];UL2 [kV];UL3 [kV]\n", lambda t: f"15.01.2027;08:00:{t:010.7f}", ";", EPOCH_S),
        ("time va (kV) vb (kV) vc (kV)\n", lambda t: f"15/01/2027 08:00:{t:010.7f}", " ", EPOCH_S),
        ("# time va/kV vb/kV vc/kV\n", lambda t: f"{t:.7f}", " ", 0),
    ],
)
def test_headings_stay_over_their_columns(tmp_path, heading, lead, delimiter, origin_s):
    (tmp_path / "a.csv").write_text(table(heading, lead, 1e3, delimiter))
    Estimated(tmp_path / "a.csv").assert_is(60.4, 60, 230, origin_s)


@pytest.mark.parametrize("stamp", [lambda t, _: round(t, 4), lambda t, noise: t + 3e-5 * noise.uniform(-1, 1)])
def test_rounded_or_jittery_stamps_are_not_taken_for_a_variable_step(tmp_path, stamp):
    at, noise = times(0.5, 8000), np.random.default_rng(0)
    rows = zip((stamp(t, noise) for t in at), *three_phase(at, 50.4, 230), noise.normal(size=len(at)), strict=True)
    (tmp_path / "a.csv").write_text("t,Va,Vb,Vc,Vn\n" + "".join(",".join(map("{:.7f}".format, r)) + "\n" for r in rows))
    result = Estimated(tmp_path / "a.csv")
    assert "interpolated" not in result.remarks and result.column("valid").all()
    assert result.column("frequency_hz") == pytest.approx(50.4, abs=1e-3)


def test_a_simulators_repeated_instants_are_left_out(tmp_path):
    at = np.repeat(np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 1500) / 3200)], [1, 2, *[1] * 1498, 3])
    rows = zip(at, *three_phase(at, 50.4, 230), strict=True)
    (tmp_path / "a.txt").write_text("".join("{:.9e} {:.5f} {:.5f} {:.5f}\n".format(*row) for row in rows))
    result = Estimated(tmp_path / "a.txt")
    result.assert_is(50.4, 50, 230)
    assert result.column("valid").all() and "3 row(s) were left out" in result.remarks


def test_an_oscilloscopes_table_of_many_chunks(tmp_path):
    at = times(0.15, 2_500_000)
    counts = np.round(three_phase(at, 50.4, 230)[0] / 4 + np.random.default_rng(0).normal(size=len(at)))
    np.savetxt(tmp_path / "a.csv", np.c_[at - 0.075, 4 * counts], ["%.6e", "%d"], ",", header="TIME,CH1", comments="")
    result = Estimated(tmp_path / "a.csv")
    assert result.column("magnitude", "A") == pytest.approx([230] * 5, rel=2e-4)
    assert result.column("frequency_hz", "A") == pytest.approx([50.4] * 5, abs=0.005)
