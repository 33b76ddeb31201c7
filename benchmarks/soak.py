"""Fifty PDCs that come, go and stall, and an ADC that drops out. A steady PDC must miss no timestamp."""

import argparse
import random
import sys
import time
from contextlib import suppress
from itertools import pairwise

from benchmarks import rig

PDCS = 50
MEMORY_SLACK_MB = 5


def churn(port, seconds):
    """Every fifth PDC never reads. Each of the others reads for a while, and then hangs up."""
    rig.pin(1)
    chance, pdcs, end_s = random.Random(0), {}, time.monotonic() + seconds
    while time.monotonic() < end_s:
        for place in range(PDCS):
            stalls = place % 5 == 0
            if place not in pdcs:
                life_s = chance.uniform(30, 90) if stalls else chance.uniform(0.1, 20)
                pdcs[place] = rig.Pdc(port, 1024 if stalls else None), time.monotonic() + life_s
            pdc, leaves_s = pdcs[place]
            with suppress(ConnectionError):
                if not stalls:
                    pdc.frames(0)
            if time.monotonic() > leaves_s:
                pdcs.pop(place)[0].link.close()
        time.sleep(0.1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    seconds, frames, readings = parser.parse_args().seconds, [], []
    rig.pin(1)
    with rig.daemon(1) as server, rig.sending(server.udp_ports, seconds + 30, lambda at_s: at_s % 37 < 2):
        steady, idle_descriptors = rig.Pdc(server.port), server.descriptors() + 1
        with rig.in_background(churn, server.port, seconds + 30):
            for _ in range(10):
                end_s = time.monotonic() + seconds / 10
                while time.monotonic() < end_s:
                    frames += steady.frames(0.1)
                dropped = server.total("pmud_client_faults_total", "too_slow")
                memory_mb, descriptors = server.memory_mb(), server.descriptors()
                readings.append(memory_mb)
                print(f"{len(frames):6} frames, {memory_mb:.1f} MB, {descriptors} descriptors, {dropped:.0f} dropped")
        time.sleep(2)
        left_open = server.descriptors() - idle_descriptors
    breaks = sum(after != before + 1 for (before, _), (after, _) in pairwise(frames))
    growth_mb, marked = readings[-1] - readings[1], sum(not good for _, good in frames)
    print(
        f"{breaks} breaks, {marked} frames marked absent, memory {growth_mb:+.1f} MB, {left_open} descriptors left open"
    )
    sys.exit(breaks > 0 or len(frames) < 59 * seconds or growth_mb > MEMORY_SLACK_MB or left_open > 0)


if __name__ == "__main__":
    main()
