"""The power quality meter against closed-form signals."""

import numpy as np
import pytest

from pmud.base.samples import SampleBlock, uniform_rails
from pmud.estimation import Channel, Circuit
from pmud.features.quality.compliance import PST_POINTS, QualitySuite
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.meter.summary import joined, long_term_severity, whole_two_hours
from pmud.features.quality.model import Measured, Results, Setup
from tests.support.quality import BUS, TICK_S, measure, ten_minutes, volts


@pytest.mark.parametrize("seed", range(6))
def test_every_harmonic_is_right_at_any_frequency(seed):
    random = np.random.default_rng(seed)
    orders = dict(zip(range(2, 51), random.uniform(0.2, 1, 49), strict=True))
    found = measure(volts(3.2, 12800, random.uniform(42.5, 57.5), orders), 12800).three_seconds[0].phases["B"]
    assert found.harmonics_percent[1:] == pytest.approx(list(orders.values()), rel=0.01)
    assert found.thd_percent == pytest.approx(np.linalg.norm(list(orders.values())[:39]), rel=0.01)
    assert found.rms == pytest.approx(2.3 * np.linalg.norm([100, *orders.values()]), rel=2e-4)


def test_an_order_that_the_rate_cannot_carry_is_not_measured():
    found = measure(volts(2, 2000, 50, {5: 4}), 2000).ten_minutes[0].phases["A"].harmonics_percent
    assert found[4] == pytest.approx(4, rel=0.01) and None not in found[:15] and set(found[20:]) == {None}


@pytest.mark.parametrize("seed", range(4))
def test_how_the_samples_are_cut_changes_nothing(seed):
    random = np.random.default_rng(seed)
    samples = volts(7, orders={5: 4}, steps=[(2.9, 3.2, [0.5, 1, 1])]) + random.normal(0, 0.5, (3, 44800))
    cuts = np.sort(random.choice(np.arange(1, 44800), 10 ** (seed % 3 + 1), replace=False)).tolist()
    whole, cut = (measure(samples, cuts=each, start_s=TICK_S - 4) for each in ([], cuts))

    def numbers(results):
        aggregates = [
            (each.start - TICK_S, each.flagged, each.phases["A"].rms, each.phases["A"].thd_percent)
            for each in results.three_seconds + results.ten_minutes
        ]
        return np.array(
            aggregates + [(each.start - TICK_S, 0, each.duration_s, each.extreme_percent) for each in results.events]
        )

    assert len(whole.events) == 1 and numbers(cut) == pytest.approx(numbers(whole), abs=1e-6)


@pytest.mark.parametrize(
    ("gains", "kind", "percent"),
    [
        ([0.6, 1, 1], "dip", 60),
        ([1, 1.2, 1], "swell", 120),
        ([0, 0, 0], "interruption", 0),
        ([0.95] * 3, "rapid_change", 95),
    ],
)
def test_an_event_has_its_kind_size_and_time(gains, kind, percent):
    end_s = 9 if kind == "rapid_change" else 4.3
    results = measure(volts(9, steps=[(4, end_s, gains)]))
    (event,) = results.events
    assert (event.kind, event.extreme_percent) == (kind, pytest.approx(percent, abs=0.2))
    assert event.start - TICK_S == pytest.approx(4, abs=0.02)
    # An interruption counts only the one-cycle windows that lie wholly within it, so it is a cycle shorter.
    duration_s, within_s = (0.28, 0.01) if kind == "interruption" else (0.3, 0.02)
    assert kind == "rapid_change" or event.duration_s == pytest.approx(duration_s, abs=within_s)
    assert [each.flagged for each in results.three_seconds] == [False, kind != "rapid_change", False]


@pytest.mark.parametrize("seed", range(6))
def test_lost_samples_are_said_to_be_missing_and_make_no_event_or_wrong_value(seed):
    first = int(np.random.default_rng(seed).integers(22000, 26000))
    results = measure(volts(12, orders={5: 4}), cuts=[first, first + (1, 7, 64, 500, 6400, 16000)[seed]], without=[1])
    whole = joined(results.ten_minutes)
    assert not results.events and whole.missing and not whole.flagged
    assert whole.phases["A"].thd_percent == pytest.approx(4, rel=0.002)
    assert not joined(measure(volts(4)).ten_minutes).missing


def test_clipped_samples_are_said_to_be():
    samples = np.clip(volts(9, steps=[(4, 4.2, [1.08] * 3)]), -340, 340)
    assert [each.clipped for each in measure(samples, rails=uniform_rails(340, 3)).three_seconds] == [
        False,
        True,
        False,
    ]


