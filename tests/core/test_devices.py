"""Devices, as stations and in a stream."""

import math
import struct
from dataclasses import replace

import numpy as np
import pytest

from pmud.base.errors import InputError
from pmud.base.samples import UNSYNCHRONISED
from pmud.c37118 import (
    AnalogChannel,
    Command,
    ConfigFrame,
    DataFrame,
    DigitalWord,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stamp,
    decode,
    encode,
    wire,
)
from pmud.config.device_layout import device_layout
from pmud.core.station import StationPart
from pmud.timing.host import UNKNOWN
from tests.support.daemon import pmu_table
from tests.support.devices import Model, config_frame, data_frame, true_phasor, untruths
from tests.support.site import FIRST, Site
from tests.support.substation import SYNCHRONISED, block, native_source
from tests.support.waves import EPOCH_S

ALDER, BIRCH = (Model(),), (Model("BIRCH", 12, ("VA", "VB", "VC")),)
TWO = [Site.table(), Site.table("HILL", 22)]


def two_devices(**keys):
    return Site(TWO, **keys).introduce(ALDER, BIRCH)


def stats(site, count=50):
    return [{frame.pmus[k].stat for frame in site.last(count)} for k in range(len(site.config.pmus))]


def test_a_complete_frame_leaves_at_once_with_the_devices_own_bytes():
    site = two_devices().play(2)
    sent_s, _, raw = site.sent[-1]
    assert sent_s == site.now_s and raw[14:-2] == b"".join(site.frame(k, site.number - 1)[14:-2] for k in (0, 1))
    assert site.conditions == {}


@pytest.mark.parametrize("kernel", [SYNCHRONISED, UNKNOWN])
@pytest.mark.parametrize("slow", [0, 1])
@pytest.mark.parametrize(
    ("delay", "wait_ms", "is_in"), [(3, 100, True), (15, 100, False), (35, 1000, True), (60, 100, False)]
)
def test_a_slow_device_is_waited_for_only_within_the_wait(kernel, slow, delay, wait_ms, is_in):
    site = two_devices(kernel=kernel, wait_ms=wait_ms)
    # The slow one comes first, and must not set the pace for good.
    site.play(1, lambda k, number: site.frame(k, number - delay) if k == slow else b"")
    site.play(6, lambda k, number: site.frame(k, number - delay * (k == slow)))
    assert stats(site)[slow] == {0 if is_in else 0xA000} and stats(site)[1 - slow] == {0}
    assert ("device_late" in site.conditions) != is_in
    assert site.metric("device_latency_seconds", device=site.devices[slow].name) == pytest.approx(0.02 * (delay + 1))


@pytest.mark.parametrize("kernel", [SYNCHRONISED, UNKNOWN])
@pytest.mark.parametrize("ahead", [10, 50, 180_000, -180_000])
@pytest.mark.parametrize("stat", [0, 0x21F0])
def test_a_wrong_clock_that_comes_first_costs_the_right_one_nothing(kernel, ahead, stat):
    site = two_devices(kernel=kernel)
    site.play(1, lambda k, number: b"" if k else site.frame(k, number + ahead))
    site.play(6, lambda k, number: site.frame(k, number + ahead * (k == 0), stat=stat * k))
    assert stats(site)[1] == {stat} and "RIVER" in site.conditions["device_time_wrong"]
    assert not [each for frame in site.last(50) for each in untruths(site.config, frame)]


def test_the_last_device_to_report_is_waited_for_again_once_it_has_caught_up():
    site = two_devices(rate=10, wait_ms=60)
    site.play(2, lambda k, number: site.frame(k, number) * (k == 0)).play(2)
    assert stats(site, 15) == [{0x200}, {0x200}]


def test_a_frame_out_of_order_is_waited_for_and_a_lost_one_is_counted():
    site = two_devices().play(3)
    site.play(2, lambda k, number: site.frame(k, number ^ k))
    assert stats(site, 110) == [{0}, {0}]
    site.play(2, lambda k, number: site.frame(k, number) * (k == 0 or number % 10 > 0)).play(3)
    assert [site.metric("device_frames_missing_total", device=name) for name in ("RIVER", "HILL")] == [0, 10]
    assert 0.96 < site.metric("device_completeness_ratio", device="HILL") < 0.98 and "packets_lost" in site.conditions


