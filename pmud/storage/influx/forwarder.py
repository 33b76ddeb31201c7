"""Reads the archive from a saved position, and writes it to one database."""

import json
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from pydantic import BaseModel, NonNegativeInt, ValidationError

from pmud.c37118.series import Series
from pmud.config.storage import InfluxSettings
from pmud.storage.archive import layout
from pmud.storage.archive.layout import Segment
from pmud.storage.archive.reading import Configs, read_bytes, salvage
from pmud.storage.influx.client import InfluxClient
from pmud.storage.influx.lines import lines
from pmud.storage.influx.progress import Progress

# Some 5000 lines, which is the batch that InfluxDB asks for.
_BATCH_BYTES = 50_000
_PROBING_LINES = 20


class _Position(BaseModel):
    sequence: int = 0
    offset: NonNegativeInt = 0


class _Saved(BaseModel):
    version: int = 1
    streams: dict[str, _Position] = {}


class Forwarder:
    """A line that is sent twice replaces itself, so a position may lag, but never lead."""

    def __init__(self, archive: Path, settings: InfluxSettings) -> None:
        self.progress = Progress()
        self._archive, self._configs = archive, Configs()
        self._client = InfluxClient(settings.url.get_secret_value(), settings.token_file, self._on_rejected)
        self._path = archive / layout.POSITIONS / f"{sha256(settings.label.encode()).hexdigest()[:16]}.json"
        try:
            self._saved = _Saved.model_validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            self._saved = _Saved()

    def step(self) -> bool:
        """Send one batch of each stream, or raise OutageError. True if more is waiting."""
        # The listing comes before the reading: a segment that already had a successor was complete.
        unread = {name: self._unread(name, folder) for name, folder in layout.streams(self._archive).items()}
        self.progress.backlog_bytes = sum(self._backlog(name, segments) for name, segments in unread.items())
        return sum(self._send_batch(name, segments) for name, segments in unread.items() if segments) > 0

    def _unread(self, name: str, folder: Path) -> list[Segment]:
        position = self._saved.streams.setdefault(name, _Position())
        # With nothing at or after the position, the numbering has begun again.
        segments = layout.segments(folder, position.sequence) or layout.segments(folder)
        if segments and segments[0].sequence != position.sequence:
            if 0 < position.sequence < segments[0].sequence:
                self._note_loss(f"frames of stream {name} left the archive before they could be sent")
            position.sequence, position.offset = segments[0].sequence, 0
        return segments

    def _backlog(self, name: str, segments: list[Segment]) -> int:
        """The segments between the first and the last count as the middle one, to spare a look at each."""
        with suppress(OSError, IndexError):
            first, last = segments[0].path.stat().st_size, segments[-1].path.stat().st_size
            between = (len(segments) - 2) * segments[len(segments) // 2].path.stat().st_size
            return max(0, (first + between + last if len(segments) > 1 else first) - self._saved.streams[name].offset)
        return 0

    def _send_batch(self, name: str, segments: list[Segment]) -> bool:
        position, segment, is_full = self._saved.streams[name], segments[0], False
        if known := self._configs.of(segment):
            offset, count = max(position.offset, known.size), max(_BATCH_BYTES, 4 * known.frame_size)
            data = self._read(segment, offset, count)
            found, is_full = salvage(data, known.frame_size), len(data) == count
            batch = list(lines(Series(known.config, found.frames), name))
            self._client.write(batch, lambda: self._fresh_lines(name, segments[-1]) + batch[-1:])
            self.progress.lines += len(batch)
            position.offset = offset + max(found.end, count - known.frame_size if is_full else 0)
            if found.holes:
                self._note_loss(f"{segment.path} is damaged, and some of its frames are lost")
        if not is_full and len(segments) > 1:
            position.sequence, position.offset = segments[1].sequence, 0
        self._save()
        return is_full or len(segments) > 1

    @staticmethod
    def _read(segment: Segment, offset: int, count: int) -> bytes:
        try:
            return read_bytes(segment.path, offset, count)
        except FileNotFoundError:  # retention came first
            return b""

    def _fresh_lines(self, name: str, newest: Segment) -> list[str]:
        """Some lines of the last frame. A database that works takes one of them."""
        known = self._configs.of(newest)
        if not known:
            return []
        tail = self._read(newest, max(0, newest.path.stat().st_size - 2 * known.frame_size), 2 * known.frame_size)
        found = list(lines(Series(known.config, salvage(tail, known.frame_size).frames[-known.frame_size :]), name))
        return found[:: 1 + len(found) // _PROBING_LINES]

    def _save(self) -> None:
        """With a full disk, the position lives on in memory."""
        text = json.dumps(self._saved.model_dump())
        with suppress(OSError):
            if not self._path.exists() or self._path.read_text() != text:
                self._path.parent.mkdir(exist_ok=True)
                self._path.with_suffix(layout.DRAFT_SUFFIX).write_text(text)
                self._path.with_suffix(layout.DRAFT_SUFFIX).replace(self._path)

    def _on_rejected(self, count: int, reason: str) -> None:
        self.progress.rejected_lines += count
        self._note_loss(f"it rejected {self.progress.rejected_lines} line(s) so far: {reason}")

    def _note_loss(self, detail: str) -> None:
        self.progress.losses += 1
        self.progress.last_loss = detail
