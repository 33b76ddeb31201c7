import math

import numpy as np
import pytest

from pmud.base.conditions import ConditionKind
from pmud.simulation.signals import Signal, Swing
from tests.support import swings
from tests.support.browser import console, expect
from tests.support.daemon import pmu_table, wait_for
from tests.support.estimated import Estimated
from tests.support.monitored import monitored, ordinary_grid

WARNING, ALARM = ConditionKind.OSCILLATION_WARNING, ConditionKind.OSCILLATION_ALARM


def alarms(*series, **keys):
    return [(time_s, findings) for time_s, findings in monitored(*series, **keys) if findings.alarm]


def quiet(seconds, rate=swings.RATE, seed=0):
    return swings.times(seconds, rate), swings.walk(np.random.default_rng(seed), seconds * rate, white=1e-3)


@pytest.mark.parametrize(
    ("hz", "rate", "within_s"),
    [(1, 10, 20), (1, 60, 20), (1.07, 50, 20), (0.25, 30, 60), (0.13, 30, 110), (13, 60, 14)],
)
def test_a_sustained_oscillation_is_an_alarm_soon_and_not_for_long_after(hz, rate, within_s):
    times_s, grid = quiet(400, rate)
    size = 0.01 * max(1, hz / 2)
    found = alarms(grid + swings.swing(times_s - 101, hz, 0, size) * (times_s < 250), rate=rate)
    assert 101 < found[0][0] <= 101 + within_s and 250 <= found[-1][0] < 260 + within_s / 2
    steady = [findings for time_s, findings in found if 106 + within_s < time_s <= 250]
    assert len(steady) >= (143 - within_s) // 2 and {each.alarm.kind for each in steady} == {ALARM}
    assert steady[-1].dominant.oscillation == pytest.approx((hz, 0, size), abs=0.003, rel=0.01)
    assert steady[-1].dominant.oscillation.amplitude == pytest.approx(size, rel=0.1)


@pytest.mark.parametrize(
    ("damping", "amplitude_hz", "limits", "gravest", "word"),
    [
        (-0.01, 0.005, {}, ALARM, "growing"),
        (0.02, 0.03, {}, ALARM, "decaying"),
        (0.04, 0.04, {}, WARNING, "decaying"),
        (0.04, 0.04, {"alarm_percent": 4.5}, ALARM, "decaying"),
        (0.07, 0.1, {}, None, ""),
        (0, 0.004, {}, None, ""),
        (0, 0.004, {"frequency_mhz": 2}, ALARM, "sustained"),
    ],
)
@pytest.mark.parametrize("start_s", [30, 30.7, 31.4])
def test_the_alarm_follows_the_damping_and_the_size(damping, amplitude_hz, limits, gravest, word, start_s):
    times_s, grid = quiet(70)
    found = [each for _, each in alarms(grid + swings.swing(times_s - start_s, 0.8, damping, amplitude_hz), **limits)]
    kinds = {each.alarm.kind for each in found}
    assert (ALARM if ALARM in kinds else WARNING if kinds else None) == gravest
    if found:
        assert found[-1].dominant.oscillation[:2] == pytest.approx((0.8, damping), abs=0.006)
        assert f"% damped, {word}, strongest in the frequency of BUS1" in found[-1].alarm.sentence


def growing(seed):
    """A rate, a frequency and a damping ratio. The swing grows at most fivefold between two looks."""
    random = np.random.default_rng(seed)
    rate, hz = int(random.choice([10, 25, 30, 60])), random.uniform(0.2, 2)
    return rate, hz, -random.uniform(0.01, min(0.15, 0.13 / hz))


@pytest.mark.parametrize(("rate", "hz", "damping"), [(30, 0.8, -0.08), *map(growing, range(20))])
def test_a_growing_swing_alarms_before_it_reaches_half_a_hertz(rate, hz, damping):
    too_late_s = 60.3 + math.log(500) / (-damping * math.tau * hz)
    times_s, grid = quiet(math.ceil(too_late_s), rate)
    grid += swings.driven(np.random.default_rng(1), len(grid), 0.45, 0.06, 0.002, rate)
    looks = monitored(grid + swings.swing(times_s - 60.3, hz, damping, 0.001), rate=rate)
    time_s, findings = next((time_s, each) for time_s, each in looks if each.alarm)
    assert 60.3 < time_s < too_late_s and findings.alarm.kind is ALARM and "growing" in findings.alarm.sentence
    assert findings.dominant.oscillation.frequency_hz == pytest.approx(hz, rel=0.05)
    assert findings.dominant.oscillation.damping == pytest.approx(damping, rel=0.3, abs=0.005)


@pytest.mark.parametrize("seed", range(12))
def test_the_start_of_a_well_damped_swing_is_not_growth(seed):
    random, (times_s, grid) = np.random.default_rng(seed), quiet(80, seed=seed)
    since_s = times_s - random.uniform(50, 52)
    grid -= random.uniform(0, 0.3) * -np.expm1(-np.maximum(since_s, 0) / random.uniform(1, 5))
    mode = random.uniform(0.2, 2), random.uniform(0.07, 0.2), random.uniform(0.03, 0.5), random.uniform(0, 6.3)
    assert not alarms(grid + swings.swing(since_s, *mode))