@pytest.mark.parametrize("form", [15, 14, 1, 0])
@pytest.mark.parametrize(
    "keys",
    [{}, {"coordinates": "rectangular"}, {"format": "integer"}, {"format": "integer", "coordinates": "rectangular"}],
)
def test_values_keep_their_meaning_in_any_format(form, keys):
    site = Site(TWO, **keys).introduce((Model(form=form),), BIRCH).play(0.5)
    is_integer = "format" in keys and not form & 2
    assert site.config.pmus[0].format & 3 == (not is_integer) * 2 + ("coordinates" not in keys)
    assert stats(site, 10) == [{0}, {0}] and not [
        each for frame in site.last(10) for each in untruths(site.config, frame)
    ]


def test_analogs_digitals_and_cfg3s_scales_are_passed_on():
    word = DigitalWord(tuple(f"BIT{k}" for k in range(16)), 5, 7)
    phasor, analog = (
        PhasorChannel("A long name for a phasor", True, 0.123, 0.5, 5, 0x80),
        AnalogChannel("TAP", scale=0.5, offset=3),
    )
    pmu = PmuConfig(
        "A station with a long name", 9, 50, (phasor,), (analog,), (word,), 1, latitude=math.nan, performance_class="M"
    )
    config, site = ConfigFrame(21, (pmu,), 50, kind=3), Site(TWO[:1], format="integer")
    site.receive(encode(config))
    site.wait(0.02)
    site.receive(
        encode(DataFrame(21, (PmuData(0, ((123, 1),), 50.1, 0.5, (13,), (0xBEEF,)),), Stamp(EPOCH_S, 20_000)), config)
    )
    (data,), (told,) = site.last()[0].pmus, decode(site.stream.reply(Command.SEND_CFG3)).pmus
    assert data.phasors[0] == pytest.approx((123, 1), rel=1e-3) and (data.analogs, data.digitals) == ((13,), (0xBEEF,))
    assert (told.station, told.digitals, told.performance_class) == (pmu.station, (word,), "M")
    assert replace(told.phasors[0], scale=0.123, angle_offset=0.5) == phasor


def test_a_name_keeps_its_bytes_and_cfg3_claims_nothing_that_the_device_did_not():
    site = Site(TWO[:1]).introduce((Model("Z\xfcrich"),)).play(0.1)
    assert b"Z\xfcrich          " in site.stream.reply(Command.SEND_CFG2)
    (told,) = decode(site.stream.reply(Command.SEND_CFG3)).pmus
    assert (told.performance_class, told.window_us, told.phasors[0].component) == ("?", -1, 3)


@pytest.mark.parametrize(
    ("stat", "quality", "sent_stat", "sent_quality"),
    [(0x21F0, 9, 0x21F0, 0), (0x0800, 9, 0x2800, 0), (0x4000, 0x10, 0x4000, 0x10), (0xC000, 0, 0xC000, 0)],
)
def test_a_bad_time_quality_goes_on_that_devices_stat_alone(stat, quality, sent_stat, sent_quality):
    site = two_devices()
    site.play(2, lambda k, number: site.frame(k, number, stat=stat * k, quality=quality * k))
    assert stats(site) == [{0}, {sent_stat}] and site.last()[0].stamp.quality == sent_quality
    assert math.isnan(site.metric("frequency_hertz", station="BIRCH")) == bool(stat & 0xC000)
    assert site.metric("clock_locked", station="BIRCH") == (quality != 9)


def test_a_faster_device_is_decimated_and_says_so():
    site = two_devices(rate=10).play(3)
    assert stats(site, 10) == [{0x200}, {0x200}]
    assert not [each for frame in site.last(10) for each in untruths(site.config, frame, {11: 50, 12: 50})]
    assert decode(site.stream.reply(Command.SEND_CFG3)).pmus[0].phasors[0].modifications == 8


