import struct

import comtrade
import numpy as np
import pytest
import soundfile

from pmud.formats import open_recording
from pmud.formats.model import Hints
from tests.support.daemon import pmud
from tests.support.estimated import Estimated, refusal
from tests.support.waves import EPOCH_S, three_phase, times


@pytest.mark.parametrize(
    ("name", "circuit", "volts", "frequency_hz", "first_s"),
    [
        ("line275kv_reclose.cfg", "LINE UL", 168e3, 49.887, 1490997671.16),
        ("oita_float32.cfg", "HV Bus V", 130.5e3, 59.996, 1690449593.183 - 9 * 3600),
        ("gen_60hz.dat", "V_GC1", 7.55e3, 60.015, 1167654170.433),
        ("wisp2_outofstep.cfg", None, 59.5e3, 49.864, 1471881862.04),
        ("wisp4_sepam.CFG", "U", 915, 81.469, 1417676508.84),
        ("ge850.cfg", "J2 V", 468, 50.028, 1613600869.2),
        ("sv_normal.cap", "V", 133.3e3, 60.0, 1594858030.083),
        ("openpmu_example.flac", "CH1", 9760, 50.106, 0.04),
        ("whu_mains_400hz.wav", "CH1", 11926, 50.008, 0.04),
    ],
)
def test_each_field_record_gives_its_known_values(shared, name, circuit, volts, frequency_hz, first_s):
    result = Estimated(shared / "recordings" / name)
    assert np.nanmedian(result.column("magnitude", "A", circuit)) == pytest.approx(volts, rel=0.01)
    assert np.nanmedian(result.column("frequency_hz", "A", circuit)) == pytest.approx(frequency_hz, abs=0.005)
    assert result.column("time", "A", circuit)[0] == pytest.approx(first_s, abs=1e-3)
    assert result.column("valid", "A", circuit).all() and "Hz grid" in result.remarks


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["line275kv_reclose", "oita_float32", "gen_60hz"])
def test_the_samples_agree_with_the_comtrade_package(shared, name):
    theirs = comtrade.load(str(shared / "recordings" / f"{name}.cfg"))
    ours = np.hstack(
        [block.samples for block, _ in open_recording(shared / "recordings" / f"{name}.cfg", Hints()).read()]
    )
    factors = [[1000 if channel.uu == "kV" else 1] for channel in theirs.cfg.analog_channels]
    np.testing.assert_allclose(ours, np.array(theirs.analog) * factors, rtol=1e-6, atol=1e-6)


def test_the_1991_record_keeps_its_year_its_names_and_its_gaps(shared):
    result = Estimated(shared / "recordings/cn_1991.cfg")
    at, valid = result.column("time", "A", "U1"), result.column("valid", "A", "U1")
    assert at[0] == pytest.approx(1442487173.02, abs=1e-3) and np.ptp(at) > 11  # without its gaps it lasts 1.8 s
    assert np.sum(np.diff(valid) < 0) >= 4 and "U对侧" in result.circuits
    assert all(not row["frequency_hz"] for row in result.rows if row["circuit"] == "U1")


def test_the_malformed_record_is_refused_by_its_fault(shared):
    result = pmud("estimate", shared / "recordings/cn_220kv.cff")
    assert (result.returncode, result.stdout) == (2, "") and "45600 samples are declared" in result.stderr


@pytest.mark.parametrize("rate", [50, 1600])
def test_rocof_is_quiet_after_the_reclose(shared, rate):
    result = Estimated(shared / "recordings/line275kv_reclose.cfg", "--channels", "9,10,11", "--rate", rate)
    assert np.abs(result.column("rocof_hz_s")[result.column("time") >= 1490997671.125094 + 6.25]).max() <= 1


