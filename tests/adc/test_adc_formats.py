import re
import struct
import zlib
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmud.adc import DecodeError, daqopen, native, openpmu, sv, sv_wire
from pmud.base.framing import DocumentSplitter
from pmud.base.samples import SampleBlock
from tests.support.daemon import pmu_table
from tests.support.needs import ROOT
from tests.support.parsers import BOARD, EXAMPLES, PARSERS, counts_block
from tests.support.substation import FREQUENCY_HZ, LOCKED, Substation, native_source, send_packet
from tests.support.tshark import tshark
from tests.support.waves import EPOCH_S, NS, three_phase

EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3) | st.sampled_from([b"0", b"A", b" ", b"="])),
    max_size=3,
)


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=400)
@given(st.integers(0, 11), EDITS, st.just(1) | st.floats(0, 1))
def test_damaged_input_is_read_or_refused_and_never_crashes(name, choice, edits, kept):
    data = bytearray(EXAMPLES[name][choice % len(EXAMPLES[name])])
    for share, removed, inserted in edits:
        place = int(share * len(data))
        data[place : place + removed] = inserted
    PARSERS[name](bytes(data[: int(kept * len(data))]))


SERIAL = {
    "native": (native.splitter, [native.encode(counts_block(n)) for n in range(5)]),
    "daqopen": (BOARD.splitter, [BOARD.encode(0xFFFD + n, counts_block(n, 2, 4).samples) for n in range(5)]),
    "openpmu": (
        lambda: DocumentSplitter(re.compile(b"<OpenPMU>"), b"</OpenPMU>"),
        [openpmu.encode(counts_block(n)).strip() for n in range(5)],
    ),
}


@pytest.mark.parametrize("name", SERIAL)
def test_a_serial_stream_is_picked_up_from_every_offset(name):
    make, packets = SERIAL[name]
    for offset in range(1, 3 * len(packets[0])):
        assert make().feed(b"".join(packets)[offset:]) == packets[-(-offset // len(packets[0])) :]


@pytest.mark.parametrize("name", SERIAL)
@given(st.lists(st.floats(0, 1)), st.floats(0.4, 0.9))
def test_a_packet_cut_short_costs_only_itself_however_the_stream_is_split(name, shares, kept):
    """A DaqOpen frame that is cut within its header can take the next one with it, having no checksum."""
    make, packets = SERIAL[name]
    data = b"".join([*packets[:2], packets[2][: int(kept * len(packets[2]))], *packets[3:]])
    cuts, splitter = sorted({0, len(data), *(int(share * len(data)) for share in shares)}), make()
    assert [each for start, end in pairwise(cuts) for each in splitter.feed(data[start:end])] == packets[:2] + packets[
        3:
    ]


def cause(decoder, packet):
    with pytest.raises(DecodeError) as refusal:
        decoder.decode(packet, EPOCH_S * NS)
    return refusal.value.cause


@pytest.mark.parametrize("sample_type", native.SAMPLE_TYPES)
def test_a_native_packet_carries_everything(sample_type):
    sent = counts_block(3, rate_hz=2e6 / 198)
    sent.clipped, sent.free_running = -1, True
    (got,) = native.NativeDecoder().decode(native.encode(sent, sample_type), 0)
    assert (got.start_ns, got.rate_hz, got.clock, got.clipped, got.free_running) == (
        sent.start_ns,
        sent.rate_hz,
        sent.clock,
        -1,
        True,
    )
    assert np.array_equal(got.samples, sent.samples) and np.array_equal(got.scales, sent.scales)


def test_the_documented_native_packet_is_read_as_described():
    text = re.search(r"```hex\n(.*?)```", (ROOT / "docs/native-packet.md").read_text(), re.DOTALL)[1]
    packet = bytes.fromhex(re.sub("#.*", "", text))
    (block,) = native.NativeDecoder().decode(packet, 0)
    assert (block.start_ns, block.rate_hz, block.clock) == (1_800_000_000_250_000_000, 4800, (False, 1e-6, 0))
    assert block.samples.tolist() == [[100, 101], [-200, -201], [300, 301]]


def test_each_fault_of_a_native_packet_has_its_cause():
    packet, decoder = native.encode(counts_block()), native.NativeDecoder()
    later = packet[:4] + b"\2" + packet[5:-4]
    assert cause(decoder, packet[:-5]) == "truncated"
    assert cause(decoder, packet[:50] + bytes([packet[50] ^ 1]) + packet[51:]) == "checksum"
    assert cause(decoder, later + struct.pack("<I", zlib.crc32(later))) == cause(decoder, b"<OpenPMU>") == "malformed"


def test_a_real_openpmu_datagram_by_the_parser_and_then_the_scanner(shared, monkeypatch):
    decoder, datagram = openpmu.OpenPmuDecoder(), (shared / "recordings/openpmu_8ch.xml").read_bytes()
    (parsed,) = decoder.decode(datagram, 0)
    monkeypatch.setattr(openpmu, "parse", None)
    (scanned,) = decoder.decode(datagram, 0)
    assert np.array_equal(parsed.samples, scanned.samples) and scanned.samples.shape == (8, 128)
    assert scanned.samples[0, :3].tolist() == [9571, 9745, 9916] and scanned.scales[0] == 275 / 32768
    assert (scanned.start_ns, scanned.rate_hz) == (1447668368 * NS, 12800)


@given(st.integers(1, 4), st.sampled_from([1, 2, 3, 4, 40, 128]), st.integers(1, 30))
def test_openpmu_takes_the_fraction_from_the_frame_and_the_scanner_agrees(channels, count, index):
    decoder = openpmu.OpenPmuDecoder()
    for sent in (counts_block(each, channels, count, 15360.0) for each in (0, index)):
        (got,) = decoder.decode(openpmu.encode(sent), 0)
        assert got.start_ns == sent.start_ns and np.array_equal(got.samples, sent.samples)


def test_an_openpmu_range_that_changes_is_followed_and_is_not_clipping():
    decoder, datagram = openpmu.OpenPmuDecoder(), EXAMPLES["openpmu"][0]
    assert decoder.decode(datagram, 0)[0].rails is not None
    (block,) = decoder.decode(datagram.replace(b">16384<", b">32768<"), 0)
    assert block.scales.tolist() == [1, 1, 1] and block.rails is None


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (b"<OpenPMU>", b'<!DOCTYPE a [<!ENTITY b "c">]><OpenPMU>', "malformed"),
        (b"<OpenPMU>", b"<!DOCTYPE OpenPMU><OpenPMU>", "malformed"),
        (b"</OpenPMU>", b"", "truncated"),
        (b"Samples", b"Phasors", "malformed"),
        (b"<Frame>0", b"<Frame>7", "wild_time"),
        (b"<n>8", b"<n>9", "malformed"),
        (b"-01-", b"-13-", "malformed"),
    ],
)
def test_a_faulty_openpmu_datagram_is_refused(old, new, expected):
    decoder, datagram = openpmu.OpenPmuDecoder(), EXAMPLES["openpmu"][0]
    decoder.decode(datagram, 0)
    assert cause(decoder, datagram.replace(old, new)) == expected


