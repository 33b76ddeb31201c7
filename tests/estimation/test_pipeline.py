import os
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmud.base.errors import InputError
from pmud.estimation import (
    Channel,
    Circuit,
    ClockQuality,
    Flag,
    Output,
    Pipeline,
    SampleBlock,
    default_bank,
    load_bank,
    resampler,
    tracker,
)
from tests.support.waves import (
    EPOCH_S,
    NS,
    THREE_PHASES,
    estimate,
    joined,
    seconds,
    three_phase,
    times,
    true_phasors,
    tve,
)

P60 = Output(default_bank("P", 60, 60), 60)


def piece(samples, rate_hz, start, end, **keys):
    return SampleBlock(EPOCH_S * NS + round(start * NS / rate_hz), rate_hz, samples[:, start:end], **keys)


@pytest.mark.parametrize("rate_hz", [480, 481.7, 600, 1000, 1920, 4800, 2e6 / 198, 15360, 44100, 200_000])
@pytest.mark.parametrize("frequency_hz", [46, 61, 74])
def test_any_adc_rate_reaches_the_grid_without_delay_or_droop(rate_hz, frequency_hz):
    start_ns = 123_456_789
    reports = estimate(three_phase(start_ns / NS + times(0.5, rate_hz), frequency_hz), rate_hz, start_ns=start_ns)
    assert tve(reports.phasor, true_phasors(seconds(reports), frequency_hz))[3:].max() < 0.01
    assert np.abs(reports.frequency_hz[3:, :4] - frequency_hz).max() < 0.002


@pytest.mark.parametrize("rate_hz", [400.0, 300_000.0, float("nan")])
def test_a_rate_out_of_range_is_refused_each_time(rate_hz):
    pipeline = Pipeline([THREE_PHASES], [P60])
    for _ in range(2):
        with pytest.raises(InputError, match="480 to 200000"):
            pipeline.push(SampleBlock(0, rate_hz, np.zeros((3, 10))))


@pytest.mark.parametrize("keys", [{"scales": np.ones(2)}, {"rails": np.ones((2, 1))}])
def test_scales_and_rails_must_fit_the_channels(keys):
    with pytest.raises(InputError, match="each channel"):
        estimate(np.zeros((3, 1000)), 1920, **keys)


@given(st.sampled_from([480.0, 1000.0, 2e6 / 198, 15360.0]), st.lists(st.floats(0, 1), max_size=60))
def test_how_samples_are_cut_does_not_change_the_result(rate_hz, shares):
    samples = three_phase(times(0.6, rate_hz), 59.3)
    samples += np.random.default_rng(0).normal(0, 1e-3, samples.shape)
    cuts = sorted({0, samples.shape[1], *(int(share * samples.shape[1]) for share in shares)})
    pipeline = Pipeline([THREE_PHASES], [P60])
    cut = joined([each for start, end in pairwise(cuts) for each in pipeline.push(piece(samples, rate_hz, start, end))])
    whole = estimate(samples, rate_hz)
    assert cut.first == whole.first
    np.testing.assert_allclose(cut.values, whole.values, atol=1e-6)


def test_a_report_comes_with_its_last_sample():
    pipeline, samples = Pipeline([THREE_PHASES], [P60]), three_phase(times(0.2, 15360), 60)
    waits = [
        n - 256 * (each.first - 60 * EPOCH_S)
        for n in range(3072)
        for each in pipeline.push(piece(samples, 15360.0, n, n + 1))
    ]
    assert waits == [256 + 63] * 9  # a cycle and a quarter, whose last sample has no weight


def test_a_caller_may_reuse_its_buffer():
    samples, buffer = three_phase(times(0.2, 7680), 61), np.zeros((3, 16))
    pipeline, batches = Pipeline([THREE_PHASES], [P60]), []
    for start in range(0, samples.shape[1], 16):
        buffer[:] = samples[:, start : start + 16]
        batches += pipeline.push(SampleBlock(EPOCH_S * NS + round(start * NS / 7680), 7680.0, buffer))
    np.testing.assert_allclose(joined(batches).values, estimate(samples, 7680).values, atol=1e-6)


def test_the_paper_bank_takes_samples_on_its_grid_unfiltered():
    samples = three_phase(times(0.2, 1920), 60)
    samples[:, 192] = np.nan
    reports = estimate(samples, 1920, bank=load_bank("paper"), rate=1920)
    assert np.rint(1920 * seconds(reports)[~reports.valid[:, 0]]).tolist() == list(range(192 - 32, 192 + 34))


def test_a_missing_sample_spoils_only_its_windows_and_its_phase():
    samples = three_phase(times(0.5, 7680), 61)
    samples[1, 1920] = np.nan
    reports = estimate(samples, 7680)
    touched = np.abs(seconds(reports) - 0.25) < 1.25 / 60
    assert (reports.valid[:, [1, 3, 4, 5]] == ~touched[:, None]).all() and reports.valid[:, [0, 2]].all()
    assert np.isnan(reports.phasor[touched, 1]).all()


