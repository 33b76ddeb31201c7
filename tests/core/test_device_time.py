"""Devices' clocks against the site's time, in the stream and in all that is stored."""

import pytest

import pmud
from pmud.archive.events import timeline
from pmud.archive.history import catalogue, library, query
from pmud.timing.host import UNKNOWN
from tests.support.devices import Model, true_phasor, wrap
from tests.support.site import FIRST, Site
from tests.support.substation import SYNCHRONISED
from tests.support.waves import EPOCH_S, NS

EITHER_HOST = pytest.mark.parametrize("kernel", [SYNCHRONISED, UNKNOWN], ids=["synchronised", "unsynchronised"])


def site_of(count, **keys):
    tables = [Site.table(f"D{k}", 20 + k, **keys.pop("device", {})) for k in range(count)]
    return Site(tables, name="main", **keys).introduce(*((Model(f"S{k}", k + 1),) for k in range(count)))


def sending(site, ahead=(), late=(), unlocked=()):
    """For each device, by how many frames its clock is ahead and its link is slow. Its values are the true ones."""

    def script(k, number):
        number -= dict(late).get(k, 0)
        block = site.layouts[k][0].block(number, 0x2000 * (k in unlocked))
        return wrap(0, 20 + k, number + dict(ahead).get(k, 0), 50, block)

    return script


def stats(site, count=50):
    return [{frame.pmus[k].stat for frame in site.last(count)} for k in range(len(site.config.pmus))]


def exported(site, stream, station):
    """The numbers of the frames that are good and right, good and wrong, and marked."""
    table, found = pmud.read_phasors(site.archive.folder, stream).to_pydict(), ([], [], [])
    for time_s, stat, volts in zip(
        table["time"], table[f"{station} stat"], table[f"{station} VA magnitude"], strict=True
    ):
        number = round(time_s * 50)
        is_wrong = stat < 0x2000 and abs(volts - abs(true_phasor(int(station[1]) + 1, "VA", number))) > 0.01
        found[2 if stat >= 0x2000 else is_wrong].append(number - FIRST)
    return found


@EITHER_HOST
@pytest.mark.parametrize("ahead", [5, 15, 50, 180_000, -150])
@pytest.mark.filterwarnings("ignore:some frames")
def test_a_clock_that_is_known_to_be_wrong_is_good_nowhere(tmp_path, kernel, ahead):
    site = site_of(3, kernel=kernel).archiving(tmp_path)
    site.play(4, sending(site, {2: ahead}))
    assert stats(site)[:2] == [{0}, {0}] and stats(site)[2] <= {0x2000, 0xA000}
    assert exported(site, "main", "S2")[:2] == exported(site, "D2", "S2")[:2] == ([], [])
    assert len(exported(site, "D2", "S2")[2]) == 200 and "D2" in site.conditions["device_time_wrong"]
    streams = catalogue.catalogue(library.Folders.of(tmp_path))["streams"]
    assert [each["name"] for each in streams if each["wrong_time"]] == ["D2"]
    assert not site.runtime.state.stations["S2"].recent.is_synchronised


def test_a_lone_wrong_clock_is_followed_but_marked_and_a_slow_link_can_be_allowed_for():
    site = site_of(1)
    assert stats(site.play(3, sending(site, {0: 180_000}))) == [{0x2000}] and site.last()[0].stamp.quality == 15
    site = site_of(1, device={"max_delay_ms": 4000})
    assert stats(site.play(9, sending(site, late={0: 150}))) == [{0}] and site.conditions == {}


def test_a_wrong_clock_does_not_take_the_stream_while_the_right_one_is_silent():
    site = site_of(2)
    script = sending(site, {1: -180_000})
    site.play(2, script).play(8, lambda k, number: script(k, number) * k).play(2, script)
    assert site.stream.state.time_jumps == 0 and stats(site, 95) == [{0}, {0xA000}]


@pytest.mark.parametrize("locked", [2, 3])
@pytest.mark.parametrize("host_ahead_s", [-3600, -1, -0.3, 1, 3600])
def test_locked_clocks_outvote_an_unlocked_one_that_has_the_hosts_time(locked, host_ahead_s):
    site = site_of(locked + 1, kernel=UNKNOWN, host_ahead_s=host_ahead_s)
    site.play(5, sending(site, {locked: round(50 * host_ahead_s)}, unlocked=[locked]))
    assert stats(site)[:locked] == [{0}] * locked


@EITHER_HOST
@pytest.mark.parametrize("ahead", [2, 3])
def test_an_early_clock_does_not_make_slow_links_late(kernel, ahead):
    site = site_of(3, kernel=kernel)
    site.play(4, sending(site, {2: ahead}, late={0: 4, 1: 4}))
    assert stats(site)[:2] == [{0}, {0}] and "device_late" not in site.conditions


