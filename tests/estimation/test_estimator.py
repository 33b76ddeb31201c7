import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.estimation import Flag, default_bank, load_bank, state
from pmud.estimation.bank import Dynamics
from pmud.estimation.paper import records, sac
from pmud.estimation.paper.adaptation import filter_table
from pmud.estimation.paper.lanes import padded_zeros
from tests.support.oracle import PlainSac
from tests.support.waves import ONE_PHASE, SHIFTS, estimate, seconds, three_phase, times, true_phasors, tve


def assert_within_class_p(reports, start_s, frequency_hz, nominal_hz, angle=0.0):
    scored = seconds(reports) >= start_s - 1e-9
    assert scored.sum() >= 3 and reports.valid[scored].all()
    assert tve(reports.phasor, true_phasors(seconds(reports), frequency_hz, nominal_hz, angle=angle))[scored].max() < 1
    assert np.abs(reports.frequency_hz[scored, :4] - frequency_hz).max() < 0.005
    assert np.abs(reports.rocof_hz_s[scored, :4]).max() < 0.4


def bare(name, **changes):
    """The bank with Algorithm 1 alone."""
    bank = load_bank(name).plain()
    return bank.model_copy(update={"tracking": bank.tracking.model_copy(update=changes)})


# Python cannot call a kernel, only compiled code can.
compiled_estimate = numba.njit(lambda *arguments: sac.estimate(*arguments))
compiled_shift = numba.njit(lambda *arguments: sac.shift(*arguments))


def run_kernel(bank, rate):
    """Gives a signal's record, and a function that runs the compiled Algorithm 1 on it for one complex window."""
    table, tuning, signal = filter_table(bank), state.make_tuning(bank, rate)[0], np.zeros(1, state.SIGNAL)[0]
    signal["adapted_to"] = 2 * np.pi * 60

    def run(window, prior_rate, prior_curvature):
        tools = records.Tools(tuning, table.filters, table.constants, padded_zeros(records.WORK_ROWS, 65))
        signal["rate"], signal["curvature"] = prior_rate, prior_curvature
        compiled_estimate(signal, window.real.copy(), window.imag.copy(), tools)
        return signal["phasor"], signal["rate"], signal["curvature"]

    return signal, run


@pytest.mark.slow
@pytest.mark.parametrize("name", ["p50", "p60", "m50-10", "m60-120"])
def test_the_shift_is_the_exponential_over_a_banks_whole_range(name):
    bank = load_bank(name)
    table, tuning, times_s = filter_table(bank), state.make_tuning(bank, bank.nominal_hz)[0], bank.tap_times_s
    work = padded_zeros(records.WORK_ROWS, len(times_s))
    for frequency, damping, bend in itertools.product(np.linspace(0, 1, 41), (-1, 0, 1), (-1, 0, 0.01j, 1)):
        rate = damping * tuning["upper_damping"] + 1j * np.interp(
            frequency, (0, 1), (tuning["lowest"], tuning["highest"])
        )
        curvature = complex(bend * tuning["upper_curvature"])
        compiled_shift(complex(rate), curvature, records.Tools(tuning, table.filters, table.constants, work))
        found = work[records.SHIFT_REAL] + 1j * work[records.SHIFT_IMAGINARY]
        assert found[: len(times_s)] == pytest.approx(np.exp(-rate * times_s - curvature * times_s**2 / 2), rel=1e-9)
    assert not work[records.SHIFT_IMAGINARY + 1 :].any()