def test_a_flat_top_is_clipping_and_a_touch_of_the_rail_is_not():
    t, rails = times(1, 15360), np.array([[-32767.0] * 3, [32767.0] * 3])
    counts = np.round(three_phase(t, 60.3, 32767 / np.sqrt(2)))
    counts[2] = np.clip(counts[2] * np.where((t > 0.4) & (t < 0.6), 1.02, 1), -32767, 32767)
    reports = estimate(counts, 15360, rails=rails)
    away = np.abs(seconds(reports) - 0.5)
    assert (reports.flags[away < 0.1][:, 2:] == Flag.CLIPPED).all()
    assert reports.valid[away > 0.125].all() and reports.valid[:, :2].all()


def test_gain_offset_angle_and_delay_are_corrected():
    t = times(0.3, 7680)
    counts = three_phase(t, 57, 100)
    counts[0] = -counts[0] / 1.1 + 500
    counts[1] = three_phase(t, 57, 100, np.radians(-25))[1]
    counts[2] = three_phase(t - 700e-6, 57, 100)[2]
    channels = (Channel(0, 2.0, gain=-1.1, offset=500), Channel(1, 2.0, angle_deg=25), Channel(2, 2.0, delay_s=700e-6))
    reports = estimate(counts, 7680, circuit=Circuit("bus", channels), scales=np.full(3, 9.0))
    assert tve(reports.phasor, true_phasors(seconds(reports), 57, magnitude=200)).max() < 0.005


def test_two_line_voltages_give_the_phases_and_no_zero_sequence():
    t = times(0.3, 7680)
    line_voltages = [np.subtract(*three_phase(t, 60, angle=0.1)[:2]), np.subtract(*three_phase(t, 60, angle=0.12)[1:])]
    circuit = Circuit("bus", (Channel(0, angle_deg=np.degrees(-0.1)), Channel(1, angle_deg=np.degrees(-0.12))))
    reports = estimate(np.array(line_voltages), 7680, circuit=circuit)
    assert tve(reports.phasor, true_phasors(seconds(reports), 60)).max() < 0.005
    assert not reports.valid[:, 5].any() and np.isnan(reports.phasor[:, 5]).all()


def test_outputs_share_work_and_can_change_without_a_break():
    samples, slow, class_m = (
        three_phase(times(2, 3840), 60.4),
        Output(P60.bank, 10),
        Output(default_bank("M", 60, 30), 30),
    )
    pipeline = Pipeline([THREE_PHASES], [P60, slow])
    batches = pipeline.push(piece(samples, 3840.0, 0, 3840))
    assert pipeline.effort[0] == 4 * sum(len(each) for each in batches if each.output == 0)
    pipeline.set_outputs([P60, slow, class_m])
    batches += pipeline.push(piece(samples, 3840.0, 3840, 7680))
    for index, output in enumerate((P60, slow, class_m)):
        reports = joined([each for each in batches if each.output == index])
        alone = estimate(samples, 3840, bank=output.bank, rate=output.rate)
        np.testing.assert_allclose(reports.phasor, alone.phasor[-len(reports) :], atol=1e-5)
        assert reports.first + len(reports) == alone.first + len(alone)


def test_a_report_has_the_worst_clock_of_its_window():
    pipeline, samples = Pipeline([THREE_PHASES], [P60]), three_phase(times(1, 3840), 60)
    clocks = [ClockQuality(n == 60, 1e-6) for n in range(120)]
    batches = [
        each for n in range(120) for each in pipeline.push(piece(samples, 3840.0, 32 * n, 32 * n + 32, clock=clocks[n]))
    ]
    unlocked = {each.first - 60 * EPOCH_S for each in batches if each.clock.unlocked}
    assert {29, 30, 31} <= unlocked <= {29, 30, 31, 32, 33}


@pytest.mark.slow
def test_it_runs_with_no_writable_folder_for_compiled_code():
    script = (
        "from numba.core import caching\n"
        "def refuse(self): raise OSError('read-only')\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "from pmud.adc import openpmu_scanner as scanner\n"
        "scanner.warm_up(); print(scanner._scan.stats.cache_path)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, env=os.environ).stdout == b"None\n"


def test_warming_up_compiles_the_very_code_that_real_samples_use():
    for module in (tracker, resampler):
        module.warm_up()
    outputs = [P60, Output(default_bank("M", 60, 60), 60)]
    assert Pipeline([THREE_PHASES], outputs).push(SampleBlock(0, 4000.0, three_phase(times(1, 4000), 60)))
    assert len(tracker.track.signatures) == len(resampler._resample.signatures) == 1
