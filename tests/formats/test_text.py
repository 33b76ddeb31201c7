"""The encodings of text files, and the limit on their channels."""

import numpy as np
import pytest

from pmud.base.errors import InputError
from pmud.base.files import decode_text
from pmud.formats import open_recording
from pmud.formats.model import MAX_FILE_CHANNELS, Hints
from tests.support.estimated import Estimated

NAMES = [
    ("cp1252", "Time (µs)", "Ua", "kV"),
    ("cp1252", "Zeit (µs)", "Spannung Süd", "kV"),
    ("cp1252", "Temps (µs)", "Tension départ", "kV"),
    ("cp1251", "Time (us)", "Напряжение", "кВ"),
    ("cp1251", "Time (us)", "Ua", "кВ"),
    ("gb18030", "Time (us)", "母线电压", "千伏"),
    ("cp932", "Time (us)", "電圧チャンネル", "kV"),
]


def saved(path, encoding, time, name, unit):
    rows = "".join(f"{500 * k},{np.sqrt(2) * np.sin(np.pi * k / 20):.6f}\r\n" for k in range(4000))
    path.write_bytes(f"{time},{name} ({unit})\r\n{rows}".encode(encoding))
    return path


@pytest.mark.parametrize("unicode", [None, "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(("legacy", "time", "name", "unit"), NAMES)
def test_names_and_units_are_read_in_each_encoding_of_the_manual(tmp_path, unicode, legacy, time, name, unit):
    recording = open_recording(saved(tmp_path / "a.csv", unicode or legacy, time, name, unit), Hints())
    assert [(each.name, each.factor) for each in recording.channels] == [(name, 1000)]
    assert next(recording.read())[0].rate_hz == pytest.approx(2000)


@pytest.mark.parametrize("word", ["相电压", "相电流", "相"])
def test_a_word_that_each_phase_repeats_is_read(word):
    text = f"time,A{word},B{word},C{word}\n" + "0.001,1.5,2.5,3.5\n" * 500
    assert decode_text(text.encode("gb18030")) == text


def test_another_encoding_can_be_named(tmp_path):
    result = Estimated(saved(tmp_path / "a.csv", "cp1250", "Time (us)", "Plzeň", "kV"), "--encoding", "windows-1250")
    assert result.circuits == ["Plzeň"] and "read as cp1250 (--encoding)" in result.remarks


def test_a_table_of_too_many_channels_is_refused_when_it_is_opened(tmp_path):
    def opened(channels):
        table = np.column_stack([np.arange(20) / 1000, np.random.default_rng(0).normal(size=(20, channels))])
        np.savetxt(tmp_path / "a.csv", table, "%.3f", ",", header="time" + ",V" * channels, comments="")
        return open_recording(tmp_path / "a.csv", Hints())

    assert len(opened(MAX_FILE_CHANNELS).channels) == MAX_FILE_CHANNELS
    with pytest.raises(InputError, match=f"limit of {MAX_FILE_CHANNELS} channels"):
        opened(MAX_FILE_CHANNELS + 1)
