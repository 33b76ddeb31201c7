"""Each wire parser as a function of any bytes, with sound examples. The property tests and the fuzzer share them."""

from contextlib import suppress
from functools import partial

import numpy as np

from pmud.adc import DecodeError, daqopen, native, openpmu, sv, sv_wire
from pmud.base.samples import ClockQuality, SampleBlock
from pmud.c37118 import ConfigFrame, DataFrame, FrameReader, PhasorChannel, PmuConfig, PmuData, encode, wire
from pmud.c37118.session import Session
from pmud.watch import display
from tests.support.daemon import command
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
    Session(lambda *_: None, 0).receive(data + mended, 1, 0)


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
    "native": native_packets,
    "openpmu": openpmu_datagram,
    "daqopen": daqopen_bytes,
    "sv": partial(sampled_values, sv_wire.read_ethernet),
    "rsv": partial(sampled_values, sv_wire.read_routed),
}
EXAMPLES = {
    "frames": [encode(CONFIG), encode(ConfigFrame(1, CONFIG.pmus, 60, kind=3)), DATA, command(5)],
    "native": [native.encode(counts_block(), sample_type) for sample_type in native.SAMPLE_TYPES],
    "openpmu": [openpmu.encode(counts_block(index)) for index in (0, 11)],
    "daqopen": [BOARD.encode(20, counts_block(channels=2, count=4).samples) * 2],
    "sv": [sv_wire.write_ethernet(ASDUS)],
    "rsv": [sv_wire.write_routed(ASDUS, 1)],
}
