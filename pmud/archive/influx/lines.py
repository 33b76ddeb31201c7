"""Frames as lines."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmud.base.errors import on_one_line
from pmud.base.phasor_table import PhasorTable
from pmud.c37118.status import DO_NOT_USE

# Servers disagree on how to escape a backslash here, so it is replaced by the full-width backslash.
_AMBIGUOUS_BACKSLASH = re.compile(r"\\(?=[\\ ,=]|$)")
_MEASUREMENTS = {"magnitude": "phasor", "angle_deg": "phasor", "analog": "analog", "digital": "digital"}


@lru_cache(maxsize=4096)
def tag(text: str) -> str:
    """A text as the value of a tag."""
    text = on_one_line(text)
    return re.sub(r"[ ,=]", r"\\\g<0>", _AMBIGUOUS_BACKSLASH.sub("\uff3c", text))


def _cells(name: str, numbers: NDArray[Any], is_good: list[bool]) -> list[str]:
    """A comma ends each field. Nine digits give a 32-bit float back exactly."""
    rows = zip(numbers.tolist(), is_good, strict=True)
    if numbers.dtype == np.uint16:
        return [f"{name}={value}i," if good else "" for value, good in rows]
    return [f"{name}={value:.9g}," if good and math.isfinite(value) else "" for value, good in rows]


def _head(measurement: str, station: str, channel: str, stream: str) -> str:
    channel_tag = f",channel={tag(channel)}" if channel else ""
    return f"{measurement},station={tag(station)}{channel_tag},stream={tag(stream)} "


def withdrawing_lines(table: PhasorTable, stream: str) -> Iterator[str]:
    """The lines that correct frames which were sent already.

    No line can take a value out of the database. These set the STAT of all that are not to be used.
    """
    ends: list[str] = []
    heads = set()
    for column, numbers in table.present():
        if column.quantity == "stat":  # each station's first
            pairs = zip(numbers.tolist(), table.times_ns.tolist(), strict=True)
            ends = [f"stat={stat}i {time_ns}" for stat, time_ns in pairs if stat & DO_NOT_USE == DO_NOT_USE]
        head = _head(_MEASUREMENTS.get(column.quantity, "pmu"), column.station, column.channel, stream)
        if head not in heads:
            heads.add(head)
            yield from (head + end for end in ends)


def lines(table: PhasorTable, stream: str) -> Iterator[str]:
    """The lines of one channel after another.

    A value that STAT marks as bad is left out, or a graph would show it as good.
    """
    fields: defaultdict[tuple[str, str, str], list[list[str]]] = defaultdict(list)
    ends: dict[str, list[str]] = {}
    is_good: list[bool] = []
    for column, numbers in table.present():
        if column.quantity == "stat":  # each station's first
            is_good = (numbers & DO_NOT_USE == 0).tolist()
            pairs = zip(numbers.tolist(), table.times_ns.tolist(), strict=True)
            ends[column.station] = [f"stat={stat}i {time_ns}" for stat, time_ns in pairs]
        else:
            name = "value" if column.quantity in ("analog", "digital") else column.quantity
            measurement = _MEASUREMENTS.get(column.quantity, "pmu")
            fields[measurement, column.station, column.channel].append(_cells(name, numbers, is_good))
    for (measurement, station, channel), columns in fields.items():
        head = _head(measurement, station, channel, stream)
        for cells, end in zip(map("".join, zip(*columns, strict=True)), ends[station], strict=True):
            if cells or measurement == "pmu":
                yield head + cells + end
