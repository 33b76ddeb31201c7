"""Frames out of segments, past any damage."""

import re
from binascii import crc_hqx
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmud.archive import layout
from pmud.archive.columns import Columns
from pmud.archive.layout import Segment
from pmud.archive.marks import marked_series
from pmud.archive.ordering import TimeOrder
from pmud.base.errors import InputError, os_reason
from pmud.base.files import suggest
from pmud.base.instants import LATEST_NS, as_utc
from pmud.base.samples import NS
from pmud.c37118 import ConfigFrame, FrameError, decode, wire
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.series import Series
from pmud.pdc.device_config import unapplied_factors


class Known(NamedTuple):
    """A segment's configuration, its size, and the size of the data frames that it describes."""

    config: ConfigFrame
    size: int
    frame_size: int


def frame_interval_s(config: ConfigFrame) -> float:
    return 1 / config.rate if config.rate > 0 else -config.rate


class Configs:
    """Each configuration is parsed once."""

    def __init__(self) -> None:
        self._known: dict[str, Known] = {}

    def of(self, segment: Segment) -> Known | None:
        for path in () if segment.checksum in self._known else (segment.path, segment.spare):
            with suppress(OSError, FrameError), path.open("rb") as file:
                raw = file.read(4)
                raw += file.read(max(0, int.from_bytes(raw[2:]) - 4))
                if layout.config_checksum(raw) == segment.checksum and isinstance(config := decode(raw), ConfigFrame):
                    self._known[segment.checksum] = Known(config, len(raw), DataEncoder(config).size)
                    break
        return self._known.get(segment.checksum)


class Salvage(NamedTuple):
    frames: bytes
    holes: list[tuple[int, int]]
    """For each stretch that is no frame: how many frames came before it, and its size."""
    end: int
    """Where the last intact frame ends."""


def _are_all_intact(data: bytes, frame_size: int) -> bool:
    """A checksum that starts from 0xFFFF equals one from 0 over a frame with its first two bytes inverted.

    Each intact frame then leaves it at 0 again, so one pass checks them all.
    """
    if not data or len(data) % frame_size:
        return False
    frames = np.frombuffer(data, np.uint8).reshape(-1, frame_size).copy()
    is_data = (frames[:, 0] == 0xAA) & (frames[:, 1] >> 4 == wire.DATA)
    frames[:, :2] ^= 0xFF
    return bool(is_data.all()) and not crc_hqx(frames.data, 0)


def salvage(data: bytes, frame_size: int) -> Salvage:
    """The intact data frames in these bytes."""
    if _are_all_intact(data, frame_size):
        return Salvage(data, [], len(data))
    head = re.compile(b"\xaa[\x01\x02]" + re.escape(frame_size.to_bytes(2)))
    frames: list[bytes] = []
    holes, position, end = [], 0, 0
    while (match := head.search(data, position)) and (start := match.start()) + frame_size <= len(data):
        frame, position = data[start : start + frame_size], start + 1
        if not crc_hqx(frame, 0xFFFF):
            if start > end:
                holes.append((len(frames), start - end))
            frames.append(frame)
            position = end = start + frame_size
    return Salvage(b"".join(frames), holes, end)


def read_bytes(path: Path, offset: int, count: int = -1) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(count)


def last_second(segment: Segment, known: Known | None) -> int:
    """That of its last frame, or the latest that it could be."""
    if known:
        with suppress(OSError):
            size = segment.path.stat().st_size
            tail = read_bytes(segment.path, max(0, size - 4 * known.frame_size))
            if last := salvage(tail, known.frame_size).frames[-known.frame_size :]:
                return int.from_bytes(last[6:10])
            if size < known.size + known.frame_size:
                return segment.first_s
    return segment.first_s + layout.SEGMENT_S - 1


