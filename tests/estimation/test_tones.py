"""Tones are cancelled and measured, and the grid's own motion is not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.estimation import Channel, Circuit, Flag, Output, Pipeline, SampleBlock, default_bank, load_bank
from tests.support.needs import ROOT
from tests.support.waves import (
    ONE_PHASE,
    THREE_PHASES,
    estimate,
    joined,
    seconds,
    three_phase,
    times,
    true_phasors,
    tve,
)

RATE_HZ, GRID_HZ = 6400, 50.04
T = times(3, RATE_HZ)
GRID = three_phase(T, GRID_HZ) + np.random.default_rng(0).normal(0, 1e-4, (3, len(T)))


def run(samples, bank="p50", plain=False):
    bank = load_bank(bank)
    return estimate(
        samples, RATE_HZ, 50, THREE_PHASES if len(samples) == 3 else ONE_PHASE, bank.plain() if plain else bank
    )


def worst_hz(reports, from_s=0.3):
    return np.abs(reports.frequency_hz[seconds(reports) > from_s][:, :4] - GRID_HZ).max()


def tones_of(samples, circuit=THREE_PHASES, bank="p50", rate=50):
    pipeline = Pipeline([circuit], [Output(load_bank(bank), rate)])
    pipeline.push(SampleBlock(0, float(RATE_HZ), samples))
    return pipeline.tones


@given(st.floats(5, 37) | st.floats(63, 160), st.floats(0.005, 0.1), st.sampled_from(["p50", "m50-50"]))
def test_a_steady_tone_leaves_no_trace(tone_hz, level, bank):
    reports = run(GRID + three_phase(T, tone_hz, level), bank)
    assert worst_hz(reports) < 0.005
    assert tve(reports.phasor, true_phasors(seconds(reports), GRID_HZ, 50))[seconds(reports) > 0.3].max() < 0.1


@pytest.mark.parametrize("distance_hz", [14, 20, 27.3, 35, 42])
def test_both_halves_of_an_oscillation_are_cancelled_and_measured(distance_hz):
    samples = GRID + three_phase(T, GRID_HZ - distance_hz, 0.03) + three_phase(T, GRID_HZ + distance_hz, 0.01, 1)
    assert worst_hz(run(samples)) < 0.005 < 0.03 < worst_hz(run(samples, plain=True))
    found = [(tone.frequency_hz, tone.rms, tone.share) for tone in tones_of(samples)]
    expected = [(GRID_HZ - distance_hz, 0.03, 0.03), (GRID_HZ + distance_hz, 0.01, 0.01)]
    assert np.array(found) == pytest.approx(np.array(expected), rel=0.02)


@pytest.mark.parametrize("growth_per_s", [-2, 0.5, 2])
def test_a_tone_that_grows_or_decays_is_followed(growth_per_s):
    envelope = 0.05 * np.exp(growth_per_s * (T - 3 * (growth_per_s > 0)))
    assert worst_hz(run(GRID + three_phase(T, 22, envelope))) < 0.01


def test_a_tone_whose_frequency_wanders_is_followed():
    samples = GRID + three_phase(T, 25, 0.02, 0.2 * np.sin(2 * np.pi * 0.5 * T))
    assert worst_hz(run(samples)) < worst_hz(run(samples, plain=True)) / 10


@pytest.mark.parametrize("phases", [[0], [1], [1, 2]])
def test_a_tone_on_some_phases_is_cancelled_in_the_positive_sequence_too(phases):
    samples = GRID.copy()
    samples[phases] += three_phase(T, 16.7, 0.03)[0]
    assert worst_hz(run(samples)) < 0.005
    assert [round(tone.frequency_hz, 1) for tone in tones_of(samples)] == [16.7]


@pytest.mark.parametrize("modulation_hz", [1, 3, 5, 7, 9, 11])
@pytest.mark.parametrize(("size", "angle"), [(0.1, 0), (0, 0.03), (0.01, 0.005)])
def test_the_grids_own_motion_is_not_cancelled(modulation_hz, size, angle):
    swing = np.sin(2 * np.pi * modulation_hz * T)
    samples = three_phase(T, GRID_HZ, 1 + size * swing, angle * swing)
    served, plain = run(samples), run(samples, plain=True)
    is_settled = seconds(served) > 1
    assert not tones_of(samples)
    assert served.frequency_hz[is_settled, 3] == pytest.approx(plain.frequency_hz[is_settled, 3], abs=1e-3)


def test_harmonics_are_no_tones():
    harmonics = sum(three_phase(T, order * GRID_HZ, 0.04) for order in (2, 3, 5))
    assert not tones_of(GRID + harmonics)


@pytest.mark.parametrize("tone_hz", [16.7, 30, 75, 183.3, 283.3])
@pytest.mark.parametrize("bank", ["p50", "m50-50"])
def test_a_tone_hides_no_jump(tone_hz, bank):
    samples = three_phase(T, GRID_HZ, angle=np.radians(10) * (T > 1.503)) + three_phase(T, tone_hz, 0.02)
    assert worst_hz(run(samples, bank)) < 0.02


@pytest.mark.parametrize("tone_hz", [16.7, 30, 75])
def test_a_tone_that_ends_is_not_carried_on(tone_hz):
    samples = GRID + three_phase(T, tone_hz, 0.03) * (T < 1.5)
    reports = run(samples)
    assert worst_hz(reports) < 1.5 * worst_hz(run(samples, plain=True)) and worst_hz(reports, 1.6) < 0.005
    assert not tones_of(samples)


def test_a_line_that_is_opened_is_dead_and_not_the_tone():
    reports = run((GRID + three_phase(T, 25, 0.05)) * np.where(T < 1.5, 1, 0) + 1e-4 * np.cos(1e7 * T**2))
    is_open = seconds(reports) > 1.62
    assert (reports.flags[is_open, :4] == Flag.DEAD).all() and np.abs(reports.phasor[is_open, :4]).max() < 1e-3


@pytest.mark.parametrize("keyed_s", [0.11, 0.15, 0.32])
@pytest.mark.parametrize("tone_hz", [167, 183.3, 216.7, 283.3])
def test_keyed_ripple_control_is_hardly_held(keyed_s, tone_hz):
    reports = run(GRID + three_phase(T, tone_hz, 0.02) * ((T / keyed_s).astype(int) % 2))
    assert reports.held[seconds(reports) > 0.5][:, :4].mean() < 0.03 and worst_hz(reports) < 0.04


@pytest.mark.parametrize("tone_hz", [16.7, 25, 30])
@pytest.mark.parametrize("level", [1.5, 3, 20])
def test_a_signal_that_is_mostly_a_tone_is_out_of_range_and_the_tone_is_measured(tone_hz, level):
    samples = GRID + three_phase(T, tone_hz, level)
    reports = run(samples)
    assert (reports.flags[seconds(reports) > 0.8, :4] == Flag.OUT_OF_RANGE).all()
    assert tones_of(samples)[0][1:3] == pytest.approx((tone_hz, level), rel=0.01)


@pytest.mark.parametrize(("bank", "rate"), [("p50", 50), ("p50", 100), ("m50-10", 10)])
def test_a_tone_is_given_in_primary_units_whatever_the_bank(bank, rate):
    circuit = Circuit("bus", (Channel(0, scale=230.0),))
    (tone,) = tones_of((GRID + three_phase(T, 130, 0.02))[:1], circuit, bank, rate)
    assert tone.circuit == "bus" and (tone.frequency_hz, tone.rms) == pytest.approx((130, 4.6), rel=0.005)


@given(st.integers(1, 3000))
def test_how_the_samples_are_cut_does_not_change_what_is_cancelled(length):
    samples = (GRID + three_phase(T, 27, 0.03) * (T > 0.7))[:, : 2 * RATE_HZ]
    pipeline, length = Pipeline([THREE_PHASES], [Output(default_bank("P", 50, 50), 50)]), length + 30
    blocks = [
        SampleBlock(start * 156250, float(RATE_HZ), samples[:, start : start + length])
        for start in range(0, samples.shape[1], length)
    ]
    cut = joined([reports for block in blocks for reports in pipeline.push(block)])
    assert cut.frequency_hz == pytest.approx(run(samples).frequency_hz, abs=1e-6, nan_ok=True)


def test_a_version_3_bank_opens_whole():
    bank = load_bank(ROOT / "tests/stored/bank-3.json")
    assert bank.version == 3 and worst_hz(estimate(GRID + three_phase(T, 25, 0.05), RATE_HZ, 50, bank=bank)) < 0.005


@pytest.mark.parametrize("gap_hz", [0.7, 1.5, 2.5])
def test_a_small_neighbour_does_not_hide_a_tone(gap_hz):
    samples = GRID + three_phase(T, 25, 0.05) + three_phase(T, 25 + gap_hz, 0.01)
    assert worst_hz(run(samples), 0.6) < worst_hz(run(samples, plain=True)) / 5
    assert tones_of(samples)[0].frequency_hz == pytest.approx(25, abs=0.5)


@pytest.mark.parametrize("drift_hz_s", [-2, 1, 2])
def test_a_large_tone_that_drifts_is_followed(drift_hz_s):
    samples = GRID + three_phase(T, 25, 0.05, np.pi * drift_hz_s * T**2)
    assert worst_hz(run(samples), 0.6) < worst_hz(run(samples, plain=True)) / 10


@pytest.mark.parametrize("lost", [1, 128, 1000])
def test_a_tone_is_carried_over_lost_samples(lost):
    samples = GRID + three_phase(T, 27, 0.05)
    pipeline = Pipeline([THREE_PHASES], [Output(default_bank("P", 50, 50), 50)])
    pipeline.push(SampleBlock(0, float(RATE_HZ), samples[:, :RATE_HZ]))
    resumed = RATE_HZ + lost
    reports = joined(pipeline.push(SampleBlock(resumed * 156250, float(RATE_HZ), samples[:, resumed:])))
    assert np.abs(reports.frequency_hz[:, :4] - GRID_HZ).max() < 0.01


def test_a_tone_is_not_carried_for_ever_on_a_link_that_keeps_losing_samples():
    samples = GRID + three_phase(T, 27, 0.05)
    pipeline = Pipeline([THREE_PHASES], [Output(default_bank("P", 50, 50), 50)])
    pipeline.push(SampleBlock(0, float(RATE_HZ), samples[:, :RATE_HZ]))
    assert pipeline.tones
    for start in range(RATE_HZ + 1, len(T), 640):
        pipeline.push(SampleBlock(start * 156250, float(RATE_HZ), samples[:, start : start + 639]))
    assert not pipeline.tones


@pytest.mark.parametrize("modulation_hz", [6.5, 7, 8])
@pytest.mark.parametrize("angle", [0.4, 0.5, 0.8])
def test_the_further_sidebands_of_a_deep_swing_are_not_cancelled(modulation_hz, angle):
    samples = three_phase(T, GRID_HZ, 1, angle * np.sin(2 * np.pi * modulation_hz * T))
    served, plain = run(samples), run(samples, plain=True)
    is_settled = seconds(served) > 1
    assert served.frequency_hz[is_settled, :4] == pytest.approx(
        plain.frequency_hz[is_settled, :4], abs=0.01, nan_ok=True
    )
