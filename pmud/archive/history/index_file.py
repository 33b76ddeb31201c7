"""One file of the index: a summary, and which segments it was made from.

After the header come the columns' ids and checksums, the sources as JSON, the checksum of all that, and then each
column's cells. So a query reads only the columns that it wants.
"""

import json
import os
import struct
import zlib
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmud.archive.history.summary import COUNT, FIELDS, SUM, Summary
from pmud.base.samples import Floats

CELL_BYTES = 4 * FIELDS
_MARK = b"pmud history index, version 1\n"
# The intervals' width in nanoseconds, the first one's number, how many there are, the columns, and the sources' bytes.
_HEADER = struct.Struct(f"<{len(_MARK)}sqqIII")
_ENTRY = np.dtype([("id", "<i8"), ("checksum", "<u4")])


class IndexFile(NamedTuple):
    """What was read from one file of the index."""

    sources: Any
    ids: list[int]
    first: int
    cells: Floats


def write_index_file(path: Path, summary: Summary, sources: object) -> None:
    """Save a summary. It is derived data, so a failure costs only time, and a torn file is noticed by its checksums."""
    filled = np.flatnonzero(summary.cells[COUNT].any(axis=0))
    first, end = (int(filled[0]), int(filled[-1]) + 1) if len(filled) else (0, 0)
    cells = summary.cells[..., first:end].astype("<f4")
    cells[SUM] = summary.means[:, first:end]
    columns = [cells[:, row].tobytes() for row in range(len(summary.ids))]
    text = json.dumps(sources).encode()
    head = _HEADER.pack(_MARK, summary.width_ns, summary.first + first, end - first, len(columns), len(text))
    head += np.array(list(zip(summary.ids, map(zlib.crc32, columns), strict=True)), _ENTRY).tobytes() + text
    draft = path.with_name(f"{path.name}.{os.getpid()}.draft")
    try:
        # The archive's own folder is not made again if someone has removed it.
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(exist_ok=True)
        draft.write_bytes(b"".join([head, zlib.crc32(head).to_bytes(4), *columns]))
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()


def read_index_file(path: Path, width_ns: int, wanted: Container[int] | None) -> IndexFile | None:
    """Load some columns of a summary.

    None if it is missing, damaged, or of another version or width. With no `wanted`, all columns are read.
    """
    with suppress(OSError, struct.error, ValueError), path.open("rb") as file:
        mark, own_width_ns, first, count, columns, text_bytes = _HEADER.unpack(head := file.read(_HEADER.size))
        table_bytes = columns * _ENTRY.itemsize
        column_bytes = count * CELL_BYTES
        start = _HEADER.size + table_bytes + text_bytes + 4
        if (mark, own_width_ns, os.fstat(file.fileno()).st_size) != (_MARK, width_ns, start + columns * column_bytes):
            return None
        rest = file.read(start - _HEADER.size)
        if zlib.crc32(head + rest[:-4]) != int.from_bytes(rest[-4:]):
            return None
        ids = []
        parts = []
        for row, (column, checksum) in enumerate(np.frombuffer(rest, _ENTRY, columns).tolist()):
            if wanted is None or column in wanted:
                ids.append(column)
                parts.append(os.pread(file.fileno(), column_bytes, start + row * column_bytes))
                if zlib.crc32(parts[-1]) != checksum:
                    return None
        cells = np.frombuffer(b"".join(parts), "<f4").reshape(len(ids), FIELDS, count).swapaxes(0, 1).astype(np.float64)
        cells[SUM] = np.nan_to_num(cells[SUM]) * cells[COUNT]
        return IndexFile(json.loads(rest[table_bytes:-4]), ids, first, cells)
    return None