@pytest.mark.parametrize("rate", [30, 100])
def test_a_rate_that_does_not_fit_is_a_condition(rate):
    site = two_devices(rate=rate).play(2)
    assert stats(site, 20) == [{0xA000}] * 2 and "sends 50 frames a second" in site.conditions["device_rate"]
    assert site.metric("frequency_hertz", station="ALDER") > 49


def test_timestamps_between_the_instants_are_not_passed_off_as_synchronised():
    site = Site(TWO[:1]).introduce(ALDER)
    site.play(2, lambda k, number: data_frame(21, ALDER, 4 * number - 1, rate=200))
    assert stats(site) == [{0x3000}] and "between the reporting instants" in site.conditions["device_time_wrong"]


def test_a_device_that_appears_later_joins_after_the_notice():
    site = Site(TWO, change_notice_s=1).introduce(ALDER).play(3)
    assert [pmu.station for pmu in site.config.pmus] == ["ALDER"] and "HILL" in site.conditions["device_unreachable"]
    before = site.config
    site.introduce(ALDER, BIRCH).play(2)
    old = [decode(raw, before).pmus[0].stat for _, config, raw in site.sent if config.pmus == before.pmus]
    assert old[-49:] == [0x400] * 49 and set(old) == {0, 0x400} and stats(site, 45) == [{0}, {0}]
    assert site.config.pmus[0].change_count != before.pmus[0].change_count


def test_a_pmu_whose_neighbour_in_a_pdc_changes_misses_no_frame():
    site = Site(TWO[:1], change_notice_s=3).introduce(ALDER + BIRCH).play(1)
    site.introduce((BIRCH[0]._replace(channels=("IA",)), *ALDER)).play(2)
    assert stats(site, 90) == [{0x400}, {0xA400}] and "BIRCH" in site.conditions["device_changed"]
    site.play(2)
    assert [pmu.station for pmu in site.config.pmus] == ["BIRCH", "ALDER"] and stats(site, 40) == [{0}, {0}]
    own = [decode(raw, config).pmus[config.pmus[0].station != "ALDER"] for _, config, raw in site.sent[5:]]
    assert not any(pmu.stat & 0xC000 for pmu in own)


