"""One seed's grid with several things at once, beside its clean twin: is every good report right?"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from pmud.estimation import default_bank
from pmud.simulation.grid_events import BACKGROUNDS, MOTIONS, random_grid
from tests.grids.harm import SAMPLES_PER_CYCLE, SIGNALS, Run, noisy
from tests.support.waves import estimate, seconds

STEPS = ("switching", "fault", "evolving fault")
EVENT_S, DURATION_S = 1.8, 3.8
# A good report may be this much worse than 1.5 times plain SAC's worst nearby on the twin.
FLOOR_HZ = 0.05
# Beyond the time from the first step to the last, this much of a run may be held or invalid.
HELD_S = 0.3
ALLOWED_SHARE = 0.03


def draw(seed):
    """A grid with a step, and mostly a background and a motion. Its twin has only the same frequency."""
    random = np.random.default_rng(seed)
    nominal_hz = int(random.choice([50, 60]))
    choices = ([None, *BACKGROUNDS], STEPS, [None, *MOTIONS])
    names = [name for each in choices if (name := each[random.integers(len(each))])]
    grid = random_grid(random, nominal_hz, SAMPLES_PER_CYCLE * nominal_hz, names, EVENT_S, DURATION_S)
    twin = replace(grid, magnitude=np.ones_like(grid.magnitude), jump=np.zeros_like(grid.jump), additions=[])
    return grid, twin, names


def steps_s(grid):
    """The time from the first step to the last."""
    changes = np.abs(np.diff(grid.magnitude * np.exp(1j * grid.jump))).max(axis=0)
    return np.ptp(grid.times_s[1:][changes > 0.01])


def errors(grid, bank, seed):
    """Of the positive sequence's reports after the first second: their times, which are good, and their errors."""
    samples = noisy(grid, np.random.default_rng(seed), least_db=70)
    reports = estimate(samples, SAMPLES_PER_CYCLE * grid.nominal_hz, grid.nominal_hz, bank=bank)
    at_s, column = seconds(reports), SIGNALS["pos"]
    error_hz = np.abs(reports.frequency_hz[:, column] - grid.truth(at_s).frequency_hz)
    is_good = reports.valid[:, column] & ~reports.held[:, column] & np.isfinite(error_hz)
    is_scored = (at_s >= 1) & (at_s <= DURATION_S - 0.2)
    return at_s[is_scored], is_good[is_scored], error_hz[is_scored]


def wrongs(grid, twin, bank, seed):
    at_s, is_good, error_hz = errors(grid, bank, seed)
    allowed_hz = 1.5 * maximum_filter1d(errors(twin, bank.plain(), seed)[2], 21) + FLOOR_HZ
    found = []
    if (is_wrong := is_good & (error_hz > allowed_hz)).any():
        k = np.argmax(np.where(is_wrong, error_hz, 0))
        found.append(f"a good report is {error_hz[k]:.3g} Hz wrong at {at_s[k]:.2f} s, against {allowed_hz[k]:.3g}")
    if (held_s := (~is_good).sum() / grid.nominal_hz) > steps_s(grid) + HELD_S:
        found.append(f"held for {held_s:.2f} s, but the steps span {steps_s(grid):.2f} s")
    return "; ".join(found)


def runs(seed):
    """Both classes, at one report a cycle."""
    grid, twin, names = draw(seed)
    banks = [default_bank(each, grid.nominal_hz, grid.nominal_hz) for each in "PM"]
    return [Run(seed, " and ".join(names), bank.name, "pos", wrongs(grid, twin, bank, seed)) for bank in banks]