@pytest.mark.parametrize(("name", "stride"), [("paper", 1), ("paper", 32), ("p60", 32)])
def test_the_kernel_is_algorithm_one(name, stride):
    """From a cold start far off nominal, through modulation, a step that is rejected, and noise."""
    bank = bare(name)
    t, random = times(1, 1920), np.random.default_rng(1)
    turn = 2 * np.pi * 9 * t + 0.1 * np.cos(2 * np.pi * 4 * t) + 0.5 * (t > 0.6)
    baseband = (1 + 0.1 * np.cos(2 * np.pi * 3 * t)) * np.exp(1j * turn) + random.normal(0, 1e-4, (len(t), 2)) @ [1, 1j]
    oracle, (signal, run) = PlainSac(bank, 1920 // stride), run_kernel(bank, 1920 // stride)
    nominal, rejections = 2 * np.pi * 60, 0
    for start in range(0, len(t) - 65, stride):
        window, (omega, sigma, alpha, gamma) = baseband[start : start + 65], oracle.last
        curvature = complex(-gamma, alpha)
        prior = complex(-sigma, omega + nominal) + curvature * stride / 1920
        phasor, rate, curvature = run(window * np.exp(1j * nominal * bank.tap_times_s), prior, curvature)
        expected_phasor, expected = oracle.estimate(window)
        assert phasor == pytest.approx(expected_phasor, abs=1e-6)
        assert [rate.imag - nominal, -rate.real] == pytest.approx(expected[:2], abs=1e-4)
        assert [curvature.imag, -curvature.real] == pytest.approx(expected[2:], abs=2e-2)
        rejections += bool(signal["rejected"])
    assert signal["iterations"] == oracle.iterations > 20 and rejections


@given(
    st.floats(-15, 15), st.floats(-4, 4), st.floats(-16, 16), st.floats(-110, 110), st.sampled_from(["paper", "p60"])
)
def test_the_iteration_converges_over_the_whole_contractive_range(offset_hz, damping, rocof_hz_s, rocod, name):
    tiny = load_bank(name).tracking.lower.model_copy(update=dict.fromkeys(Dynamics.model_fields, 0))
    bank = bare(name, lower=tiny, max_iterations=400)
    rate = complex(-0.99 * damping, 2 * np.pi * (60 + offset_hz))
    curvature = 0.99 * complex(-rocod, 2 * np.pi * rocof_hz_s)
    window = np.exp(rate * bank.tap_times_s + curvature * bank.tap_times_s**2 / 2)
    found = run_kernel(bank, 60)[1](window, 2j * np.pi * 60, 0j)
    assert found[0] == pytest.approx(1, abs=1e-5)
    assert found[1] == pytest.approx(rate, abs=1e-4) and found[2] == pytest.approx(curvature, abs=1e-2)


def test_every_quantity_on_every_phase():
    t = times(0.5, 7680)
    magnitude, turn = 100 * np.exp(-1.5 * t - 4 * t**2 / 2), 2 * np.pi * (58 * t + 3 * t**2 / 2)
    reports = estimate(np.sqrt(2) * magnitude * np.cos(turn + SHIFTS[:, None]), 7680)
    at = seconds(reports)[3:, None]
    truth = 100 * np.exp(-1.5 * at - 2 * at**2 + 1j * (2 * np.pi * (1.5 * at**2 - 2 * at) + np.append(SHIFTS, 0)))
    assert tve(reports.phasor[3:], truth).max() < 0.005
    assert np.abs(reports.frequency_hz[3:, :4] - (58 + 3 * at)).max() < 5e-4
    assert np.abs(reports.damping_per_s[3:, :4] - (1.5 + 4 * at)).max() < 3e-3
    assert np.abs(reports.rocof_hz_s[3:, :4] - 3).max() < 0.05
    assert np.abs(reports.rocod_per_s2[3:, :4] - 4).max() < 0.3


def test_symmetrical_components():
    t = times(0.3, 3840)
    samples = three_phase(t, 59) + three_phase(t, 59, 0.3, 1.0)[[0, 2, 1]] + three_phase(t, 59, 0.1, -2.0)[0]
    reports = estimate(samples, 3840)
    expected = np.exp(-2j * np.pi * seconds(reports))[:, None] * [1, 0.3 * np.exp(1j), 0.1 * np.exp(-2j)]
    assert np.abs(reports.phasor[:, 3:] - expected).max() < 1e-4
    assert np.isnan(reports.frequency_hz[:, 4:]).all()


@given(st.sampled_from([50, 60]), st.floats(-15, 15), st.floats(-3.2, 3.2), st.just(0) | st.floats(0.2, 0.3))
def test_a_cold_start_or_a_return_is_good_by_the_third_full_window(nominal_hz, offset_hz, angle, return_s):
    t = times(0.5, 128 * nominal_hz)
    samples = three_phase(t, nominal_hz + offset_hz, angle=angle) * (t >= return_s)
    third_s = np.ceil(return_s * nominal_hz + 1.25 + 2) / nominal_hz
    assert_within_class_p(
        estimate(samples, 128 * nominal_hz, nominal_hz), third_s, nominal_hz + offset_hz, nominal_hz, angle
    )


UPSETS = {
    "zeros": lambda samples, random: 0 * samples,
    "nan": lambda samples, random: np.where(random.random(samples.shape) < 0.01, np.nan, samples),
    "infinity": lambda samples, random: np.where(random.random(samples.shape) < 0.01, np.inf, samples),
    "huge": lambda samples, random: samples * 1e200,
    "clipping": lambda samples, random: np.clip(30 * samples, -2, 2),
    "noise": lambda samples, random: random.normal(0, 10, samples.shape),
    "reversed": lambda samples, random: samples[[0, 2, 1]],
    "constant": lambda samples, random: 0 * samples + 3,
    "another tone": lambda samples, random: three_phase(np.arange(samples.shape[1]) / 3840, random.uniform(5, 200)),
}


@given(st.lists(st.sampled_from(sorted(UPSETS)), min_size=1, max_size=3), st.floats(45, 75), st.integers(0, 999))
def test_no_input_leaves_it_stuck(upsets, frequency_hz, seed):
    random, samples = np.random.default_rng(seed), three_phase(times(1.2, 3840), frequency_hz)
    for part, name in zip(np.array_split(np.arange(400, 3456), len(upsets)), upsets, strict=True):
        samples[:, part] = UPSETS[name](samples[:, part], random)
    assert_within_class_p(estimate(samples, 3840), 0.9 + 0.1, frequency_hz, 60)


@pytest.mark.parametrize("upset", sorted(UPSETS))
def test_class_m_recovers_too_and_far_from_nominal(upset):
    samples = three_phase(times(3, 3840), 71)
    samples[:, :3840] = UPSETS[upset](samples[:, :3840], np.random.default_rng(0))
    assert_within_class_p(estimate(samples, 3840, bank=default_bank("M", 60, 10), rate=10), 1.6, 71, 60)


@pytest.mark.parametrize("rate_hz", [480, 15360])
@pytest.mark.parametrize(("noise", "offset"), [(0, 0), (0, 5), (1e-3, 0), (1e-3, 0.1)])
def test_a_dead_bus_has_a_small_phasor_and_no_frequency(rate_hz, noise, offset):
    t = times(40, rate_hz)
    reports = estimate(
        three_phase(t, 60.2) * (t < 1) + np.random.default_rng(0).normal(offset, noise, (3, len(t))), rate_hz
    )
    dead = seconds(reports) > 1.03
    assert (reports.flags[dead] == Flag.DEAD).all() and np.abs(reports.phasor[dead]).max() < 2e-3
    assert np.isnan(reports.frequency_hz[dead]).all() and np.isnan(reports.rocof_hz_s[dead]).all()


def test_a_lost_phase_leaves_the_others_and_the_positive_sequence():
    reports = estimate(three_phase(times(0.5, 3840), 58.5) * [[1], [1], [0]], 3840)
    assert np.abs(reports.frequency_hz[2:, [0, 1, 3]] - 58.5).max() < 1e-3
    assert np.abs(reports.phasor[2:, 3]) == pytest.approx(2 / 3, abs=1e-4)
    assert np.isnan(reports.frequency_hz[:, 2]).all()


@pytest.mark.parametrize("frequency_hz", np.arange(10, 113, 2.5))
def test_a_tone_is_measured_rightly_or_marked(frequency_hz):
    reports = estimate(three_phase(times(0.6, 3840), frequency_hz), 3840)
    errors = tve(reports.phasor, true_phasors(seconds(reports), frequency_hz))[3:]
    assert (errors[reports.valid[3:, :4]] < 1).all()
    assert reports.valid[3:].all() or not 44 < frequency_hz < 106


@pytest.mark.parametrize("bank", ["p60", "m60-60"])
@pytest.mark.parametrize("frequency_hz", [30, 33.3, 37, 40, 41.5, 42.5, 42.9, 77.2, 80, 95, 108.3, 110])
def test_a_distorted_supply_out_of_range_is_not_taken_for_a_dead_bus(bank, frequency_hz):
    t = times(0.8, 7680)
    samples = three_phase(t, frequency_hz) + three_phase(t, 5 * frequency_hz, 0.08)[[0, 2, 1]]
    reports = estimate(samples + np.random.default_rng(0).normal(0, 0.01, samples.shape), 7680, bank=load_bank(bank))
    errors = tve(reports.phasor, true_phasors(seconds(reports), frequency_hz))[3:]
    assert (errors[reports.valid[3:, :4]] < 1).all()


def test_a_heavily_distorted_current_is_tracked():
    t = times(1, 7680)
    samples = sum(three_phase(t, order * 59.5, level)[:1] for order, level in ((1, 1), (3, 0.7), (5, 0.5), (7, 0.2)))
    reports = estimate(samples, 7680, circuit=ONE_PHASE)
    assert tve(reports.phasor, true_phasors(seconds(reports), 59.5)[:, :1])[2:].max() < 0.05
    assert np.abs(reports.frequency_hz[10:] - 59.5).max() < 0.005


def test_a_lasting_rocof_beyond_the_range_is_not_reported_as_the_old_one():
    t = times(1, 3840)
    reports = estimate(np.cos(2 * np.pi * (50 * t + 15 * np.maximum(t - 0.3, 0) ** 2) + SHIFTS[:, None]), 3840)
    late = seconds(reports) > 0.4
    assert np.isnan(reports.rocof_hz_s[late]).all()
    assert np.abs(reports.frequency_hz[late, 3] - (50 + 30 * (seconds(reports)[late] - 0.3))).max() < 0.01


@given(
    st.sampled_from([50, 60]),
    st.floats(0.04, 0.15),
    st.floats(0.2, 0.22),
    st.sampled_from([0, 0.1, 1]),
    st.floats(-1, 1),
)
def test_a_fully_offset_decaying_dc_stays_under_one_percent(nominal_hz, decay_s, onset_s, before, offset_hz):
    t, frequency_hz = times(0.6, 128 * nominal_hz), nominal_hz + offset_hz
    angle = -2 * np.pi * frequency_hz * onset_s
    samples = three_phase(t, frequency_hz, angle=angle)
    samples[0] = np.where(t < onset_s, before * samples[0], samples[0] - np.sqrt(2) * np.exp((onset_s - t) / decay_s))
    for rate in (nominal_hz, 32 * nominal_hz):
        reports = estimate(samples, 128 * nominal_hz, nominal_hz, rate=rate)
        errors = tve(reports.phasor, true_phasors(seconds(reports), frequency_hz, nominal_hz, angle=angle))
        assert errors[seconds(reports) >= onset_s + 2 / nominal_hz].max() <= 1
