import math
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.base.samples import UNSYNCHRONISED, ClockQuality
from pmud.c37118 import (
    AnalogChannel,
    Command,
    CommandFrame,
    ConfigFrame,
    DataFrame,
    HeaderFrame,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stamp,
    decode,
    describe_stat,
    encode,
    wire,
)
from pmud.c37118.prepared import DataEncoder, block_encoder
from pmud.c37118.session import COMMAND_BURST, Session
from pmud.c37118.status import clock_bits
from tests.support.daemon import command
from tests.support.tshark import dissect


def configuration(form, kind=2):
    phasors = (PhasorChannel("VA", scale=0.5, component=4), PhasorChannel("I1", True, 0.125))
    pmu = PmuConfig("NORTH", 7, 50, phasors, (AnalogChannel("DAMP"),), format=form, latitude=45.5, window_us=50000)
    return ConfigFrame(7, (pmu,), 50, kind)


@pytest.mark.parametrize(
    ("name", "config_name"),
    [
        ("annexD_cfg2", None),
        ("annexD_command", None),
        ("annexD_data", "annexD_cfg2"),
        ("pypmu_2pmu_cfg2", None),
        ("pypmu_2pmu_data", "pypmu_2pmu_cfg2"),
        ("pypmu_header", None),
    ],
)
def test_the_standards_examples_rebuild_byte_for_byte(shared, name, config_name):
    config = config_name and decode((shared / "frames" / f"{config_name}.bin").read_bytes())
    raw = (shared / "frames" / f"{name}.bin").read_bytes()
    assert encode(decode(raw, config), config) == raw


def test_the_standards_example_has_its_stated_values(shared):
    config = decode((shared / "frames" / "annexD_cfg2.bin").read_bytes())
    (data,) = decode((shared / "frames" / "annexD_data.bin").read_bytes(), config).pmus
    assert data.phasors[0] == pytest.approx((133987, 0), abs=1)
    assert (data.frequency_hz, data.analogs, data.digitals) == (62.5, (100, 1000, 10000), (0x3C12,))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("form", range(16))
def test_tshark_reads_every_format_alike_from_both_configurations(form, kind):
    config, data = (
        configuration(form, kind),
        DataFrame(7, (PmuData(0, ((7200.2, 0.5), (1234.5, -2.0)), 49.876, 0.25, (3,)),)),
    )
    frames = dissect(encode(config) + encode(data, config))
    assert [frame.is_sound for frame in frames] == [True, True]
    assert frames[1].magnitudes == pytest.approx([7200.2, 1234.5], rel=1e-4)
    assert frames[1].angles_deg == pytest.approx([math.degrees(0.5), math.degrees(-2)], abs=0.01)
    assert frames[1].frequencies_hz == pytest.approx([49.876], abs=1e-3)
    (ours,) = decode(encode(data, config), decode(encode(config))).pmus
    assert [magnitude for magnitude, _ in ours.phasors] == pytest.approx(frames[1].magnitudes, abs=1e-3)


def test_tshark_reads_every_kind_of_frame():
    kinds = [configuration(15, 1), configuration(15, 3), HeaderFrame(7, "hello"), CommandFrame(7, 6)]
    cfg1, cfg3, header, order = frames = dissect(b"".join(map(encode, kinds)))
    assert all(frame.is_sound for frame in frames)
    assert "Configuration Frame 1" in cfg1.text and "Header Frame" in header.text and "send CFG-3" in order.text
    assert "45.5" in cfg3.text and "50000" in cfg3.text and "Protection" in cfg3.text


def test_integers_round_saturate_and_mark_what_is_absent():
    def through(form, phasor, frequency_hz=50.0):
        config = configuration(form)
        return decode(
            encode(DataFrame(7, (PmuData(0, (phasor, (1, 0)), frequency_hz, 0, (0,)),)), config), config
        ).pmus[0]

    assert through(1, (100.3, 0)).phasors[0] == (100.5, 0) and through(1, (100.3, 0)).stat == 0
    assert through(0, (1e6, math.pi)).phasors[0] == (32767 * 0.5, math.pi) and through(0, (1e6, 0)).stat == 0xC000
    assert through(1, (1, 0), 90).frequency_hz == 82.767 and through(1, (1, 0), 90).stat == 0xC000
    for form in (0, 1):
        absent = through(form, (math.nan, math.nan), math.nan)
        assert math.isnan(absent.phasors[0][0]) and math.isnan(absent.frequency_hz)