def test_two_line_voltages_give_the_third_and_the_unbalance():
    a, b, c = volts(2, steps=[(0, 2, [0.94, 1, 1])])
    (found,) = measure(np.array([a - b, b - c]), circuit=Circuit("BUS1", (Channel(0), Channel(1)))).ten_minutes
    assert (
        found.unbalance_percent == pytest.approx(100 * 0.06 / 2.94, rel=1e-3) and found.zero_unbalance_percent is None
    )
    assert found.phases["CA"].rms == pytest.approx(230 * np.sqrt(1 + 0.94 + 0.94**2), rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_dead_start_is_an_interruption_and_its_noise_is_not_the_declared_voltage(seed):
    random = np.random.default_rng(seed)
    dead_s, rate_hz = random.uniform(0.5, 9), (400, 1600)[seed % 2]
    samples = volts(11, rate_hz, steps=[(0, dead_s, [0] * 3)]) + random.normal(0, 0.2, (3, 11 * rate_hz))
    results = measure(samples, rate_hz, rated=None)
    (event,), (whole,) = results.events, results.ten_minutes
    assert (event.kind, event.has_begun, event.duration_s) == ("interruption", False, pytest.approx(dead_s, abs=0.04))
    assert not event.missing
    assert whole.declared_v == pytest.approx(230, rel=0.002) and not results.three_seconds[0].is_usable


@pytest.mark.parametrize("hertz", [20, 33, 66, 80, 150])
def test_a_frequency_that_cannot_be_followed_gives_no_harmonics(hertz):
    (found,) = measure(volts(3, hertz=hertz)).ten_minutes
    assert found.untracked and found.phases["A"].thd_percent is None and found.unbalance_percent is None


@pytest.mark.parametrize("kind", ["voltage", "current"])
@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_neither_an_idle_time_nor_the_rotation_spoils_the_unbalance(kind, order):
    samples = volts(6, steps=[(0, 6, [0.97, 1, 1]), (2, 4, [1e-4, 0, 0])])[order]
    (found,) = measure(samples, circuit=Circuit("BUS1", BUS.channels, kind)).ten_minutes
    assert found.unbalance_percent == pytest.approx(100 * 0.03 / 2.97, abs=0.3)
    assert found.reversed_rotation == (order[1] == 2)


def test_only_the_event_itself_has_an_onset_wherever_it_begins():
    for start_s in np.arange(2.97, 3.02, 0.004):
        for gain, kind in ((0.8, "dip"), (0.95, "rapid_change")):
            assert [each.kind for each in measure(volts(5, 1600, steps=[(start_s, 5, [gain] * 3)]), 1600).onsets] == [
                kind
            ]


def test_an_event_with_a_gap_in_it_says_so():
    samples = volts(5, steps=[(1, 1.2, [0.5] * 3), (3, 3.6, [0.5] * 3)])
    assert [each.missing for each in measure(samples, cuts=[20000, 21000], without=[1]).events] == [False, True]


@pytest.mark.parametrize(("gain", "kinds"), [(0.8, ["dip", "undervoltage"]), (1.13, ["swell", "overvoltage"])])
def test_a_dip_or_a_swell_ends_after_a_minute_and_what_goes_on_flags_nothing(gain, kinds):
    results = measure(volts(80, 400, steps=[(2, 77, [gain, 1, 1])]), 400)
    first, rest = results.events
    assert [first.kind, rest.kind] == kinds and (first.duration_s, first.has_ended) == (60, False)
    assert (rest.start, rest.end) == pytest.approx((first.end, TICK_S + 77), abs=0.02, rel=0)
    assert (rest.phases, rest.extreme_percent) == (["A"], pytest.approx(100 * gain, abs=1))
    assert [each.flagged for each in results.three_seconds[19:23]] == [True, True, False, False]


def test_a_dip_within_an_undervoltage_is_still_found():
    events = measure(volts(75, 800, steps=[(1, 75, [0.85] * 3), (70, 70.3, [1, 0.5, 1])]), 800).events
    assert [(each.kind, round(each.duration_s, 1)) for each in events] == [
        ("dip", 60),
        ("dip", 0.3),
        ("undervoltage", 14),
    ]
    assert [each.extreme_percent for each in events[:2]] == pytest.approx([85, 42.5], abs=0.5) and events[
        2
    ].extreme_percent > 80


def test_a_dip_that_only_the_hysteresis_keeps_open_has_its_own_length():
    (event,) = measure(volts(65, 400, steps=[(0, 65, [0.91] * 3), (2, 2.3, [0.5] * 3)]), 400).events
    assert (event.kind, event.duration_s, event.has_ended) == ("dip", pytest.approx(0.3, abs=0.03), True)


def test_a_long_interruption_stays_one_event():
    results = measure(volts(80, 400, steps=[(2, 75, [0.02] * 3)]), 400)
    assert [each.kind for each in results.events] == ["interruption"] and results.three_seconds[23].interrupted


def test_an_earth_fault_leaves_the_line_to_line_voltages_alone():
    samples = 50 * volts(6, steps=[(4, 4.2, [0.6] * 3)])
    samples[:, 6400:12800] -= samples[0, 6400:12800].copy()
    results = measure(samples, rated=11500)
    assert [(each.kind, round(each.extreme_percent)) for each in results.events if each.line_to_line] == [("dip", 60)]
    assert sorted(each.extreme_percent for each in results.events if not each.line_to_line) == pytest.approx(
        [0, 60, 173], abs=1
    )
    faulted = results.three_seconds[0]
    assert [each.rms for each in faulted.line_to_line.values()] == pytest.approx([11500 * np.sqrt(3)] * 3, rel=1e-4)
    assert list(faulted.phases) == ["A", "B", "C"] and faulted.declared_v == 11500
    assert not measure(volts(1), rated=577).ten_minutes[0].line_to_line


def test_a_line_to_line_voltage_has_its_channels_errors_of_angle_undone():
    samples = (
        230
        * np.sqrt(2)
        * np.cos(2 * np.pi * (50 * np.arange(6400) / 6400 - np.array([[0], [1 / 3 + 1 / 360], [2 / 3]])))
    )
    circuit = Circuit("BUS1", (Channel(0), Channel(1, angle_deg=1), Channel(2)))
    (found,) = measure(50 * samples, circuit=circuit, rated=11500).ten_minutes
    assert [each.rms for each in found.line_to_line.values()] == pytest.approx([11500 * np.sqrt(3)] * 3, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_bias_changes_nothing(seed):
    random = np.random.default_rng(seed)
    start_s, rate_hz = random.uniform(0.3, 2), random.choice([1000, 1920, 6400])
    steps = [(start_s, start_s + random.uniform(0.05, 0.8), [random.uniform(0.1, 0.8), 1, 1])]
    samples = volts(3, rate_hz, random.uniform(48, 52), {5: 4}, steps)
    biases = random.uniform(-2000, 2000, (3, 1))
    plain, biased = (measure(each, rate_hz) for each in (samples, samples + biases))
    (truth,), (event,) = plain.events, biased.events
    assert event.extreme_percent == pytest.approx(truth.extreme_percent, abs=0.2)
    assert event.duration_s == pytest.approx(truth.duration_s, abs=0.011)
    found = biased.ten_minutes[0].phases["B"]
    assert found.rms == pytest.approx(plain.ten_minutes[0].phases["B"].rms, rel=1e-4)
    assert found.offset == pytest.approx(biases[1, 0], abs=1)


def test_a_trapped_charge_is_not_taken_off_the_healthy_voltage_before_it():
    for opened_s in np.arange(1.05, 2, 0.1):
        samples = volts(4, 1600)
        samples[:, round(1600 * opened_s) :] = [[300], [-300], [300]]
        assert min(each.start for each in measure(samples, 1600).events) > TICK_S + opened_s - 0.02


def test_without_a_rating_a_fault_at_the_start_is_awaited():
    samples = volts(5, 1600)
    samples[:, :4000] -= samples[0, :4000].copy()
    results = measure(samples, 1600, rated=None)
    assert sorted(round(each.extreme_percent) for each in results.events) == [0, 173]


@pytest.mark.parametrize("wiring", ["one phase", "star", "line to line"])
def test_power_has_the_harmonics_and_its_signs(wiring):
    angles = 2 * np.pi * (50.2 * np.arange(12800) / 6400 - np.arange(3)[:, None] / 3)
    star = volts(2, orders={5: 4})
    amperes = np.sqrt(2) * (10 * np.cos(angles - 0.5) - 3 * np.cos(5 * angles))
    count = 1 if wiring == "one phase" else 3
    voltages = star[:2] - star[1:] if wiring == "line to line" else star[:count]
    channels = [Channel(k) for k in range(len(voltages) + count)]
    voltage = Measured(Circuit("V", tuple(channels[:-count])), 230)
    meter = Meter(Setup((voltage, Measured(Circuit("I", tuple(channels[-count:]), "current"), voltage="V")), 50))
    meter.push(SampleBlock(0, 6400, np.vstack([voltages, amperes[:count]])), results := Results.none())
    meter.finish(results)
    _, found = results.ten_minutes
    assert found.active_power_w == pytest.approx(count * (2300 * np.cos(0.5) - 9.2 * 3), rel=1e-4)
    assert found.reactive_power_var == pytest.approx(count * 2300 * np.sin(0.5), rel=1e-4)


def test_two_hours_lie_on_even_hours_and_plt_is_the_cubic_mean():
    (twelve,) = whole_two_hours([ten_minutes(k, rms=220 + 20 * (k % 2), pst=2 if k == 3 else 0) for k in range(-5, 20)])
    assert twelve[0].start == TICK_S and long_term_severity(twelve, "A") == pytest.approx((8 / 12) ** (1 / 3))
    assert joined(twelve).phases["A"].rms == pytest.approx(np.hypot(220, 240) / np.sqrt(2))


@pytest.mark.slow
@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_every_test_point_passes_and_pst_is_within_two_percent(nominal_hz):
    checks = [each for test in QualitySuite(nominal_hz, 256 * nominal_hz).tests() for each in test()]
    errors = [each.error for each in checks if each.test == "Pst"]
    assert [each for each in checks if not each.passed] == []
    assert len(errors) == len(PST_POINTS[nominal_hz]) and max(errors) < 2
