"""Reads the archive from a saved position, and writes it to one database."""

import json
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, lru_cache
from hashlib import sha256
from itertools import chain, islice
from pathlib import Path
from queue import LifoQueue
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, NonNegativeInt, ValidationError

from pmud.archive import layout
from pmud.archive.columns import Columns
from pmud.archive.influx.client import InfluxClient, OutageError, Rejection
from pmud.archive.influx.lines import lines, withdrawing_lines
from pmud.archive.influx.progress import Progress, Turn
from pmud.archive.layout import Segment, WithdrawalFile
from pmud.archive.marks import Withdrawal
from pmud.archive.segments import SegmentReader
from pmud.base.errors import os_reason
from pmud.base.phasor_table import PhasorTable
from pmud.c37118 import ConfigFrame
from pmud.c37118.series import Series
from pmud.config.storage import InfluxSettings

# About 10000 lines, which is the batch that InfluxDB asks for.
_BATCH_BYTES = 70_000
# InfluxDB 3 answers only at its next flush, once a second. So many requests must be under way at once: these carry
# the lines of about 500 PMUs.
_MOST_REQUESTS = 24
# A step ends after this many batches, so that the progress is reported.
_STEP_BATCHES = 8 * _MOST_REQUESTS
_PROBING_LINES = 20


class _Position(BaseModel):
    sequence: int = 0
    offset: NonNegativeInt = 0
    right_until_ns: int = 0
    """The latest timestamp that was sent and not found wrong. A wrong one before it would replace a right point."""


class _Saved(BaseModel):
    version: int = 1
    streams: dict[str, _Position] = {}


_Unread = Segment | WithdrawalFile


class _Batch(NamedTuple):
    stream: str
    lines: list[str]
    end: _Position
    """The stream's position once the lines are stored."""
    damaged: Path | None


@lru_cache(maxsize=1024)
def _columns(config: ConfigFrame) -> Columns:
    return Columns([config])


def _table(series: Series) -> PhasorTable:
    return _columns(series.config).table(series)


def _in_turns(readers: list[Iterator[_Batch]]) -> Iterator[_Batch]:
    waiting = deque(readers)
    while waiting:
        if batch := next(waiting[0], None):
            yield batch
            waiting.rotate(-1)
        else:
            waiting.popleft()


