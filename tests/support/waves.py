"""Closed-form signals, written apart from the product's own, and a way to run them through a pipeline."""

import numpy as np

from pmud.estimation import Channel, Circuit, Output, Pipeline, SampleBlock, default_bank

NS = 10**9
EPOCH_S = 1_800_000_000
SHIFTS = np.array([0, -2 * np.pi / 3, 2 * np.pi / 3])
THREE_PHASES = Circuit("bus", (Channel(0), Channel(1), Channel(2)))
ONE_PHASE = Circuit("one", (Channel(0),))


def times(seconds, rate_hz):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def three_phase(times_s, frequency_hz, magnitude=1.0, angle=0.0):
    return np.sqrt(2) * magnitude * np.cos(2 * np.pi * frequency_hz * times_s + angle + SHIFTS[:, None])


def true_phasors(times_s, frequency_hz, nominal_hz=60, magnitude=1.0, angle=0.0):
    """Reports x (A, B, C, positive sequence)."""
    turn = 2 * np.pi * (frequency_hz - nominal_hz) * np.asarray(times_s) + angle
    return magnitude * np.exp(1j * (turn[:, None] + np.append(SHIFTS, 0)))


def tve(measured, truth):
    """In percent."""
    return 100 * np.abs(measured[:, : truth.shape[1]] / truth - 1)


def joined(batches):
    batches[0].values = np.concatenate([batch.values for batch in batches])
    return batches[0]


def estimate(samples, rate_hz, nominal_hz=60, circuit=THREE_PHASES, bank=None, rate=None, start_ns=0, **keys):
    output = Output(bank or default_bank("P", nominal_hz, nominal_hz), rate or nominal_hz)
    block = SampleBlock(EPOCH_S * NS + start_ns, float(rate_hz), samples, **keys)
    return joined(Pipeline([circuit], [output]).push(block))


def seconds(reports):
    return (reports.times_ns - EPOCH_S * NS) / NS