def test_a_daqopen_board_is_set_up_and_its_pin_order_undone():
    board = daqopen.Board.nearest(("A0", "A1", "A2"), 10100)
    assert board.start_commands().decode().split("\n")[1:4] == [
        "SETPRESCAL 65",
        "SETCHANNEL 224",
        "SETDMABUFFERSIZE 1002",
    ]
    assert board.start_commands().endswith(b"\nSTART\n") and board.rate_hz == pytest.approx(10101.01, abs=0.01)
    assert [board.skew_s(channel) for channel in range(3)] == pytest.approx([66e-6, 33e-6, 0])
    frame = b"\xff\xff" + struct.pack("<I", 100) + struct.pack("<3H", 2050, 2049, 2048) * 334
    (block,) = daqopen.DaqOpenDecoder(board).decode(frame, 0)
    assert block.samples[:, 0].tolist() == [0, 1, 2] and block.start_ns == 100 * 1002 * 33_000 and block.free_running


def sv_frames(*asdus):
    return [sv_wire.write_ethernet([asdu]) for asdu in asdus]


def asdu(counter, quality=0, sv_id=b"MU", synch=2):
    return sv_wire.Asdu(sv_id, counter, synch, struct.pack(">iI", 7, quality) + struct.pack(">iI", -9, 0x2000) * 7)


def test_tshark_reads_the_simulated_merging_unit():
    frame = sv_wire.write_ethernet([asdu(279), asdu(280)])
    fields = ["-e", "sv.svID", "-e", "sv.smpCnt", "-e", "sv.smpSynch", "-e", "sv.meas_value", "-e", "_ws.malformed"]
    text = tshark([frame], "-o", "sv.decode_data_as_phsmeas:TRUE", "-T", "fields", *fields)
    assert text.rstrip("\n").split("\t") == ["MU,MU", "279,280", "2,2", ",".join((["7"] + ["-9"] * 7) * 2), ""]


