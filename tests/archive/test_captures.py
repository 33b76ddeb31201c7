"""Captures of C37.118, and `pmud.read_phasors`."""

import gzip
import json
import math
import random
import subprocess
from dataclasses import replace
from datetime import UTC, datetime

import dpkt
import pytest

from pmud import read_phasors
from pmud.c37118 import DataFrame, PmuData, Stamp, decode, encode
from pmud.formats.capture import frames as capture
from tests.support.archived import config, export, frame, keep
from tests.support.daemon import pmud
from tests.support.devices import CHANGE_BIT, Model, config_frame, data_frame, true_phasor
from tests.support.needs import program
from tests.support.site import FIRST
from tests.support.tshark import dissect, in_ethernet, write_capture
from tests.support.waves import EPOCH_S

ALDER = (Model(),)


def captured(folder, packets):
    with (folder / "in.pcap").open("wb") as file:
        write_capture(file, packets)
    return folder / "in.pcap"


def by_udp(raw, port=5000):
    return in_ethernet(dpkt.udp.UDP(sport=port, dport=6000, ulen=8 + len(raw), data=raw), 17)


def by_tcp(data, offset, client=50000):
    return in_ethernet(
        dpkt.tcp.TCP(sport=7777, dport=client, seq=(2**32 - 900 + offset) % 2**32, flags=16, data=data), 6
    )


def assert_true(table, numbers, heading="ALDER VA magnitude", idcode=11):
    assert table["time"].to_pylist() == pytest.approx([EPOCH_S + k / 50 for k in numbers], abs=1e-6, rel=0)
    assert table[heading].to_pylist() == pytest.approx([abs(true_phasor(idcode, "VA", FIRST + k)) for k in numbers])


