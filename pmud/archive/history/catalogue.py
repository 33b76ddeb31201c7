"""What an archive holds: its streams, their stations, and which of those are one and the same."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from pmud import __version__
from pmud.archive import layout
from pmud.archive.device_configs import saved_frames
from pmud.archive.history.frames import StreamFrames
from pmud.archive.history.library import Folders, indexes
from pmud.archive.ratings import Ratings
from pmud.archive.segments import frame_interval_s
from pmud.base.identity import StationIdentity, display_names
from pmud.base.instants import TimeSpan
from pmud.base.phasor_table import Column
from pmud.c37118 import PmuConfig
from pmud.c37118.model import DERIVED
from pmud.config.device_member import DeviceTag, device_global_id, local_global_id


class _Stream(NamedTuple):
    name: str
    frames: StreamFrames
    first_s: int
    end_s: int
    interval_s: float


class _Copy(NamedTuple):
    """One station in one stream."""

    stream: _Stream
    name: str
    """As the stream's columns have it."""
    identity: StationIdentity
    twin: int
    config: PmuConfig


def catalogue(folders: Folders, now_s: float | None = None) -> dict[str, Any]:
    """Each stream's span, and its stations with their columns. A daemon also gives its time."""
    streams = [
        _Stream(name, own.frames, *own.frames.extent_s, min(frame_interval_s(each.config) for each in own.frames.known))
        for name, own in indexes(folders, None, 0).items()
    ]
    copies = list(_copies(streams, saved_frames(folders.archive / layout.DEVICES)))
    primary = _primary_copies(copies)
    names = dict(zip(primary, display_names([identity for identity, _ in primary]), strict=True))
    stations: defaultdict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
    columns: defaultdict[tuple[str, str], dict[str, Column]] = defaultdict(dict)
    for stream in streams:
        for heading, column in stream.frames.columns.by_heading.items():
            columns[stream.name, column.station][heading] = column
    ratings = Ratings.load(folders.archive)
    for copy in copies:
        identity = copy.identity
        name = names.get((identity, copy.twin)) or identity.plain_name or identity.qualified_name
        stations[copy.stream.name][copy.name] = {
            "name": copy.name,
            "idcode": identity.idcode,
            "nominal_hz": copy.config.nominal_hz,
            "device": identity.device or None,
            "display_name": name,
            # Its name in the events depends on which other stations there were at their time.
            "event_names": [
                each for each in dict.fromkeys([name, identity.plain_name, identity.qualified_name]) if each
            ],
            "is_primary": primary.get((identity, copy.twin)) is copy,
            **_columns(copy, columns[copy.stream.name, copy.name], ratings),
        }
    return {"streams": [_described(each, stations[each.name]) for each in streams], "now": now_s}


def rated_volts(folders: Folders) -> defaultdict[str, dict[str, float]]:
    """For each stream, the rating of each column that has one, by its heading."""
    found: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for stream in catalogue(folders)["streams"] if Ratings.load(folders.archive) != Ratings() else ():
        columns = (each for station in stream["stations"] for each in station["columns"])
        found[stream["name"]] = {each["column"]: each["rated"] for each in columns if each["rated"]}
    return found


def station_devices(folders: Folders) -> dict[str, str]:
    """Each name that a station has in the events, with its device. That is empty for a PMU of pmud's own."""
    every = (station for stream in catalogue(folders)["streams"] for station in stream["stations"])
    found = sorted(
        (name != each["display_name"], name, each["device"] or "") for each in every for name in each["event_names"]
    )
    # A name that several have had goes to the one that has it now.
    return {name: device for _, name, device in reversed(found)}


