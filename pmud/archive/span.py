"""One stream's frames over a span of time, as tables."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pmud.archive import layout
from pmud.archive.columns import Columns
from pmud.archive.layout import Segment
from pmud.archive.ordering import TimeOrder
from pmud.archive.segments import Hole, SegmentReader
from pmud.base.errors import InputError, os_reason
from pmud.base.files import suggest
from pmud.base.instants import LATEST_NS, TimeSpan, as_utc
from pmud.base.phasor_table import Column, PhasorTable
from pmud.base.samples import NS
from pmud.c37118 import wire
from pmud.c37118.series import Series
from pmud.pdc.device_config import unapplied_factors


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
