"""OpenPMU V2 sampled values: one XML document for each datagram."""

import binascii
import math
import re
from base64 import b64encode
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from pmud.adc import DecodeError, Decoder
from pmud.adc.batch import Batch
from pmud.adc.openpmu_scanner import Scanner
from pmud.base.instants import ContinuousNs
from pmud.base.samples import MAX_CHANNELS, NS, UNSYNCHRONISED, Floats, SampleBlock, uniform_rails

_FULL_SCALE = 32768
_TIME_SLACK_NS = 1_000_000
_COUNT = np.dtype(">i2")
_TIME = re.compile(r"(\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?", re.ASCII)
# Some senders set Range to each block's peak. Their samples reach full scale all the time, but are not clipped.
_AUTORANGE_DATAGRAMS = 1000


@dataclass(frozen=True, eq=False, slots=True)
class _Layout:
    """What stays the same from one datagram to the next."""

    rate_hz: float
    shape: tuple[int, int]
    scales: Floats
    rails: Floats


@lru_cache(maxsize=64)
def _layout(rate_hz: float, shape: tuple[int, int], scales: tuple[float, ...]) -> _Layout:
    return _Layout(rate_hz, shape, np.array(scales), uniform_rails(_FULL_SCALE - 1, shape[0]))


class OpenPmuDecoder(Decoder):
    """The full parser reads any datagram. Those laid out like the last one take a shorter way."""

    __slots__ = ("_autoranging", "_layout", "_next", "_scanner", "_second_ns", "_stamp")

    def __init__(self) -> None:
        self._layout: _Layout | None = None
        self._scanner: Scanner | None = None
        self._autoranging = self._second_ns = 0
        self._stamp = np.zeros(3, np.int64)
        self._next = 0  # the frame that a run may begin with, or 0 for none

    def decode(self, packet: bytes, host_ns: ContinuousNs) -> list[SampleBlock]:
        layout = self._layout
        self._next = 0
        if layout and self._scanner and (samples := self._scanner.scan_one(packet, self._stamp)).size:
            digits, stated_ns, frame = self._stamp.tolist()
            self._second_ns = _second_of_digits(digits) * NS
            start_ns = self._second_ns + _fraction_ns(stated_ns, frame, layout.shape[1], layout.rate_hz)
            self._next = frame + 1
        else:
            start_ns, samples, layout = parse(packet)
            if self._layout and not np.array_equal(layout.scales, self._layout.scales):
                self._autoranging = _AUTORANGE_DATAGRAMS
            self._layout = layout
            self._scanner = Scanner.learn(packet, layout.shape)
        rails: Floats | None = layout.rails
        if self._autoranging:
            rails = None
            self._autoranging = self._autoranging - 1
        return [SampleBlock(start_ns, layout.rate_hz, samples, UNSYNCHRONISED, layout.scales, rails)]

    def decode_run(self, batch: Batch, first: int, end: int, offset_ns: int) -> tuple[SampleBlock, int] | None:
        layout = self._layout
        frame = self._next
        if not (frame and layout and self._scanner) or self._autoranging:
            return None
        count = layout.shape[1]
        rate_hz = layout.rate_hz
        samples = self._scanner.scan(batch.data, batch.sizes, first, end, count * 1e9 / rate_hz, self._stamp)
        if not (packets := samples.shape[1] // count):
            return None
        self._next = frame + packets
        start_ns = self._second_ns + round(frame * count * NS / rate_hz)
        return SampleBlock(start_ns, rate_hz, samples, UNSYNCHRONISED, layout.scales, layout.rails), packets


def parse(packet: bytes) -> tuple[int, Floats, _Layout]:
    """The first sample's instant, the counts, and the layout."""
    try:
        root = ElementTree.fromstring(packet, forbid_dtd=True)
    except DefusedXmlException:
        raise DecodeError("malformed", "XML with a DTD or entities is refused") from None
    except (ParseError, LookupError, ValueError):
        if b"<OpenPMU" in packet and b"</OpenPMU>" not in packet:
            raise DecodeError("truncated", f"a datagram cut short at {len(packet)} bytes") from None
        raise DecodeError("malformed", "not well-formed XML; check the source's format") from None
    if root.tag != "OpenPMU" or root.findtext("Format", "Samples").strip() != "Samples":
        raise DecodeError("malformed", "not an OpenPMU datagram of samples")
    if _integer(root, "bits", 64, default=16) != 16:
        raise DecodeError("malformed", "only 16-bit samples are known")
    shape = _integer(root, "Channels", MAX_CHANNELS), _integer(root, "n", 32768)
    payloads, scales = zip(*(_channel(root, index, shape[1]) for index in range(shape[0])), strict=True)
    layout = _layout(float(_integer(root, "Fs", 10_000_000)), shape, scales)
    time = _TIME.fullmatch(root.findtext("Time", "").strip())
    if not time:
        raise DecodeError("malformed", "Time is not HH:MM:SS.fff")
    frame = None if root.find("Frame") is None else _integer(root, "Frame", NS, least=0)
    second = _second(root.findtext("Date", "").strip(), time[1])
    start_ns = second * NS + _fraction_ns(int((time[2] or "").ljust(9, "0")), frame, shape[1], layout.rate_hz)
    return start_ns, np.frombuffer(b"".join(payloads), _COUNT).reshape(shape).astype(np.float64), layout


def _integer(root: Element, tag: str, greatest: int, least: int = 1, default: int | None = None) -> int:
    text = root.findtext(tag, "" if default is None else str(default)).strip()
    if not (text.isascii() and text.isdigit() and len(text) < 12 and least <= int(text) <= greatest):
        raise DecodeError("malformed", f"{tag} is not a whole number from {least} to {greatest}")
    return int(text)


def _channel(root: Element, index: int, count: int) -> tuple[bytes, float]:
    try:
        text = re.sub(r"[ \t\r\n]", "", root.findtext(f"Channel_{index}/Payload", ""))
        payload = binascii.a2b_base64(text, strict_mode=True)
        full_range = float(root.findtext(f"Channel_{index}/Range", str(_FULL_SCALE)))
    except ValueError:
        raise DecodeError("malformed", f"channel {index} has a bad Payload or Range") from None
    if len(payload) != 2 * count or not 0 <= full_range < math.inf:
        raise DecodeError("malformed", f"channel {index} lacks {count} samples or a usable Range")
    return payload, full_range / _FULL_SCALE


@lru_cache(maxsize=16)
def _second_of_digits(digits: int) -> int:
    text = f"{digits:014d}"
    return _second(f"{text[:4]}-{text[4:6]}-{text[6:8]}", f"{text[8:10]}:{text[10:12]}:{text[12:]}")


def _second(date: str, time: str) -> int:
    try:
        # The seconds are added apart, because a leap second reads 60.
        minute = datetime.fromisoformat(f"{date}T{time[:5]}+00:00")
    except ValueError:
        raise DecodeError("malformed", "Date or Time is not a real one") from None
    if int(time[6:]) > 60:
        raise DecodeError("malformed", "Time has more than 60 seconds")
    return int(minute.timestamp()) + int(time[6:])


def _fraction_ns(stated_ns: int, frame: int | None, count: int, rate_hz: float) -> int:
    """Time has too few decimals for 1/120 s, so the fraction comes from Frame and Time only confirms it."""
    fraction_ns = stated_ns if frame is None else round(frame * count * NS / rate_hz)
    if abs(fraction_ns - stated_ns) > _TIME_SLACK_NS:
        raise DecodeError("wild_time", "Frame disagrees with Time by more than 1 ms")
    return fraction_ns


def encode(block: SampleBlock, kinds: str = "") -> bytes:
    """A block as one datagram.

    The block must hold 16-bit counts, and start a whole number of its lengths into the second.
    """
    channels, count = block.samples.shape
    second, fraction_ns = divmod(block.start_ns, NS)
    moment = datetime.fromtimestamp(second, UTC)
    lines = [
        "<OpenPMU>",
        "<Format>Samples</Format>",
        f"<Date>{moment:%Y-%m-%d}</Date>",
        f"<Time>{moment:%H:%M:%S}.{fraction_ns // 1_000_000:03d}</Time>",
        f"<Frame>{round(fraction_ns * block.rate_hz / count / NS)}</Frame>",
        f"<Fs>{block.rate_hz:.0f}</Fs>",
        f"<n>{count}</n>",
        "<bits>16</bits>",
        f"<Channels>{channels}</Channels>",
    ]
    for index, counts in enumerate(block.samples):
        kind = kinds[index : index + 1] or "V"
        phase = "abc"[index % 3]
        lines += [
            f"<Channel_{index}>",
            f"<Name>{kind}{phase}</Name>",
            f"<Type>{kind}</Type>",
            f"<Phase>{phase}</Phase>",
            f"<Range>{_FULL_SCALE * (1 if block.scales is None else block.scales[index]):.10g}</Range>",
            f"<Payload>{b64encode(counts.astype(_COUNT).tobytes()).decode()}</Payload>",
            f"</Channel_{index}>",
        ]
    return "\n".join([*lines, "</OpenPMU>\n"]).encode()