@pytest.mark.parametrize("kind", [2, 3])
def test_an_absent_integer_polar_phasor_is_absent_to_tshark(kind):
    config, absent = configuration(1, kind), (math.nan, math.nan)
    raw = encode(DataFrame(7, (PmuData(0x8000, (absent, absent), math.nan, math.nan, (0,)),)), config)
    assert raw[16:24] == bytes.fromhex("00008000") * 2
    assert list(map(math.isnan, dissect(encode(config) + raw)[1].magnitudes)) == [True, True]


VALUES = st.floats(-1e9, 1e9) | st.just(math.nan)


@given(st.integers(0, 15), st.integers(0, 0xFFFF), st.lists(VALUES, min_size=7, max_size=7), st.integers(0, 999_999))
def test_the_prepared_layout_equals_the_declared_one(form, stat, values, fraction):
    config, stamp = configuration(form), Stamp(1_800_000_000, fraction, 0x15)
    data = PmuData(stat, (tuple(values[:2]), tuple(values[2:4])), *values[4:6], (values[6],))
    prepared = DataEncoder(config).frame(*stamp, [block_encoder(config.pmus[0])(stat, *values)])
    assert prepared == encode(DataFrame(7, (data,), stamp), config)


def test_cfg3_keeps_names_that_cfg2_cannot():
    config = configuration(15, 3)
    config = replace(config, pmus=(replace(config.pmus[0], station="Umspannwerk Süd, Feld 12"),))
    assert decode(encode(config)) == config
    assert decode(encode(replace(config, kind=2))).pmus[0].station == "Umspannwerk S?d,"


@pytest.mark.parametrize(
    ("clock", "stat", "nibble"),
    [
        (ClockQuality(False, 1e-7), 0x0040, 0),
        (ClockQuality(False, 1e-6), 0x0080, 0),
        (ClockQuality(False, 2e-5), 0x0100, 0),
        (ClockQuality(False, 3e-5), 0x2100, 6),
        (ClockQuality(True, 1e-6, 9), 0x2080, 4),
        (ClockQuality(True, 5e-4, 10), 0x2150, 7),
        (ClockQuality(True, 5e-3, 100), 0x21A0, 8),
        (ClockQuality(True, 1, 1000), 0x21F0, 10),
        (UNSYNCHRONISED, 0x21F0, 15),
    ],
)
def test_clock_quality_in_stat_and_nibble(clock, stat, nibble):
    assert clock_bits(clock) == (stat, nibble)


def test_stat_in_words():
    assert describe_stat(0x0884) == ["good", "trigger: frequency", "time error under 1 us"]
    assert describe_stat(0xA420) == [
        "absent or test data",
        "not synchronised",
        "configuration changing",
        "unlocked for 100 s or more",
    ]


JUNK = st.binary(max_size=30) | st.sampled_from(
    [b"\xaa", b"\xaa\x41\x03\xff", b"\xaa\x41\x00\x12", command(3)[:-1] + b"!"]
)


@given(st.lists(st.tuples(JUNK, st.integers(3, 6)), max_size=8), st.lists(st.integers(0, 400)))
def test_commands_survive_any_splitting_merging_and_junk(parts, cuts):
    data, session = b"".join(junk + command(code) for junk, code in parts), Session(lambda *_: None)
    pieces = [data[start:end] for start, end in pairwise([0, *sorted(cuts), len(data) + 400])]
    assert [each for piece in pieces for each in session.receive(piece, 1, 0)] == [code for _, code in parts]


def test_each_fault_is_named_and_ignored():
    faults = []
    session = Session(lambda cause, detail: faults.append(cause))
    version_2 = wire.with_checksum(b"\xaa\x42" + command(5)[2:-2])
    for data in (command(2)[:-1] + b"!", command(2, idcode=9), command(8), encode(HeaderFrame(1, "hi")), b"GET / HTTP"):
        assert session.receive(data, 1, 0) == []
    assert set(faults) == {"bad_crc", "foreign_idcode", "unsupported", "junk"} and not session.wants_data
    assert session.receive(version_2, 1, 0) == [Command.SEND_CFG2]


def test_the_command_rate_is_limited_after_a_burst():
    session = Session(lambda *_: None)
    session.receive(command(1) * COMMAND_BURST, 1, 0)
    assert session.wait_s(0) == 0
    session.receive(command(1) * 100, 1, 0)
    assert session.wait_s(0) == pytest.approx(1) and session.wait_s(1_010_000_000) == 0