def write_comtrade(folder, kind="ASCII", year="1999", sections=((4000, 1200),), at=None, skew_us=0, edit=None, **keys):
    """50.4 Hz and 10 kV, as secondary millivolts, starting on a second."""
    at = times(sections[-1][1] / 4000, 4000) if at is None else at
    values = np.array([three_phase(at + k * skew_us * 1e-6, 50.4, 100_000)[k] for k in range(3)])
    counts = np.round((values - 50) / 5)
    counts = edit(counts) if edit else counts
    ratio = ",100,1,S" if year else ""
    name, scaling = keys.get("name", "U"), "mV,5,50" if year else "kV,5e-4,5e-3"
    channels = [f"{k + 1},{name}{p},{p},,{scaling},{k * skew_us},-32767,32767{ratio}" for k, p in enumerate("ABC")]
    date = "15/01/2027" if year else "01/15/27"
    lines = [
        f"Süd,1{',' * bool(year)}{year}",
        "4,3A,1D",
        *channels,
        "1,trip,0",
        "50",
        str(len(sections) * bool(sections[0][0])),
    ]
    lines += [f"{rate},{end}" for rate, end in sections] + [f"{date},08:00:00.000000"] * 2 + [kind] + ["1"] * bool(year)
    rows = [(n + 1, round(t * 1e6), *map(int, row), 0) for n, (t, row) in enumerate(zip(at, counts.T, strict=True))]
    code = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}.get(kind)
    data = b"".join(
        struct.pack(f"<II3{code}H", *row) if code else ",".join(map(str, row)).encode() + b"\r\n" for row in rows
    )
    header = keys.get("newline", "\r\n").join([*lines, ""]).encode(keys.get("encoding", "utf-8"))
    if keys.get("combined"):
        parts = [
            b"--- file type: CFG ---\r\n",
            header,
            b"--- file type: HDR ---\r\n",
            f"--- file type: DAT {kind} ---\r\n".encode(),
        ]
        (folder / "r.cff").write_bytes(b"".join(parts) + data)
        return folder / "r.cff"
    (folder / "r.DAT").write_bytes(data + keys.get("padding", b""))
    (folder / "r.cfg").write_bytes(header)
    return folder / "r.cfg"


TWO_RATES = np.concatenate([times(0.2, 4000), 799 / 4000 + (1 + np.arange(300)) / 1000])
GAP = np.delete(times(0.6, 4000), np.s_[800:1600])


@pytest.mark.parametrize(
    "keys",
    [
        {"year": ""},
        {"year": "2001", "kind": "BINARY", "padding": b"\x1a" * 50},
        {"year": "2013", "kind": "BINARY32"},
        {"year": "2013", "kind": "FLOAT32"},
        {"year": "2013", "combined": True},
        {"year": "2013", "combined": True, "kind": "BINARY"},
        {"skew_us": 150},
        {"encoding": "cp1252", "newline": " \r\n\r\n", "padding": b"\r\n\r\n\x1a"},
        {"encoding": "utf-16", "newline": "\r"},
        {"sections": ((0, 1200),), "at": np.arange(1200) / 3001.7},
        {"sections": ((4000, 800), (1000, 1100)), "at": TWO_RATES},
        {"sections": ((0, 1100),), "at": TWO_RATES},
        {"sections": ((4000, 1600),), "at": GAP},
        {"sections": ((0, 1600),), "at": GAP, "kind": "BINARY"},
    ],
    ids=lambda keys: ",".join(keys),
)
def test_every_form_of_comtrade_gives_the_same_phasors(tmp_path, keys):
    result = Estimated(write_comtrade(tmp_path, **keys))
    result.assert_is(50.4, 50, 10_000, EPOCH_S)
    assert result.column("valid")[-1] == 1 and np.allclose(np.diff(result.column("time")), 0.02, atol=1e-6)
    assert (result.column("valid") == 0).sum() == {id(GAP): 13, id(TWO_RATES): 3}.get(id(keys.get("at")), 0)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "\n")])