@pytest.mark.parametrize("column", [1, 3, 4])
def test_a_ringdown_is_found_beside_the_frequencys_own_excursion(shared, column):
    frequency_hz = np.loadtxt(shared / "ringdowns/two_area_hard.csv", delimiter=",", skiprows=1)[:, column]
    *_, (_, findings) = alarms(frequency_hz)
    assert findings.alarm.kind is WARNING
    assert findings.dominant.oscillation[:2] == pytest.approx((0.6469, 0.0343), abs=0.004)


@pytest.mark.slow
def test_a_fast_ripple_that_hardly_moves_the_angle_is_no_alarm_and_hides_no_mode():
    times_s, grid = quiet(640, 50)
    random = np.random.default_rng(2)
    grid += swings.swing(times_s, 16, 0, 0.01) + swings.driven(random, len(grid), 3.3, 0.03, 0.003, 50)
    found = [each for _, each in monitored(grid + swings.driven(random, len(grid), 0.3, 0.05, 0.0015, 50), rate=50)]
    assert not any(each.alarm for each in found)
    assert found[-1].dominant.is_ambient and found[-1].dominant.oscillation.frequency_hz == pytest.approx(0.3, abs=0.02)


def test_the_line_that_swings_most_is_named_and_each_band_has_its_rms():
    times_s, grid = quiet(220, 60)
    tones = [(0.05, 0.02), (0.5, 0.007), (2.5, 0.003), (12, 0.002)]
    frequency_hz = 60 + sum(swings.swing(times_s, hz, 0, amplitude) for hz, amplitude in tones)
    *_, (_, findings) = monitored(frequency_hz, 7200 + grid - 60, 400 + swings.swing(times_s, 0.5, 0, 80), rate=60)
    (_, of_frequency), (_, of_voltage), (_, of_power) = findings.bands
    assert of_frequency == pytest.approx([amplitude / math.sqrt(2) for _, amplitude in tones], rel=0.03)
    assert max(of_voltage) < 0.01 and of_power[1] == pytest.approx(7200 * 80 / math.sqrt(2), rel=0.03)
    assert findings.dominant.sentence.startswith("0.50 Hz, 0.0 % damped, sustained, strongest in the power of LINE1")
    *_, (_, slow) = monitored(frequency_hz[::6], rate=10)
    assert math.isnan(slow.bands[0][1][3])


@pytest.mark.slow
def test_an_ordinary_hour_raises_nothing_and_shows_an_ambient_mode():
    found = [findings for _, findings in monitored(*ordinary_grid(np.random.default_rng(1), 3600))]
    assert not any(each.alarm for each in found)
    modes = np.array([each.dominant.oscillation for each in found if each.dominant and each.dominant.is_ambient])
    assert np.median(np.abs(modes[:, :1] - [0.3, 0.8]).min(axis=1)) < 0.02 and 0.04 < np.median(modes[:, 1]) < 0.09


def test_real_mains_raise_nothing(shared):
    estimated = Estimated(shared / "recordings/whu_mains_400hz.wav")
    volts = estimated.column("magnitude", "A")
    found = list(monitored(estimated.column("frequency_hz", "A"), 7200 * volts / np.nanmedian(volts), rate=50))
    assert len(found) > 230 and not any(findings.alarm for _, findings in found)


def test_the_simulated_swing_is_what_its_samples_hold():
    signal, times_s = Signal(60, swing=Swing(0.8, 0.02, 0.03, 1, 3)), np.arange(0, 6, 1e-3)
    truth = signal.truth(times_s)
    assert truth.frequency_hz - 60 == pytest.approx(
        swings.swing(times_s - 1, 0.8, 0.02, 0.03) * (times_s < 4.75), abs=1e-9
    )
    assert np.gradient(truth.angle, times_s) / math.tau == pytest.approx(truth.frequency_hz - 60, abs=1e-4)


@pytest.mark.slow
def test_the_alarm_comes_and_goes_and_fires_the_recorder(daemon, processes):
    pmus = [pmu_table(daemon.udp_source(), oscillation={}, recorder={"after_s": 0.5})]
    daemon.archiving().start(pmus)
    processes.simulate("--udp", daemon.adc, "--swing-hz", 2, "--event-at", 0, "--swing-for", 18, "--noise-db", 70)
    with console(daemon.http_port, "?view=station") as page:
        expect(page.locator("#mode")).to_contain_text("Alarm: 2.00 Hz, 0.0 % damped, sustained")
        expect(page.locator("#bands")).to_contain_text("BUS1 frequency")
        expect(page.locator(".derived")).to_contain_text("unbalance 0.0")
        expect(page.locator("#events")).to_contain_text("Record: oscillation")
    wait_for(lambda: "oscillation_alarm has ended" in daemon.log)
    assert daemon.metric("oscillation_level") == 0
