"""Runs many random grids, and prints each run that fails. The exit status is 1 if too many do."""

import argparse
import sys
from collections import Counter
from multiprocessing import Pool

from tests.grids import harm, twins

CHECKS = {"beside plain SAC": harm, "beside a clean twin": twins}


def passes(title, check, seeds):
    total, failed = Counter(), Counter()
    check.runs(seeds[0])  # so that the workers inherit the compiled code
    with Pool() as pool:
        for found in pool.imap(check.runs, seeds, 10):
            for run in found:
                kind = f"class {run.bank[0].upper()}, {run.signal}"
                total[kind] += 1
                if run.harm:
                    failed[kind] += 1
                    print(f"seed {run.seed}, {run.events}, {run.bank}, {run.signal}: {run.harm}", flush=True)
    for kind, count in total.items():
        print(f"{title}, {kind}: {failed[kind]} of {count} runs fail")
    print(f"{title}, in all: {failed.total() / total.total():.2%}, where {check.ALLOWED_SHARE:.0%} is allowed")
    return failed.total() <= check.ALLOWED_SHARE * total.total()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=5000)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    results = [passes(title, check, seeds) for title, check in CHECKS.items()]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