@pytest.mark.parametrize(
    ("quality", "missing", "clipped"),
    [(1, True, 0), (2, True, 0), (3, True, 0), (0x800, True, 0), (0x2000, False, 0), (0x41, True, 0), (0x45, True, 1)]
    + [(quality, False, 1) for quality in (4, 8, 5, 6, 7, 0xB, 0x20B)],
)
def test_sv_quality_bits_are_honoured(quality, missing, clipped):
    (block,) = sv.SvDecoder(sv_wire.read_ethernet, 60, None, 4800).decode(*sv_frames(asdu(0, quality)), EPOCH_S * NS)
    assert np.isnan(block.samples[:, 0]).tolist() == [missing] + [False] * 7 and block.clipped == clipped


def test_sv_selects_its_stream_learns_its_rate_and_finds_the_second():
    decoder = sv.SvDecoder(sv_wire.read_ethernet, 50, "MU", None)
    before, other, first, last, unsynchronised = sv_frames(
        asdu(3999), asdu(5, sv_id=b"X"), asdu(0), asdu(3998), asdu(3999, synch=1)
    )
    assert decoder.decode(before, EPOCH_S * NS) == [] and cause(decoder, other) == "other_stream"
    (block,) = decoder.decode(first, EPOCH_S * NS - 10**6)
    assert (block.start_ns, block.rate_hz, block.clock.unlocked, block.free_running) == (
        EPOCH_S * NS,
        4000,
        False,
        False,
    )
    assert decoder.decode(last, (EPOCH_S + 1) * NS + 10**6)[0].start_ns == (EPOCH_S + 1) * NS - 500_000
    assert decoder.decode(unsynchronised, (EPOCH_S + 1) * NS)[0].free_running


@pytest.mark.parametrize("frames_apart", [0, 1, 2, 40])
@pytest.mark.parametrize("per_frame", [1, 8])
def test_the_rate_is_learned_and_the_frames_are_good_among_the_copies_of_prp(tmp_path, frames_apart, per_frame):
    rate_hz, circuit = 4800, [{"name": "V", "channels": [0, 1, 2], "scale": 0.01}]
    station = Substation(tmp_path, [pmu_table({**native_source(), "format": "sv"}, circuit=circuit)])
    counts = three_phase(np.arange(2 * rate_hz) / rate_hz, FREQUENCY_HZ, 720_000).round()
    asdus = sv.to_asdus(SampleBlock(EPOCH_S * NS, float(rate_hz), counts, LOCKED), "MU")
    packets = [sv_wire.write_routed(asdus[k : k + per_frame], k) for k in range(0, len(asdus), per_frame)]
    for number in range(len(packets) // 4, len(packets)):
        station.now_s = (number + 1) * per_frame / rate_hz
        for packet in (packets[number], packets[number - frames_apart]):
            send_packet(station.pmus[0], packet, None, station.now_ns)
    assert station.trusted()[-30:].all() and len(station.frames) > 30 and station.tve()[-30:].max() < 0.01
    # Only the copies of frames from before the rate was known count as lost.
    assert station.losses.keys() <= {"repeated", "late"} and station.losses.get("late", 0) <= frames_apart


def test_a_counter_that_wraps_at_no_usual_rate_says_so():
    decoder = sv.SvDecoder(sv_wire.read_ethernet, 50, None, None)
    decoder.decode(*sv_frames(asdu(6399)), 0)
    with pytest.raises(DecodeError, match=r"after 6400, .* set sample_rate"):
        decoder.decode(*sv_frames(asdu(0)), 0)


def test_routed_sv_of_both_versions_and_tagged_frames():
    def values(found):
        return [each._replace(places=None) for each in found]

    asdus = [asdu(1), asdu(2)]
    datagram, frame = sv_wire.write_routed(asdus, 5), sv_wire.write_ethernet(asdus)
    version_2 = datagram[:14] + b"\0\2" + bytes(10) + b"\3iv!" + datagram[28:] + b"\x85\2ok"
    assert values(sv_wire.read_routed(datagram)) == values(sv_wire.read_routed(version_2)) == values(asdus)
    assert values(sv_wire.read_ethernet(frame[:12] + b"\x81\0\x80\1" + frame[12:] + bytes(6))) == values(asdus)
    hsr = frame[:12] + bytes.fromhex("8100 8001 892f 0070 0001") + frame[12:]
    assert values(sv_wire.read_ethernet(hsr)) == values(asdus)
    assert "hsr:" in tshark([hsr], "-T", "fields", "-e", "frame.protocols")


@pytest.mark.parametrize(
    ("synch", "is_vouched_for", "is_locked"), [(1, False, False), (1, True, True), (0, True, False)]
)
def test_a_merging_unit_on_a_local_clock_is_locked_only_if_vouched_for(synch, is_vouched_for, is_locked):
    decoder = sv.SvDecoder(sv_wire.read_ethernet, 60, None, 4800, is_vouched_for)
    (block,) = decoder.decode(*sv_frames(asdu(0, synch=synch)), EPOCH_S * NS)
    assert block.free_running != is_locked