@pytest.mark.parametrize("name", ["TCP", "UDP"])
def test_real_captures_read_as_in_tshark_also_as_pcapng(shared, tmp_path, name):
    capture, converted = shared / f"frames/C37.118_1PMU_{name}.pcap", tmp_path / "in.pcapng"
    subprocess.run([program("tshark"), "-r", capture, "-w", converted, "-F", "pcapng"], check=True, capture_output=True)
    theirs = [each for each in dissect((shared / f"frames/1PMU_{name}.from_pmu.bin").read_bytes()) if each.is_data]
    table = read_phasors(capture)
    assert table == read_phasors(converted)
    magnitudes = zip(*(table[each].to_pylist() for each in table.column_names if "magnitude" in each), strict=True)
    for own, dissected in zip(magnitudes, theirs, strict=True):
        assert own == pytest.approx(dissected.magnitudes, rel=2e-7, abs=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_tcp_that_is_cut_repeated_and_reordered_gives_each_frame_once(tmp_path, seed):
    draw = random.Random(seed)
    stream = config_frame(21, ALDER) + b"".join(data_frame(21, ALDER, FIRST + k) for k in range(200))
    starts = [0, *sorted(draw.sample(range(1, len(stream)), 100))]
    pieces = [
        (start, stream[start : end + draw.choice([0, 0, 9])])
        for start, end in zip(starts, [*starts[1:], len(stream)], strict=True)
    ]
    shuffled = sorted(pieces[1:] + draw.sample(pieces, 10), key=lambda piece: piece[0] + draw.uniform(0, 400))
    packets = [by_tcp(data, start, client) for start, data in pieces[:1] + shuffled for client in (50000, 50001)]
    assert_true(read_phasors(captured(tmp_path, packets)), range(200))


def test_a_missed_segment_and_a_cut_file_cost_only_their_own_frames(tmp_path):
    frames = [config_frame(21, ALDER), *(data_frame(21, ALDER, FIRST + k) for k in range(50))]
    packets = [by_tcp(raw, sum(map(len, frames[:k]))) for k, raw in enumerate(frames) if k != 21]
    path = captured(tmp_path, packets)
    path.write_bytes(path.read_bytes()[: -len(packets[-1]) - 5])
    with pytest.warns(UserWarning, match="cut short"):
        assert_true(read_phasors(path), [*range(20), *range(21, 49)])


def test_a_configuration_on_tcp_describes_data_on_udp_through_a_change(tmp_path):
    new = (Model(channels=("IA", "VA")),)
    first = config_frame(21, ALDER, FIRST)
    packets = [by_tcp(first, 0), *[by_udp(b"other traffic")] * 2500]
    packets += [by_udp(data_frame(21, ALDER, FIRST + k, stat=CHANGE_BIT * (k >= 20))) for k in range(40)]
    packets += [by_tcp(config_frame(21, new, FIRST + 40), len(first))]
    packets += [by_udp(data_frame(21, new, FIRST + k)) for k in range(40, 60)]
    assert_true(read_phasors(captured(tmp_path, packets)), range(60))


def test_frames_that_a_silent_swap_of_channels_puts_in_doubt_are_marked_invalid(tmp_path):
    swapped = (ALDER[0]._replace(channels=ALDER[0].channels[::-1]),)
    packets = []
    for k in range(200):
        models = ALDER if k < 120 else swapped
        packets += [config_frame(21, models, FIRST + k)] * (k % 50 == 0) + [data_frame(21, models, FIRST + k)]
    with pytest.warns(UserWarning, match="layout"):
        table = read_phasors(captured(tmp_path, map(by_udp, packets)))
    good = [k for k, stat in enumerate(table["ALDER stat"].to_pylist()) if not stat & 0xC000]
    assert {*range(70), *range(150, 200)} <= set(good)
    assert_true(table.take(good), good)


def test_a_configuration_in_ip_fragments_is_joined(tmp_path):
    models = (Model(channels=("VA", *(f"I{k}" for k in range(150)))),)
    datagram = by_udp(config_frame(21, models))[34:]
    fragments = [
        dpkt.ip.IP(
            src=b"\x7f\0\0\1",
            dst=b"\x7f\0\0\1",
            p=17,
            id=7,
            offset=at // 8,
            mf=at < 2960,
            data=datagram[at : at + 1480],
        )
        for at in (1480, 0, 2960)
    ]
    packets = [*(bytes(dpkt.ethernet.Ethernet(data=each)) for each in fragments), by_udp(data_frame(21, models, FIRST))]
    assert_true(read_phasors(captured(tmp_path, packets)), [0])


def test_one_of_several_streams_is_chosen_by_its_idcode(tmp_path):
    layouts = {21: ALDER, 22: (Model("BIRCH", 12),)}
    packets = [by_udp(config_frame(code, models), code) for code, models in layouts.items()]
    packets += [
        by_udp(data_frame(code, models, FIRST + k), code) for k in range(120) for code, models in layouts.items()
    ]
    path = captured(tmp_path, packets)
    with pytest.raises(ValueError, match=r"in.pcap: give stream, with one of '127.0.0.1:21 21', '127.0.0.1:22 22'"):
        read_phasors(path)
    start = datetime.fromtimestamp(EPOCH_S + 1, UTC)
    assert_true(read_phasors(path, "22", start, EPOCH_S + 1.1), range(50, 55), "BIRCH VA magnitude", 12)


def test_a_capture_that_cannot_be_read_says_why(tmp_path):
    with pytest.raises(ValueError, match="start the capture before the PDC connects"):
        read_phasors(captured(tmp_path, [by_udp(data_frame(21, ALDER, FIRST))]))
    with pytest.raises(ValueError, match=r"no C37\.118"):
        read_phasors(captured(tmp_path, [by_udp(b"hello")]))


def udp_stream(numbers=range(20), host=7):
    raws = [config_frame(21, ALDER), *(data_frame(21, ALDER, FIRST + k) for k in numbers)]
    return [each[:26] + bytes([192, 0, 2, host]) + each[30:] for each in map(by_udp, raws)]


@pytest.mark.parametrize("later", [0, 20, 500])
def test_two_devices_with_one_idcode_are_never_joined(tmp_path, later):
    path = captured(tmp_path, udp_stream() + udp_stream(range(later, later + 20), host=8))
    with pytest.raises(ValueError, match=r"several devices have IDCODE 21.*'192\.0\.2\.8:5000 21'"):
        read_phasors(path)
    assert_true(read_phasors(path, "192.0.2.8"), range(later, later + 20))


@pytest.mark.parametrize(
    ("protocol", "head", "name"),
    [
        (47, "0000 88be", "gre:erspan:eth"),
        (47, "1000 88be 00000001 1000 0001 00000000", "gre:erspan:eth"),
        (47, "1000 22eb 00000001 2000 0001 00000000 0000 0000", "gre:erspan:eth"),
        (47, "2000 6558 00000007", "gre:eth"),
        (17, "c000 12b5 0200 0000 0800 0000 00000100", "vxlan:eth"),
    ],
)
def test_mirrored_traffic_is_read_inside_its_tunnel(tmp_path, protocol, head, name):
    path = captured(tmp_path, [in_ethernet(bytes.fromhex(head) + each, protocol) for each in udp_stream()])
    command = [program("tshark"), "-r", path, "-T", "fields", "-e", "frame.protocols"]
    assert f"{name}:ethertype:ip:udp" in subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert_true(read_phasors(path), range(20))


def test_each_interface_of_a_pcapng_file_has_its_own_link_type_and_unit_of_time(tmp_path):
    paths = [tmp_path / f"{k}.pcap" for k in range(3)]
    contents = [(189, False, [bytes(64)]), (0, True, [bytes(60)]), (1, False, udp_stream())]
    for path, (link_type, in_ns, packets) in zip(paths, contents, strict=True):
        with path.open("wb") as file:
            writer = dpkt.pcap.Writer(file, 65535, link_type, nano=in_ns)
            for packet in packets:
                writer.writepkt(packet, EPOCH_S + 0.25)
    subprocess.run([program("mergecap"), "-F", "pcapng", "-w", merged := tmp_path / "in.pcapng", *paths], check=True)
    assert_true(read_phasors(merged), range(20))
    assert {time_ns for time_ns, _, _ in capture.frames(merged)} == {EPOCH_S * 10**9 + 250_000_000}


def test_a_compressed_capture_is_read(tmp_path):
    (path := tmp_path / "in.pcap.gz").write_bytes(gzip.compress(captured(tmp_path, udp_stream()).read_bytes()))
    assert_true(read_phasors(path), range(20))


def test_a_tunnel_cut_packets_and_a_lone_cfg1_are_named(tmp_path):
    first_kind = encode(replace(decode(config_frame(21, ALDER)), kind=1))
    for packets, cause in (
        ([in_ethernet(bytes(80), 50)], "of a tunnel"),
        ([each[:96] for each in udp_stream()], "are cut short"),
        ([by_udp(first_kind), *udp_stream()[1:]], "CFG-1"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_phasors(captured(tmp_path, packets))


def test_a_frequency_that_is_sent_as_a_deviation_is_pointed_out(tmp_path):
    raw = config_frame(21, (Model(channels=()),))
    data = encode(DataFrame(21, (PmuData(0, (), 0.012, 0),), Stamp(EPOCH_S, 0)), decode(raw))
    with pytest.warns(UserWarning, match="deviation from nominal"):
        read_phasors(captured(tmp_path, map(by_udp, [raw, data])))


def test_modes_reads_a_capture(tmp_path):
    raw, packets = config_frame(21, (Model(channels=()),), rate=10), []
    described = decode(raw)
    for k in range(600):
        hz = 50 + 0.02 * math.sin(math.tau * 0.07 * k) + random.Random(k).gauss(0, 1e-4)
        packets.append(
            encode(DataFrame(21, (PmuData(0, (), hz, 0),), Stamp(EPOCH_S + k // 10, k % 10 * 10**5)), described)
        )
    result = pmud("modes", captured(tmp_path, map(by_udp, [raw, *packets])), "--json")
    assert json.loads(result.stdout)["modes"][0]["frequency_hz"] == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_an_archive_is_read_in_the_order_of_time_however_late_its_frames_came(tmp_path, seed):
    draw = random.Random(seed)
    numbers = sorted(range(3000), key=lambda k: k + draw.choice([0] * 50 + [2, 90, 1500]))
    keep(tmp_path / "a", numbers[:1500])
    keep(tmp_path / "a", numbers[1500:], described=config(channel="BUS2 V1"))
    table = read_phasors(tmp_path / "a")
    pairs = zip(table["NORTH BUS1 V1 magnitude"].to_pylist(), table["NORTH BUS2 V1 magnitude"].to_pylist(), strict=True)
    assert [old if new is None else new for old, new in pairs] == list(range(3000))
    assert "repeat" not in export(tmp_path / "a", tmp_path / "out.cfg")


def test_a_leap_second_stays_before_the_second_whose_timestamps_it_shares(tmp_path):
    midnight = (86400 - EPOCH_S % 86400) * 60
    frames = [frame(midnight + k, stat=1, quality=0x10) for k in range(-60, 60)]
    keep(tmp_path / "a", frames + [frame(midnight + k, stat=2, quality=0x20) for k in range(60)])
    assert read_phasors(tmp_path / "a")["NORTH stat"].to_pylist() == [1] * 120 + [2] * 60


def test_stations_that_share_a_name_are_known_by_their_idcodes(tmp_path):
    both = (Model("A", 11), Model("A", 22))
    for models, numbers in ((both, range(5)), (both[::-1], range(5, 10)), (both[1:], range(10, 15))):
        keep(tmp_path / "a", [data_frame(1, models, FIRST + k) for k in numbers], described=config_frame(1, models))
    assert_true(table := read_phasors(tmp_path / "a"), range(15), "A (22) VA magnitude", 22)
    assert table["A (11) VA magnitude"].null_count == 5


def test_twins_get_new_columns_when_their_number_changes(tmp_path):
    for models, number in ((ALDER, 0), (ALDER * 2, 1)):
        keep(tmp_path / "a", [data_frame(1, models, FIRST + number)], described=config_frame(1, models))
    stats = {name: each for name, each in read_phasors(tmp_path / "a").to_pydict().items() if "stat" in name}
    assert stats == {"ALDER stat": [0, None], "ALDER (2) stat": [None, 0], "ALDER (3) stat": [None, 0]}