@pytest.mark.parametrize(("kernel", "host_ahead_s"), [(SYNCHRONISED, 0), (UNKNOWN, 0), (UNKNOWN, -77)])
@pytest.mark.parametrize("back", [15, 50, 400, 10**6])
@pytest.mark.filterwarnings("ignore:some frames")
def test_a_clock_that_steps_back_is_marked_until_it_mends(tmp_path, kernel, host_ahead_s, back):
    site = site_of(1, kernel=kernel, host_ahead_s=host_ahead_s).archiving(tmp_path)
    site.play(10, sending(site)).play(6, sending(site, {0: -back}))
    assert "not synchronised" in site.conditions["device_time_wrong"]
    site.play(2, sending(site))
    right, wrong, marked = exported(site, "D0", "S0")
    assert right == [*range(500), *range(801, 900)] and not wrong and len(marked) == 301
    asked = query.SeriesQuery("D0", ["S0 VA magnitude"], EPOCH_S * NS, (EPOCH_S + 10) * NS, 1000)
    (series,) = query.answer(library.Folders.of(tmp_path), asked)["series"]
    for number, (mean, marks) in enumerate(zip(series["mean"], series["marks"], strict=True)):
        is_right = mean == pytest.approx(abs(true_phasor(1, "VA", FIRST + number)))
        assert marks == (0 if is_right else query.UNSYNCHRONISED | query.REPEATED)


@EITHER_HOST
@pytest.mark.parametrize("back", [1, 2])
@pytest.mark.filterwarnings("ignore:some frames")
def test_a_step_back_of_a_single_frame_counts_too(tmp_path, kernel, back):
    site = site_of(2, kernel=kernel).archiving(tmp_path)
    site.play(2, sending(site)).play(2, sending(site, {1: -back}))
    assert stats(site) == [{0}, {0x2000}] and stats(site.play(2, sending(site))) == [{0}, {0}]
    assert exported(site, "D1", "S1")[1] == exported(site, "main", "S1")[1] == []


def test_neither_a_lost_lock_nor_a_reload_forgives_a_step_back():
    site = site_of(2)
    site.play(2, sending(site)).play(1, sending(site, unlocked=[1])).play(1, sending(site, {1: -50}, unlocked=[1]))
    assert "stepped back by 1.00 s" in site.play(2, sending(site, {1: -50})).conditions["device_time_wrong"]
    site.apply([Site.table(f"D{k}", 20 + k, rated=230) for k in range(2)]).introduce(*site.layouts)
    assert "stepped back by 1.00 s" in site.play(2, sending(site, {1: -50})).conditions["device_time_wrong"]


@pytest.mark.parametrize("was_locked", [False, True])
def test_a_clock_that_is_corrected_soon_after_it_finds_its_lock_is_right(was_locked):
    site = site_of(2)
    site.play(2 * was_locked, sending(site))
    site.play(2, sending(site, {1: 3}, unlocked=[1])).play(1, sending(site, {1: 3})).play(3, sending(site))
    assert stats(site) == [{0}, {0}] and "device_time_wrong" not in site.conditions


@EITHER_HOST
def test_a_backlog_is_right_but_a_clock_that_has_stood_still_is_not(tmp_path, kernel):
    site = site_of(2, kernel=kernel).archiving(tmp_path)
    site.play(2).wait(4)
    site.receive(b"".join(site.frame(0, site.number + k) for k in range(200)))
    site.number += 200
    site.play(2, sending(site, {1: -200}))
    assert exported(site, "D0", "S0") == (list(range(400)), [], [])
    with pytest.warns(match="wrong timestamps"):
        assert len(exported(site, "D1", "S1")[1]) <= 6


@pytest.mark.filterwarnings("ignore:some frames")
def test_a_stuck_timestamp_is_good_only_once(tmp_path):
    site = site_of(1).archiving(tmp_path).play(2)
    stuck = site.number
    site.play(5, lambda k, number: sending(site, {0: stuck - number})(k, number))
    right, wrong, marked = exported(site, "D0", "S0")
    assert (len(right), wrong, len(marked)) == (101, [], 249)


@pytest.mark.parametrize("years", [-27, 1, 72])
def test_one_wild_date_is_kept_apart_from_the_historys_span_and_from_the_events(tmp_path, years):
    site = site_of(1).archiving(tmp_path).play(2)
    off = years * 365 * 86_400 * 50
    site.play(0.02, sending(site, {0: off})).play(2)
    (stream,) = (each for each in catalogue.catalogue(library.Folders.of(tmp_path))["streams"] if each["name"] == "D0")
    assert (stream["from"], stream["to"]) == (EPOCH_S, EPOCH_S + 5)
    site.play(1, lambda k, number: site.frame(k, number + off, stat=0x0801))
    (trigger,) = timeline.events(tmp_path, timeline.EventQuery(kinds=["trigger"]))["events"]
    assert trigger["time"] == pytest.approx(EPOCH_S + 4, abs=0.1)


def test_an_export_puts_a_bad_time_quality_on_stat_and_has_it_as_its_last_column(tmp_path):
    site = site_of(2).archiving(tmp_path)
    site.play(1, lambda k, number: site.frame(k, number, quality=15 * k))
    own, merged = (pmud.read_phasors(tmp_path, name).slice(10).to_pydict() for name in ("D1", "main"))
    assert list(own)[-1] == "time_quality" and set(own["time_quality"]) == {15} and set(merged["time_quality"]) == {0}
    assert [set(each) for each in (own["S1 stat"], merged["S1 stat"], merged["S0 stat"])] == [{0x2000}, {0x2000}, {0}]
