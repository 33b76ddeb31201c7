"""Samples whose true instants are known in closed form, with timestamps as recorders and solvers write them."""

import numpy as np
import pytest

from tests.support.estimated import Estimated
from tests.support.waves import three_phase

FREQUENCY_HZ, VOLTS = 50.2, 230


def write_cff(path, true_s, ticks, declared_hz):
    counts = np.round(three_phase(true_s, FREQUENCY_HZ, VOLTS) * 100).astype(int)
    channels = "".join(f"{k + 1},U{phase},{phase},,V,0.01,0,0,-99998,99998,1,1,P\n" for k, phase in enumerate("ABC"))
    rates = f"{int(bool(declared_hz))}\n{declared_hz},{len(ticks)}\n" + "01/01/2020,00:00:00.000000\n" * 2
    rows = "".join(
        f"{k + 1},{tick:.0f},{a},{b},{c}\n" for k, (tick, a, b, c) in enumerate(zip(ticks, *counts, strict=True))
    )
    head = f"--- file type: CFG ---\nS,D,2013\n3,3A,0D\n{channels}50\n{rates}ASCII\n1\n0,0\n0,0\n"
    path.write_text(f"{head}--- file type: DAT ASCII ---\n{rows}")
    return path


def assert_right(result):
    assert result.column("valid").all()
    assert np.abs(result.column("frequency_hz") - FREQUENCY_HZ).max() < 0.01
    assert np.median(result.column("frequency_hz")) == pytest.approx(FREQUENCY_HZ, abs=1e-3)
    assert np.abs(result.column("magnitude") / VOLTS - 1).max() < 1e-3


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("is_declared", [True, False])
def test_a_recorder_that_steers_its_sampling_is_read_by_its_timestamps(tmp_path, seed, is_declared):
    draw = np.random.default_rng(seed)
    rate_hz, offset, wobble = draw.choice([1000, 1200, 1600, 4800]), draw.uniform(1e-4, 4e-3), seed % 2 * 2e-3
    nominal_s = np.arange(2 * rate_hz) / rate_hz
    steps_s = (1 + offset * draw.choice([1, -1]) + wobble * np.sin(draw.uniform(2, 12) * nominal_s)) / rate_hz
    true_s = np.cumsum(steps_s) - steps_s[0]
    result = Estimated(write_cff(tmp_path / "a.cff", true_s, true_s * 1e6, rate_hz * is_declared))
    assert_right(result)
    assert ("the timestamps were used, so 50.00 Hz by the declared rate" in result.remarks) == is_declared


@pytest.mark.parametrize("rate_hz", [1200, 4800, 5760])
@pytest.mark.parametrize(
    ("stamp", "remark"),
    [
        (lambda n, step, draw: n * step, ""),
        (lambda n, step, draw: np.round(n * step / 10) * 10, ""),
        (lambda n, step, draw: np.round(n * step) % 65536, ""),
        (lambda n, step, draw: n * step + draw.uniform(0, 20, len(n)), ""),
        (lambda n, step, draw: n * round(step), "only add up a rounded step"),
        (lambda n, step, draw: n * int(step), "only add up a rounded step"),
        (lambda n, step, draw: n * step * 1.001 + draw.uniform(0, 30, len(n)), "too coarse or uneven"),
    ],
    ids=["exact", "coarse", "wrapping", "jittery", "rounded", "cut", "drifting and jittery"],
)
def test_timestamps_that_are_no_evidence_leave_the_declared_rate(tmp_path, rate_hz, stamp, remark):
    numbers = np.arange(2 * rate_hz)
    ticks = stamp(numbers, 1e6 / rate_hz, np.random.default_rng(0))
    result = Estimated(write_cff(tmp_path / "a.cff", numbers / rate_hz, ticks, rate_hz))
    assert_right(result)
    assert remark in result.remarks and ("timestamps give" in result.remarks) == bool(remark)


def write_csv(path, true_s, stamps_s):
    rows = np.c_[stamps_s, three_phase(true_s, FREQUENCY_HZ, VOLTS).T]
    np.savetxt(path, rows, "%.9g", ",", header="time,Va,Vb,Vc", comments="")
    return path


@pytest.mark.parametrize("seed", range(16))
def test_a_solvers_extra_points_are_no_gaps(tmp_path, seed):
    draw = np.random.default_rng(seed)
    step_s, every_s = draw.choice([5e-5, 1e-4, 4e-4]), draw.choice([0.00333, 0.00996, 0.1, 0.3])
    extra_s = np.arange(draw.uniform(0.001, 0.05), 0.6, every_s)
    true_s = np.unique(np.round(np.r_[np.arange(0, 0.6, step_s), extra_s], 7))
    assert_right(Estimated(write_csv(tmp_path / "a.csv", true_s, true_s)))


def test_a_lost_row_is_still_a_gap_and_a_late_stamp_is_never_interpolated_into_a_wrong_value(tmp_path):
    true_s = np.arange(2000) / 2000
    holed_s = np.delete(true_s, [500, 1201])
    assert np.sum(np.diff(Estimated(write_csv(tmp_path / "a.csv", holed_s, holed_s)).column("valid")) < 0) == 2
    result = Estimated(write_csv(tmp_path / "b.csv", true_s, true_s + 4e-4 * (np.arange(2000) % 400 == 99)))
    assert np.nanmax(np.abs(result.column("frequency_hz") - FREQUENCY_HZ)[result.column("valid") == 1]) < 1e-3
