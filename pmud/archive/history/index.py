"""One stream's index: a tree of summaries, each eight times as coarse as its children.

A node stands for the segments that begin in one window of time. Summaries can be merged in any order, so late frames
and segments that overlap need no special care. A node's file only saves work. If it is missing, damaged or out of
date, its children or the frames give the same answer.
"""

import time
import zlib
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pmud.archive import layout
from pmud.archive.history.curves import CURVE, Curves, starts_ns
from pmud.archive.history.frames import Piece, StreamFrames
from pmud.archive.history.index_file import CELL_BYTES, IndexFile, read_index_file, write_index_file
from pmud.archive.history.summary import Summary, is_angle
from pmud.archive.layout import SEGMENT_S, SLACK_S, Segment
from pmud.archive.segments import frame_interval_s
from pmud.base.instants import TimeSpan
from pmud.base.samples import NS

_BRANCHES = 8
_LEVELS = 6
# A node holds 8 x 8 x 8 intervals. So each of them is as long as the whole window of a node three levels down.
_WINDOW_LEVELS = 3
_WINDOW_INTERVALS = _BRANCHES**_WINDOW_LEVELS
# The finest summaries, with their curves, take at most this share of the frames' size. The coarser ones add under a
# seventh to that.
_FINEST_SHARE = 0.042
# Fewer bytes of frames than this are quick to read, and are not worth a file.
LEAST_INDEXED_BYTES = 256 << 10
# A window that still grows is written again when this much has come, or twice its file's size if that is less.
_MOST_UNINDEXED_BYTES = 32 << 20
_ALL_TIME = TimeSpan(0, 2**32 * NS)
_NO_COLUMNS = Summary([], NS, 0, 0)


class OutOfTimeError(Exception):
    """The index was too incomplete for the time allowed. What was built is kept."""


class _Node(NamedTuple):
    level: int
    window: int
    segments: list[Segment]
    file_name: str