def test_a_combined_file_however_it_was_saved(tmp_path, encoding, newline):
    path = write_comtrade(tmp_path, year="2013", combined=True)
    expected = Estimated(path).text
    path.write_bytes(path.read_text().replace("\n", newline).encode(encoding))
    assert Estimated(path).text == expected


@pytest.mark.parametrize(("kind", "marker"), [("ASCII", 99999), ("BINARY", -32768), ("BINARY32", -(2**31))])
def test_a_missing_value_marker_is_not_a_sample(tmp_path, kind, marker):
    result = Estimated(
        write_comtrade(tmp_path, kind, edit=lambda counts: np.where(np.arange(1200) == 600, marker, counts))
    )
    result.assert_is(50.4, 50, 10_000, EPOCH_S)
    assert [row["magnitude"] for row in result.rows if row["valid"] == "0"] == [""] * 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"4000,1200", b"4000,4000000000", "4000000000 samples are declared"),
        (b"4000,1200", b"4000,1300", "the data holds 1200"),
        (b"4000,1200", b"1e12,1200", "outside the range"),
        (b"4,3A", b"4,999999999A", "line 2"),
        (b",mV,5,", b",mV,five,", "line 3: the multiplier is 'five'"),
        (b"ASCII", b"BINARY", "file type or channel count is wrong"),
        (b"4,3A,1D", b"4,0A,4D", "no analog channel"),
    ],
)
def test_a_bad_header_is_refused_and_the_old_output_stays(tmp_path, old, new, message):
    path, output = write_comtrade(tmp_path), tmp_path / "out.csv"
    path.write_bytes(path.read_bytes().replace(old, new))
    output.write_text("old")
    assert message in refusal(path, "-o", output)
    assert output.read_text() == "old" and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", ["=cmd|x", "+1", "@SUM(x)", "\t=1"])
def test_a_name_cannot_become_a_formula(tmp_path, name):
    assert Estimated(write_comtrade(tmp_path, name=name), "--channels", "1").circuits == [f"'{name.strip()}A"]


def test_channels_by_name_and_their_faults(tmp_path):
    path = write_comtrade(tmp_path)
    assert Estimated(path, "--channels", "ua,UB,3").text == Estimated(path).text
    assert "did you mean 'UA'" in refusal(path, "--channels", "UAA") and "from 1 to 3" in refusal(
        path, "--channels", "0"
    )
    assert "is the input" in refusal(path, "-o", tmp_path / "r.DAT") and "does not divide" in refusal(
        path, "--rate", 60
    )


@pytest.mark.parametrize(
    ("name", "subtype", "full_scale"), [("a.wav", "FLOAT", 1), ("a.WAV", "PCM_16", 2**15), ("a.flac", "PCM_24", 2**23)]
)
def test_audio(tmp_path, name, subtype, full_scale):
    soundfile.write(tmp_path / name, three_phase(times(8, 12800), 59.3, 0.5).T, 12800, subtype)
    Estimated(tmp_path / name).assert_is(59.3, 60, 0.5 * full_scale)
    slow = Estimated(tmp_path / name, "--class", "M", "--rate", 10, "--scale", 2)
    slow.assert_is(59.3, 60, full_scale)
    assert np.allclose(np.diff(slow.column("time")), 0.1)


def test_audio_that_is_cut_short_too_short_or_ambiguous(tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, three_phase(times(1, 4000), 55, 0.5).T, 4000)
    assert "give --nominal-hz" in refusal(path)
    path.write_bytes(path.read_bytes()[:10_000])
    assert "cut short" in refusal(path)
    soundfile.write(path, np.zeros(50), 4000)
    assert "too short" in refusal(path, "--nominal-hz", 50)


