"""What EN 50160 says of a week, worked out from the supply's phasors. It uses nothing of pmud."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tests.weeks.supply import NOMINAL_HZ, PHASORS, WEEK

_STEP_S = 0.1
# A sine of 8.8 Hz and this depth has a Pinst of 1, and so this Pst.
_UNIT_DEPTH, _UNIT_PST = 0.0025, 0.714


class TenMinutes(NamedTuple):
    deviations: np.ndarray
    fifths: np.ndarray
    pst: np.ndarray
    unbalance: float
    is_flagged: bool
    is_interrupted: bool
    frequency_offsets: np.ndarray


class Truth(NamedTuple):
    failures: set
    """Each quantity and phase that is beyond its limit."""
    usable: int
    dips: int
    interruptions: int


def _seen(phasors, is_medium):
    """The voltages that customers are connected to."""
    return (phasors - np.roll(phasors, -1, axis=0)) / np.sqrt(3) if is_medium else phasors


@cache
def _intervals(episode, is_medium):
    times_s = (np.arange(round(600 * episode.intervals / _STEP_S)) + 0.5) * _STEP_S
    phasors = episode.phasors(times_s)
    fundamentals, fifths = (np.abs(_seen(each, is_medium)) for each in (phasors, episode.harmonics(times_s)))
    sizes = np.hypot(fundamentals, fifths)
    is_dead = (sizes < 0.05).all(axis=0)
    is_beyond = (np.abs(sizes - 1) > 0.1).any(axis=0)
    flags = is_dead | (is_beyond & (np.cumsum(is_beyond) * _STEP_S <= 60))
    positive, negative = (np.abs((phasors * each).mean(axis=0)) for each in (PHASORS.conj(), PHASORS))
    hertz = np.diff(episode.extra_cycles(np.arange(0, 600 * episode.intervals + 1, 10.0))) / 10
    depths = np.ptp(fundamentals, axis=1) if episode.kind == "flicker" else np.zeros(3)

    def rms(values):
        return np.sqrt(np.mean(values**2, axis=-1))

    return [
        TenMinutes(
            deviations=100 * (rms(sizes[:, own]) - 1),
            fifths=100 * rms(fifths[:, own]) / rms(fundamentals[:, own]),
            pst=_UNIT_PST * depths / _UNIT_DEPTH,
            unbalance=100 * rms(negative[own] / np.maximum(positive[own], 0.05)),
            is_flagged=flags[own].any(),
            is_interrupted=is_dead[own].any(),
            frequency_offsets=100 * offsets[~flags[own].reshape(60, -1).any(axis=1)] / NOMINAL_HZ,
        )
        for own, offsets in zip(
            np.split(np.arange(len(times_s)), episode.intervals), hertz.reshape(-1, 60), strict=True
        )
    ]


def truth_of(week, is_medium):
    """The week must begin on an even hour."""
    values = [each for episode in week for each in _intervals(episode, is_medium)]
    assert len(values) == WEEK
    usable = [each for each in values if not each.is_flagged]
    names = ("AB", "BC", "CA") if is_medium else "ABC"
    failures = set()

    def check(quantity, rows, limit, allowed_percent, phases=names):
        for phase, own in zip(phases, np.reshape(rows, (-1, len(phases))).T, strict=True):
            if 100 * np.count_nonzero(own > limit) > allowed_percent * len(own):
                failures.add((quantity, phase))

    offsets = np.concatenate([each.frequency_offsets for each in values])
    check("Frequency, either way", np.abs(offsets), 1, 0.5, [""])
    deviations = np.array([each.deviations for each in values if not each.is_interrupted])
    check("Voltage, either way", np.abs(deviations), 10, 1 if is_medium else 5)
    check("Voltage, above", deviations, 15 if is_medium else 10, 0)
    check("Voltage, below", -deviations, 15, 0)
    runs = [values[k : k + 12] for k in range(0, WEEK, 12)]
    cubes = [np.mean([each.pst**3 for each in run], axis=0) for run in runs if not any(each.is_flagged for each in run)]
    check("Flicker, Plt", np.cbrt(cubes), 1, 5)
    check("Unbalance", [each.unbalance for each in usable], 2, 5, [""])
    check("THD", [each.fifths for each in usable], 8, 5)
    check("Harmonic 5", [each.fifths for each in usable], 6, 5)
    kinds = [each.kind for each in week]
    dips = sum(each.kind == "dip" or (each.kind == "level" and each.size < 0) for each in week)
    return Truth(failures, len(usable), dips, kinds.count("interruption"))


def verdict_of(truths, has_every_order):
    if any(each.failures for each in truths):
        return "FAIL"
    return "PASS" if has_every_order and all(each.usable >= 0.95 * WEEK for each in truths) else "INCOMPLETE"
