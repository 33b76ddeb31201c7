"""The archive's waveform records, as the status page shows them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from pmud.base.samples import NS, Floats
from pmud.storage.archive import layout
from pmud.storage.archive.writer import ArchiveWriter
from pmud.web.json_lists import envelope

_LISTED = 50
_POINTS = 600
_CLOSE_UP_CYCLES = (2, 4)


def listing(archive: ArchiveWriter) -> dict[str, Any]:
    """The newest records, from their names alone."""
    records = archive.holdings.records
    return {
        "bytes": archive.size,
        "count": len(records),
        "records": [
            dict(zip(("name", "time", "station", "cause"), layout.explain(stem), strict=True))
            for stem in records[:_LISTED]
        ],
    }


def path_of(archive: ArchiveWriter | None, name: str) -> Path | None:
    """The path of a record's file.

    A name is accepted only if the archive lists it, so no request can reach another file.
    """
    stem, dot, suffix = name.rpartition(".")
    if archive and dot + suffix in layout.RECORD_SUFFIXES and stem in archive.holdings.records:
        return archive.folder / layout.RECORDS / name
    return None


def _cycle_rms(samples: Floats, cycle: int) -> Floats:
    """Over the cycle around each sample; NaN where any of that is missing."""

    def moving_sum(values: Floats) -> Floats:
        total = np.cumsum(np.r_[0, values])
        return np.asarray(total[cycle:] - total[:-cycle])

    rms = np.sqrt(np.maximum(moving_sum(np.nan_to_num(samples) ** 2), 0) / cycle)
    rms[moving_sum(np.isnan(samples) * 1.0) > 0] = np.nan
    return np.concatenate([np.full(cycle // 2, np.nan), rms, np.full(cycle, np.nan)])[: len(samples)]


def picture_json(path: Path) -> str:
    return json.dumps(picture(path))


def picture(path: Path) -> dict[str, Any]:
    """Each circuit's waveform near the trigger and throughout, and its RMS. Times count from the trigger."""
    from pmud.base.instants import read_span
    from pmud.formats.comtrade.info import read_info
    from pmud.formats.comtrade.reader import open_comtrade
    from pmud.formats.model import Hints

    recording, info = open_comtrade(path, Hints()), read_info(path.with_suffix(".inf"))
    blocks = [block for block, _ in recording.read()]
    samples, rate_hz = np.hstack([block.samples for block in blocks]), blocks[0].rate_hz
    before_s = (read_span(info.triggers[0][0], None)[0] - blocks[0].start_ns) / NS
    cycle, trigger = round(rate_hz / (recording.nominal_hz or 50)), max(0, round(before_s * rate_hz))
    near = slice(
        max(0, trigger - _CLOSE_UP_CYCLES[0] * cycle), min(samples.shape[1], trigger + _CLOSE_UP_CYCLES[1] * cycle)
    )
    circuits, row = [], 0
    for name, count in recording.circuits:
        own = samples[row : row + count]
        circuits.append(
            {
                "name": name,
                "unit": recording.channels[row].unit,
                "near": [envelope(each[near], _POINTS, 4) for each in own],
                "whole": [envelope(each, min(_POINTS, 1 + len(each) // (cycle + 2)), 4) for each in own],
                "rms": [envelope(_cycle_rms(each, cycle), _POINTS, 4) for each in own],
            }
        )
        row += count
    return {
        "station": info.station,
        "triggers": info.triggers,
        "near_s": [near.start / rate_hz - before_s, near.stop / rate_hz - before_s],
        "whole_s": [-before_s, samples.shape[1] / rate_hz - before_s],
        "circuits": circuits,
    }
