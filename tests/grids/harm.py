"""One seed's grid, and the harm that pmud's additions do on it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from pmud.estimation import default_bank
from pmud.simulation.grid_events import BACKGROUNDS, EVENTS, add_events, random_grid
from tests.support.waves import estimate, seconds

SAMPLES_PER_CYCLE, EVENT_S, DURATION_S = 96, 2.5, 6
# A report is harmed if its error is over this many times plain SAC's worst nearby, plus the floor.
FACTOR = 1.5
FLOORS = {"frequency_hz": 0.01, "rocof_hz_s": 0.4}
# A run is also harmed if more reports than this lack a value where plain SAC has a good one.
ABSENT_REPORTS = 2
SIGNALS = {"A": 0, "pos": 3}
ALLOWED_SHARE = 0.02


class Run(NamedTuple):
    seed: int
    events: str
    bank: str
    signal: str
    harm: str
    """In words. It is empty if there was none."""


def noisy(grid, random, least_db=62):
    samples = grid.samples()
    return samples + random.normal(0, 10 ** (-random.uniform(least_db, 85) / 20), samples.shape)


def draw(seed):
    """A grid with one or two events, its noisy samples, and the names of what it holds.

    A third of the grids have a background. The second event comes with the first, or up to half a second later.
    """
    random = np.random.default_rng(seed)
    nominal_hz = int(random.choice([50, 60]))
    events = random.choice(list(EVENTS), random.integers(1, 3), replace=False).tolist()
    grid = random_grid(random, nominal_hz, SAMPLES_PER_CYCLE * nominal_hz, events[:1], EVENT_S, DURATION_S)
    add_events(grid, random, events[1:], random.choice([0, random.uniform(0, 0.5)]))
    backgrounds = [str(random.choice(list(BACKGROUNDS)))] if random.random() < 1 / 3 else []
    add_events(grid, random, backgrounds)
    return grid, noisy(grid, random), events + backgrounds


def harm(grid, bank, served, plain, column):
    at_s, rate = seconds(served), served.rate
    is_dead = grid.is_dead.all(axis=0) if column == SIGNALS["pos"] else grid.is_dead[column]
    is_dead = np.interp(at_s, grid.times_s, is_dead) > 0
    is_scored = ~maximum_filter1d(is_dead, 2 * round(bank.window_s / 2 * rate + 0.5) + 1) & (at_s > 1)
    reach = round((bank.window_s + 3 / bank.nominal_hz) * rate)
    found = []
    for quantity, floor in FLOORS.items():
        own, other = (
            np.where(each.valid[:, column], getattr(each, quantity)[:, column], np.nan)
            - getattr(grid.truth(at_s), quantity)
            for each in (served, plain)
        )
        nearby = maximum_filter1d(np.where(is_scored, np.nan_to_num(np.abs(other), nan=np.inf), 0), 2 * reach + 1)
        if (is_worse := is_scored & (np.abs(own) / FACTOR > nearby + floor / FACTOR)).any():
            k = np.argmax(np.where(is_worse, np.abs(own), 0))
            found.append(f"{quantity} is {abs(own[k]):.3g} wrong at {at_s[k]:.2f} s, against {nearby[k]:.3g}")
        if (absent := (is_scored & np.isnan(own) & (nearby < 5 * floor)).sum()) > ABSENT_REPORTS:
            found.append(f"{quantity} is absent from {absent} reports")
    return "; ".join(found)


def runs(seed):
    """Class P and one rate of class M, each on phase A and on the positive sequence."""
    grid, samples, events = draw(seed)
    nominal_hz, found = grid.nominal_hz, []
    for performance_class, rate in (("P", nominal_hz), ("M", (nominal_hz, nominal_hz // 2, 10)[seed % 3])):
        bank = default_bank(performance_class, nominal_hz, rate)
        served, plain = (
            estimate(samples, SAMPLES_PER_CYCLE * nominal_hz, nominal_hz, bank=each, rate=rate)
            for each in (bank, bank.plain())
        )
        for signal, column in SIGNALS.items():
            found.append(Run(seed, " and ".join(events), bank.name, signal, harm(grid, bank, served, plain, column)))
    return found
