"""Timing on a noisy machine: the contenders take turns, and each one's best turn counts."""

import time

ROUNDS = 9


def best_us(contenders):
    """Each contender does some work and returns how many units it did. Gives microseconds a unit."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(ROUNDS):
        for name, work in contenders.items():
            started = time.perf_counter()
            units = work()
            best[name] = min(best[name], (time.perf_counter() - started) * 1e6 / units)
    return best


def show(title, figures, ours, unit="us"):
    print(f"\n{title}")
    for name, figure in figures.items():
        ratio = "" if name == ours else f"  pmud is {figure / figures[ours]:.1f} x faster"
        print(f"  {name:34} {figure:9.2f} {unit}{ratio}")