def test_the_plot_is_written(tmp_path):
    Estimated(write_comtrade(tmp_path, name="$x^"), "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def edited(path, *changes):
    data = path.read_bytes()
    for old, new in changes:
        assert old.encode() in data
        data = data.replace(old.encode(), new.encode())
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(
    ("changes", "volts", "remark"),
    [
        ([("file type:", "file type ")], 1e4, "1200 samples of each channel"),
        ([(" ", "\u00a0"), (",mV,", ",m V,")], 1e4, "gives volts"),
        ([("1\r\n4000,1200", "4\r\n4000,600\r\n4000,1200\r\n4000,1200\r\n0,0")], 1e4, "1200 samples"),
        ([("1\r\n4000,1200", "2\r\n4000,700\r\n4000,500")], 1e4, "the count at that rate"),
        ([("ASCII\r\n1\r\n", "ASCII\r\n1\0\0\x1a\x1a\r\n\x1a\r\n")], 1e4, "taken as UTC"),
        ([(",mV,5,50,", ",\u0412/\u043a\u0412,5e-3,5e-2,"), (",100,1,S", ",10,100,S")], 1e4, "times 100 "),
        ([(",mV,5,50,", ",Vrms,5e-3,5e-2,")], 1e4, "in Vrms, times 100 "),
        ([(",mV,5,50,", ",,5e-3,5e-2,")], 1e4, "no unit is known"),
        ([(",mV,5,50,", ",pu,5e-5,5e-4,")], 1, "not in volts or amperes"),
        ([(",mV,5,50,", ",Kay-vee,5e-3,5e-2,")], 1e4, "'Kay-vee' is unknown"),
        ([("4000,1200", "4000,800")], 1e4, "400 further samples were left out; --all-samples"),
    ],
)
def test_a_relays_habits_are_read_and_accounted_for(tmp_path, changes, volts, remark):
    result = Estimated(edited(write_comtrade(tmp_path, combined=True), *changes))
    result.assert_is(50.4, 50, volts, EPOCH_S)
    assert result.column("valid").all() and remark in result.remarks


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_samples_beyond_the_declared_count_are_read_on_request_and_padding_is_not(tmp_path, kind):
    whole = Estimated(path := write_comtrade(tmp_path, kind, padding=bytes(64) + b"end")).text
    result = Estimated(edited(path, ("4000,1200", "4000,800")), "--all-samples")
    assert result.text == whole and "400 further samples were read" in result.remarks


def test_an_impossible_date_counts_from_zero_and_an_ambiguous_one_is_named(tmp_path):
    result = Estimated(edited(write_comtrade(tmp_path), ("15/01", "45/45")))
    result.assert_is(50.4, 50, 10_000)
    assert "is impossible" in result.remarks and result.column("time")[0] < 0.1
    path = edited(write_comtrade(tmp_path), ("15/01", "02/01"))
    assert "2027-01-02" in Estimated(path).remarks and "2027-02-01" in Estimated(path, "--date-order", "mdy").remarks


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
def test_a_relay_that_steers_its_rate_loses_no_row(tmp_path, kind):
    rates_hz = np.round(1600 * (1 + 0.007 * np.random.default_rng(0).random(83)), 3)
    at = np.cumsum(np.repeat(1 / rates_hz, 32)) - 1 / rates_hz[0]
    sections = [(rate_hz, 32 * (k + 1)) for k, rate_hz in enumerate(rates_hz)]
    result = Estimated(write_comtrade(tmp_path, kind, sections=sections, at=at))
    result.assert_is(50.4, 50, 10_000, EPOCH_S)
    assert result.column("valid").all() and len(result.rows) // 6 >= 50 * at[-1] - 4


@pytest.mark.parametrize("rate_hz", [250_000, 1_234_567, 10_000_000])
def test_an_oscilloscopes_rate(tmp_path, rate_hz):
    soundfile.write(tmp_path / "a.wav", three_phase(times(0.17, rate_hz), 50.4, 0.5).T, rate_hz)
    result = Estimated(tmp_path / "a.wav")
    result.assert_is(50.4, 50, 2**14)
    assert result.column("valid").all() and "averaged" in result.remarks
