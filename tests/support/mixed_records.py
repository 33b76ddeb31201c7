"""Seeded records that mix what real ones hold: modes, tones, faults, excursions, bursts and forcing.

Each has one oscillation that matters most, which is well above everything else in it.
"""

from typing import NamedTuple

import numpy as np

from tests.support import swings

KINDS = ("ringdown", "fault", "close modes", "ambient", "burst", "forced")


class Truth(NamedTuple):
    frequency_hz: float
    damping: float
    amplitude: float
    kind: str


class Record(NamedTuple):
    values: np.ndarray
    rate: int
    leading: list
    """The oscillation that matters most. Close modes are two."""
    others: list


def _apart_from(random, taken, low_hz=0.2, high_hz=1.8):
    while True:
        hz = low_hz * (high_hz / low_hz) ** random.random()
        if all(abs(np.log(hz / each.frequency_hz)) > 0.35 for each in taken):
            return hz


def _excursion(random, since_s):
    """The frequency after a trip: a quick fall or rise, and a slow return."""
    since_s = np.maximum(since_s, 0)
    course = np.exp(-since_s / random.uniform(8, 40)) - np.exp(-since_s / random.uniform(0.8, 4))
    return random.choice([-1, 1]) * random.uniform(0.03, 0.3) * course


def _ringing(random, since_s, modes):
    return sum(swings.swing(since_s, *mode[:3], random.uniform(0, 2 * np.pi)) for mode in modes)


def _ringdown(random, rate, has_fault):
    at_s = random.choice([2, 10, 40, 150]) if has_fault or random.random() < 0.5 else 0
    times_s = swings.times(at_s + random.choice([25, 60, 120]), rate) - at_s
    lead = Truth(_apart_from(random, [], 0.25), random.uniform(0.015, 0.08), random.uniform(0.02, 0.08), "ringdown")
    second = Truth(_apart_from(random, [lead]), random.uniform(0.05, 0.12), lead.amplitude / 4, "ringdown")
    others = [second] * (random.random() < 0.5)
    values = _ringing(random, times_s, [lead, *others])
    if has_fault or random.random() < 0.3:
        values += _excursion(random, times_s)
    if has_fault:
        values += random.uniform(-0.3, 0.3) * (times_s >= 0) * (times_s < random.uniform(0.06, 0.4))
    return values, [lead], others


def _close_modes(random, rate):
    hz, size = _apart_from(random, [], 0.4), random.uniform(0.02, 0.06)
    pair = [
        Truth(each, random.uniform(0.04, 0.07), size * random.uniform(0.6, 1), "ringdown")
        for each in (hz, hz * random.uniform(1.02, 1.12))
    ]
    return _ringing(random, swings.times(random.choice([20, 40]), rate), pair), pair, []


def _ambient(random, rate):
    times_s = swings.times(random.choice([600, 900]), rate)
    lead = Truth(_apart_from(random, [], 0.25), random.uniform(0.03, 0.08), random.uniform(0.002, 0.004), "ambient")
    values = swings.driven(random, len(times_s), *lead[:2], lead.amplitude / np.sqrt(2), rate)
    if random.random() < 0.3:
        values += _excursion(random, times_s - random.uniform(0, times_s[-1]))
    return values, [lead], []


def _burst(random, rate):
    times_s = swings.times(random.choice([300, 900]), rate)
    lead = Truth(_apart_from(random, [], 0.4), 0, random.uniform(0.01, 0.03), "sustained")
    away = (times_s - random.uniform(0.25, 0.75) * times_s[-1]) / random.uniform(15, 35)
    envelope = [np.exp(-(away**2)), np.abs(away) < 1, np.clip(3 - 2 * np.abs(away), 0, 1)][random.integers(3)]
    return envelope * _ringing(random, times_s, [lead]), [lead], []


def _forced(random, rate):
    """Half of them lie beside a mode, which noise drives too."""
    times_s = swings.times(random.choice([90, 240]), rate)
    lead = Truth(_apart_from(random, [], 0.3), 0, random.uniform(0.006, 0.02), "sustained")
    since_s = np.maximum(times_s - random.choice([-100, random.uniform(0.1, 0.5) * times_s[-1]]), 0)
    values = -np.expm1(-since_s / random.uniform(0.3, 6)) * _ringing(random, times_s, [lead])
    beside = Truth(lead.frequency_hz * random.uniform(0.95, 1.05), random.uniform(0.05, 0.1), 0.002, "ambient")
    if random.random() < 0.5:
        return values, [lead], []
    return values + swings.driven(random, len(times_s), *beside[:2], 0.0014, rate), [lead], [beside]


def mixed_record(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    rate = int(random.choice([10, 25, 30, 50]))
    makers = {"close modes": _close_modes, "ambient": _ambient, "burst": _burst, "forced": _forced}
    values, leading, others = makers[kind](random, rate) if kind in makers else _ringdown(random, rate, kind == "fault")
    times_s, size = np.arange(len(values)) / rate, leading[0].amplitude
    if random.random() < 0.5:
        mode = Truth(_apart_from(random, leading + others), random.uniform(0.04, 0.1), min(size / 4, 1e-3), "ambient")
        values, others = (
            values + swings.driven(random, len(values), *mode[:2], mode.amplitude / 1.41, rate),
            [*others, mode],
        )
    for _ in range(random.choice([0, 0, 2, 8])):
        tone = Truth(random.uniform(2.5, 0.45 * rate), 0, size * random.uniform(0.02, 0.12), "sustained")
        values, others = values + _ringing(random, times_s, [tone]), [*others, tone]
    values = values + swings.walk(random, len(values), 3e-4 / np.sqrt(rate), random.uniform(5e-5, 5e-4))
    return Record(values, rate, leading, others)
