"""Random grids whose true frequency is known: a swing, harmonics, and the ordinary events of a power system."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.signal import lfilter

from pmud.base.samples import Floats
from pmud.simulation.signals import PHASE_ANGLES, Truth

Random = np.random.Generator
_PHASES = PHASE_ANGLES[:, None]
# The harmonics of a badly distorted supply, as order and share.
_HARMONICS = ((3, 0.05), (5, 0.06), (7, 0.05), (11, 0.035))


@dataclass
class Grid:
    """Three phases of RMS 1. Each array has a column for each of `times_s`. Events change the arrays in place."""

    nominal_hz: int
    times_s: Floats
    since_s: Floats
    """The time since the events began."""
    frequency_hz: Floats
    """The speed of the machines, which no jump of the angle changes."""
    magnitude: Floats
    jump: Floats
    is_dead: NDArray[np.bool_]
    """Where a phase is cut off from the grid, so that its frequency is not the grid's."""
    distortion: float
    additions: list[Callable[[Floats], Floats]] = field(default_factory=list)
    """Further voltages, in peaks of the fundamental, as functions of the machines' angle."""

    @property
    def has_begun(self) -> NDArray[np.bool_]:
        return self.since_s > 0

    def lasts(self, duration_s: float, after_s: float = 0.0) -> NDArray[np.bool_]:
        return (self.since_s > after_s) & (self.since_s < after_s + duration_s)

    def decays(self, time_constant_s: float, after_s: float = 0.0) -> Floats:
        """0 until that time after the events began, and then an exponential that falls from 1."""
        elapsed_s = self.since_s - after_s
        return np.asarray(np.exp(-np.maximum(elapsed_s, 0) / time_constant_s) * (elapsed_s > 0))

    def angle(self) -> Floats:
        return np.asarray(math.tau * (np.cumsum(self.frequency_hz) - self.frequency_hz / 2) * self.times_s[1])

    def samples(self) -> Floats:
        angle = self.angle()
        phases = angle + _PHASES + self.jump
        wave = np.cos(phases)
        for order, share in _HARMONICS:
            if order * self.nominal_hz * self.times_s[1] < 0.5:
                wave += self.distortion * share * np.cos(order * phases)
        return np.asarray(math.sqrt(2) * (self.magnitude * wave + sum(addition(angle) for addition in self.additions)))

    def truth(self, times_s: Floats) -> Truth:
        """Only the frequency and ROCOF are known. The rest is NaN."""
        unknown = np.full(len(times_s), np.nan)
        frequency_hz = np.interp(times_s, self.times_s, self.frequency_hz)
        rocof_hz_s = np.interp(times_s, self.times_s, np.gradient(self.frequency_hz, self.times_s[1]))
        return Truth(unknown, unknown, frequency_hz, rocof_hz_s, unknown, unknown)


def _sign(random: Random) -> int:
    return int(random.choice([-1, 1]))


def _some_phases(random: Random, count: int) -> NDArray[np.bool_]:
    return (random.permutation(3) < count)[:, None]


def _tap_change(grid: Grid, random: Random) -> None:
    grid.magnitude *= 1 + _sign(random) * random.uniform(0.004, 0.02) * grid.has_begun


def _generator_trip(grid: Grid, random: Random) -> None:
    """The voltage dips, and the frequency falls for two seconds."""
    grid.frequency_hz -= random.uniform(0.1, 1) * np.clip(grid.since_s, 0, 2)
    grid.magnitude *= 1 - random.uniform(0.005, 0.03) * grid.has_begun


def _switching(grid: Grid, random: Random) -> None:
    grid.jump += math.radians(_sign(random) * 10 ** random.uniform(0, 2)) * grid.has_begun


def _fault(grid: Grid, random: Random) -> None:
    """On one, two or three phases."""
    is_faulted = grid.lasts(random.uniform(0.06, 0.3)) * _some_phases(random, int(random.integers(1, 4)))
    grid.magnitude *= 1 - random.uniform(0.1, 0.7) * is_faulted
    grid.jump += math.radians(random.uniform(-25, 25)) * is_faulted


def _evolving_fault(grid: Grid, random: Random) -> None:
    """It begins on one phase and spreads to a second. Each arc turns its phase's angle as it grows."""
    spreads_s = random.uniform(0.05, 0.2)
    cleared_s = spreads_s + random.uniform(0.06, 0.2)
    for phase, start_s in zip(random.permutation(3), (0, spreads_s), strict=False):
        is_faulted = grid.lasts(cleared_s - start_s, start_s)
        degrees = random.uniform(-25, 25) + random.uniform(-15, 15) * (grid.since_s - start_s)
        grid.magnitude[phase] *= 1 - random.uniform(0.3, 0.7) * is_faulted
        grid.jump[phase] += np.radians(degrees) * is_faulted


