"""The columns of a stream's frames. A channel keeps its column across changes of configuration."""

from collections import Counter
from collections.abc import Container, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmud.base.names import distinct
from pmud.base.phase_names import CircuitKind
from pmud.base.phasor_table import Column, PhasorTable, frame_column
from pmud.c37118 import ConfigFrame, PmuConfig
from pmud.c37118.series import PmuSeries, Series
from pmud.config.device_member import DeviceTag

_ORDER = {"stat": 0, "frequency_hz": 1, "rocof_hz_s": 2, "magnitude": 3, "angle_deg": 3, "analog": 4, "digital": 5}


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
        found = {each.place: each for config in configs for each, _ in self._values(Series(config, b""))}
        places = {name: place for place, name in enumerate(names)}
        self.all = sorted(found.values(), key=lambda each: (places[each.station], _ORDER[each.quantity]))

    def station_keys(self, config: ConfigFrame) -> list[StationKey]:
        pmus = [(_identity(pmu), pmu) for pmu in config.pmus]
        identities = [(each, DeviceTag.of(pmu) if each in self.shared_identities else None) for each, pmu in pmus]
        counts = Counter(identities)
        seen = Counter[object]()
        keys = []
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

    def _values(self, series: Series, stations: Container[str] | None = None) -> Iterator[tuple[Column, NDArray[Any]]]:
        for place, key in enumerate(self.station_keys(series.config)):
            if stations is None or self._stations[key] in stations:
                yield from pmu_values(self._stations[key], series.pmu(place))

    def table(self, series: Series, wanted: Sequence[Column] | None = None) -> PhasorTable:
        """Decode some frames. Only the stations of the wanted columns cost time."""
        wanted = self.all if wanted is None else wanted
        found = {column.place: numbers for column, numbers in self._values(series, {each.station for each in wanted})}
        return PhasorTable(wanted, series.times_ns, series.time_quality, [found.get(each.place) for each in wanted])


def pmu_values(station: str, pmu: PmuSeries) -> Iterator[tuple[Column, NDArray[Any]]]:
    """Each of one PMU's columns with its numbers, STAT first."""
    config = pmu.config
    yield frame_column(station, "", "stat"), pmu.stat
    yield frame_column(station, "", "frequency_hz"), pmu.frequency_hz
    yield frame_column(station, "", "rocof_hz_s"), pmu.rocof_hz_s
    for place, name in enumerate(distinct([each.name for each in config.phasors])):
        kind: CircuitKind = "current" if config.phasors[place].is_current else "voltage"
        yield frame_column(station, name, "magnitude", kind), pmu.magnitudes[:, place]
        yield frame_column(station, name, "angle_deg", kind), np.degrees(pmu.angles[:, place])
    for place, name in enumerate(distinct([each.name for each in config.analogs])):
        yield frame_column(station, name, "analog"), pmu.analogs[:, place]
    for place, word in enumerate(config.digitals):
        yield frame_column(station, f"digital_{place + 1}", "digital", bit_names=word.names), pmu.digitals[:, place]
