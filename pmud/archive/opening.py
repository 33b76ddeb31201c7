"""Opens the frames of an archive or of a capture."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from pmud.archive.span import Span
from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from pmud.base.samples import NS
from pmud.formats import is_capture

if TYPE_CHECKING:
    from pmud.archive.from_capture import CapturedSender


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
