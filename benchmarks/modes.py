"""How well `pmud modes` and the live monitor do on seeded series whose modes are known."""

import argparse
import time
from collections import Counter
from functools import partial

import numpy as np

from pmud.analysis.oscillation.modes import find_modes
from tests.support import swings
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
    poles = [mode.pole for mode in find_modes(values[None], swings.RATE, ["Hz"])]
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
    trials, hours = (options := parser.parse_args()).trials, options.hours
    if hours:
        ordinary_day(hours)
    for name, (make, *targets) in CASES.items() if trials else ():
        for is_spoiled in (False, True):
            tally = sum((trial(make, seed, is_spoiled, *targets) for seed in range(trials)), Counter())
            counts = ", ".join(f"{count} {what}" for what, count in tally.items()) or "no mode"
            print(f"{name}{', spoiled' * is_spoiled}: {counts}", flush=True)


if __name__ == "__main__":
    main()
