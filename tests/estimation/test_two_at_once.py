"""A step, a fault and a motion together: a good report is right, and a hold ends."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pmud.estimation import load_bank
from tests.grids import twins
from tests.support.waves import SHIFTS, estimate, seconds, three_phase, times

RATE_HZ = 3200
T = times(3, RATE_HZ)
BANKS = ["p50", "m50-50"]


def run(samples, bank):
    noise = np.random.default_rng(0).normal(0, 1e-4, samples.shape)
    return estimate(samples + noise, RATE_HZ, 50, bank=load_bank(bank))


def test_few_random_grids_have_a_wrong_good_report():
    runs = [each for seed in range(100) for each in twins.runs(seed)]
    failed = [each for each in runs if each.harm]
    assert len(failed) <= twins.ALLOWED_SHARE * len(runs), failed


def test_the_check_finds_what_plain_sac_makes_of_a_step():
    grid, twin, _ = twins.draw(0)
    assert "a good report is" in twins.wrongs(grid, twin, load_bank(f"p{grid.nominal_hz}").plain(), 0)


@pytest.mark.parametrize("step_s", 1.5 + np.arange(5) / 250)
@pytest.mark.parametrize("distortion", [0, 0.05])
def test_a_hold_ends_when_a_jump_starts_a_fast_swing(step_s, distortion):
    since_s = np.maximum(T - step_s, 0)
    angle = 2 * np.pi * 50.05 * T + 0.5 / 8 * (1 - np.cos(2 * np.pi * 8 * since_s)) + 0.2 * (step_s < T)
    phases = angle + SHIFTS[:, None]
    reports = run(np.sqrt(2) * (np.cos(phases) + distortion * np.cos(5 * phases)), "p50")
    at_s = seconds(reports) - step_s
    errors_hz = reports.frequency_hz[:, 3] - 50.05 - 0.5 * np.sin(2 * np.pi * 8 * np.maximum(at_s, 0))
    assert not reports.held[at_s > 0.1, 3].any() and np.abs(errors_hz[~reports.held[:, 3]]).max() < 0.06


@pytest.mark.parametrize("step_s", 1.5 + np.arange(5) / 250)
@pytest.mark.parametrize("bank", BANKS)
def test_a_ramp_after_a_dip_is_right_in_every_good_report(bank, step_s):
    since_s = np.maximum(T - step_s, 0)
    is_dip = (since_s > 0) & (since_s < 0.1)
    reports = run(three_phase(T, 50, 1 - 0.4 * is_dip, -2 * np.pi * since_s**2 + 0.2 * is_dip), bank)
    at_s, is_good = seconds(reports) - step_s, ~reports.held[:, 3]
    assert np.abs(reports.frequency_hz[:, 3] - 50 + 2 * np.maximum(at_s, 0))[is_good].max() < 0.04
    assert np.abs(reports.rocof_hz_s[:, 3] + 2 * (at_s > 0))[is_good].max() < 2.1
    assert is_good[at_s > 0.25].all()


def arcing_fault(random):
    """It spreads from phase to phase. Each arc wanders and distorts, and the VTs ring at each change."""
    angles, since_s = 2 * np.pi * 50.03 * T + SHIFTS[:, None], T - random.uniform(1, 1.02)
    starts_s = np.cumsum([0, *random.uniform(0.04, 0.35, 2)])[: random.integers(2, 4)]
    end_s = starts_s[-1] + random.uniform(0.06, 0.4)
    wander, rough, ring = 10 ** random.uniform([-2.3, -2.5, -2.3], [-0.9, -0.8, -1.2])
    pole = np.exp(-1 / (RATE_HZ * random.uniform(0.01, 0.08)))
    samples = np.cos(angles)
    for phase, start_s in zip(random.permutation(3), starts_s, strict=False):
        slow = lfilter([1], [1, -2 * pole, pole**2], random.normal(size=(3, len(T))))
        slow /= slow.std(axis=1, keepdims=True)
        turn = np.radians(random.uniform(-30, 30) + random.uniform(-60, 60) * (since_s - start_s))
        level = random.uniform(0.1, 0.8) * np.exp(1j * turn) + wander * (slow[0] + 1j * slow[1])
        arc = rough * (1 + slow[2] / 2) * (np.tanh(5 * np.sin(angles[phase])) - 1.25 * np.sin(angles[phase]))
        share = np.clip((since_s - start_s) / 10 ** random.uniform(-3, -1.3), 0, 1) * (since_s < end_s)
        samples[phase] += share * (((level - 1) * np.exp(1j * angles[phase])).real + arc)
        for after_s in since_s - start_s, since_s - end_s:
            decay = (after_s > 0) * np.exp(-np.abs(after_s) / random.uniform(0.01, 0.05))
            samples[phase] += ring * decay * np.cos(2 * np.pi * (random.uniform(0, 20) * after_s + random.random()))
    return np.sqrt(2) * samples + random.normal(0, 10 ** (-random.uniform(52, 80) / 20), samples.shape)


@pytest.mark.parametrize("bank", BANKS)
def test_an_arcing_fault_that_spreads_stays_within_half_a_hertz(bank):
    worst_hz = [
        np.nanmax(np.abs(run(arcing_fault(np.random.default_rng(seed)), bank).frequency_hz[:, 3] - 50.03))
        for seed in range(200)
    ]
    assert max(worst_hz) < 0.5, np.argmax(worst_hz)
