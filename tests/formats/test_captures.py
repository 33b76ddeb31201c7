"""Captures of Sampled Values."""

import struct
import subprocess

import dpkt
import numpy as np
import pytest

from pmud.adc import sv, sv_wire
from pmud.base.samples import ClockQuality, SampleBlock
from tests.support.estimated import Estimated, refusal
from tests.support.needs import program
from tests.support.tshark import in_ethernet, write_capture
from tests.support.waves import EPOCH_S, NS, three_phase, times


def merging_unit(sv_id, routed=False):
    counts = np.zeros((8, 2400))
    counts[4:7] = np.round(three_phase(times(0.5, 4800), 60.4, 1e6))
    asdus = sv.to_asdus(SampleBlock(EPOCH_S * NS, 4800.0, counts, ClockQuality(False, 0)), sv_id)
    if not routed:
        return [sv_wire.write_ethernet([each]) for each in asdus]
    datagrams = [sv_wire.write_routed([each], number) for number, each in enumerate(asdus)]
    return [in_ethernet(struct.pack(">4H", 102, 102, 8 + len(each), 0) + each, 17) for each in datagrams]


@pytest.mark.parametrize("routed", [False, True])
def test_captures_in_both_formats_with_a_swap_and_a_loss(tmp_path, routed):
    frames = merging_unit("MU", routed)
    frames[500:502], frames[1500] = frames[501:499:-1], bytes(60)
    with (tmp_path / "a.pcap").open("wb") as file:
        write_capture(file, frames)
    subprocess.run([program("editcap"), "-F", "pcapng", tmp_path / "a.pcap", tmp_path / "a.pcapng"], check=True)
    result = Estimated(tmp_path / "a.pcapng", "--channels", "Va,Vb,Vc")
    result.assert_is(60.4, 60, 1e4, EPOCH_S)
    assert result.text == Estimated(tmp_path / "a.pcap", "--channels", "5,6,7").text and "1 lost" in result.remarks
    assert np.sum(np.diff(result.column("valid")) < 0) == 1


def test_a_capture_of_two_streams_asks_which(tmp_path):
    with (tmp_path / "a.pcap").open("wb") as file:
        write_capture(file, merging_unit("ONE") + merging_unit("TWO")[:5])
    assert "--sv-id" in refusal(tmp_path / "a.pcap")
    Estimated(tmp_path / "a.pcap", "--sv-id", "ONE", "--channels", "5,6,7").assert_is(60.4, 60, 1e4, EPOCH_S)


def captured(tmp_path, frames, link=1):
    with (tmp_path / "a.pcap").open("wb") as file:
        writer = dpkt.pcap.Writer(file, snaplen=65535, linktype=link)
        for index, frame in enumerate(frames):
            writer.writepkt(frame, ts=EPOCH_S + index / len(frames) / 2)
    return tmp_path / "a.pcap"


def assert_reads(path, *options):
    result = Estimated(path, "--channels", "5,6,7", *options)
    result.assert_is(60.4, 60, 1e4, EPOCH_S)
    assert result.column("valid").all()
    return result.remarks


@pytest.mark.parametrize(
    ("link", "wrap", "protocols"),
    [
        (113, lambda frame: bytes.fromhex("0002 0001 0006") + frame[6:12] + bytes(2) + frame[12:], "sll:ethertype:sv"),
        (
            276,
            lambda frame: (
                frame[12:14] + bytes.fromhex("0000 00000002 0001 02 06") + frame[6:12] + bytes(2) + frame[14:]
            ),
            "sll:ethertype:sv",
        ),
        (1, lambda frame: frame[:12] + b"\x89\x2f" + (len(frame) - 8).to_bytes(2) + bytes(2) + frame[12:], "hsr:sv"),
    ],
)
def test_cooked_and_hsr_frames(tmp_path, link, wrap, protocols):
    path = captured(tmp_path, list(map(wrap, merging_unit("MU"))), link)
    command = [program("tshark"), "-n", "-r", path, "-c", "1", "-T", "fields", "-e", "frame.protocols"]
    assert protocols in subprocess.run(command, capture_output=True, text=True).stdout
    assert_reads(path)


@pytest.mark.parametrize(("place", "name"), [(11, "MU@02:00:00:00:00:09/4000"), (15, "MU@02:00:00:00:00:01/4009")])
def test_two_streams_that_share_an_svid_are_never_mixed(tmp_path, place, name):
    twins = [(frame[:place] + b"\x09" + frame[place + 1 : -64] + bytes(64), frame) for frame in merging_unit("MU")]
    path = captured(tmp_path, [frame for pair in twins for frame in pair])
    assert "share an svID" in refusal(path, "--sv-id", "MU") and name in refusal(path)
    assert f"2400 of {name}" in assert_reads(path, "--sv-id", "MU@02:00:00:00:00:01/4000")


@pytest.mark.parametrize(
    ("edit", "cause", "option"),
    [
        (lambda frame, _: frame[:18] + b"\x80" + frame[19:], "simulation flag", "--test-data"),
        (lambda frame, _: frame[:-10] + b"\x08" + frame[-9:], "test quality bit", "--test-data"),
        (
            lambda frame, n: sv_wire.write_ethernet(
                [sv_wire.read_ethernet(frame)[0]._replace(counter=(n - 900) % 65536)]
            ),
            "smpCnt reaches 65535",
            "--free-counter",
        ),
    ],
)
def test_a_capture_that_is_not_to_be_trusted_is_named_and_can_be_read_anyway(tmp_path, edit, cause, option):
    path = captured(tmp_path, [edit(frame, n) for n, frame in enumerate(merging_unit("MU"))])
    assert cause in refusal(path) and option in refusal(path)
    assert_reads(path, option)


def test_twins_that_differ_only_in_destination_are_refused_and_mere_copies_are_not(tmp_path):
    frames = merging_unit("MU")
    assert "repeated" in assert_reads(captured(tmp_path, [frame for frame in frames for _ in range(2)]))
    twins = [each for frame in frames for each in (frame, b"\x03" + frame[1:-64] + bytes(64))]
    assert "two streams share MU@" in refusal(captured(tmp_path, twins))


def test_sampled_values_that_were_cut_are_said_to_be(tmp_path):
    assert "cut short" in refusal(captured(tmp_path, [each[:80] for each in merging_unit("MU")]))