class Index:
    """One stream's index.

    Call `refresh` before each use. It sets the time after which building raises OutOfTimeError.
    """

    def __init__(self, stream_folder: Path, folder: Path) -> None:
        self.frames = StreamFrames(stream_folder)
        self._folder = folder
        self.finest_ns = NS
        self._deadline_s = 0.0
        self._naming = ""
        self._checked: dict[str, int] = {}  # the signatures of the nodes that `build` has found up to date

    def refresh(self, patience_s: float) -> None:
        self.frames.refresh()
        # A station's columns get other ids when a second device takes its name, so the files must be made anew.
        shared = sorted(self.frames.columns.shared_identities)
        self._naming = f"_{zlib.crc32(repr(shared).encode()):08x}" if shared else ""
        self._deadline_s = time.monotonic() + patience_s
        finest_s = 1
        for config, _, frame_size in self.frames.known:
            interval_bytes = _interval_bytes([each for own in self.frames.ids(config) for each in own])
            while interval_bytes > _FINEST_SHARE * frame_size * finest_s / (frame_interval_s(config) or 1):
                finest_s *= 2
        self.finest_ns = finest_s * NS

    def fill(self, summary: Summary, span: TimeSpan) -> None:
        """Add a span's frames to a summary, whose width is a power of two in seconds."""
        # The index may still hold frames that retention has deleted. They all lie before the oldest segment's first
        # seconds, so that part of the span is read from the frames themselves.
        indexed_ns = min(span.end_ns, max(span.first_ns, (self.frames.firsts_s[0] + SLACK_S) * NS))
        self._fill(summary, TimeSpan(span.first_ns, indexed_ns), -1)
        level = sum(self._width_ns(each) <= summary.width_ns for each in range(_LEVELS)) - 1
        self._fill(summary, TimeSpan(indexed_ns, span.end_ns), level)

    def curves(self, angles: Sequence[int], span: TimeSpan) -> dict[int, Curves]:
        """Those of the span's usable and synchronised frames. None is longer than the finest interval."""
        summary = Summary([], self.finest_ns, 0, 0, angles)
        self.fill(summary, span)
        return summary.curves

    def _fill(self, summary: Summary, span: TimeSpan, level: int) -> None:
        """Level -1 is the frames themselves. What lies outside a level's whole intervals comes from a finer one."""
        if span.first_ns >= span.end_ns:
            return
        if level < 0:
            self._add_frames(summary, self.frames.pieces(span), span)
            return
        width_ns = self._width_ns(level)
        finer = max(0, level - _WINDOW_LEVELS) if level else -1
        inner = TimeSpan(-(-span.first_ns // width_ns) * width_ns, span.end_ns // width_ns * width_ns)
        if inner.first_ns >= inner.end_ns:
            self._fill(summary, span, finer)
            return
        self._fill(summary, TimeSpan(span.first_ns, inner.first_ns), finer)
        for node in self._nodes(level, inner.first_ns // NS - SEGMENT_S, inner.end_ns // NS + SLACK_S):
            self._add_node(summary, node, inner)
        self._fill(summary, TimeSpan(inner.end_ns, span.end_ns), finer)

    def _width_ns(self, level: int) -> int:
        return int(self.finest_ns * _BRANCHES**level)

    def _window_s(self, level: int) -> int:
        return int(self._width_ns(level) // NS * _WINDOW_INTERVALS)

    def _nodes(self, level: int, first_s: int, end_s: int) -> Iterator[_Node]:
        """Those with a segment that begins in this span."""
        window_s = self._window_s(level)
        while found := self.frames.beginning_in(first_s, end_s)[:1]:
            window = found[0].first_s // window_s
            first_s = (window + 1) * window_s
            segments = self.frames.beginning_in(first_s - window_s, first_s)
            yield _Node(level, window, segments, f"{level}_{window}{self._naming}.index")

    def _children(self, node: _Node, first_s: int = 0, end_s: int = 2**32) -> Iterator[_Node]:
        own_first_s = node.segments[0].first_s
        own_end_s = node.segments[-1].first_s + 1
        return self._nodes(node.level - 1, max(first_s, own_first_s), min(end_s, own_end_s))

    def _add_frames(self, summary: Summary, pieces: Sequence[Piece], span: TimeSpan) -> None:
        for series in self.frames.between(span, pieces):
            self.frames.summarise(series, summary)

    def _add_node(self, summary: Summary, node: _Node, span: TimeSpan) -> None:
        stored, rest = self._leaf(node, summary) if node.level == 0 else (self._branch(node, summary), [])
        if stored:
            width_ns = self._width_ns(node.level)
            first, end = (max(0, each // width_ns - stored.first) for each in span)
            summary.add_cells(stored.ids, width_ns, stored.first + first, stored.cells[..., first:end])
            for own_id, curves in stored.curves.items():
                times_ns = starts_ns(curves)
                summary.curve_parts[own_id].append(curves[(times_ns >= span.first_ns) & (times_ns < span.end_ns)])
        elif node.level:
            for child in self._children(node, span.first_ns // NS - SEGMENT_S, span.end_ns // NS + SLACK_S):
                self._add_node(summary, child, span)
        self._add_frames(summary, rest, span)

    def _read(self, node: _Node, wanted: Summary | None) -> IndexFile | None:
        return read_index_file(self._folder / node.file_name, self._width_ns(node.level), wanted)

    def _is_growing(self, node: _Node) -> bool:
        newest = self.frames.newest
        return newest is not None and newest.first_s // self._window_s(node.level) == node.window

    def _empty_summary(self, node: _Node) -> Summary:
        width_ns = self._width_ns(node.level)
        first = (node.segments[0].first_s - SLACK_S) * NS // width_ns
        count = (node.segments[-1].first_s + SEGMENT_S) * NS // width_ns + 1 - first
        ids = self.frames.ids_of(node.segments)
        return Summary(ids, width_ns, first, count, () if node.level else filter(is_angle, ids))

    def _branch(self, node: _Node, wanted: Summary) -> IndexFile | None:
        if self._is_growing(node) or not (stored := self._read(node, wanted)):
            return None
        return stored if stored.sources == _signature(node) else None

    def _leaf(self, node: _Node, wanted: Summary) -> tuple[IndexFile | None, list[Piece]]:
        """Its file, which is first brought up to date if much is missing, and the frames that the file lacks."""
        stored, rest = self._unindexed(node, self._read(node, wanted))
        unindexed_bytes = sum(piece.end - piece.start for piece in rest)
        least_bytes = LEAST_INDEXED_BYTES
        if stored and self._is_growing(node):
            file_bytes = stored.cells.shape[2] * _interval_bytes(self.frames.ids_of(node.segments))
            least_bytes = min(max(least_bytes, 2 * file_bytes), _MOST_UNINDEXED_BYTES)
        elif stored:
            least_bytes = 1
        if unindexed_bytes < least_bytes:
            return stored, rest
        summary = self._extend_leaf(node)
        ids = [each for each in summary.ids if each in wanted.rows]
        cells = summary.cells[:, [summary.rows[each] for each in ids]]
        curves = {each: own for each, own in summary.curves.items() if each in wanted.curve_parts}
        return IndexFile(None, ids, summary.first, cells, curves), []

    def _unindexed(self, node: _Node, stored: IndexFile | None) -> tuple[IndexFile | None, list[Piece]]:
        """A leaf's sources are each segment's first second and indexed bytes, by its name. Withdrawals have 0 bytes."""
        if stored and any(path.name not in stored.sources for each in node.segments for path in each.withdrawals):
            stored = None
        sizes = {}
        for segment in node.segments:
            with suppress(FileNotFoundError):
                sizes[segment.path.name] = segment.path.stat().st_size
        oldest_s = self.frames.firsts_s[0]
        for name, (first_s, indexed) in stored.sources.items() if stored else ():
            if sizes.get(name, 0) < indexed and (name in sizes or first_s > oldest_s):
                stored = None
        starts = {name: indexed for name, (_, indexed) in stored.sources.items()} if stored else {}
        pieces = [Piece(each, starts.get(each.path.name, 0), sizes.get(each.path.name, 0)) for each in node.segments]
        return stored, [piece for piece in pieces if piece.start < piece.end]

    def _extend_leaf(self, node: _Node) -> Summary:
        stored, rest = self._unindexed(node, self._read(node, None))
        summary = self._empty_summary(node)
        sources = stored.sources if stored else {}
        if stored:
            kept = [row for row, each in enumerate(stored.ids) if each in summary.rows]
            summary.add_cells([stored.ids[row] for row in kept], summary.width_ns, stored.first, stored.cells[:, kept])
            for each in stored.curves.keys() & summary.curve_parts.keys():
                summary.curve_parts[each].append(stored.curves[each])
        sources |= {path.name: (each.first_s, 0) for each in node.segments for path in each.withdrawals}
        for piece in rest:
            name = piece.segment.path.name
            first_s = piece.segment.first_s
            for series, end in self.frames.read(piece):
                self.frames.summarise(series, summary)
                sources[name] = first_s, end
            if piece.segment != self.frames.newest:
                sources[name] = first_s, piece.end
            if time.monotonic() > self._deadline_s and piece is not rest[-1]:
                break
        write_index_file(self._folder / node.file_name, summary, sources)
        if time.monotonic() > self._deadline_s:
            raise OutOfTimeError
        return summary

    def build(self) -> None:
        """Bring every file up to date, the newest first, and delete those of windows that have no segment."""
        present = {each.name for each in layout.entries(self._folder)}
        needed = set()
        for level in range(_LEVELS):
            for node in reversed(list(self._nodes(level, 0, 2**32))):
                name = node.file_name
                signature = _signature(node)
                if level and (self._is_growing(node) or len(list(self._children(node))) < 2):
                    continue
                needed.add(name)
                if name not in present or self._checked.get(name) != signature:
                    self._build(node, signature)
                    self._checked[name] = 0 if self._is_growing(node) else signature
        self._checked = {name: self._checked[name] for name in needed}
        for name in present - needed:
            with suppress(OSError):
                # A draft may be another process's, unless it is old.
                path = self._folder / name
                if name.endswith(".index") or (name.endswith(".draft") and time.time() - path.stat().st_mtime > 60):
                    path.unlink()

    def _build(self, node: _Node, signature: int) -> None:
        """A file is read whole once, so that damage is mended before a query meets it."""
        was_read = self._is_growing(node) and node.file_name in self._checked
        stored = self._read(node, _NO_COLUMNS if was_read else None)
        if node.level == 0:
            if stored is None:
                with suppress(OSError):
                    (self._folder / node.file_name).unlink()
            self._leaf(node, _NO_COLUMNS)
        elif not stored or stored.sources != signature:
            summary = self._empty_summary(node)
            for child in self._children(node):
                self._add_node(summary, child, _ALL_TIME)
            write_index_file(self._folder / node.file_name, summary, signature)


def _interval_bytes(ids: Sequence[int]) -> int:
    """What one interval of these columns takes in a leaf's file."""
    return CELL_BYTES * len(ids) + CURVE.itemsize * sum(map(is_angle, ids))


def _signature(node: _Node) -> int:
    """A segment is never written again once it has a successor, so their numbers and times say what a node holds."""
    numbers = [(each.sequence << 20) + each.first_s for each in node.segments]
    numbers += [int(path.name[:10]) for each in node.segments for path in each.withdrawals]
    return zlib.crc32(array("q", numbers)) + 1