def _copies(streams: list[_Stream], saved_devices: Collection[str]) -> Iterator[_Copy]:
    # A merged stream has only the start of a device's name, with a checksum of the whole.
    devices = {device_global_id(name): name for name in (*saved_devices, *(each.name for each in streams))}
    for stream in streams:
        columns = stream.frames.columns
        last_configs = {
            key: pmu
            for *_, config in stream.frames.periods(TimeSpan(0))
            for key, pmu in zip(columns.station_keys(config), config.pmus, strict=True)
        }
        for name, key in columns.keys.items():
            pmu = last_configs[key]
            device = stream.name if stream.name in saved_devices else _device_of(pmu, stream.name, devices)
            yield _Copy(stream, name, StationIdentity(device, pmu.station.strip(), pmu.idcode), key.twin, pmu)


def _device_of(pmu: PmuConfig, stream: str, devices: dict[bytes, str]) -> str:
    """A PMU that is neither tagged nor one of pmud's own is in the stream of its device."""
    if tag := DeviceTag.of(pmu):
        return devices.get(pmu.global_id, tag.short_name)
    return "" if pmu.global_id == local_global_id(pmu.station, pmu.idcode) else stream


def _primary_copies(copies: list[_Copy]) -> dict[tuple[StationIdentity, int], _Copy]:
    """For each station, the copy to show. It is the device's own stream, or else the one with the most frames.

    A station has none if it goes on, under its name and IDCODE, in a stream that began after its own had ended.
    """
    namesakes: defaultdict[tuple[str, int], list[_Stream]] = defaultdict(list)
    for copy in copies:
        namesakes[copy.identity.own_name, copy.identity.idcode].append(copy.stream)

    def rank(copy: _Copy) -> tuple[bool, float]:
        return copy.stream.name != copy.identity.device, copy.stream.interval_s

    primary: dict[tuple[StationIdentity, int], _Copy] = {}
    for copy in copies:
        others = (each for each in namesakes[copy.identity.own_name, copy.identity.idcode] if each is not copy.stream)
        if all(each.first_s < copy.stream.end_s for each in others):
            station = copy.identity, copy.twin
            primary[station] = min(primary.get(station, copy), copy, key=rank)
    return primary


def _columns(copy: _Copy, columns: dict[str, Column], ratings: Ratings) -> dict[str, Any]:
    """A station's columns, and the voltage that stands for it in a chart of several."""
    device = copy.identity.device
    own_ratings = {} if device else ratings.pmus.get(copy.identity.own_name, {})
    device_rating = ratings.devices.get(device)
    # pmud derives phases only from two line-to-line voltages.
    derived = {each.name for each in copy.config.phasors if each.modifications & DERIVED and not device}
    described = []
    for heading, column in columns.items():
        is_supply = column.unit == "V" and column.phase not in ("neg", "zero")
        described.append(
            {
                "column": heading,
                "channel": column.channel,
                "quantity": column.quantity,
                "unit": column.unit,
                "phase": column.phase,
                "rated": own_ratings.get(column.channel, device_rating) if is_supply else None,
                "lacks_zero_sequence": column.channel in derived,
            }
        )
    voltages = [each for each in columns.values() if each.kind == "voltage"]
    main = next((each for each in voltages if each.phase == "pos"), voltages[0] if voltages else None)
    return {"columns": described, "main_voltage": main.channel if main else None}


def _described(stream: _Stream, stations: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {
        "name": stream.name,
        "from": stream.first_s,
        "to": stream.end_s,
        "wrong_time": all(each.has_wrong_time for each in stream.frames.segments),
        "interval_s": stream.interval_s,
        "stations": list(stations.values()),
    }


def stations(folders: Folders) -> dict[str, Any]:
    """What /api/v1/stations says where no daemon runs.

    Two devices may give the same name and IDCODE, so a station has a row for each stream that holds it.
    """
    rows = [
        {"name": name, "idcode": idcode, "stream": stream}
        for stream, index in indexes(folders, None, 0).items()
        for name, (_, idcode, *_) in index.frames.columns.keys.items()
    ]
    return {"stations": rows, "version": __version__, "live": False, "archive": True}
