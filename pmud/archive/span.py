"""One stream's frames over a span of time, from an archive or a capture, as tables in the order of time."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pmud.archive import layout
from pmud.archive.columns import Columns
from pmud.archive.layout import Segment
from pmud.archive.segments import Hole, SegmentReader
from pmud.base.errors import InputError, os_reason
from pmud.base.files import suggest
from pmud.base.instants import LATEST_NS, TimeSpan, as_utc
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import DAY_S, NS
from pmud.c37118 import wire
from pmud.c37118.series import Series
from pmud.c37118.status import LEAP_PENDING, NOT_SYNCHRONISED
from pmud.formats import is_capture
from pmud.pdc.device_config import unapplied_factors

if TYPE_CHECKING:
    from pmud.archive.from_capture import CapturedSender

# A device whose clock stands still makes all its segments overlap. Beyond this, what waits is given out.
_MOST_WAITING_BYTES = 256 << 20


def _sorting_times_ns(series: Series) -> NDArray[np.int64]:
    """An inserted leap second has the timestamps of the second that follows it, but comes before that."""
    into_day_ns = series.times_ns % (DAY_S * NS)
    is_leap = (into_day_ns < NS) & (series.time_quality & LEAP_PENDING != 0)
    return np.asarray(np.where(is_leap, series.times_ns - into_day_ns - 1, series.times_ns))


def _is_unsynchronised(series: Series) -> NDArray[np.bool_]:
    return np.asarray(series.stat(0) & NOT_SYNCHRONISED != 0 if series.config.pmus else np.ones(len(series), bool))


class TimeOrder:
    """Holds frames back until they can be given in the order of time.

    Of frames with the same timestamp, a synchronised one comes first. Otherwise they keep their order.
    """

    def __init__(self) -> None:
        self._waiting: list[Series] = []

    def add(self, series: Series) -> None:
        same = next((each for each in self._waiting[-1:] if each.config is series.config), None)
        self._waiting[len(self._waiting) - bool(same) :] = [same.joined(series) if same else series]

    def take_before(self, end_ns: int) -> Iterator[Series]:
        """Call it when no frame before that time can still come."""
        is_full = sum(each.size_bytes for each in self._waiting) > _MOST_WAITING_BYTES
        parts = [(each, (_sorting_times_ns(each) < end_ns) | is_full) for each in self._waiting]
        ready = [each.chosen(is_ready) for each, is_ready in parts if is_ready.any()]
        self._waiting = [each.chosen(~is_ready) for each, is_ready in parts if not is_ready.all()]
        if not ready:
            return
        times_ns = np.concatenate([_sorting_times_ns(each) for each in ready])
        if (np.diff(times_ns) > 0).all():
            yield from ready
            return
        # The frames of a leap second have one sorting time, and must keep their order.
        is_leap = times_ns % (DAY_S * NS) == DAY_S * NS - 1
        is_unsynchronised = np.concatenate([_is_unsynchronised(each) for each in ready])
        order = np.lexsort((is_unsynchronised & ~is_leap, times_ns))
        owners = np.repeat(np.arange(len(ready)), [len(each) for each in ready])[order]
        places = np.concatenate([np.arange(len(each)) for each in ready])[order]
        for first, end in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1), len(order)]):
            yield ready[owners[first]].chosen(places[first:end])


class Span:
    """The frames of one stream that are stamped within a span, in the order of time."""

    def __init__(
        self,
        folder: Path,
        stream: str | None,
        span: TimeSpan,
        say: Callable[[str], None],
        shown_as: Path | None = None,
    ) -> None:
        layout.check(folder)
        self._span = span
        self._say = say
        self._reader = SegmentReader()
        folders = layout.streams(folder)
        archive = shown_as or folder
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
        self.configs = [known.config for known in dict.fromkeys(map(self._reader.config_of, self._segments)) if known]
        if not self.configs:
            raise InputError(f"{self._segments[0].path}: its configuration and the spare are damaged")
        self.columns = Columns(self.configs)
        for remark in dict.fromkeys(filter(None, map(unapplied_factors, self.configs))):
            say(remark)
        self.summary = ""
        """What was read."""
        last_s = max(each.first_s for each in self._segments) + layout.SEGMENT_S
        first_s = self._segments[0].first_s - layout.SLACK_S
        self.longest_ns = min(span.end_ns, last_s * NS) - max(span.first_ns, first_s * NS)

    def _reaching(self, segments: list[Segment]) -> Iterator[Segment]:
        """The segments that may have frames in the span. Most others are ruled out by the times in their names."""
        for segment in segments:
            if (segment.first_s - layout.SLACK_S) * NS >= self._span.end_ns:
                continue
            if segment.first_s * NS >= self._span.first_ns or (
                (segment.first_s + layout.SEGMENT_S) * NS > self._span.first_ns
                and (self._reader.last_second(segment) + layout.SLACK_S + 1) * NS > self._span.first_ns
            ):
                yield segment

    def _explain_absence(self, segments: list[Segment]) -> str:
        if not segments:
            return "it holds no frames yet"
        first = min(each.first_s for each in segments)
        last = self._reader.last_second(max(segments, key=lambda s: s.first_s))
        return f"no frame lies in that span; they run from {as_utc(first * NS)} to {as_utc((last + 1) * NS)}"

    def _refuse_overlap(self, archive: Path, chosen: dict[str, list[Segment]]) -> None:
        """A stream that was renamed or moved to another port is still one series."""
        if len(chosen) == 1:
            return
        spans = sorted(
            (each.first_s, self._reader.last_second(each), name) for name, own in chosen.items() for each in own
        )
        reached_s: dict[str, int] = {}
        for first_s, last_s, name in spans:
            if any(end_s > first_s for other, end_s in reached_s.items() if other != name):
                raise InputError(f"{archive}: give --stream, with one of {', '.join(map(repr, chosen))}")
            reached_s[name] = max(last_s, reached_s.get(name, 0))

    def read(
        self, wanted: Sequence[Column] | None = None, on_progress: Callable[[float], object] = lambda done: None
    ) -> Iterator[PhasorTable]:
        """Some rows at a time, of all the columns unless fewer are wanted."""
        if any(each.has_wrong_time for each in self._segments):
            self._say("some frames in or near this span had wrong timestamps, and are marked as not synchronised")
        if any(each.withdrawals for each in self._segments):
            self._say("some frames in or near this span may have had another layout, and are marked as not to be used")
        count = 0
        first_ns = self._span.end_ns
        last_ns = self._span.first_ns
        order = TimeOrder()
        earliest_ns = [(each.first_s - layout.SLACK_S) * NS for each in self._segments] + [LATEST_NS]
        for done, segment in enumerate(self._segments, 1):
            try:
                series = self._series(segment)
            except OSError as error:
                self._say(f"{segment.path}: cannot be read, so its frames are left out: {os_reason(error)}")
                series = None
            if series:
                count += len(series)
                first_ns = min(first_ns, int(series.times_ns.min()))
                last_ns = max(last_ns, int(series.times_ns.max()))
                order.add(series)
            yield from (self.columns.table(each, wanted) for each in order.take_before(earliest_ns[done]))
            on_progress(done / len(self._segments))
        if not count:
            raise InputError(self._explain_absence(self._segments))
        self.summary = f"{count} frames, from {as_utc(first_ns)} to {as_utc(last_ns)}"

    def _series(self, segment: Segment) -> Series | None:
        with segment.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if not (own := self._reader.config_of(segment)):
                if size:
                    self._say(
                        f"{segment.path}: its configuration and the spare are damaged, so its frames are left out"
                    )
                return None
            if size > own.size and not wire.is_intact(file.read(own.size)):
                self._say(f"{segment.path}: its configuration is damaged, so a copy was used")
        # It is one chunk, so that each hole is told with the frames on both sides of it.
        if not (chunk := next(self._reader.read(segment, end=size, chunk_bytes=size), None)):
            return None
        series = chunk.series
        for hole in [*chunk.holes, Hole(len(series), chunk.torn_bytes)]:
            if hole.size:
                self._report(segment, series, hole.frames_before, -(-hole.size // own.frame_size))
        series.keep(self._span.holds(series.times_ns))
        return series

    def _report(self, segment: Segment, series: Series, before: int, lost: int) -> None:
        after_ns = int(series.times_ns[before - 1]) if before else segment.first_s * NS
        until_ns = int(series.times_ns[before]) if before < len(series) else None
        if after_ns < self._span.end_ns and (until_ns is None or until_ns > self._span.first_ns):
            place = f"between {as_utc(after_ns)} and {as_utc(until_ns)}" if until_ns else f"after {as_utc(after_ns)}"
            self._say(f"{segment.path}: {'damaged' if until_ns else 'torn'}; {lost} frame(s) {place} are lost")


@contextmanager
def open_span(path: Path, stream: str | None, span: TimeSpan, say: Callable[[str], None]) -> Iterator[Span]:
    """One stream's frames over a span. A capture is first copied into a temporary archive."""
    if not is_capture(path):
        yield Span(path, stream, span, say)
        return
    from pmud.archive.from_capture import copy_capture

    with tempfile.TemporaryDirectory(prefix="pmud-") as folder:
        senders = copy_capture(path, Path(folder), say)
        if stream is None:
            _refuse_twins(path, senders, span)
        yield Span(Path(folder), stream, span, say, shown_as=path)


def _refuse_twins(path: Path, senders: dict[str, "CapturedSender"], span: TimeSpan) -> None:
    """Devices often keep the factory's name and IDCODE. One after the other, they would be joined as one series."""
    wanted = {
        name: each
        for name, each in senders.items()
        if span.first_ns // NS <= each.last_s and each.first_s * NS < span.end_ns
    }
    hosts: dict[int, str] = {}
    for each in wanted.values():
        if hosts.setdefault(each.idcode, each.host) != each.host:
            names = ", ".join(map(repr, wanted))
            raise InputError(f"{path}: several devices have IDCODE {each.idcode}; give --stream, with one of {names}")
