"""Which of an archive's stations are one and the same, and what they are called."""

from pmud.archive.history.catalogue import catalogue
from pmud.archive.history.library import Folders
from tests.support.archived import TurnedArchive
from tests.support.daemon import pmu_table
from tests.support.devices import Model
from tests.support.history import ticks, write_at
from tests.support.site import Site
from tests.support.substation import Substation, native_source


def copies(folder):
    streams = catalogue(Folders.of(folder))["streams"]
    return [each | {"stream": stream["name"]} for stream in streams for each in stream["stations"]]


def shown(folder):
    return [(each["display_name"], each["stream"]) for each in copies(folder) if each["is_primary"]]


def test_a_station_has_its_live_name_in_every_stream_and_is_shown_once(tmp_path):
    names = ["A DEVICE WITH A LONG NAME", "A DEVICE WITH ANOTHER"]
    layouts = (Model("SAME", 11), Model("ALDER", 12), Model("", 13)), (Model("SAME", 11),)
    site = Site([Site.table(name, 21 + k) for k, name in enumerate(names)], name="main")
    live = site.archiving(tmp_path).introduce(*layouts).play(4).runtime.state.stations
    assert len(live) == 4 and sorted(shown(tmp_path)) == sorted(
        (name, each.identity.device) for name, each in live.items()
    )
    assert {each["display_name"] for each in copies(tmp_path) if each["stream"] == "main"} == set(live)


def test_a_local_pmu_in_two_streams_is_shown_from_the_faster(tmp_path):
    archive = TurnedArchive(tmp_path / "archive")
    for name, rate in (("a slow one", 10), ("fast", 60)):
        station = Substation(tmp_path, [pmu_table(native_source())], name=name, rate=rate)
        station.runtime.use_archive(archive)
        station.play(240)
    archive.work()
    assert len(copies(archive.folder)) == 2 and shown(archive.folder) == [("NORTH", "fast")]


def test_namesakes_are_two_stations_unless_one_follows_the_other(tmp_path):
    for stream, first_s in (("old", 0), ("a", 20), ("b", 20)):
        write_at(tmp_path, stream, ticks(first_s, first_s + 10, 10), 10)
    assert shown(tmp_path) == [("S (a 1)", "a"), ("S (b 1)", "b")]


def test_the_main_voltage_is_the_positive_sequence(tmp_path):
    Site([Site.table()]).archiving(tmp_path).introduce((Model(channels=("HV1 VB", "HV1 V1")),)).play(1)
    assert {each["main_voltage"] for each in copies(tmp_path)} == {"HV1 V1"}
