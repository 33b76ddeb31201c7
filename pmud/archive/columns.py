"""A span's frames as one table. A channel keeps its column across changes of configuration."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.names import distinct
from pmud.c37118 import ConfigFrame, PmuConfig
from pmud.c37118.series import PmuSeries, Series
from pmud.config.device_member import DeviceTag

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


class StationKey(NamedTuple):
    """What tells a PMU from the others of its stream, in every configuration."""

    name: str
    idcode: int
    twin: int
    twins: int
    """Its place among those in the frame that nothing else tells apart, and how many they are.

    So when their number changes, they all get new columns.
    """
    device: DeviceTag | None = None
    """It is given only if several devices have had this name and IDCODE."""


def _identity(pmu: PmuConfig) -> tuple[str, int]:
    return pmu.station.strip() or "unnamed", pmu.idcode


def _shared_identities(configs: Sequence[ConfigFrame]) -> set[tuple[str, int]]:
    """Those of several devices, or of a device and a local PMU.

    A PMU that has no tag in one frame and a tag in another is the same one, since older archives have no tags.
    """
    in_each = [{(_identity(pmu), DeviceTag.of(pmu)) for pmu in config.pmus} for config in configs]
    tagged_ever: set[tuple[tuple[str, int], DeviceTag | None]] = {
        (identity, tag) for pairs in in_each for identity, tag in pairs if tag
    }
    shared = set()
    for pairs in (*in_each, tagged_ever):
        shared |= {identity for identity, count in Counter(identity for identity, _ in pairs).items() if count > 1}
    return shared


def _station_name(key: StationKey, is_name_shared: bool) -> str:
    if key.device:
        return f"{key.name} ({key.device.short_name} {key.idcode})"
    return f"{key.name} ({key.idcode})" if is_name_shared else key.name


class Columns:
    """The columns of frames that have any of these configurations.

    Other makers' devices leave names blank, and repeat them. PMUs that share a name get their IDCODEs added to it.
    Those that share both also get their devices' names.
    """

    def __init__(self, configs: Sequence[ConfigFrame]) -> None:
        self.shared_identities = _shared_identities(configs)
        keys = list(dict.fromkeys(key for config in configs for key in self.station_keys(config)))
        idcodes = Counter(name for name, _ in {key[:2] for key in keys})
        names = distinct([_station_name(key, idcodes[key.name] > 1) for key in keys])
        self._stations = dict(zip(keys, names, strict=True))
        self.keys = dict(zip(names, keys, strict=True))
        found = {each[:3]: each for config in configs for each, _ in self.values(Series(config, b""))}
        places = {name: place for place, name in enumerate(names)}
        self.all = sorted(found.values(), key=lambda each: (places[each.station], _ORDER[each.quantity]))

    def station_keys(self, config: ConfigFrame) -> list[StationKey]:
        pmus = [(_identity(pmu), pmu) for pmu in config.pmus]
        identities = [(each, DeviceTag.of(pmu) if each in self.shared_identities else None) for each, pmu in pmus]
        counts, seen, keys = Counter(identities), Counter[object](), []
        for identity in identities:
            (name, idcode), device = identity
            keys.append(StationKey(name, idcode, seen[identity], counts[identity], device))
            seen[identity] += 1
        return keys

    @cached_property
    def by_heading(self) -> dict[str, Column]:
        return dict(zip(self.headings[1:], self.all, strict=True))

    @property
    def headings(self) -> list[str]:
        """The first is that of the time."""
        return distinct(["time", *(each.heading for each in self.all)])

    def values(self, series: Series, stations: Container[str] | None = None) -> Iterator[tuple[Column, NDArray[Any]]]:
        for place, key in enumerate(self.station_keys(series.config)):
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
