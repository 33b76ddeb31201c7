"""Takes episodes through the meter, and compares what is concluded from the store with the truth."""

import math

import numpy as np

from pmud.base.samples import NS, SampleBlock
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.model import Measured, Results, Setup
from pmud.features.quality.report.assessing import by_en50160
from pmud.features.quality.report.en50160 import EventClasses
from pmud.features.quality.report.stored import read_archive
from tests.support.quality import BUS, TICK_S, moved
from tests.weeks.supply import NOMINAL_HZ, Episode
from tests.weeks.truth import truth_of, verdict_of

LOW_V, MEDIUM_V = 230, 11547
# The meter runs for this long before the first episode and after the last.
_MARGIN_S = 3


def metered(episodes, rated_v, per_cycle, random):
    """The ten-minute values and the events of these episodes, in one unbroken run from TICK_S."""
    meter = Meter(Setup((Measured(BUS, rated_v),), NOMINAL_HZ), with_three_seconds=False)
    results = Results.none()
    rate_hz = per_cycle * NOMINAL_HZ
    lengths_s = [_MARGIN_S, *(600 * each.intervals for each in episodes), _MARGIN_S]
    start_s = TICK_S - _MARGIN_S
    for episode, length_s in zip([Episode(), *episodes, Episode()], lengths_s, strict=True):
        for first_s in range(0, length_s, 10):
            samples = episode.samples(first_s + np.arange(min(10, length_s) * rate_hz) / rate_hz, rated_v)
            samples += 2e-4 * rated_v * random.standard_normal(samples.shape)
            meter.push(SampleBlock((start_s + first_s) * NS, rate_hz, samples), results)
        start_s += length_s
    meter.finish(results)
    return [*(each for each in results.ten_minutes if each.is_whole), *results.events]


def laid_end_to_end(episodes, results_of):
    """The meter's results for each episode by itself, moved to that episode's place. It is the quick way."""
    shift_s = 0
    for episode in episodes:
        yield from (moved(each, shift_s) for each in results_of[episode])
        shift_s += 600 * episode.intervals


def check(archive, weeks, rated_v, per_cycle):
    """Gives the true verdict, after checking each week's failures, its usable intervals, and the counts of events."""
    is_medium = rated_v == MEDIUM_V
    truths = [truth_of(each, is_medium) for each in weeks]
    ((findings, assessment),) = by_en50160(read_archive(archive, None, "0", None, True, math.inf, print)).circuits
    for week, truth in zip(assessment.weeks, truths, strict=True):
        failures = {
            (each.limit.quantity.partition(", to order")[0], breach.phase)
            for each in week.judgements
            for breach in each.breaches
        }
        assert (failures, week.coverage.usable) == (truth.failures, truth.usable)
    classes = EventClasses.of(findings.line_events if is_medium else findings.events)
    assert len(classes.dips) == sum(each.dips for each in truths)
    assert len(classes.short_interruptions + classes.long_interruptions) == sum(each.interruptions for each in truths)
    verdict = verdict_of(truths, has_every_order=per_cycle >= 80)
    assert assessment.outcome == verdict
    return verdict
