"""Packets in batches. They must give the same as one packet at a time."""

import socket
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmud.adc import DecodeError, openpmu, sv, sv_wire
from pmud.adc.batch import Batch
from pmud.adc.sv_filter import frame_filter, mark_filter
from pmud.base.samples import SampleBlock
from pmud.linux import network, receiver
from pmud.screening.senders import Sender
from tests.support.daemon import pmu_table
from tests.support.substation import LOCKED, Substation, send_packet
from tests.support.waves import EPOCH_S, NS, three_phase

BATCH = Batch.empty(1000)
ADC = Sender("127.0.0.1", 5)


def batch_of(packets, arrivals_ns=None):
    for row, packet in enumerate(packets):
        BATCH.data[row, : len(packet)], BATCH.sizes[row] = np.frombuffer(packet, np.uint8), len(packet)
    BATCH.arrivals_ns[: len(packets)] = arrivals_ns or 0
    return BATCH


def blocks(rate_hz, length, channels, count, first=0):
    times_s = (first * length + np.arange(count * length)) / rate_hz
    noise = np.random.default_rng(0).normal(0, 3, (channels, len(times_s)))
    counts = np.round(np.resize(three_phase(times_s, 60.3, 7200), noise.shape) + noise)
    starts_ns = (EPOCH_S * NS + round((first + k) * length * NS / rate_hz) for k in range(count))
    return [
        SampleBlock(ns, rate_hz, each, LOCKED) for ns, each in zip(starts_ns, np.hsplit(counts, count), strict=True)
    ]


def routed(block, sv_id="MU"):
    asdus = sv.to_asdus(block, sv_id)
    return sv_wire.write_routed(asdus, asdus[0].counter)


