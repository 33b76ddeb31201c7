"""Sampled Values in pcap and pcapng, on Ethernet or as R-SV."""

import io
import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import dpkt
import numpy as np

from pmud.adc import DecodeError, sv_wire
from pmud.adc.sv import KNOWN_RATES_HZ, LE_NAMES, SvDecoder
from pmud.errors import InputError
from pmud.recordings.model import ChannelInfo, Hints, Recording
from pmud.samples import NS, SampleBlock
from pmud.timing.sequencer import Sequencer

_SURVEYED_FRAMES = 20_000
_MAX_RECORD_BYTES = 1 << 20
_ETHERNET, _LINUX_COOKED = 1, 113
_MERGED_BLOCKS = 2048


class _BoundedFile(io.BufferedReader):
    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or not 0 <= size <= _MAX_RECORD_BYTES:
            raise ValueError(f"a record claims {size} bytes")
        return super().read(size)


def _frames(path: Path) -> Iterator[tuple[int, bytes, float]]:
    """Each frame's time, its bytes as Ethernet, and the share of the file so far."""
    size = path.stat().st_size
    with _BoundedFile(io.FileIO(path)) as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
            if reader.datalink() not in (_ETHERNET, _LINUX_COOKED):
                raise ValueError(f"link type {reader.datalink()} is not Ethernet")
            # A cooked header is two bytes longer, and ends in the same type field.
            start = 2 * (reader.datalink() == _LINUX_COOKED)
            for time_s, frame in reader:
                yield int(time_s * NS), frame[start:], file.tell() / size
        except (ValueError, dpkt.Error, struct.error) as error:
            raise InputError(f"{path}: the capture is damaged or cut short at byte {file.tell()}: {error}") from None


def _asdus(frame: bytes) -> list[sv_wire.Asdu]:
    if asdus := sv_wire.read_ethernet(frame):
        return asdus
    try:
        datagram = getattr(dpkt.ethernet.Ethernet(frame).data, "data", None)
    except (dpkt.Error, struct.error, IndexError, AttributeError):
        return []
    is_routed = isinstance(datagram, dpkt.udp.UDP) and sv_wire.is_routed(datagram.data)
    return sv_wire.read_routed(datagram.data) if datagram and is_routed else []


def _survey(path: Path, sv_id: str | None) -> list[tuple[int, sv_wire.Asdu]]:
    """The chosen stream's first samples, with their times of capture."""
    streams: dict[str, list[tuple[int, sv_wire.Asdu]]] = {}
    for time_ns, frame, _ in islice(_frames(path), _SURVEYED_FRAMES):
        try:
            for asdu in _asdus(frame):
                streams.setdefault(asdu.sv_id.decode(errors="replace"), []).append((time_ns, asdu))
        except DecodeError:
            continue
    if not streams:
        raise InputError(f"{path}: no Sampled Values in its first {_SURVEYED_FRAMES} frames")
    if sv_id not in streams and (sv_id is not None or len(streams) > 1):
        raise InputError(f"{path}: holds the streams {list(streams)[:20]}; choose one with --sv-id")
    return streams[next(iter(streams)) if sv_id is None else sv_id]


def _rate_hz(path: Path, survey: list[tuple[int, sv_wire.Asdu]]) -> int:
    counts = [asdu.counter for _, asdu in survey]
    if max(counts) + 1 in KNOWN_RATES_HZ and counts.index(max(counts)) < len(counts) - 1:
        return max(counts) + 1
    seen_hz = (len(survey) - 1) * NS / max(1, survey[-1][0] - survey[0][0])
    for rate_hz in KNOWN_RATES_HZ:
        if abs(seen_hz / rate_hz - 1) < 0.02 and max(counts) < rate_hz:
            return rate_hz
    raise InputError(f"{path}: the sample rate cannot be told from the counter or the times; give --sample-rate")


def open_capture(path: Path, hints: Hints) -> Recording:
    survey = _survey(path, hints.sv_id)
    sv_id, count = survey[0][1].sv_id.decode(errors="replace"), len(survey[0][1].samples) // 8
    rate_hz = hints.sample_rate_hz or _rate_hz(path, survey)
    channels = [ChannelInfo(k + 1, f"CH{k + 1}") for k in range(count)]
    if count == len(LE_NAMES):
        channels = [ChannelInfo(k + 1, name, "current" if k < 4 else "voltage") for k, name in enumerate(LE_NAMES)]
    notes: list[str] = []

    def read() -> Iterator[tuple[SampleBlock, float]]:
        losses: Counter[str] = Counter()
        decoder = SvDecoder(_asdus, 0, sv_id, rate_hz)
        sequencer = Sequencer(lambda cause, n: losses.update({cause: n}), lambda _: losses.update(["time jump"]))
        run: list[SampleBlock] = []
        for time_ns, frame, share in _frames(path):
            try:
                blocks = [block for block in decoder.decode(frame, time_ns) if len(block.samples) == count]
            except DecodeError as error:
                losses[error.cause] += error.cause != "other_stream"
                continue
            for block in (ordered for each in blocks for ordered in sequencer.push(each)):
                if run and (
                    abs(block.start_ns - run[-1].end_ns) > 2
                    or block.clipped != run[0].clipped
                    or len(run) > _MERGED_BLOCKS
                ):
                    yield _merged(run), share
                    run = []
                run.append(block)
        if run:
            yield _merged(run), 1.0
        notes[:] = [f"frames not used: {number} {cause}" for cause, number in (+losses).items()]

    return Recording(path, channels, read, notes=notes)


def _merged(run: list[SampleBlock]) -> SampleBlock:
    return replace(run[0], samples=np.hstack([block.samples for block in run]))
