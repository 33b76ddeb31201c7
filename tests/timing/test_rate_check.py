"""A free-running ADC's true rate, from arrivals in closed form."""

import numpy as np
import pytest

from pmud.timing.line import Arrival
from pmud.timing.rate_check import RateCheck
from tests.support.daemon import pmu_table
from tests.support.substation import Substation, block, native_source
from tests.support.waves import EPOCH_S, NS

PERIOD_S = 0.004


def ratios(true_ratio, seconds, delays_s):
    """What the check says after each period of a sound card. `delays_s` is a function of the true times."""
    check, adc_s = RateCheck(), np.arange(1, seconds / PERIOD_S) * PERIOD_S
    arrivals_s = np.maximum.accumulate(adc_s / true_ratio + delays_s(adc_s / true_ratio))
    for adc_ns, arrival_ns in (np.c_[adc_s, arrivals_s] * NS).astype(int).tolist():
        check.observe(Arrival(adc_ns, arrival_ns - adc_ns))
        yield check.ratio


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("ratio", "within_s"), [(44100 / 48000, 0.25), (48000 / 44100, 0.25), (0.999, 8), (1.001, 8)])
def test_a_wrong_rate_is_found_and_stays_found(seed, ratio, within_s):
    random = np.random.default_rng(seed)
    found = list(ratios(ratio, 60, lambda times_s: random.exponential(1e-4, len(times_s))))
    late = found[round(within_s / PERIOD_S) :]
    assert None not in late and late[-1] - 1 == pytest.approx(ratio - 1, rel=0.05)


@pytest.mark.parametrize("ratio", [1 - 400e-6, 1, 1 + 400e-6])
@pytest.mark.parametrize(
    "delays_s",
    [
        lambda t, random: random.exponential(0.002, len(t)),
        lambda t, random: random.uniform(0, 0.05, len(t)),
        lambda t, random: -t % 0.001,
        lambda t, random: -t % 0.016,
        lambda t, random: 0.3 * (t // 7 % 2),
        lambda t, random: np.where(t % 5 > 4, -t % 5, 0),
    ],
    ids=["jitter", "Wi-Fi", "USB", "a serial adapter's timer", "changes of route", "stalls"],
)
def test_no_link_makes_a_crystal_seem_wrong(ratio, delays_s):
    random = np.random.default_rng(0)
    assert not any(ratios(ratio, 200, lambda times_s: delays_s(times_s, random)))


def test_the_condition_states_the_measured_rate(tmp_path):
    station = Substation(tmp_path, [pmu_table(native_source())])
    for index in range(360):
        each, station.now_s = block(index), (index + 1) / 120 * 48000 / 44100
        each.start_ns, each.free_running = each.start_ns - EPOCH_S * NS, True
        station.deliver([each])
        station.tick(station.now_s)
    assert "gives 7056 samples a second, but states 7680" in station.conditions["wrong_sample_rate"]
    assert not station.good()[np.array(station.sent_s) > 0.35].any()
