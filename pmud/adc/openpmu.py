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

from pmud.adc import DecodeError
from pmud.adc.openpmu_scanner import Scanner
from pmud.samples import MAX_CHANNELS, NS, UNSYNCHRONISED, Floats, SampleBlock, uniform_rails

_FULL_SCALE = 32768
_TIME_SLACK_NS = 1_000_000
_COUNT = np.dtype(">i2")
_TIME = re.compile(r"(\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?", re.ASCII)
# A sender that sets Range to each block's peak touches the rail all the time, without clipping.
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


class OpenPmuDecoder:
    """The full parser reads any datagram. Those laid out like the last one take a shorter way."""

    __slots__ = ("_autoranging", "_layout", "_scanner")

    def __init__(self) -> None:
        self._layout: _Layout | None = None
        self._scanner: Scanner | None = None
        self._autoranging = 0

    def decode(self, packet: bytes, arrival_utc_ns: int) -> list[SampleBlock]:
        layout = self._layout
        if layout and self._scanner and (scanned := self._scanner.scan(packet)):
            start_ns, samples = _start_ns(scanned[0], layout), scanned[1]
        else:
            start_ns, samples, layout = parse(packet)
            if self._layout and not np.array_equal(layout.scales, self._layout.scales):
                self._autoranging = _AUTORANGE_DATAGRAMS
            self._layout, self._scanner = layout, Scanner.learn(packet, layout.shape)
        rails: Floats | None = layout.rails
        if self._autoranging:
            rails, self._autoranging = None, self._autoranging - 1
        return [SampleBlock(start_ns, layout.rate_hz, samples, UNSYNCHRONISED, layout.scales, rails)]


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
    frame = None if root.find("Frame") is None else b"%d" % _integer(root, "Frame", NS, least=0)
    second = _second(root.findtext("Date", "").strip().encode(), time[1].encode())
    start_ns = second * NS + _fraction_ns((time[2] or "").encode(), frame, shape[1], layout.rate_hz)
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


@lru_cache(maxsize=8)
def _start_ns(stamp: tuple[bytes, ...], layout: _Layout) -> int:
    """ADCs that GNSS times all send the same stamp at once."""
    date, time, decimals, frame = stamp
    return _second(date, time) * NS + _fraction_ns(decimals, frame, layout.shape[1], layout.rate_hz)


@lru_cache(maxsize=16)
def _second(date: bytes, time: bytes) -> int:
    try:
        # The seconds are added apart, because a leap second reads 60.
        minute = datetime.fromisoformat(f"{date.decode()}T{time[:5].decode()}+00:00")
    except ValueError:
        raise DecodeError("malformed", "Date or Time is not a real one") from None
    if int(time[6:]) > 60:
        raise DecodeError("malformed", "Time has more than 60 seconds")
    return int(minute.timestamp()) + int(time[6:])


@lru_cache(maxsize=1024)
def _fraction_ns(decimals: bytes, frame: bytes | None, count: int, rate_hz: float) -> int:
    """Time has too few decimals for 1/120 s, so the fraction comes from Frame and Time only confirms it."""
    stated_ns = int(decimals.ljust(9, b"0"))
    fraction_ns = stated_ns if frame is None else round(int(frame) * count * NS / rate_hz)
    if abs(fraction_ns - stated_ns) > _TIME_SLACK_NS:
        raise DecodeError("wild_time", "Frame disagrees with Time by more than 1 ms")
    return fraction_ns


def encode(block: SampleBlock, kinds: str = "") -> bytes:
    """The block must hold 16-bit counts, and start a whole number of its lengths into the second."""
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
        kind, phase = kinds[index : index + 1] or "V", "abc"[index % 3]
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
