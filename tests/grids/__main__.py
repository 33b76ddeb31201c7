"""Runs many random grids, and prints each harmed run. The exit status is 1 if over 2 % of the runs are harmed."""

import argparse
import sys
from collections import Counter
from multiprocessing import Pool

from tests.grids.harm import ALLOWED_SHARE, runs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000)
    options = parser.parse_args()
    runs(options.first)  # so that the workers inherit the compiled code
    total, harmed = Counter(), Counter()
    with Pool() as pool:
        for found in pool.imap(runs, range(options.first, options.first + options.count), 10):
            for run in found:
                kind = f"class {run.bank[0].upper()}, {run.signal}"
                total[kind] += 1
                if run.harm:
                    harmed[kind] += 1
                    print(f"seed {run.seed}, {run.events}, {run.bank}, {run.signal}: {run.harm}", flush=True)
    for kind, count in total.items():
        print(f"{kind}: {harmed[kind]} of {count} runs harmed")
    print(f"in all: {harmed.total() / total.total():.2%}")
    sys.exit(harmed.total() > ALLOWED_SHARE * total.total())


if __name__ == "__main__":
    main()
