"""Gives each station of the devices a name that no other has."""

from collections import Counter
from collections.abc import Collection, Sequence

from pmud.base.errors import on_one_line
from pmud.base.names import distinct
from pmud.core.device.station import DeviceStation


def name_stations(stations: Sequence[DeviceStation], local_names: Collection[str]) -> list[DeviceStation]:
    """If a name is blank or shared, all that have it get their device and IDCODE added. Gives those that it renames."""
    own = [on_one_line(each.source.config.station).strip() for each in stations]
    counts = Counter([*own, *local_names])
    names = [
        name if name and counts[name] == 1 else f"{name} ({each.source.device} {each.source.config.idcode})"
        for name, each in zip(own, stations, strict=True)
    ]
    renamed = []
    for station, name in zip(stations, distinct([*local_names, *names])[len(local_names) :], strict=True):
        if name != station.name:
            station.name = name
            renamed.append(station)
    return renamed
