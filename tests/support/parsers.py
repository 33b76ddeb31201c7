"""Each wire parser as a function of any bytes, with sound examples. The property tests and the fuzzer share them."""

import io
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import dpkt
import numpy as np

from pmud import read_phasors
from pmud.adc import DecodeError, daqopen, native, openpmu, sv, sv_wire
from pmud.base.errors import InputError
from pmud.base.samples import ClockQuality, SampleBlock
from pmud.c37118 import ConfigFrame, DataFrame, FrameReader, PhasorChannel, PmuConfig, PmuData, encode, wire
from pmud.c37118.session import Session
from pmud.watch import display
from pmud.web import metrics
from tests.support.daemon import command
from tests.support.devices import Model, config_frame
from tests.support.site import Site
from tests.support.tshark import in_ethernet, write_capture
from tests.support.waves import EPOCH_S, NS

BOARD = daqopen.Board(("A0", "A1"), 99, 8)
CONFIG = ConfigFrame(1, (PmuConfig("A", 1, 60, (PhasorChannel("V"),), format=0),), 60)


def counts_block(index=0, channels=3, count=8, rate_hz=4800.0):
    counts = np.random.default_rng(index).integers(-2000, 2000, (channels, count)).astype(float)
    start_ns = EPOCH_S * NS + round(index * count * NS / rate_hz)
    return SampleBlock(start_ns, rate_hz, counts, ClockQuality(False, 1e-6), np.full(channels, 0.5))


def _decode(decoder, packet):
    with suppress(DecodeError):
        blocks = decoder.decode(packet, EPOCH_S * NS)
        assert all(block.samples.size and block.rate_hz > 0 and block.end_ns >= block.start_ns for block in blocks)
        return blocks
    return None


def frames(data):
    """The bytes as they are, and with the size and checksum mended so that they reach the body's parser."""
    mended = wire.with_checksum(data[:2] + min(len(data), 65535).to_bytes(2) + data[4:-2])
    reader = FrameReader()
    for frame in reader.feed(encode(CONFIG) + data + mended + DATA):
        if isinstance(frame, DataFrame) and len(frame.pmus) == len(reader.config.pmus):
            with suppress(ValueError):  # a later configuration may differ in its channels
                display.as_json(reader.config, frame)
    Session(lambda *_: None).receive(data + mended, 1, 0)


def device_bytes(data):
    """Through the client, a device's stations and a stream that converts their values."""
    mended = wire.with_checksum(data[:2] + min(len(data), 65535).to_bytes(2) + data[4:-2])
    site = Site([Site.table(idcode=1)], rate=60, coordinates="rectangular", format="integer")
    for part in (encode(CONFIG), DATA, data, mended):
        site.receive(part)
        site.wait(0.02)
    # Whatever the configuration now is, a frame of its size is made of the same bytes.
    config = site.subscriptions[0].matcher.config
    for _ in range(2):
        site.receive(
            wire.with_checksum(
                (DATA[:2] + config.frame_size.to_bytes(2) + DATA[4:14] + data[::-1]).ljust(config.frame_size)[
                    : config.frame_size - 2
                ]
            )
        )
        site.wait(0.26)
    assert "internal_error" not in site.conditions
    list(metrics.samples(site.runtime.state, lambda: site.now_ns))


def capture_file(data):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError), warnings.catch_warnings(action="ignore"):
        Path(folder, "in.pcap").write_bytes(data)
        read_phasors(Path(folder, "in.pcap"))


def _capture(protocol, segments):
    write_capture(file := io.BytesIO(), [in_ethernet(each, protocol) for each in segments])
    return file.getvalue()


def native_packets(data):
    mended = data[:-4] + native.zlib.crc32(data[:-4]).to_bytes(4, "little")
    for packet in (data, mended, *native.splitter().feed(data + mended)):
        _decode(native.NativeDecoder(), packet)


def openpmu_datagram(data):
    """The scanner, taught by the example or by the datagram itself, agrees with the full parser."""
    parsed = _decode(openpmu.OpenPmuDecoder(), data)
    for teacher in (EXAMPLES["openpmu"][0], data):
        _decode(decoder := openpmu.OpenPmuDecoder(), teacher)
        scanned = _decode(decoder, data)
        assert (scanned is None) == (parsed is None)
        for one, other in zip(scanned or (), parsed or (), strict=True):
            assert (one.start_ns, one.rate_hz) == (other.start_ns, other.rate_hz)
            assert np.array_equal(one.samples, other.samples) and np.array_equal(one.scales, other.scales)


def daqopen_bytes(data):
    for packet in (data, *BOARD.splitter().feed(data)):
        _decode(daqopen.DaqOpenDecoder(BOARD), packet)


def sampled_values(read, data):
    for rate_hz in (None, 4800):
        _decode(sv.SvDecoder(read, 60, None, rate_hz), data)


DATA = encode(DataFrame(1, (PmuData(0, ((5, 1),), 60, 0),)), CONFIG)
ASDUS = sv.to_asdus(counts_block(channels=8, count=2), "MU")
PARSERS = {
    "frames": frames,
    "device": device_bytes,
    "capture": capture_file,
    "native": native_packets,
    "openpmu": openpmu_datagram,
    "daqopen": daqopen_bytes,
    "sv": partial(sampled_values, sv_wire.read_ethernet),
    "rsv": partial(sampled_values, sv_wire.read_routed),
}
EXAMPLES = {
    "frames": [encode(CONFIG), encode(ConfigFrame(1, CONFIG.pmus, 60, kind=3)), DATA, command(5)],
    "device": [
        encode(CONFIG),
        encode(ConfigFrame(1, CONFIG.pmus, 120, kind=3)),
        DATA,
        config_frame(1, [Model()], rate=60),
    ],
    "capture": [
        _capture(6, [dpkt.tcp.TCP(seq=1, flags=16, data=encode(CONFIG) + DATA)]),
        _capture(17, [dpkt.udp.UDP(data=each) for each in (encode(CONFIG), DATA)]),
    ],
    "native": [native.encode(counts_block(), sample_type) for sample_type in native.SAMPLE_TYPES],
    "openpmu": [openpmu.encode(counts_block(index)) for index in (0, 11)],
    "daqopen": [BOARD.encode(20, counts_block(channels=2, count=4).samples) * 2],
    "sv": [sv_wire.write_ethernet(ASDUS)],
    "rsv": [sv_wire.write_routed(ASDUS, 1)],
}
