"""A span's frames as one table. A channel keeps its column across changes of configuration."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.names import distinct
from pmud.c37118 import ConfigFrame
from pmud.c37118.series import PmuSeries, Series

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
    def unit(self) -> str:
        units = {"frequency_hz": "Hz", "rocof_hz_s": "Hz/s", "angle_deg": "deg", "magnitude": "VA"[self.is_current]}
        return units.get(self.quantity, "")

    @property
    def heading(self) -> str:
        quantity = "" if self.quantity in ("analog", "digital") else self.quantity
        return " ".join(filter(None, (self.station, self.channel, quantity)))


StationKey = tuple[str, int, int, int]
"""A PMU's name and IDCODE, its place among those in the frame that have the same two, and how many they are.

Only their places tell such twins apart. So when their number changes, they all get new columns.
"""


def station_keys(config: ConfigFrame) -> list[StationKey]:
    identities = [(pmu.station.strip() or "unnamed", pmu.idcode) for pmu in config.pmus]
    counts, seen, keys = Counter(identities), Counter[tuple[str, int]](), []
    for identity in identities:
        keys.append((*identity, seen[identity], counts[identity]))
        seen[identity] += 1
    return keys


class Columns:
    """The columns of frames that have any of these configurations.

    Other makers' devices leave names blank, and repeat them. PMUs that share a name get their IDCODEs added to it.
    """

    def __init__(self, configs: Sequence[ConfigFrame]) -> None:
        keys = list(dict.fromkeys(key for config in configs for key in station_keys(config)))
        sharers = Counter(name for name, _ in {key[:2] for key in keys})
        names = distinct([name if sharers[name] == 1 else f"{name} ({idcode})" for name, idcode, *_ in keys])
        self._stations = dict(zip(keys, names, strict=True))
        self.keys = dict(zip(names, keys, strict=True))
        found = {each[:3]: each for config in configs for each, _ in self.values(Series(config, b""))}
        places = {name: place for place, name in enumerate(names)}
        self.all = sorted(found.values(), key=lambda each: (places[each.station], _ORDER[each.quantity]))

    @cached_property
    def by_heading(self) -> dict[str, Column]:
        return dict(zip(self.headings[1:], self.all, strict=True))

    @property
    def headings(self) -> list[str]:
        """The first is that of the time."""
        return distinct(["time", *(each.heading for each in self.all)])

    def values(self, series: Series, stations: Container[str] | None = None) -> Iterator[tuple[Column, NDArray[Any]]]:
        for place, key in enumerate(station_keys(series.config)):
            if stations is None or self._stations[key] in stations:
                yield from pmu_values(self._stations[key], series.pmu(place))

    def table(self, series: Series, wanted: Sequence[Column]) -> list[NDArray[Any] | None]:
        """None stands for a channel that this configuration lacks."""
        found = {column[:3]: numbers for column, numbers in self.values(series, {each.station for each in wanted})}
        return [found.get(column[:3]) for column in wanted]


def pmu_values(station: str, pmu: PmuSeries) -> Iterator[tuple[Column, NDArray[Any]]]:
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
