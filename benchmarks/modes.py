"""How well `pmud modes` and the live monitor do on seeded series whose modes are known."""

import argparse
import multiprocessing
import os
import time
from collections import Counter
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from pmud.features.oscillation.analysis.modes import find_modes
from tests.support import swings
from tests.support.mixed_records import KINDS, mixed_record
from tests.support.monitored import monitored, ordinary_grid

CASES = {
    "ringdown": (swings.ringdown, 0.003, 0.005),
    "ringdown after 1 s": (partial(swings.ringdown, quiet_s=1), 0.003, 0.005),
    "ringdown after 30 s": (partial(swings.ringdown, quiet_s=30), 0.003, 0.005),
    "ambient": (swings.ambient, 0.015, 0.025),
    "sustained": (swings.sustained, 0.003, 0.015),
    "nothing": (swings.nothing, 0, 0),
}


def trial(make, seed, is_spoiled, within_hz, within_damping):
    random = np.random.default_rng(seed)
    values, truth = make(random)
    values = swings.spoil(random, values) if is_spoiled else values
    poles = [mode.pole for mode in find_modes(values[None], swings.RATE, ["Hz"]).modes]
    tally = Counter(modes=len(truth), extra=max(0, len(poles) - len(truth)))
    for frequency_hz, damping in truth if poles else ():
        pole = min(poles, key=lambda each: abs(each.frequency_hz - frequency_hz))
        miss_hz, miss = abs(pole.frequency_hz - frequency_hz), abs(pole.damping - damping)
        tally.update(
            {
                "on target": miss_hz <= within_hz and miss <= within_damping,
                "frequency covered": miss_hz <= pole.frequency_uncertainty_hz,
                "damping covered": miss <= pole.damping_uncertainty,
                pole.kind: 1,
            }
        )
    return tally


def _is_near(pole, truth):
    """Within 2 % of the frequency, or the half-width of the true mode's line."""
    return abs(pole.frequency_hz / truth.frequency_hz - 1) < max(0.02, truth.damping)


def mixed_trial(seed):
    """The leading oscillation counts as found if it is listed first, and as what it is."""
    record = mixed_record(seed)
    poles = [mode.pole for mode in find_modes(record.values[None], record.rate, ["Hz"]).modes]
    least = max(each.amplitude for each in record.leading) / 5
    false = [
        pole
        for pole in poles
        if pole.amplitude > least and not any(_is_near(pole, each) for each in record.leading + record.others)
    ]
    tally = Counter({"records": 1, "with a false mode": bool(false)})
    if poles and (near := [each for each in record.leading if _is_near(poles[0], each) and each.kind == poles[0].kind]):
        pole, truth = poles[0], min(near, key=lambda each: abs(each.frequency_hz - poles[0].frequency_hz))
        tally["found"] = 1
        tally["frequency covered"] = abs(pole.frequency_hz - truth.frequency_hz) <= pole.frequency_uncertainty_hz
        tally["damping covered"] = abs(pole.damping - truth.damping) <= pole.damping_uncertainty
    return tally


def mixed(first, count):
    tallies = {kind: Counter() for kind in KINDS}
    with multiprocessing.Pool() as pool:
        for seed, tally in enumerate(pool.imap(mixed_trial, range(first, first + count)), first):
            tallies[KINDS[seed % len(KINDS)]].update(tally)
    for name, tally in (*tallies.items(), ("all", sum(tallies.values(), Counter()))):
        print(f"mixed, {name}: {', '.join(f'{int(count)} {what}' for what, count in tally.items())}", flush=True)


def scaling():
    """The same ambient mode and tones, in ten minutes and in a hundred."""
    seconds = []
    for minutes in (10, 100):
        random, times_s = np.random.default_rng(0), swings.times(60 * minutes)
        values = swings.driven(random, len(times_s), 0.4, 0.05, 0.002) + swings.walk(random, len(times_s))
        values += sum(swings.swing(times_s, hz, 0, 5e-4) for hz in (3.7, 7.3))
        began_s = time.process_time()
        find_modes(values[None], swings.RATE, ["Hz"])
        seconds.append(time.process_time() - began_s)
    print(f"ten times the rows take {seconds[1] / seconds[0]:.1f} times as long")


def ordinary_day(hours):
    """At 60 reports a second, with a frequency, a voltage and a power."""
    alarms, ambient = Counter(), []
    series, began_s = ordinary_grid(np.random.default_rng(0), round(3600 * hours), 60), time.process_time()
    for _, findings in monitored(*series, rate=60):
        alarms[findings.alarm.kind.label if findings.alarm else "well"] += 1
        ambient += [100 * findings.dominant.oscillation.damping] if findings.dominant else []
    share = (time.process_time() - began_s) / 3600 / hours
    print(f"{hours:g} ordinary hours: {dict(alarms)}; median damping {np.median(ambient):.1f} %; {share:.2%} of a core")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--mixed", type=int, default=500, help="how many mixed records")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first mixed record")
    trials, hours = (options := parser.parse_args()).trials, options.hours
    if options.mixed:
        mixed(options.first, options.mixed)
        scaling()
    if hours:
        ordinary_day(hours)
    for name, (make, *targets) in CASES.items() if trials else ():
        for is_spoiled in (False, True):
            tally = sum((trial(make, seed, is_spoiled, *targets) for seed in range(trials)), Counter())
            counts = ", ".join(f"{count} {what}" for what, count in tally.items()) or "no mode"
            print(f"{name}{', spoiled' * is_spoiled}: {counts}", flush=True)


if __name__ == "__main__":
    main()