def with_hsr_and_a_trailer(block):
    frame, number = sv_wire.write_ethernet(sv.to_asdus(block, "MU")), (block.start_ns // 1000 % 256).to_bytes(2)
    return frame[:12] + b"\x89\x2f\0\x70" + number + frame[12:] + number + b"\x88\xfb"


FORMATS = {
    "openpmu": (openpmu.OpenPmuDecoder, openpmu.encode, 15360.0, 16),
    "routed": (partial(sv.SvDecoder, sv_wire.read_routed, 60, "MU", 4800), routed, 4800.0, 1),
    "ethernet": (partial(sv.SvDecoder, sv_wire.read_ethernet, 60, None, 4800), with_hsr_and_a_trailer, 4800.0, 2),
}


def instants(found):
    """Everything that a block says, for each of its samples."""
    rows = []
    for each in found:
        first = round(each.start_ns % NS * each.rate_hz / NS)
        facts = each.rate_hz, each.clock, each.clipped, each.free_running, repr(each.scales), repr(each.rails)
        rows += [((first + k) % each.rate_hz, column.tobytes(), facts) for k, column in enumerate(each.samples.T)]
    return rows


def decoded(decoder, packets, is_quick):
    found, errors, row, quick, batch = [], [], 0, 0, batch_of(packets)
    while row < len(packets):
        if is_quick and (run := decoder.decode_run(batch, row, len(packets), EPOCH_S * NS)):
            found, row, quick = [*found, run[0]], row + run[1], quick + run[1]
            continue
        try:
            found += decoder.decode(packets[row], EPOCH_S * NS)
        except DecodeError as error:
            errors.append((row, error.cause))
        row += 1
    return instants(found), errors, quick


@pytest.mark.slow
@settings(max_examples=300)
@pytest.mark.parametrize("name", FORMATS)
@given(st.data())
def test_a_run_gives_what_the_plain_decoder_gives_whatever_is_wrong_with_it(name, data):
    make_decoder, encode, rate_hz, length = FORMATS[name]
    first = data.draw(st.sampled_from([0, 97, round(rate_hz / length) - 5]))
    packets = [encode(each) for each in blocks(rate_hz, length, data.draw(st.sampled_from([1, 8])), 12, first)]
    assert decoded(make_decoder(), packets, is_quick=True)[2] >= 9
    for row in data.draw(st.lists(st.integers(0, 9), max_size=3)):
        place, byte = (
            data.draw(st.integers(0, len(packets[row]))),
            data.draw(st.sampled_from(b"\0\1\4\x0819 <\x82\xff")),
        )
        changed = packets[row][:place] + bytes([byte]) + packets[row][place + data.draw(st.integers(0, 1)) :]
        choices = [[changed], [changed], [packets[row][:place]], [packets[row]] * 2, [packets[row + 1]]]
        packets[row : row + 1] = data.draw(st.sampled_from(choices))
    assert decoded(make_decoder(), packets, is_quick=True)[:2] == decoded(make_decoder(), packets, is_quick=False)[:2]


@pytest.mark.parametrize("reports_late", [0, 3])
@pytest.mark.parametrize("name", ["openpmu", "routed"])
def test_batches_change_no_value_and_no_flag(tmp_path, name, reports_late):
    """With a lost and a repeated packet, an invalid and a wild sample."""
    _, encode, rate_hz, _ = FORMATS[name]
    length, keys = (
        (128, {"format": "openpmu", "time_error_us": 1})
        if name == "openpmu"
        else (1, {"format": "sv", "sample_rate": 4800})
    )
    per_s = round(rate_hz / length)
    sent = blocks(rate_hz, length, 3, 3 * per_s)
    sent[round(2.2 * per_s)].samples[1, 0] = 30_000 if name == "openpmu" else 10**8
    sent[round(2.5 * per_s)].samples[2, 0] *= np.nan if name == "routed" else 1
    sent[round(1.7 * per_s)] = replace(sent[round(1.7 * per_s) - 1])
    arrivals_ns, packets = [(k + 1) * NS // per_s for k in range(len(sent))], list(map(encode, sent))
    circuit = [{"name": "BUS1", "channels": [0, 1, 2], "rated": 2500, "scale": 1}]
    pmus = [pmu_table({"type": "udp", "listen": "127.0.0.1:48001", **keys}, circuit=circuit)]
    plain, quick = Substation(tmp_path, pmus, wait_ms=500), Substation(tmp_path, pmus, wait_ms=500)
    for packet, arrival_ns in zip(packets, arrivals_ns, strict=True):
        plain.now_s = arrival_ns / NS
        send_packet(plain.pmus[0], packet, ADC, arrival_ns)
    first, batches = 0, 0
    while first < len(packets):
        end = min(len(packets), first + max(1, quick.pmus[0].intake.packets_wanted()) + reports_late * per_s // 60)
        quick.now_s, batches = arrivals_ns[end - 1] / NS, batches + 1
        quick.pmus[0].intake.receive(
            batch_of(packets[first:end], arrivals_ns[first:end]), 0, end - first, ADC, quick.now_ns
        )
        first = end
    # A stream begins with the first report that is not yet overdue.
    plain.frames, quick.frames = plain.frames[-160:], quick.frames[-160:]
    np.testing.assert_array_equal([quick.times_s, quick.stats()], [plain.times_s, plain.stats()])
    assert (
        quick.losses == plain.losses and quick.pmus[0].counters.wild_blocks == plain.pmus[0].counters.wild_blocks == 1
    )
    assert 140 < plain.good().sum() < len(plain.frames) - 5 and batches < (200 if name == "openpmu" else 1200)
    np.testing.assert_allclose(quick.phasors(), plain.phasors(), rtol=1e-6)


@pytest.mark.parametrize(("family", "host"), [(socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")])
def test_the_kernel_gives_each_datagrams_bytes_sender_and_time(family, host):
    shared, sent = receiver.Receiver(), [b"", b"a", bytes(range(256)) * 250]
    with network.udp_listener((host, 0)) as link, socket.socket(family, socket.SOCK_DGRAM) as one, one.dup() as same:
        receiver.stamp_arrivals(link)
        assert shared.receive(link.fileno(), 0, receiver.no_address()) == 0
        before_ns = shared.now_ns
        for packet in sent:
            one.sendto(packet, link.getsockname())
        assert shared.receive(link.fileno(), before_ns, receiver.no_address()) == 3 and not shared.is_known
        assert [shared.batch.packet(row) for row in range(3)] == sent
        assert receiver.sender_at(address := shared.address(2)) == Sender(host, one.getsockname()[1])
        assert before_ns <= shared.batch.arrivals_ns[0] <= shared.batch.arrivals_ns[2] <= shared.now_ns
        same.sendto(b"b", link.getsockname())
        assert shared.receive(link.fileno(), 0, address) == 1 and shared.is_known


def passes(program, frames):
    """By the kernel's own interpreter."""
    sending, receiving = socket.socketpair(type=socket.SOCK_DGRAM)
    with sending, receiving:
        network.attach_filter(receiving, program)
        found = []
        for frame in frames:
            sending.send(frame)
            try:
                found.append(receiving.recv(9999, socket.MSG_DONTWAIT) == frame)
            except BlockingIOError:
                found.append(False)
        return found


@pytest.mark.parametrize("instants", [1, 2, 8])
@pytest.mark.parametrize("tag", [b"", b"\x81\0\x80\1", b"\x89\x2f\0\x70\0\1"])
@pytest.mark.parametrize("sv_id", ["M", "MU0101", "Süd, bay 12"])
def test_the_kernel_keeps_other_units_and_other_protocols_out(sv_id, tag, instants):
    def frame(name):
        plain = sv_wire.write_ethernet(sv.to_asdus(blocks(4800.0, instants, 8, 1)[0], name))
        return plain[:12] + tag + plain[12:]

    own, others = frame(sv_id), [frame(each) for each in ("X" + sv_id[1:], sv_id[:-1] + "X", sv_id + "1", sv_id[:-1])]
    goose, garbled = own.replace(b"\x88\xba", b"\x88\xb8", 1), own[: 22 + len(tag)] + b"?" * 60
    assert passes(frame_filter(sv_id), [own, garbled, goose]) == [True, True, False]
    assert sum(passes(frame_filter(sv_id), others * 5)) <= 2 and all(passes(frame_filter(None), others))
    (decoder := sv.SvDecoder(sv_wire.read_ethernet, 60, sv_id, 4800)).decode(own, 0)
    assert passes(mark_filter(*decoder.mark), [own, *others]) == [True, False, False, False, False]
