"""Opens the frames of an archive or of a capture."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from pmud.formats import is_capture
from pmud.storage.archive.reading import Span


@contextmanager
def open_span(path: Path, stream: str | None, first_ns: int, end_ns: int, say: Callable[[str], None]) -> Iterator[Span]:
    if not is_capture(path):
        yield Span(path, stream, first_ns, end_ns, say)
        return
    from pmud.storage.archive.from_capture import copy_capture

    with tempfile.TemporaryDirectory(prefix="pmud-") as folder:
        copy_capture(path, Path(folder), say)
        yield Span(Path(folder), stream, first_ns, end_ns, say, shown_as=path)