class Span:
    """The frames of one stream that are stamped from `first_ns` up to, but not at, `end_ns`, in the order of time."""

    def __init__(
        self,
        folder: Path,
        stream: str | None,
        first_ns: int,
        end_ns: int,
        say: Callable[[str], None],
        shown_as: Path | None = None,
    ) -> None:
        layout.check(folder)
        self._first_ns, self._end_ns, self._say, self._configs = first_ns, end_ns, say, Configs()
        folders, archive = layout.streams(folder), shown_as or folder
        if stream is not None and stream not in folders and folders:
            # The name of a captured stream has its address and its IDCODE. Either will do, if only one has it.
            having = [name for name in folders if stream in (*name.split(" "), name.rpartition(":")[0].strip("[]"))]
            if len(having) != 1 or not shown_as:
                raise InputError(
                    f"{archive}: --stream: there is no stream {stream!r}; {suggest(stream, list(folders))}"
                )
            stream = having[0]
        for path in (path for name, path in folders.items() if name == stream or len(folders) == 1):
            layout.check_readable(path)
        every = {name: layout.segments(path) for name, path in folders.items() if stream in (None, name)}
        chosen = {name: found for name, segments in every.items() if (found := list(self._reaching(segments)))}
        if not chosen:
            raise InputError(f"{archive}: {self._explain_absence([each for own in every.values() for each in own])}")
        self._refuse_overlap(archive, chosen)
        self.name = stream or next(iter(chosen))
        self._segments = sorted(
            (each for own in chosen.values() for each in own), key=lambda s: (s.first_s, s.sequence)
        )
        self.configs = [known.config for known in dict.fromkeys(map(self._configs.of, self._segments)) if known]
        if not self.configs:
            raise InputError(f"{self._segments[0].path}: its configuration and the spare are damaged")
        self.columns = Columns(self.configs)
        for remark in dict.fromkeys(filter(None, map(unapplied_factors, self.configs))):
            say(remark)
        self.summary = ""
        """What was read."""
        last_s = max(each.first_s for each in self._segments) + layout.SEGMENT_S
        self.longest_ns = min(end_ns, last_s * NS) - max(first_ns, (self._segments[0].first_s - layout.SLACK_S) * NS)

    def _reaching(self, segments: list[Segment]) -> Iterator[Segment]:
        """The segments that may have frames in the span. Most others are ruled out by the times in their names."""
        for segment in segments:
            if (segment.first_s - layout.SLACK_S) * NS >= self._end_ns:
                continue
            if segment.first_s * NS >= self._first_ns or (
                (segment.first_s + layout.SEGMENT_S) * NS > self._first_ns
                and (self._last_s(segment) + layout.SLACK_S + 1) * NS > self._first_ns
            ):
                yield segment

    def _last_s(self, segment: Segment) -> int:
        return last_second(segment, self._configs.of(segment))

    def _explain_absence(self, segments: list[Segment]) -> str:
        if not segments:
            return "it holds no frames yet"
        first, last = min(each.first_s for each in segments), self._last_s(max(segments, key=lambda s: s.first_s))
        return f"no frame lies in that span; they run from {as_utc(first * NS)} to {as_utc((last + 1) * NS)}"

    def _refuse_overlap(self, archive: Path, chosen: dict[str, list[Segment]]) -> None:
        """A stream that was renamed or moved to another port is still one series."""
        if len(chosen) == 1:
            return
        spans = sorted((each.first_s, self._last_s(each), name) for name, own in chosen.items() for each in own)
        reached_s: dict[str, int] = {}
        for first_s, last_s, name in spans:
            if any(end_s > first_s for other, end_s in reached_s.items() if other != name):
                raise InputError(f"{archive}: give --stream, with one of {', '.join(map(repr, chosen))}")
            reached_s[name] = max(last_s, reached_s.get(name, 0))

    def read(self, on_progress: Callable[[float], object]) -> Iterator[Series]:
        if any(each.has_wrong_time for each in self._segments):
            self._say("some frames in or near this span had wrong timestamps, and are marked as not synchronised")
        if any(each.withdrawals for each in self._segments):
            self._say("some frames in or near this span may have had another layout, and are marked as not to be used")
        count, first_ns, last_ns, order = 0, self._end_ns, self._first_ns, TimeOrder()
        earliest_ns = [(each.first_s - layout.SLACK_S) * NS for each in self._segments] + [LATEST_NS]
        for done, segment in enumerate(self._segments, 1):
            try:
                series = self._series(segment)
            except OSError as error:
                self._say(f"{segment.path}: cannot be read, so its frames are left out: {os_reason(error)}")
                series = None
            if series:
                count += len(series)
                first_ns, last_ns = min(first_ns, int(series.times_ns.min())), max(last_ns, int(series.times_ns.max()))
                order.add(series)
            yield from order.take_before(earliest_ns[done])
            on_progress(done / len(self._segments))
        if not count:
            raise InputError(self._explain_absence(self._segments))
        self.summary = f"{count} frames, from {as_utc(first_ns)} to {as_utc(last_ns)}"

    def _series(self, segment: Segment) -> Series | None:
        data = segment.path.read_bytes()
        if not (known := self._configs.of(segment)):
            if data:
                self._say(f"{segment.path}: its configuration and the spare are damaged, so its frames are left out")
            return None
        if not wire.is_intact(data[: known.size]) and len(data) > known.size:
            self._say(f"{segment.path}: its configuration is damaged, so a copy was used")
        found = salvage(data[known.size :], known.frame_size)
        series = marked_series(segment, known.config, found.frames)
        rest = len(data) - known.size - found.end
        for before, size in found.holes + [(len(series), rest)] * (rest > 0):
            self._report(segment, series, before, -(-size // known.frame_size))
        series.keep((series.times_ns >= self._first_ns) & (series.times_ns < self._end_ns))
        return series

    def _report(self, segment: Segment, series: Series, before: int, lost: int) -> None:
        after_ns = int(series.times_ns[before - 1]) if before else segment.first_s * NS
        until_ns = int(series.times_ns[before]) if before < len(series) else None
        if after_ns < self._end_ns and (until_ns is None or until_ns > self._first_ns):
            place = f"between {as_utc(after_ns)} and {as_utc(until_ns)}" if until_ns else f"after {as_utc(after_ns)}"
            self._say(f"{segment.path}: {'damaged' if until_ns else 'torn'}; {lost} frame(s) {place} are lost")
