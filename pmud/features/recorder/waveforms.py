"""A disturbance record's waveforms, over any part of it."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pmud.base.errors import InputError
from pmud.base.instants import read_span
from pmud.base.json_lists import envelope
from pmud.base.samples import NS, Floats
from pmud.formats.comtrade.info import Info, read_info
from pmud.formats.model import Hints, Recording

MAX_POINTS = 4000


class _Loaded(NamedTuple):
    recording: Recording
    info: Info
    samples: Floats
    rate_hz: float
    start_ns: int


@lru_cache(maxsize=1)
def _load(path: Path) -> _Loaded:
    """A viewer zooms in one record again and again."""
    # The reader loads large libraries, which the daemon itself must not.
    from pmud.formats.comtrade.reader import open_comtrade

    recording = open_comtrade(path, Hints())
    info = read_info(path.with_suffix(".inf"))
    blocks = [block for block, _ in recording.read()]
    if not blocks or not info.triggers:
        raise InputError(f"{path.name}: the record is damaged")
    return _Loaded(recording, info, np.hstack([each.samples for each in blocks]), blocks[0].rate_hz, blocks[0].start_ns)


def _cycle_rms(samples: Floats, cycle: int) -> Floats:
    """Over the cycle around each sample; NaN where any of that is missing."""

    def moving_sum(values: Floats) -> Floats:
        total = np.cumsum(np.r_[0, values])
        return np.asarray(total[cycle:] - total[:-cycle])

    rms = np.sqrt(np.maximum(moving_sum(np.nan_to_num(samples) ** 2), 0) / cycle)
    rms[moving_sum(np.isnan(samples) * 1.0) > 0] = np.nan
    return np.concatenate([np.full(cycle // 2, np.nan), rms, np.full(cycle, np.nan)])[: len(samples)]


def waveforms(path: Path, from_s: float, to_s: float, points: int) -> dict[str, Any]:
    """Each circuit's samples and RMS values. Times count in seconds from the trigger."""
    recording, info, samples, rate_hz, start_ns = _load(path)
    trigger_ns = read_span(info.triggers[0][0], None)[0]
    count = samples.shape[1]
    before_s = (trigger_ns - start_ns) / NS
    cycle = round(rate_hz / (recording.nominal_hz or 50))
    first = int(np.clip((from_s + before_s) * rate_hz, 0, count - 1))
    end = int(np.clip((to_s + before_s) * rate_hz + 2, first + 1, count))
    margin = min(first, cycle)
    points = min(points, end - first)
    circuits = []
    row = 0
    for name, channels in recording.circuits:
        phases = [
            {
                "name": recording.channels[k].name,
                "samples": envelope(samples[k, first:end], points, 4),
                "rms": envelope(
                    _cycle_rms(samples[k, first - margin : end + cycle], cycle)[margin:][: end - first], points, 4
                ),
            }
            for k in range(row, row + channels)
        ]
        circuits.append({"name": name, "unit": recording.channels[row].unit, "phases": phases})
        row += channels
    starts = np.linspace(first, end, points, endpoint=False).astype(int)
    return {
        "station": info.station,
        "trigger_time": trigger_ns / NS,
        "triggers": [{"time": read_span(moment, None)[0] / NS, "text": text} for moment, text in info.triggers],
        "whole_s": [-before_s, count / rate_hz - before_s],
        "time_s": (starts / rate_hz - before_s).tolist(),
        "circuits": circuits,
    }
