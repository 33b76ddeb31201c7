"""Series with known modes, at 30 reports a second. Each function gives the series and its (frequency, damping)."""

import numpy as np
from scipy.signal import lfilter

RATE = 30


def times(seconds, rate=RATE):
    return np.arange(round(seconds * rate)) / rate


def swing(times_s, frequency_hz, damping, amplitude, phase=0.0):
    turning = 2 * np.pi * frequency_hz
    decay = damping * turning / np.sqrt(1 - damping**2)
    return amplitude * np.exp(-decay * np.maximum(times_s, 0)) * np.sin(turning * times_s + phase) * (times_s >= 0)


def walk(random, count, step=1e-4, white=3e-4):
    return 60 + np.cumsum(random.normal(0, step, count)) + random.normal(0, white, count)


def driven(random, count, frequency_hz, damping, rms, rate=RATE, numerator=(1,)):
    pole = np.exp(2 * np.pi * frequency_hz * (1j - damping / np.sqrt(1 - damping**2)) / rate)
    values = lfilter(numerator, [1, -2 * pole.real, abs(pole) ** 2], random.normal(size=count + 3000))[3000:]
    return values * rms / values.std()


def ringdown(random, quiet_s=0):
    times_s = times(20 + quiet_s) - quiet_s
    modes = [
        (random.uniform(0.25, 0.5), random.uniform(0.03, 0.1)),
        (random.uniform(0.7, 1.4), random.uniform(0.02, 0.08)),
    ]
    swings = sum(swing(times_s, *mode, random.uniform(0.01, 0.03), random.uniform(0, 6.3)) for mode in modes)
    trend = random.uniform(-0.002, 0.002) * times_s - 0.03 * (1 - np.exp(-np.maximum(times_s, 0) / 8))
    return swings + trend + walk(random, len(times_s), step=0), modes


def ambient(random):
    mode, numerator = (random.uniform(0.25, 0.8), 0.06), [(1,), (1, -1)][random.integers(2)]
    return driven(random, 1200 * RATE, *mode, 0.002, numerator=numerator) + walk(random, 1200 * RATE, 5e-5), [mode]


def sustained(random):
    times_s, mode = times(random.choice([20, 60, 300])), (random.uniform(0.3, 4), 0)
    return swing(times_s, *mode, 0.005, random.uniform(0, 6.3)) + walk(random, len(times_s)), [mode]


def nothing(random):
    return walk(random, random.choice([20, 120, 1200]) * RATE, 10 ** random.uniform(-5, -3)), []


def spoil(random, values):
    """Empty cells at random and in a pattern, long gaps, spikes and a step."""
    values, count = values.copy(), len(values)
    values[random.integers(count, size=count // 50)] = np.nan
    values[np.arange(count) % 45 < 2] = np.nan
    for start in random.integers(count // 3, count, size=1 + count // 6000):
        values[start : start + min(count // 20, 150)] = np.nan
    values[random.integers(count, size=1 + count // 1000)] += 0.3
    values[random.integers(count // 2, count) :] += 0.2
    return values
