"""A supply's waveforms, as a row of episodes. Each begins and ends healthy, on a tick of ten minutes."""

from dataclasses import dataclass

import numpy as np

WEEK = 1008
NOMINAL_HZ = 50
PHASORS = np.exp(-2j * np.pi / 3 * np.arange(3))[:, None]
# A slow change, so that it is not flicker.
_RAMP_S = 40


@dataclass(frozen=True)
class Episode:
    kind: str = "healthy"
    intervals: int = 1
    size: float = 0
    phases: tuple[int, ...] = (0, 1, 2)
    seconds: float = 0
    """How long a dip, an interruption or an earth fault lasts."""

    def phasors(self, times_s):
        """Each phase's fundamental, as a share of the rating."""
        gains = np.ones((3, len(times_s)))
        end_s = 600 * self.intervals
        is_on = (times_s >= 25) & (times_s < 25 + self.seconds)
        slow = np.interp(times_s, [5, 5 + _RAMP_S, end_s - 5 - _RAMP_S, end_s - 5], [0, 1, 1, 0])
        if self.kind == "level":
            gains[list(self.phases)] += self.size * slow
        elif self.kind in ("dip", "interruption"):
            gains[list(self.phases)] += self.size * is_on
        elif self.kind == "flicker":
            gains[list(self.phases)] += self.size / 2 * np.sin(2 * np.pi * 8.8 * times_s) * self._is_within(times_s)
        elif self.kind == "unbalance":
            return PHASORS + self.size * slow * PHASORS.conj()
        elif self.kind == "earth fault":
            return PHASORS - is_on * PHASORS[self.phases[0]]
        return gains * PHASORS

    def _is_within(self, times_s):
        return (times_s >= 0) & (times_s < 600 * self.intervals)

    def fifths(self, times_s):
        """Each phase's fifth harmonic, as a share of its fundamental."""
        sizes = np.full((3, len(times_s)), 0.02)
        if self.kind == "fifth":
            sizes[list(self.phases)] += (self.size - 0.02) * self._is_within(times_s)
        return sizes

    def extra_cycles(self, times_s):
        """The frequency is off for a whole number of cycles."""
        return self.size * np.clip(times_s - 10, 0, self.seconds) if self.kind == "frequency" else 0 * times_s

    def harmonics(self, times_s):
        phasors = self.phasors(times_s)
        if self.kind == "earth fault":  # the neutral moves by the whole of that phase's voltage
            healthy = self.fifths(times_s) * PHASORS.conj()
            return healthy - (phasors[self.phases[0]] == 0) * healthy[self.phases[0]]
        return self.fifths(times_s) * np.abs(phasors) * PHASORS.conj()

    def samples(self, times_s, rated_v):
        turning = np.exp(2j * np.pi * (NOMINAL_HZ * times_s + self.extra_cycles(times_s)))
        return np.sqrt(2) * rated_v * (self.phasors(times_s) * turning + self.harmonics(times_s) * turning**5).real


def episodes(random, is_medium, longest):
    """One of each kind of trouble, well within or well beyond its limits. None lasts over `longest` intervals."""

    def lasting():
        return int(random.integers(2, longest + 1))

    def one_phase():
        return (int(random.integers(3)),)

    found = [
        Episode("level", lasting(), random.uniform(0.12, 0.135)),
        Episode("level", lasting(), -random.uniform(0.12, 0.135)),
        Episode("level", lasting(), random.choice([-1, 1]) * random.uniform(0.18, 0.22)),
        Episode("fifth", 1, random.uniform(0.11, 0.12) if is_medium else random.uniform(0.065, 0.075), one_phase()),
        Episode("unbalance", 1, random.uniform(0.025, 0.04)),
        Episode("flicker", 1, random.uniform(0.026, 0.03) if is_medium else random.uniform(0.011, 0.015), one_phase()),
        Episode("frequency", 1, random.choice([-1, 1]) * 0.75, seconds=560),
        Episode("dip", 1, -random.uniform(0.4, 0.8), one_phase(), random.uniform(0.2, 30)),
        Episode("interruption", 1, -1, seconds=random.uniform(100, 300)),
    ]
    if is_medium:
        found.append(Episode("earth fault", 2, phases=one_phase(), seconds=random.uniform(700, 1000)))
    return found


def draw_week(random, troubles):
    """Up to three kinds of trouble, each about as often as some limit allows."""
    chosen = []
    for place in random.choice(len(troubles), random.integers(1, 4), replace=False):
        intervals = random.choice([1, 4, 5, 6, 10, 11, 50, 51, 70])
        chosen += [troubles[place]] * -(-intervals // troubles[place].intervals)
    chosen += [Episode()] * (WEEK - sum(each.intervals for each in chosen))
    return [chosen[k] for k in random.permutation(len(chosen))]