def test_local_pmus_come_first_and_a_quick_device_does_not_make_them_late():
    site = Site(TWO[:1], pmus=[pmu_table(native_source())], rate=10, **{"class": "M"}).introduce(ALDER)
    for index in range(6 * 120):
        site.wait(1 / 120)
        site.runtime.pmus["NORTH"].push(block(index, frequency_hz=60), site.now_ns, site.now_ns)
        if index % 12 == 1:
            site.receive(site.frame(0, FIRST + index // 12 * 5))
    assert [pmu.station for pmu in site.config.pmus] == ["NORTH", "ALDER"]
    assert [{stat & 0xE000 for stat in each} for each in stats(site, 30)] == [{0}, {0}]


def test_a_wrongly_timed_device_does_not_displace_an_unsynchronised_local_pmu():
    site = Site(TWO[:1], UNKNOWN, [pmu_table(native_source())], rate=10).introduce(ALDER)
    for index in range(4 * 120):
        site.wait(1 / 120)
        site.runtime.pmus["NORTH"].push(block(index, clock=UNSYNCHRONISED), site.now_ns, site.now_ns)
        if index % 12 == 1:
            site.receive(site.frame(0, FIRST + 180_000 + index // 12 * 5))
    assert [{stat & 0xC000 for stat in each} for each in stats(site, 30)] == [{0}, {0x8000}]


def test_stations_with_one_name_are_told_apart_and_each_has_its_own_values():
    site = Site(TWO).introduce((Model("SAME", 1),), (Model("SAME", 2), Model("", 2))).play(1)
    assert list(site.runtime.state.stations) == ["SAME (RIVER 1)", "SAME (HILL 2)", "(HILL 2)"]
    volts = site.metric("voltage_volts", station="SAME (HILL 2)")
    assert volts == pytest.approx(abs(true_phasor(2, "VA", site.number - 1))) and "idcode_shared" in site.conditions


def test_a_device_that_would_overfill_the_frames_is_left_out():
    large = tuple(Model(f"S{k}", 100 + k, tuple(f"V{n}" for n in range(45))) for k in range(40))
    site = Site(TWO).introduce(large, large).play(0.1)
    assert len(site.config.pmus) == 40 and "HILL" in site.conditions["stream_full"]


def raw_config(kind, body):
    return wire.with_checksum(struct.pack(">BBHH8x", 0xAA, kind << 4 | 2, len(body) + 16, 21) + body)


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (config_frame(21, [Model(channels=())] * 501), "limit of 500 PMUs"),
        (raw_config(5, struct.pack(">2xIHx18x4H", 10**6, 1, 15, 0, 0, 3000) + bytes(60_100)), "8000 channels"),
        (config_frame(21, ALDER, rate=32767), "limit is 1 to 1000"),
        (config_frame(21, ALDER, rate=0), "states 0 frames"),
        (config_frame(21, [Model(channels=("V",) * 1000)], rate=1000), "4 MB a second"),
        (
            encode(ConfigFrame(21, (PmuConfig("A", 1, 50, (PhasorChannel("V", scale=math.nan),), format=0),), 50, 3)),
            "no number",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_hostile_configuration_is_refused_and_the_old_one_is_no_longer_trusted(frame, reason):
    site = Site([Site.table(cfg3=True), TWO[1]]).introduce(ALDER, BIRCH).play(1)
    site.receive(frame)
    site.play(2)
    assert reason in site.conditions["device_bad_frames"] and stats(site) == [{0xA000}, {0}]


def test_a_flood_or_wild_timestamps_cannot_fill_the_archive():
    site = two_devices().play(1)
    site.receive(site.frame(0, site.number) * 20_000)
    site.receive(b"".join(site.frame(1, site.number + 5000 * k) for k in range(1, 1000)), 1)
    assert site.metric("device_faults_total", device="RIVER", cause="too_fast") > 13_000
    assert site.metric("device_faults_total", device="HILL", cause="wild_time") > 900
    assert stats(site.play(8)) == [{0}, {0}]


def test_the_oscillation_monitor_watches_a_devices_station():
    site = Site([Site.table(oscillation={})]).introduce((Model(channels=()),))
    config = site.devices[0].config.config

    def swinging(_, number):
        data = PmuData(0, (), 50 + 0.03 * math.sin(math.tau * 0.8 * (number - FIRST) / 50), 0)
        return encode(DataFrame(21, (data,), Stamp(number // 50, number % 50 * 20_000)), config)

    for _ in range(12):
        (job,) = site.play(2, swinging).runtime.features["oscillation"].jobs()
        job.accept(job.next_call(site.now_ns)())
    assert "ALDER: the grid oscillates: 0.80 Hz" in site.conditions["oscillation_alarm"]
    assert np.isclose(site.metric("frequency_max_hertz"), 50.03, atol=1e-3)


@pytest.mark.parametrize(
    ("names", "circuits"),
    [
        ("V1LPM,VALPM,VBLPM,VCLPM", {"VLPM": "pos A B C"}),
        ("BUS1 VA,BUS1 VB,BUS1 VC,BUS1 V2,LINE1 I1", {"BUS1": "A B C neg", "LINE1": "pos"}),
        ("Va,Ia,Ib", {"V": "A", "I": "A B"}),
        ("UL1,UL2,UL3,IL1,I_L2,UL12", {"V": "A B C", "I": "A B", "UL12": "phasor"}),
        ("BUS UL1-N,BUS UL2-N,UL1-L2,VL3", {"BUS": "A B", "UL1-L2": "phasor", "V": "C"}),
        ("V1,V2,V3", {"V1": "phasor", "V2": "phasor", "V3": "phasor"}),
        (",,NAVA", {"unnamed": "phasor", "unnamed (2)": "phasor", "NAVA": "phasor"}),
    ],
)
def test_phasors_are_grouped_only_where_their_names_are_clear(names, circuits):
    phasors = tuple(PhasorChannel(name, "I" in name) for name in names.split(","))
    layout = device_layout(PmuConfig("A", 1, 50, phasors), None)
    assert {name: " ".join(each.rows) for name, each in layout.circuits.items()} == circuits


def test_a_micro_pmus_names_form_a_voltage_and_a_current_with_a_power():
    phasors = tuple(PhasorChannel(f"{kind}{phase}MagAng") for phase in "123" for kind in "LC")
    voltage, current = device_layout(PmuConfig("A", 1, 60, phasors), None).circuits.values()
    assert (voltage.kind, voltage.rows) == ("voltage", {"A": 0, "B": 2, "C": 4})
    assert (current.kind, current.rows, current.voltage) == ("current", {"A": 1, "B": 3, "C": 5}, voltage.name)


@pytest.mark.parametrize(
    ("keys", "stat", "frequency_hz", "condition", "words"),
    [
        ({}, 0, 0.012, "device_frequency", "0.012 Hz; it probably sends FREQ as the deviation"),
        ({}, 0, -35, "device_frequency", "-35 Hz"),
        ({}, 0x4000, 50, "device_invalid", "0x4000, which means an error of its own"),
        ({"scale": 1000}, 0, 50, "device_scale", "gives A VA a scale of 1000"),
        ({"angle_offset": 0.5}, 0, 50, "device_scale", "an offset of 0.5"),
        ({}, 0, 0, None, ""),
        ({}, 0, math.nan, None, ""),
    ],
)
def test_what_pmud_cannot_make_right_is_a_condition_with_its_cause(keys, stat, frequency_hz, condition, words):
    config = ConfigFrame(21, (PmuConfig("A", 1, 50, (PhasorChannel("VA", **keys),)),), 50, kind=3)
    site = Site([Site.table(cfg3=True)])
    site.receive(encode(config))
    site.layouts, data = [None], (PmuData(stat, ((230, 0),), frequency_hz, 0),)
    site.play(1, lambda _, number: encode(DataFrame(21, data, Stamp(number // 50, number % 50 * 20_000)), config))
    assert words in site.conditions[condition] if condition else site.conditions == {}


@pytest.mark.parametrize(
    ("devices", "keys", "message"),
    [
        (TWO, {"rate": None}, r"stream\[0\].rate: missing"),
        (TWO, {"devices": ["RIVR"]}, "did you mean 'RIVER'"),
        (TWO, {"devices": []}, "carries nothing"),
        (TWO, {"name": "HILL"}, "HILL is used twice"),
        ([Site.table(), Site.table("HILL")], {}, "IDCODE 21 is used twice"),
        ([Site.table(listen="127.0.0.1:4713")], {}, r"device\[0\].*listen: it is only for"),
        ([Site.table(transport="tcp+udp")], {}, r"device\[0\].*listen"),
        ([Site.table(transport="spontaneous", address="pmu.example:4713")], {}, "where the data arrives"),
        ([Site.table(transport="udp", tls={})], {}, "unprotected"),
        ([Site.table(tls={"ca": "none.pem"})], {}, r"device\[0\]: tls: cannot load"),
    ],
)
def test_each_mistake_names_its_key(devices, keys, message):
    with pytest.raises(InputError, match=message):
        Site(devices, **keys)


def test_a_features_error_at_a_devices_station_is_a_condition_and_costs_no_frame():
    class Failing(StationPart):
        def inspect(self, now_ns):
            raise ZeroDivisionError

    site = Site([Site.table()]).introduce((Model(),)).play(1)
    site.runtime.state.stations["ALDER"].parts["faulty"] = Failing()
    assert {each.pmus[0].stat for each in site.play(2).last(100)} == {0}
    assert "ALDER: the feature faulty failed: ZeroDivisionError" in site.conditions["internal_error"]