class Forwarder:
    """Sends one archive to one database.

    A line that is sent twice replaces itself, so a position may lag, but never lead.
    """

    def __init__(self, archive: Path, settings: InfluxSettings) -> None:
        self.progress = Progress()
        self._archive = archive
        self._reader = SegmentReader()
        self._threads = ThreadPoolExecutor(_MOST_REQUESTS)
        self._clients: LifoQueue[InfluxClient] = LifoQueue()
        for _ in range(_MOST_REQUESTS):
            self._clients.put(InfluxClient(settings.url.get_secret_value(), settings.token_file))
        # This grows while requests succeed, so that a database in trouble gets only one at a time.
        self._allowed_requests = 1
        self._unreadable = ""
        self._path = archive / layout.POSITIONS / f"{sha256(settings.label.encode()).hexdigest()[:16]}.json"
        try:
            self._saved = _Saved.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            self._saved = _Saved()

    def step(self) -> bool:
        """Send some of what is waiting, or raise OutageError. True if more may be waiting."""
        # The listing comes before the reading: a segment that already had a successor was complete.
        unread = {name: self._unread(name, folder) for name, folder in layout.streams(self._archive).items()}
        segments = {name: [each for each in files if isinstance(each, Segment)] for name, files in unread.items()}
        newest = {name: own[-1] for name, own in segments.items() if own}
        self.progress.backlog_bytes = sum(self._backlog(name, own) for name, own in segments.items())
        self._unreadable = ""
        readers = [self._batches(name, files) for name, files in unread.items() if files]
        # The streams take turns, so that one stream's backlog does not hold up the others.
        batches = _in_turns(readers)
        under_way: deque[tuple[_Batch, Future[list[Rejection]]]] = deque()
        most = max(_STEP_BATCHES, len(readers))
        count = 0
        try:
            for batch in islice(batches, most):
                count += 1
                under_way.append((batch, self._threads.submit(self._write, batch, newest)))
                while under_way and (len(under_way) >= self._allowed_requests or under_way[0][1].done()):
                    self._finish(*under_way.popleft())
            while under_way:
                self._finish(*under_way.popleft())
        except OutageError:
            self._allowed_requests = 1
            raise
        finally:
            wait([request for _, request in under_way])
            self._save()
        self.progress.trouble = self._unreadable
        return count == most

    def _write(self, batch: _Batch, newest: dict[str, Segment]) -> list[Rejection]:
        client = self._clients.get()
        try:
            return client.write(batch.lines, lambda: chain(self._probes(batch.stream, newest), batch.lines[-1:]))
        finally:
            self._clients.put(client)

    def _finish(self, batch: _Batch, request: Future[list[Rejection]]) -> None:
        """Batches are finished in their order, so a position never passes a batch that has failed."""
        for count, reason in request.result():
            self.progress.rejected_lines += count
            self._note_loss(f"it rejected {self.progress.rejected_lines} line(s) so far: {reason}")
        if batch.damaged:
            self._note_loss(f"{batch.damaged} is damaged, and some of its frames are lost")
        self.progress.lines += len(batch.lines)
        self._saved.streams[batch.stream] = batch.end
        if batch.lines:
            self._allowed_requests = min(2 * self._allowed_requests, _MOST_REQUESTS)

    def _unread(self, name: str, folder: Path) -> list[_Unread]:
        position = self._saved.streams.setdefault(name, _Position())
        # With nothing at or after the position, the numbering has begun again.
        files = layout.stream_files(folder, position.sequence) or layout.stream_files(folder, 0)
        if files and files[0].sequence != position.sequence:
            if 0 < position.sequence < files[0].sequence:
                self._note_loss(f"frames of stream {name} left the archive before they could be sent")
            elif position.sequence:
                position.right_until_ns = 0
            position.sequence = files[0].sequence
            position.offset = 0
        return files

    def _backlog(self, name: str, segments: list[Segment]) -> int:
        """The segments between the first and the last count as the middle one, to spare a look at each."""
        with suppress(OSError, IndexError):
            first = segments[0].path.stat().st_size
            last = segments[-1].path.stat().st_size
            between = (len(segments) - 2) * segments[len(segments) // 2].path.stat().st_size
            return max(0, (first + between + last if len(segments) > 1 else first) - self._saved.streams[name].offset)
        return 0

    def _batches(self, name: str, files: list[_Unread]) -> Iterator[_Batch]:
        """A file that cannot be read holds up only its own stream."""
        position = self._saved.streams[name]
        for file in files:
            if file is not files[0]:
                position = _Position(sequence=file.sequence, right_until_ns=position.right_until_ns)
                yield _Batch(name, [], position, None)
            try:
                for batch in self._batches_of(name, file, position):
                    position = batch.end
                    yield batch
            except OSError as error:
                self._unreadable = f"{file.path} cannot be read: {os_reason(error)}"
                return

    def _batches_of(self, name: str, file: _Unread, start: _Position) -> Iterator[_Batch]:
        segment = file if isinstance(file, Segment) else file.segment
        right_until_ns = start.right_until_ns
        with suppress(FileNotFoundError):  # retention came first
            for series, holes, offset, _ in self._reader.read(segment, start.offset, chunk_bytes=_BATCH_BYTES):
                if segment.has_wrong_time:
                    series.keep(series.times_ns > right_until_ns)
                if isinstance(file, WithdrawalFile):
                    series.keep(series.times_ns >= Withdrawal.load(file.path).first_ns(series.config))
                    batch = list(withdrawing_lines(_table(series), name))
                else:
                    batch = list(lines(_table(series), name))
                    if len(series) and not segment.has_wrong_time:
                        right_until_ns = int(series.times_ns.max())
                end = _Position(sequence=file.sequence, offset=offset, right_until_ns=right_until_ns)
                yield _Batch(name, batch, end, segment.path if holes else None)

    def _probes(self, name: str, newest: dict[str, Segment]) -> Iterator[str]:
        """Lines of which a database that works takes one. All of one stream's may be bad, so others go first."""
        others = sorted((each for each in newest.items() if each[0] != name), key=lambda each: -each[1].sequence)
        for other, segment in others[:_PROBING_LINES]:
            yield from self._fresh_lines(other, segment)[:1]
        if name in newest:
            found = self._fresh_lines(name, newest[name])
            yield from found[:: 1 + len(found) // _PROBING_LINES]

    def _fresh_lines(self, name: str, newest: Segment) -> list[str]:
        """Those of the last frame, unless they could replace right points."""
        if newest.has_wrong_time or not (last := self._reader.last_frames(newest)):
            return []
        return list(lines(_table(last.chosen(np.array([-1]))), name))

    def _save(self) -> None:
        """With a full disk, the position lives on in memory."""
        text = json.dumps(self._saved.model_dump())
        with suppress(OSError):
            if not self._path.exists() or self._path.read_text() != text:
                self._path.parent.mkdir(exist_ok=True)
                self._path.with_suffix(layout.DRAFT_SUFFIX).write_text(text)
                self._path.with_suffix(layout.DRAFT_SUFFIX).replace(self._path)

    def _note_loss(self, detail: str) -> None:
        self.progress.losses += 1
        self.progress.last_loss = detail


@cache
def _forwarder(archive: Path, settings: InfluxSettings) -> Forwarder:
    forwarder = Forwarder(archive, settings)
    # From here on, the process runs only when the daemon has nothing to do.
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    return forwarder


def forward_some(archive: Path, settings: InfluxSettings) -> Turn:
    """One turn, for a worker process that does nothing else. The forwarder stays there from one call to the next."""
    forwarder = _forwarder(archive, settings)
    progress = forwarder.progress
    try:
        return Turn(progress, has_more=forwarder.step())
    except OutageError as error:
        progress.trouble = str(error)
        return Turn(progress, retry_after_s=error.retry_after_s)
    except OSError as error:
        progress.trouble = f"the archive cannot be read: {os_reason(error)}"
        return Turn(progress, retry_after_s=0)