def _earth_fault(grid: Grid, random: Random) -> None:
    """In a network with a Petersen coil. The neutral moves to phase A, and then rings down at the coil's tuning."""
    duration_s = random.uniform(0.1, 0.5)
    ring_hz = grid.nominal_hz * random.uniform(0.9, 1.1)
    envelope = grid.decays(random.uniform(0.05, 0.3), duration_s)
    since_clearing_s = grid.since_s - duration_s

    def neutral(angle: Floats) -> Floats:
        ring = np.cos(np.interp(0, since_clearing_s, angle) + math.tau * ring_hz * since_clearing_s)
        return np.asarray(-np.cos(angle) * grid.lasts(duration_s) - envelope * ring)

    grid.additions.append(neutral)


def _ferroresonance(grid: Grid, random: Random) -> None:
    """The neutral swings at a half or a third of the frequency."""
    level = random.uniform(0.1, 0.5)
    order = random.choice([1 / 3, 1 / 2])
    grid.additions.append(lambda angle: level * np.cos(order * angle) * grid.has_begun)


def _reclosing(grid: Grid, random: Random) -> None:
    """Until the events begin, the line is dead but for a little pickup."""
    dead_s = random.uniform(0.3, 1)
    is_dead = grid.lasts(dead_s, -dead_s)
    grid.magnitude *= np.where(is_dead, 10 ** random.uniform(-3.5, -2), 1)
    grid.is_dead |= is_dead


def _single_pole_reclosing(grid: Grid, random: Random) -> None:
    """One phase has a fault and is opened. It rings with the line's shunt reactor until it is closed again."""
    phase = _some_phases(random, 1)
    fault_s = random.uniform(0.05, 0.1)
    open_s = random.uniform(0.3, 1)
    is_faulted = grid.lasts(fault_s) * phase
    is_open = grid.lasts(open_s, fault_s) * phase
    grid.magnitude *= np.where(is_faulted, random.uniform(0.1, 0.6), np.where(is_open, random.uniform(0.02, 0.15), 1))
    grid.is_dead |= is_open
    envelope = random.uniform(0.1, 0.8) * grid.decays(random.uniform(0.2, 1), fault_s) * is_open
    ring = envelope * np.sin(math.tau * grid.nominal_hz * random.uniform(0.7, 0.95) * (grid.since_s - fault_s))
    grid.additions.append(lambda _: ring)


def _motor_run_down(grid: Grid, random: Random) -> None:
    """A bus loses its supply. Its motors slow down and hold up a fading voltage, until another supply is closed."""
    is_alone = grid.lasts(random.uniform(0.1, 0.6))
    grid.frequency_hz -= random.uniform(1, 10) * grid.since_s * is_alone
    grid.magnitude *= np.where(is_alone, random.uniform(0.8, 0.95) * grid.decays(random.uniform(0.3, 1.5)), 1)
    grid.jump -= math.radians(random.uniform(5, 30)) * is_alone
    grid.jump += math.radians(random.uniform(0, 90)) * (grid.has_begun & ~is_alone)


def _inrush(grid: Grid, random: Random) -> None:
    """A transformer is energised. Once a cycle its core saturates, and the current's pulse dents each phase."""
    depths = random.uniform(0.02, 0.2) * random.uniform(-1, 1, (3, 1)) * grid.decays(random.uniform(0.1, 0.8))

    def dents(angle: Floats) -> Floats:
        # The flux lags the voltage by 90 degrees, and the voltage drop follows the current's slope.
        phases = angle + _PHASES + grid.jump
        is_saturated = np.sign(depths) * np.sin(phases) > 0.4
        return np.asarray(-np.abs(depths) * np.cos(phases) * is_saturated)

    grid.additions.append(dents)


def _capacitor_switching(grid: Grid, random: Random) -> None:
    """The voltage rises a little, after ringing at a few hundred hertz."""
    grid.magnitude *= 1 + random.uniform(0.005, 0.03) * grid.has_begun
    ring_hz = min(random.uniform(250, 900), 0.4 / grid.times_s[1])
    ring = (
        random.uniform(0.1, 0.6) * grid.decays(random.uniform(0.003, 0.02)) * np.cos(math.tau * ring_hz * grid.since_s)
    )
    grid.additions.append(lambda angle: -np.cos(np.interp(0, grid.since_s, angle) + _PHASES) * ring)


def _arc_furnace(grid: Grid, random: Random) -> None:
    """Each half cycle of each phase has its own magnitude and angle."""
    half_cycles = (2 * grid.nominal_hz * grid.times_s + _PHASES / math.pi + 2).astype(int)
    draws = lfilter([1], [1, -0.7], random.standard_t(3, (3, half_cycles.max() + 1)))
    changes = (
        np.take_along_axis(draws / draws.std(), half_cycles, 1) * 10 ** random.uniform(-2.7, -1.5) * grid.has_begun
    )
    grid.magnitude *= 1 + changes
    grid.jump += changes / 2


def _welders(grid: Grid, random: Random) -> None:
    """A load is switched on and off at random, up to ten times a second."""
    is_switched = random.random(len(grid.times_s)) < random.uniform(1, 10) * grid.times_s[1]
    is_on = np.cumsum(is_switched) % 2 * grid.has_begun
    grid.magnitude *= 1 - random.uniform(0.005, 0.03) * is_on
    grid.jump -= math.radians(random.uniform(0, 1)) * is_on


