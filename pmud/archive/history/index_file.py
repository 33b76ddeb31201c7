"""One file of the index: a summary, and which segments it was made from.

After the header come the parts' ids, sizes and checksums, the sources as JSON, the checksum of all that, and then
the parts. A part is one column's cells, or under the negated id its curves. So a query reads only what it wants.
"""

import json
import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmud.archive.history.curves import CURVE, Curves
from pmud.archive.history.summary import COUNT, FIELDS, SUM, Summary
from pmud.base.samples import Floats

CELL_BYTES = 4 * FIELDS
_MARK = b"pmud history index, version 3\n"
# The intervals' width in nanoseconds, the first one's number, how many there are, the parts, and the sources' bytes.
_HEADER = struct.Struct(f"<{len(_MARK)}sqqIII")
_ENTRY = np.dtype([("id", "<i8"), ("size", "<u4"), ("checksum", "<u4")])


class IndexFile(NamedTuple):
    """What was read from one file of the index."""

    sources: Any
    ids: list[int]
    first: int
    cells: Floats
    curves: dict[int, Curves]


def write_index_file(path: Path, summary: Summary, sources: object) -> None:
    """Save a summary. It is derived data, so a failure costs only time, and a torn file is noticed by its checksums."""
    filled = np.flatnonzero(summary.cells[COUNT].any(axis=0))
    first, end = (int(filled[0]), int(filled[-1]) + 1) if len(filled) else (0, 0)
    cells = summary.cells[..., first:end].astype("<f4")
    cells[SUM] = summary.means[:, first:end]
    parts = {each: cells[:, row].tobytes() for each, row in summary.rows.items()}
    parts |= {-each: curves.tobytes() for each, curves in summary.curves.items()}
    text = json.dumps(sources).encode()
    head = _HEADER.pack(_MARK, summary.width_ns, summary.first + first, end - first, len(parts), len(text))
    head += np.array([(each, len(part), zlib.crc32(part)) for each, part in parts.items()], _ENTRY).tobytes() + text
    draft = path.with_name(f"{path.name}.{os.getpid()}.draft")
    try:
        # The archive's own folder is not made again if someone has removed it.
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(exist_ok=True)
        draft.write_bytes(b"".join([head, zlib.crc32(head).to_bytes(4), *parts.values()]))
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()


def read_index_file(path: Path, width_ns: int, wanted: Summary | None) -> IndexFile | None:
    """Load the cells and the curves that a summary wants, or else all.

    None if it is missing, damaged, or of another version or width.
    """
    with suppress(OSError, struct.error, ValueError), path.open("rb") as file:
        mark, own_width_ns, first, count, entries, text_bytes = _HEADER.unpack(head := file.read(_HEADER.size))
        file_bytes = os.fstat(file.fileno()).st_size
        table_bytes = entries * _ENTRY.itemsize
        start = _HEADER.size + table_bytes + text_bytes + 4
        if (mark, own_width_ns) != (_MARK, width_ns) or start > file_bytes:
            return None
        rest = file.read(start - _HEADER.size)
        if zlib.crc32(head + rest[:-4]) != int.from_bytes(rest[-4:]):
            return None
        parts = {}
        for own_id, size, checksum in np.frombuffer(rest, _ENTRY, entries).tolist():
            if wanted is None or own_id in wanted.rows or -own_id in wanted.curve_parts:
                parts[own_id] = os.pread(file.fileno(), size, start)
                if zlib.crc32(parts[own_id]) != checksum:
                    return None
            start += size
        if start != file_bytes:
            return None
        curves = {-each: np.frombuffer(part, CURVE) for each, part in parts.items() if each < 0}
        ids = [each for each in parts if each >= 0]
        numbers = np.frombuffer(b"".join(parts[each] for each in ids), "<f4")
        cells = numbers.reshape(len(ids), FIELDS, count).swapaxes(0, 1).astype(np.float64)
        cells[SUM] = np.nan_to_num(cells[SUM]) * cells[COUNT]
        return IndexFile(json.loads(rest[table_bytes:-4]), ids, first, cells, curves)
    return None
