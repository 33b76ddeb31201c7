"""What is stored of devices that change in silence, share a name, or send before their configuration."""

import struct

import pytest

import pmud
from pmud.archive.history import index, library, query
from pmud.config.stream_plan import StreamPlan
from pmud.core.device.spontaneous import SpontaneousInput
from pmud.pdc.device_config import DeviceConfig
from pmud.pdc.listener import Origin
from tests.support.devices import Model, config_frame, data_frame, true_phasor, wrap
from tests.support.site import FIRST, Site
from tests.support.waves import EPOCH_S, NS

OLD, NEW = (Model(), Model("B", 12)), (Model(), Model("B", 12, ("IA", "VA")))


def good_volts(folder, stream):
    """By station, whether each good value of its VA is right, by the frame's number."""
    table = pmud.read_phasors(folder, stream).to_pydict()
    return {
        station: {
            round(time_s * 50) - FIRST: abs(volts - abs(true_phasor(idcode, "VA", round(time_s * 50)))) < 0.01
            for time_s, stat, volts in zip(
                table["time"], table[f"{station} stat"], table[f"{station} VA magnitude"], strict=True
            )
            if stat is not None and stat < 0x4000
        }
        for station, idcode in (("ALDER", 11), ("B", 12))
        if f"{station} stat" in table
    }


def answering(site, layout):
    """A device that answers each request, and sends its frames."""

    def script(_, number):
        command, _ = site.subscriptions[0].speak(site.now_ns, 0)
        return config_frame(21, layout, number) * (command[15:16] == b"\5") + data_frame(21, layout, number)

    return script


@pytest.mark.parametrize("stream", ["RIVER", "main"])
@pytest.mark.filterwarnings("ignore:some frames")
def test_a_silent_change_is_found_and_only_the_changed_pmus_frames_are_withdrawn(tmp_path, monkeypatch, stream):
    monkeypatch.setattr(index, "LEAST_INDEXED_BYTES", 1)
    folders = library.Folders.of(tmp_path)
    asked = query.SeriesQuery(stream, ["B VA magnitude"], EPOCH_S * NS, (EPOCH_S + 1024) * NS, 32)
    site = Site([Site.table()], name="main").introduce(OLD).archiving(tmp_path)
    site.play(37, answering(site, OLD)).play(2, answering(site, NEW))
    assert library.build_some(folders, 60) and list(tmp_path.glob(f"history/{stream}/*.index"))
    assert (
        not all(good_volts(tmp_path, stream)["B"].values())
        and not query.answer(folders, asked)["series"][0]["marks"][1] & query.INVALID
    )
    site.play(4, answering(site, NEW))
    found = good_volts(tmp_path, stream)
    assert all(found["B"].values()) and {*range(10, 33 * 50), *range(41 * 50, 43 * 50)} <= found["B"].keys()
    assert all(found["ALDER"].values()) and found["ALDER"].keys() >= set(range(10, 43 * 50))
    assert query.answer(folders, asked)["series"][0]["marks"][1] & query.INVALID
    assert "with no notice" in site.conditions["device_layout_unannounced"]


def test_a_configuration_that_is_sent_at_the_change_withdraws_nothing(tmp_path):
    site = Site([Site.table()], name="main").introduce(OLD).archiving(tmp_path)
    site.play(3, answering(site, OLD)).introduce(NEW).play(1, answering(site, NEW))
    assert good_volts(tmp_path, "RIVER")["B"] == dict.fromkeys(range(200), True) and site.conditions == {}


def test_devices_with_one_name_and_idcode_keep_their_columns_when_they_come_and_go(tmp_path, monkeypatch):
    monkeypatch.setattr(index, "LEAST_INDEXED_BYTES", 1)
    sizes = {"RIVER": 10_000, "HILL": 50_000, "A long name, north": 90_000, "A long name, south": 130_000}
    names, folders = list(sizes), library.Folders.of(tmp_path)
    for run, present in enumerate([names[:1], names[:2], names[1:2], names[3:0:-1]]):
        site = Site([Site.table(name, 21 + k) for k, name in enumerate(present)], name="main", host_ahead_s=20 * run)
        site.number += 1000 * run
        site.introduce(*[(Model(channels=("VA",)),)] * len(present)).archiving(tmp_path)
        site.play(20, lambda k, number, site=site, present=present: constant(21 + k, number, sizes[present[k]]))
        site.archive.release()
        assert library.build_some(folders, 60)
    table = pmud.read_phasors(tmp_path, "main").to_pydict()
    columns = {heading: set(values) - {None} for heading, values in table.items() if heading.endswith("magnitude")}
    assert sorted(map(list, columns.values())) == [[size] for size in sizes.values()]
    assert columns["ALDER (HILL 11) VA magnitude"] == {50_000}
    reply = query.answer(folders, query.SeriesQuery("main", list(columns), None, None, 3))
    assert {each["column"]: set(each["max"]) - {None} for each in reply["series"]} == columns


def constant(idcode, number, volts):
    return wrap(0, idcode, number, 50, struct.pack(">H4f", 0, volts, 0, 50, 0))


def test_a_station_keeps_its_column_across_an_upgrade_from_an_archive_with_no_device_tags(tmp_path, monkeypatch):
    for run in range(2):
        with monkeypatch.context() as older:
            if not run:
                older.setattr(StreamPlan, "with_device_tags", lambda plan, cfg3: cfg3)
            site = Site([Site.table()], name="main", host_ahead_s=2 * run).introduce(OLD).archiving(tmp_path)
            site.number += 100 * run
            site.play(2).archive.release()
    assert len(good_volts(tmp_path, "main")["B"]) > 190


def spontaneous_run(folder, first_s, steps, saved=None):
    """Each step is a span, and the layout of the frames or of the one configuration that comes. It ends in a kill."""
    site = Site([Site.table(transport="spontaneous")], archive=False, host_ahead_s=first_s)
    (device,), site.number, site.layouts = site.devices, FIRST + 50 * first_s, [None]
    if saved:
        device.on_config(DeviceConfig(config_frame(21, saved)))
    site.archiving(folder)
    listener = SpontaneousInput(device)
    site.receive = lambda data, _: data and listener.receive(data, Origin("192.0.2.1", 1), site.now_ns)
    for seconds, make, layout in steps:
        site.play(seconds, lambda _, number, make=make, layout=layout: make and make(21, layout, number))
    site.archive.release()


@pytest.mark.parametrize(("later", "kept"), [(OLD, range(300, 700)), (NEW, ())])
def test_frames_that_wait_for_a_configuration_outlast_two_kills_if_it_is_still_the_same(tmp_path, later, kept):
    spontaneous_run(
        tmp_path, 0, [(0.02, config_frame, OLD), (1.98, data_frame, OLD), (4, None, None), (8, data_frame, OLD)]
    )
    spontaneous_run(tmp_path, 100, [(2, data_frame, OLD)], saved=OLD)
    assert list(good_volts(tmp_path, "RIVER")["B"]) == list(range(1, 100))
    spontaneous_run(
        tmp_path, 200, [(1, data_frame, later), (0.02, config_frame, later), (1, data_frame, later)], saved=OLD
    )
    expected = [
        *range(1, 100),
        *kept,
        *range(5000, 5100 if kept else 0),
        *range(10_000, 10_050),
        *range(10_051, 10_101),
    ]
    assert good_volts(tmp_path, "RIVER")["B"] == dict.fromkeys(expected, True) and not list(tmp_path.rglob("*.held"))
    assert len(pmud.read_phasors(tmp_path, "RIVER")) == len(expected)
