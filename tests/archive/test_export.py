"""Reading an archive: spans, damage, and the three formats."""

import json
import math
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import comtrade
import numpy as np
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.base.errors import InputError
from pmud.c37118 import AnalogChannel, ConfigFrame, DigitalWord, PhasorChannel, PmuConfig, decode, encode, wire
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.series import Series
from tests.support.archived import FRAME_BYTES, Exported, config, export, frame, keep, segments
from tests.support.daemon import pmud
from tests.support.waves import EPOCH_S


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "archive"


@given(st.integers(0, 15), st.integers(0, 3), st.data())
def test_many_frames_at_once_read_as_the_plain_decoder_reads_each(form, count, data):
    phasors = tuple(PhasorChannel(f"P{k}", scale=0.5 + k, angle_offset=0.25 * k) for k in range(count))
    analogs = tuple(AnalogChannel(f"A{k}", scale=2.0, offset=k) for k in range(3 - count))
    pmu = PmuConfig("A", 1, 50, phasors, analogs, (DigitalWord(("",) * 16),) * (count % 2), form)
    described = ConfigFrame(1, (pmu, replace(pmu, format=15 - form)), 50, time_base=2**24 - 1)
    encoder = DataEncoder(described)
    words = st.sampled_from([b"\x80\0", b"\xff\xff", b"\0\0"]) | st.binary(min_size=2, max_size=2)
    body = data.draw(st.lists(words, min_size=encoder.size // 2 - 8, max_size=encoder.size // 2 - 8))
    raw = encoder.frame(EPOCH_S, 2**23, 0x2F, body)
    series = Series(described, raw * 2)
    assert series.times_ns.tolist() == [EPOCH_S * 10**9 + 500_000_029] * 2 and series.time_quality[1] == 0x2F
    for ours, plain in zip(map(series.pmu, range(len(series.config.pmus))), decode(raw, described).pmus, strict=True):
        assert (ours.stat[1], tuple(ours.digitals[1])) == (plain.stat, plain.digitals)
        pairs = np.column_stack([ours.magnitudes[1], ours.angles[1]]).ravel()
        np.testing.assert_allclose(
            [ours.frequency_hz[1], ours.rocof_hz_s[1], *pairs, *ours.analogs[1]],
            [plain.frequency_hz, plain.rocof_hz_s, *np.ravel(plain.phasors), *plain.analogs],
        )


def test_the_table_has_a_row_for_each_frame_and_leaves_empty_what_is_not_measured(folder, tmp_path):
    keep(folder, [1, frame(2, stat=0x8000)])
    export(folder, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        "time,NORTH stat,NORTH frequency_hz,NORTH rocof_hz_s,NORTH BUS1 V1 magnitude,NORTH BUS1 V1 angle_deg,"
        "NORTH BUS1 DAMP,time_quality",
        "1800000000.016667000,0,60.25,-0.5,1,90,0.125,0",
        "1800000000.033333000,32768,,,,,,0",
    ]
    export(folder, tmp_path / "a.parquet")
    rows = [list(row.values()) for row in pyarrow.parquet.read_table(tmp_path / "a.parquet").to_pylist()]
    assert rows == [[1800000000.016667, 0, 60.25, -0.5, 1, 90, 0.125, 0], [1800000000.033333, 32768, *[None] * 5, 0]]


def test_names_stay_text(folder, tmp_path):
    keep(folder, [1], described=config('=A1,"x"', "a\nb"))
    assert list(Exported(folder).rows[0])[4] == """'=A1,"x" a b magnitude"""
    export(folder, tmp_path / "a.cfg")
    assert comtrade.load(str(tmp_path / "a.cfg")).analog_channel_ids[2] == '=A1;"x":a b'


def test_a_real_pmus_frames_export_as_watch_shows_them(folder, shared):
    stream = (shared / "frames/1PMU_TCP.from_pmu.bin").read_bytes()
    described, *frames = [each for each in wire.frame_splitter().feed(stream) if each[1] >> 4 in (0, 3)]
    keep(folder, frames, described=described)
    rows, known = Exported(folder).rows, decode(described)
    assert len(rows) == len(frames) > 10
    for row, raw in zip(rows, frames, strict=True):
        magnitude, angle = decode(raw, known).pmus[0].phasors[0]
        assert [float(cell) for cell in list(row.values())[4:6]] == pytest.approx([magnitude, math.degrees(angle)])


@pytest.mark.parametrize(
    "span",
    [
        (EPOCH_S + 1190, f"{EPOCH_S + 1250}.0"),
        ("2027-01-15T08:19:50Z", "2027-01-15 08:20:50"),
        ("2027-01-15T09:19:50+01:00", "20270115T082050Z"),
    ],
)
def test_finding_a_minute_does_not_read_the_rest(folder, span, monkeypatch):
    keep(folder, (frame(number, rate=2) for number in range(7200)), described=config(rate=2))
    opened, real_open = set(), Path.open
    monkeypatch.setattr(Path, "open", lambda path, *rest, **keys: opened.add(path) or real_open(path, *rest, **keys))
    assert Exported(folder, "--from", span[0], "--to", span[1]).numbers(rate=2) == list(range(2380, 2500))
    assert len(segments(folder)) == 6 and opened & set(segments(folder)) == set(segments(folder)[1:3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--from", "2030-01-01"], "they run from 2027-01-15T08:00:00Z to 2027-01-15T08:00:01Z"),
        (["--from", EPOCH_S + 5], "no frame lies in that span"),
        (["--from", "yesterday"], "--from: 'yesterday' is neither seconds nor a time"),
        (["--to", "nan"], "--to: 'nan' is neither"),
        (["--from", 2, "--to", 1], "--from must come before --to"),
        (["--stream", "mian"], "did you mean 'main'?"),
    ],
)
def test_a_span_that_cannot_be_given_is_explained_and_nothing_is_written(folder, tmp_path, options, message):
    keep(folder, range(60))
    with pytest.raises(InputError) as caught:
        export(folder, tmp_path / "a.csv", *options)
    assert message in str(caught.value) and [each.name for each in tmp_path.iterdir()] == ["archive"]


def test_a_folder_that_is_no_archive_is_refused(tmp_path):
    result = pmud("export", tmp_path, "-o", tmp_path / "a.csv")
    assert result.returncode == 2 and "not an archive" in result.stderr


def test_a_renamed_stream_is_one_series_but_two_at_once_need_a_choice(folder):
    keep(folder, range(200), name="old")
    keep(folder, range(200, 400), name="new")
    assert Exported(folder).numbers() == list(range(400))
    keep(folder, range(400), name="other")
    with pytest.raises(InputError, match="give --stream, with one of 'new', 'old', 'other'"):
        Exported(folder)


HEAD = len(config())


@pytest.mark.parametrize(
    ("start", "end", "filling", "lost", "remark"),
    [
        (HEAD + 10 * FRAME_BYTES + 20, None, b"", range(10, 100), "torn; 1 frame(s) after 2027-01-15T08:00:00.150000Z"),
        (HEAD + 50 * FRAME_BYTES + 3, HEAD + 50 * FRAME_BYTES + 4, b"\xff", [50], "damaged; 1 frame(s) between"),
        (HEAD + 30 * FRAME_BYTES, HEAD + 60 * FRAME_BYTES, bytes(30 * FRAME_BYTES), range(30, 60), "30 frame(s)"),
        (HEAD + 9 * FRAME_BYTES + 5, HEAD + 9 * FRAME_BYTES + 12, b"", [9], "00.133333Z and 2027-01-15T08:00:00.1666"),
        (0, HEAD + 1, bytes(HEAD + 1), [0], "its configuration is damaged, so a copy was used"),
    ],
)
def test_damage_costs_only_its_own_frames_and_the_reader_says_which(folder, start, end, filling, lost, remark):
    keep(folder, range(100))
    (path,) = segments(folder)
    data = path.read_bytes()
    path.write_bytes(data[:start] + filling + (data[end:] if end else b""))
    exported = Exported(folder)
    assert exported.numbers() == [each for each in range(100) if each not in lost] and remark in exported.remarks
    keep(folder, range(100, 110))
    assert Exported(folder).numbers() == [each for each in range(110) if each not in lost]


def test_comtrade_has_the_phasor_schema(folder, tmp_path):
    keep(folder, [*range(30, 40), frame(40, stat=0x2800, quality=0x15), frame(41, stat=0x8000)])
    export(folder, tmp_path / "a.cfg")
    record = comtrade.load(str(tmp_path / "a.cfg"))
    assert (record.rev_year, record.cfg.sample_rates) == ("2013", [[60, 12]])
    assert record.start_timestamp == datetime(2027, 1, 15, 8, 0, 0, 500_000)
    assert record.analog_phases[:4] == ["F", "dF", "Pm", "Pa"] and list(record.analog[2][:11]) == list(range(30, 41))
    assert [each[0] for each in record.analog] == [60.25, -0.5, 30, 90, 0.125] and math.isnan(record.analog[2][11])

    def bits(row):
        return {name for name, values in zip(record.status_channel_ids, record.status, strict=True) if values[row]}

    assert bits(0) == set() and bits(11) == {"NORTH:DTVLD"}
    assert bits(10) == {"TQ_CNT0", "TQ_CNT2", "TQ_LSPND", "NORTH:PMUTR", "NORTH:SYNC"}


def test_comtrade_1999_has_integers_and_a_name_for_each_channel(folder, tmp_path):
    long_name = "Ü" + "x" * 70
    frames = [*range(30, 90), frame(90, stat=0x8000), frame(10**6, stat=0xC000)]
    keep(folder, frames, described=config("Süd", long_name))
    export(folder, tmp_path / "a.cfg", "--revision", 1999)
    record = comtrade.load(str(tmp_path / "a.cfg"), encoding="ascii")
    assert (record.rev_year, record.ft, record.total_samples) == ("1999", "BINARY", 62)
    names = record.analog_channel_ids + record.status_channel_ids
    assert len(set(names)) == len(names) and max(map(len, names)) == 64 and names[0] == "Sud:Frequency"
    assert list(record.analog[2][:60]) == pytest.approx(list(range(30, 90)), abs=1e-3)
    assert [each[5] for each in record.analog] == pytest.approx([60.25, -0.5, 35, 90, 0.125], abs=1e-3)
    assert math.isnan(record.analog[2][60]) and math.isnan(record.analog[2][61])
    assert record.status[record.status_channel_ids.index("Sud:DTVLD")][60] == 1
    keep(tmp_path / "plain", range(3))
    export(tmp_path / "plain", tmp_path / "b.cfg", "--revision", 1999)
    assert comtrade.load(str(tmp_path / "b.cfg")).analog_channel_ids[2:4] == [
        "NORTH:BUS1 V1 magnitude",
        "NORTH:BUS1 V1 angle",
    ]


@pytest.mark.parametrize("gap", [90, 60 * 86_400])
def test_comtrade_keeps_true_times_across_a_gap_and_a_repeat(folder, tmp_path, gap):
    keep(folder, [0, 1, 2, 1, 2, gap, gap + 1])
    assert "2 frame(s) repeat an earlier time" in export(folder, tmp_path / "a.cfg")
    record = comtrade.load(str(tmp_path / "a.cfg"), use_double_precision=True)
    assert list(record.time) == pytest.approx([each / 60 for each in (0, 1, 2, gap, gap + 1)], abs=1e-6, rel=0)
    assert len(Exported(folder).rows) == 7


def test_blank_and_repeated_names_of_another_maker_keep_their_columns(folder):
    pmu = PmuConfig("", 1, 60, (PhasorChannel("V"), PhasorChannel("V")), digitals=(DigitalWord(("",) * 16),))
    described = ConfigFrame(1, (pmu, pmu), 60)
    keep(folder, [DataEncoder(described).frame(EPOCH_S, 0, 0, [bytes(27) + b"\5"] * 2)], described=encode(described))
    (row,) = Exported(folder).rows
    assert len(row) == 18 and row["unnamed (2) digital_1"] == "5" and "unnamed V (2) angle_deg" in json.dumps(row)
