"""Closed-form waveforms for the power quality meter, and stores of made-up weeks."""

import numpy as np

from pmud.analysis.quality.meter import Meter
from pmud.analysis.quality.model import ORDERS, Aggregate, Measured, PhaseValues, Results, Setup, VoltageEvent
from pmud.base.samples import NS, SampleBlock
from pmud.config.storage import RetentionLimits
from pmud.estimation import Channel, Circuit
from pmud.storage.archive.writer import ArchiveWriter

TICK_S = 1_774_994_400
BUS = Circuit("BUS1", (Channel(0), Channel(1), Channel(2)))


def volts(seconds, rate_hz=6400, hertz=50.2, orders=None, steps=()):
    """Three phases of 230 V. Each step is a start, an end and the phases' gains."""
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    angles = 2 * np.pi * (hertz * times_s - np.arange(3)[:, None] / 3)
    samples = sum(
        2.3 * np.sqrt(2) * percent * np.cos(order * angles) for order, percent in ({1: 100} | (orders or {})).items()
    )
    for start_s, end_s, gains in steps:
        samples[:, (times_s >= start_s) & (times_s < end_s)] *= np.reshape(gains, (-1, 1))
    return samples


def measure(samples, rate_hz=6400, cuts=(), start_s=TICK_S, circuit=BUS, without=(), rated=230, **block_fields):
    """`without` has the numbers of blocks that are lost."""
    meter, results = Meter(Setup((Measured(circuit, rated),), 50)), Results.none()
    for number, (first, part) in enumerate(zip([0, *cuts], np.split(samples, cuts, axis=1), strict=True)):
        if number not in without:
            meter.push(SampleBlock(start_s * NS + round(first * NS / rate_hz), rate_hz, part, **block_fields), results)
    meter.finish(results)
    return results


def ten_minutes(number, rms=230.0, fifth=3.0, pst=0.4, **fields):
    harmonics = [100.0, 0, 0, 0, fifth] + [0.0] * (ORDERS - 5)
    phase = PhaseValues(rms=rms, fundamental=rms, thd_percent=fifth, harmonics_percent=harmonics, pst=pst)
    usual = {"circuit": "BUS1", "kind": "voltage", "nominal_hz": 50, "declared_v": 230, "is_rated": True, "lamp_v": 230}
    usual |= {"measured_s": 600, "unbalance_percent": 0.5, "frequency_hz": [50.01] * 60}
    return Aggregate(start=TICK_S + 600 * number, duration_s=600, phases=dict.fromkeys("ABC", phase), **usual | fields)


def dip(after_s, percent=60, duration_s=0.1, kind="dip"):
    return VoltageEvent(
        circuit="BUS1", kind=kind, start=TICK_S + after_s, duration_s=duration_s, extreme_percent=percent, phases=["A"]
    )


def store(folder, results, station="NORTH", keep_days=20):
    """One run of a daemon, which is one file."""
    writer = ArchiveWriter(folder, RetentionLimits.of(keep_days, 10, False))
    for each in results:
        writer.add_quality(station, "event" if isinstance(each, VoltageEvent) else "ten_minutes", each.model_dump())
    writer.close(120)
    return folder
