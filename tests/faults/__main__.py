"""Runs many schedules, and prints each one that breaks an invariant as a line for its file of regressions."""

import argparse
import logging
import multiprocessing
import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from tests.faults.invariants import violations
from tests.faults.schedule import draw_schedule
from tests.faults.site_console import console_violations
from tests.faults.site_invariants import site_violations
from tests.faults.site_schedule import draw_site_schedule
from tests.faults.world import World


def check(seed):
    schedule = draw_schedule(seed)
    return schedule, violations(World(schedule).run())


def check_site(seed):
    schedule = draw_site_schedule(seed)
    return schedule, site_violations(schedule)


def check_console(seed):
    schedule = draw_site_schedule(seed)
    return schedule, console_violations(schedule)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=10_000, help="with 1, the daemon's log is shown")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--site", action="store_true", help="simulate devices and the archive, not ADCs")
    parser.add_argument("--console", action="store_true", help="check the overview and the events of such a site")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO if options.count == 1 else logging.CRITICAL)
    failed = 0
    chosen = check_console if options.console else check_site if options.site else check
    with multiprocessing.Pool(options.processes) as pool:
        for schedule, found in pool.imap(chosen, range(options.first, options.first + options.count)):
            failed += bool(found)
            if found:
                print(schedule.to_json(), *found[:3], sep="\n    ", flush=True)
    print(f"{options.count - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