def _interharmonic(grid: Grid, random: Random) -> None:
    """Either half of a wind farm's oscillation, or ripple control."""
    order = random.choice([random.uniform(0.2, 0.7), random.uniform(1.3, 2.4), random.uniform(3.2, 9)])
    _add_tone(grid, order * grid.nominal_hz, 10 ** random.uniform(-2.7, -1.5) * grid.has_begun)


def _steep_ramp(grid: Grid, random: Random) -> None:
    """A small system loses much of its generation."""
    grid.frequency_hz -= random.uniform(0.5, 3) * np.clip(grid.since_s, 0, 1)


def _fast_swing(grid: Grid, random: Random) -> None:
    """An inverter's phase-locked loop rings."""
    swing = np.sin(math.tau * random.uniform(3, 8) * grid.since_s) * grid.decays(random.uniform(0.3, 1))
    grid.frequency_hz += random.uniform(0.1, 0.5) * swing


def _add_tone(grid: Grid, tone_hz: float, level: ArrayLike) -> None:
    tone = np.asarray(level) * np.cos(math.tau * min(tone_hz, 0.45 / grid.times_s[1]) * grid.times_s + _PHASES)
    grid.additions.append(lambda _: tone)


def _steady_tone(grid: Grid, random: Random) -> None:
    """A railway, a drive, or a long pulse of ripple control."""
    order = random.choice([random.uniform(0.2, 0.7), random.uniform(1.3, 2.4), random.uniform(3.2, 5)])
    _add_tone(grid, order * grid.nominal_hz, 10 ** random.uniform(-2.5, -1.3))


def _subsynchronous_oscillation(grid: Grid, random: Random) -> None:
    """A wind farm's oscillation has two tones, at the same distance below and above the fundamental."""
    distance_hz = random.uniform(0.3, 0.8) * grid.nominal_hz
    level = 10 ** random.uniform(-2.5, -1.5)
    _add_tone(grid, grid.frequency_hz[0] - distance_hz, level)
    _add_tone(grid, grid.frequency_hz[0] + distance_hz, level * random.uniform(0.2, 1))


def _keyed_ripple(grid: Grid, random: Random) -> None:
    """A ripple control telegram."""
    is_on = (grid.times_s / random.uniform(0.15, 0.6) + random.random()).astype(int) % 2
    _add_tone(grid, random.uniform(3.2, 9) * grid.nominal_hz, random.uniform(0.01, 0.03) * is_on)


Change = Callable[[Grid, Random], None]

BACKGROUNDS: dict[str, Change] = {
    "steady tone": _steady_tone,
    "sub-synchronous oscillation": _subsynchronous_oscillation,
    "keyed ripple": _keyed_ripple,
}
"""What a grid carries all the time."""
MOTIONS: dict[str, Change] = {"steep ramp": _steep_ramp, "fast swing": _fast_swing}
"""What the frequency itself does, with no step."""
EVENTS: dict[str, Change] = {
    "tap change": _tap_change,
    "generator trip": _generator_trip,
    "switching": _switching,
    "fault": _fault,
    "earth fault": _earth_fault,
    "ferroresonance": _ferroresonance,
    "reclosing": _reclosing,
    "single-pole reclosing": _single_pole_reclosing,
    "motor run-down": _motor_run_down,
    "inrush": _inrush,
    "capacitor switching": _capacitor_switching,
    "arc furnace": _arc_furnace,
    "welders": _welders,
    "interharmonic": _interharmonic,
    "evolving fault": _evolving_fault,
}


def random_grid(
    random: Random, nominal_hz: int, rate_hz: float, events: Sequence[str], event_s: float, duration_s: float
) -> Grid:
    """A grid that swings by 3 to 60 mHz. The events all begin at one instant, within 0.1 s after `event_s`."""
    times_s = np.arange(round(duration_s * rate_hz)) / rate_hz
    swing_hz = 10 ** random.uniform(-2.5, -1.2) * np.sin(
        math.tau * (random.uniform(0.2, 1.2) * times_s + random.random())
    )
    shape = (3, len(times_s))
    grid = Grid(
        nominal_hz,
        times_s,
        since_s=times_s - event_s - random.uniform(0, 0.1),
        frequency_hz=nominal_hz + random.uniform(-0.2, 0.2) + swing_hz,
        magnitude=np.ones(shape),
        jump=np.zeros(shape),
        is_dead=np.zeros(shape, bool),
        distortion=random.random() ** 2,
    )
    add_events(grid, random, events)
    return grid


def add_events(grid: Grid, random: Random, names: Sequence[str], later_s: float = 0.0) -> None:
    """Add events, motions or backgrounds, which begin this long after the grid's first events."""
    # The copy shares all its arrays but the time since the events.
    later = replace(grid, since_s=grid.since_s - later_s)
    for name in names:
        (EVENTS | MOTIONS | BACKGROUNDS)[name](later, random)
