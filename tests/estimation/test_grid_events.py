"""pmud's additions to SAC must do no harm, whatever the grid does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.estimation import Channel, Circuit, default_bank, load_bank
from pmud.simulation.grid_events import EVENTS, random_grid
from tests.grids import harm
from tests.support.needs import ROOT
from tests.support.waves import ONE_PHASE, SHIFTS, estimate, seconds, three_phase, times

RATE_HZ = 4800
T = times(3, RATE_HZ)
BANKS = [("p50", 50), ("m50-50", 50), ("m50-10", 10)]


def run(samples, bank="p50", rate=50, **keys):
    return estimate(samples, RATE_HZ, 50, bank=load_bank(bank) if isinstance(bank, str) else bank, rate=rate, **keys)


def noise(snr_db=80, seed=0, shape=None):
    return np.random.default_rng(seed).normal(0, 10 ** (-snr_db / 20), shape or (3, len(T)))


def test_few_random_grids_are_harmed():
    runs = [each for seed in range(100) for each in harm.runs(seed)]
    harmed = [each for each in runs if each.harm]
    assert len(harmed) <= harm.ALLOWED_SHARE * len(runs), harmed


def test_the_check_finds_an_estimator_that_coasts_too_long():
    grid = random_grid(np.random.default_rng(0), 50, RATE_HZ, ["generator trip"], 1.5, 3)
    served, plain = run(grid.samples()), run(grid.samples(), load_bank("p50").plain())
    assert not harm.harm(grid, load_bank("p50"), served, plain, 3)
    served.frequency_hz[80:90] = served.frequency_hz[79]
    assert "frequency_hz is" in harm.harm(grid, load_bank("p50"), served, plain, 3)


NEUTRALS = {
    "a ring near the grid's frequency": lambda random: np.cos(2 * np.pi * random.uniform(45, 55) * T) * np.exp(1 - T),
    "a subharmonic": lambda random: random.uniform(0.1, 3) * np.cos(2 * np.pi * random.uniform(5, 35) * T),
    "phase A's opposite": lambda random: -three_phase(T, 50.1)[0],
    "a decaying offset": lambda random: 2 * np.exp(-np.abs(T - 1) / random.uniform(0.02, 0.5)),
    "noise": lambda random: random.normal(0, 1, len(T)),
    "steps": lambda random: np.cumsum(random.normal(0, 1, len(T)) * (random.random(len(T)) < 0.002)),
}


@given(st.sampled_from(BANKS), st.sampled_from(sorted(NEUTRALS)), st.sampled_from(sorted(EVENTS)), st.integers(0, 999))
def test_the_neutral_does_not_reach_the_positive_sequence(bank, neutral, event, seed):
    random = np.random.default_rng(seed)
    samples = random_grid(random, 50, RATE_HZ, [event], 1.5, 3).samples() + noise(seed=seed)
    alone, moved = run(samples, *bank), run(samples + NEUTRALS[neutral](random) * (T > 1), *bank)
    assert moved.frequency_hz[:, 3] == pytest.approx(alone.frequency_hz[:, 3], abs=1e-4, nan_ok=True)
    is_live = alone.flags[:, 3] == 0
    assert moved.phasor[is_live, 3] == pytest.approx(alone.phasor[is_live, 3], rel=1e-5)
    assert (moved.flags[:, 3] == alone.flags[:, 3]).all()


@pytest.mark.parametrize("bank", BANKS)
@pytest.mark.parametrize(("phase", "ring_hz", "angle_deg"), [(0, 38, 0), (1, 44, 15), (2, 47, -30)])
def test_an_open_phase_that_rings_does_not_spoil_the_frequency(bank, phase, ring_hz, angle_deg):
    samples = three_phase(T, 50.1, angle=0.02 * np.sin(2 * np.pi * T))
    samples[phase] = np.where(T > 0.9, 0.7 * np.cos(2 * np.pi * ring_hz * T), samples[phase])
    circuit = Circuit("bus", tuple(Channel(index, angle_deg=angle_deg) for index in range(3)))
    reports = run(samples + noise(), *bank, circuit=circuit)
    errors_hz = reports.frequency_hz[:, 3] - 50.1 - 0.02 * np.cos(2 * np.pi * seconds(reports))
    assert np.abs(errors_hz).max() < 0.02 and not reports.held[seconds(reports) > 1.1, 3].any()


@pytest.mark.parametrize("phases", [[0], [1], [2], [1, 2]])
def test_any_live_phases_give_the_positive_sequence_a_frequency(phases):
    samples = np.zeros((3, len(T)))
    samples[phases] = three_phase(T, 49.7)[phases[0]] * np.array([[1], [-1]])[: len(phases)]
    assert run(samples).frequency_hz[3:, 3] == pytest.approx(49.7, abs=1e-3)


@given(st.sampled_from(BANKS), st.floats(1, 180), st.sampled_from([1, -1]), st.floats(1.5, 1.6))
def test_a_jump_on_a_distorted_supply_is_not_read_as_a_frequency(bank, degrees, sign, step_s):
    phases = 2 * np.pi * 50.1 * T + sign * np.radians(degrees) * (step_s < T) + SHIFTS[:, None]
    harmonics = ((1, 1), (3, 0.05), (5, 0.06), (7, 0.05), (11, 0.035), (13, 0.03), (17, 0.02), (19, 0.015))
    samples = np.sqrt(2) * sum(share * np.cos(order * phases) for order, share in harmonics)
    reports = run(samples + noise(), *bank)
    assert reports.valid.all() and np.abs(reports.frequency_hz[3:, :4] - 50.1).max() < 0.02


@pytest.mark.parametrize("bank", BANKS)
@pytest.mark.parametrize("step_s", 1.5 + np.arange(5) / 250)
def test_a_balanced_dip_hides_neither_a_swing_nor_a_ramp(bank, step_s):
    angle = 0.05 * np.sin(2 * np.pi * T) - 0.5 * np.pi * np.maximum(T - step_s, 0) ** 2
    samples = three_phase(T, 50, np.where(step_s < T, 0.99, 1), angle) + noise()
    served, plain = run(samples, *bank), run(samples, load_bank(bank[0]).plain(), bank[1])
    assert not served.held[:, 3].any()
    assert served.frequency_hz[:, 3] == pytest.approx(plain.frequency_hz[:, 3], abs=1e-3)


@given(st.sampled_from(["tap change", "switching", "welders", "generator trip"]), st.integers(0, 999))
def test_a_frequency_that_is_not_held_is_sacs_own(event, seed):
    samples = random_grid(np.random.default_rng(seed), 50, RATE_HZ, [event], 1.5, 3).samples()[:1] + noise()[:1]
    # Removing an offset changes the samples, so both banks leave that out.
    bank = load_bank("p50")
    bank = bank.model_copy(update={"tracking": bank.tracking.model_copy(update={"offset_slope_per_s": None})})
    served, plain = (run(samples, each, circuit=ONE_PHASE) for each in (bank, bank.plain()))
    assert served.frequency_hz[~served.held] == pytest.approx(plain.frequency_hz[~served.held], abs=5e-4)


@pytest.mark.parametrize("nominal_hz", [50, 60])
@pytest.mark.parametrize("swing_hz", [0.5, 2, 5])
def test_a_quiet_and_a_noisy_pmu_agree_on_a_faint_swing(nominal_hz, swing_hz):
    t = times(101, 128 * nominal_hz)
    samples, responses = three_phase(t, nominal_hz, angle=0.01 / swing_hz * np.sin(2 * np.pi * swing_hz * t)), []
    for snr_db in (80, 50):
        reports = estimate(samples + noise(snr_db, shape=samples.shape), 128 * nominal_hz, nominal_hz)
        turned = (reports.frequency_hz[:, 3] - nominal_hz) * np.exp(-2j * np.pi * swing_hz * seconds(reports))
        responses.append(turned[-100 * nominal_hz :].mean() * 2 / 0.01)
    quiet, noisy = responses
    assert abs(quiet - 1) < 0.03 and abs(abs(noisy / quiet) - 1) < 0.03 and abs(np.angle(noisy / quiet, deg=True)) < 2


@pytest.mark.parametrize("pickup", [1e-3, 1e-2])
@pytest.mark.parametrize("close_s", 1.5 + np.arange(4) / 200)
def test_a_dead_lines_pickup_is_not_carried_through_its_reclosing(pickup, close_s):
    is_dead = (T > 0.7) & (close_s > T)
    samples = np.where(is_dead, three_phase(T, 50.4, pickup, 2 * np.sin(9 * T)), three_phase(T, 50.1))
    reports = run(samples + noise())
    errors_hz, since_s = reports.frequency_hz[:, :4] - 50.1, seconds(reports) - close_s
    assert not (np.abs(errors_hz[since_s > 0]) > 0.03).any() and np.isfinite(errors_hz[since_s > 0.06]).all()


@pytest.mark.parametrize("load", [0, 0.1, 0.5])
@pytest.mark.parametrize("cycles", [4, 5, 6])
def test_the_clearing_of_a_fault_current_is_not_read_as_a_frequency(load, cycles):
    for start_s in 1.5 + np.arange(10) / 500:
        steady = three_phase(T, 50.06, 10, -1.4)
        at_start = three_phase(np.array([start_s]), 50.06, 10, -1.4)
        fault = steady - at_start * np.exp(-np.maximum(T - start_s, 0) / 0.05)
        # Each phase is interrupted at its first zero after the breaker has opened.
        is_cleared = np.cumsum((fault * np.roll(fault, 1, axis=1) < 0) & (start_s + cycles / 50 < T), axis=1) > 0
        reports = run(np.where((start_s < T) & ~is_cleared, fault, three_phase(T, 50.06, load)) + noise())
        assert not (np.abs(reports.frequency_hz[:, :4] - 50.06) > 0.15).any()


@pytest.mark.parametrize("before_s", [0.03, 0.035, 0.04, 0.05])
def test_a_jump_just_after_a_lost_sample_is_not_read_as_a_frequency(before_s):
    samples = three_phase(T, 50.1, angle=0.2 * (T > 1.503)) + noise()
    samples[:, round((1.503 - before_s) * RATE_HZ)] = np.nan
    reports = run(samples)
    errors_hz = reports.frequency_hz[:, :4] - 50.1
    assert not (np.abs(errors_hz) > 0.02).any() and np.isfinite(errors_hz[seconds(reports) > 1.55]).all()


@pytest.mark.parametrize("ramp_hz_s", [-3, -2, 6])
def test_a_steep_ramp_shows_through_a_small_balanced_dip(ramp_hz_s):
    for step_s in 2.5 + np.arange(10) / 500:
        angle = np.pi * ramp_hz_s * np.maximum(T - step_s, 0) ** 2
        samples = three_phase(T, 50, np.where(step_s < T, 0.99, 1), angle) + noise()
        served, plain = (run(samples, bank) for bank in ("p50", load_bank("p50").plain()))
        truth_hz = 50 + ramp_hz_s * np.maximum(seconds(served) - step_s, 0)
        own, other = (np.abs(each.frequency_hz[:, 3] - truth_hz).max() for each in (served, plain))
        assert own < 1.5 * other + 0.01


@pytest.mark.parametrize("name", ["p50", "m50-50"])
@pytest.mark.parametrize("keys", [{"least_step": None}, {"least_noise_hz_s": None}, {}])
def test_each_addition_works_without_the_other(name, keys):
    bank = load_bank(name)
    bank = bank.model_copy(update={"tracking": bank.tracking.model_copy(update={"least_noise_hz_s": 0.05, **keys})})
    assert run(three_phase(T, 50.2) + noise(), bank).frequency_hz[:, :4] == pytest.approx(50.2, abs=2e-3)


@pytest.mark.parametrize("bank", BANKS)
@pytest.mark.parametrize("frequency_hz", [46, 50.7, 54])
@pytest.mark.parametrize("positive", [0, 0.03, 0.09, 0.5])
def test_a_small_positive_sequence_beside_a_large_negative_one_is_right(bank, frequency_hz, positive):
    """Between 0.1 and 0.4, SAC itself does not converge. The page of limits says so."""
    reports = run(three_phase(T, frequency_hz)[[0, 2, 1]] + three_phase(T, frequency_hz, positive), *bank)
    assert reports.valid.all() and np.abs(reports.phasor[5:, 3]) == pytest.approx(positive, abs=3e-4)
    errors_hz = reports.frequency_hz[5:, 3] - frequency_hz
    assert not (np.abs(errors_hz) > 0.01).any() and (positive < 0.2 or np.isfinite(errors_hz).all())


def test_noise_at_60_db_is_never_taken_for_a_motion():
    samples = three_phase(times(10, 12800), 49.96)
    for seed in range(80):
        assert np.abs(estimate(samples + noise(60, seed, samples.shape), 12800, 50).rocof_hz_s[35:, :4]).max() < 0.15


def test_plain_keeps_the_filters_and_drops_every_addition():
    assert load_bank("paper").plain() == load_bank("paper")
    for bank in (default_bank("P", 60, 60), default_bank("M", 50, 10), load_bank(ROOT / "tests/stored/bank-1.json")):
        plain = bank.plain()
        assert (plain.filters() == bank.filters()).all() and plain.tracking.upper == bank.tracking.upper
        assert set(plain.tracking.model_dump(exclude_none=True)) <= {
            *("lower", "upper", "above_nominal_hz", "max_iterations"),
            *("adapt_filters", "hold_gains", "follow_prior", "prefilter"),
        }
