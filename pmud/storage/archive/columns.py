"""A span's frames as one table. A channel keeps its column across changes of configuration."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.c37118 import ConfigFrame
from pmud.c37118.series import Series

Quantity = Literal["stat", "frequency_hz", "rocof_hz_s", "magnitude", "angle_deg", "analog", "digital"]
_ORDER = {"stat": 0, "frequency_hz": 1, "rocof_hz_s": 2, "magnitude": 3, "angle_deg": 3, "analog": 4, "digital": 5}


class Column(NamedTuple):
    station: str
    channel: str
    quantity: Quantity
    is_current: bool = False
    bit_names: tuple[str, ...] = ()

    @property
    def is_word(self) -> bool:
        return self.quantity in ("stat", "digital")

    @property
    def heading(self) -> str:
        quantity = "" if self.quantity in ("analog", "digital") else self.quantity
        return " ".join(filter(None, (self.station, self.channel, quantity)))


def distinct(names: Sequence[str]) -> list[str]:
    """Other makers' devices leave names blank, and repeat them."""
    seen: Counter[str] = Counter()
    found = []
    for name in (each.strip() or "unnamed" for each in names):
        seen[name] += 1
        found.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return found


def values(series: Series) -> Iterator[tuple[Column, NDArray[Any]]]:
    for station, pmu in zip(distinct([each.station for each in series.config.pmus]), series.pmus(), strict=True):
        config = pmu.config
        yield Column(station, "", "stat"), pmu.stat
        yield Column(station, "", "frequency_hz"), pmu.frequency_hz
        yield Column(station, "", "rocof_hz_s"), pmu.rocof_hz_s
        for place, name in enumerate(distinct([each.name for each in config.phasors])):
            is_current = config.phasors[place].is_current
            yield Column(station, name, "magnitude", is_current), pmu.magnitudes[:, place]
            yield Column(station, name, "angle_deg", is_current), np.degrees(pmu.angles[:, place])
        for place, name in enumerate(distinct([each.name for each in config.analogs])):
            yield Column(station, name, "analog"), pmu.analogs[:, place]
        for place, word in enumerate(config.digitals):
            yield Column(station, f"digital_{place + 1}", "digital", bit_names=word.names), pmu.digitals[:, place]


def all_columns(configs: Sequence[ConfigFrame]) -> list[Column]:
    found = {each[:3]: each for config in configs for each, _ in values(Series(config, b""))}
    stations = {station: place for place, station in enumerate(dict.fromkeys(each.station for each in found.values()))}
    return sorted(found.values(), key=lambda each: (stations[each.station], _ORDER[each.quantity]))


def table(series: Series, columns: Sequence[Column]) -> list[NDArray[Any] | None]:
    """None stands for a channel that this configuration lacks."""
    found = {column[:3]: numbers for column, numbers in values(series)}
    return [found.get(column[:3]) for column in columns]
