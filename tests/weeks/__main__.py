"""Whole weeks of waveforms, each in one unbroken run of the meter. Odd seeds are at medium voltage."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from tests.support.quality import report_of, store
from tests.weeks.metering import LOW_V, MEDIUM_V, check, metered
from tests.weeks.supply import draw_week, episodes
from tests.weeks.truth import truth_of

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("seeds", type=int, nargs="*", default=range(4))
parser.add_argument("--per-cycle", type=int, default=12, help="samples a cycle; a PASS needs 80")
options = parser.parse_args()
for seed in options.seeds:
    random = np.random.default_rng(seed)
    rated_v = MEDIUM_V if seed % 2 else LOW_V
    week = draw_week(random, episodes(random, rated_v == MEDIUM_V, longest=36))
    with tempfile.TemporaryDirectory() as folder:
        archive = store(Path(folder) / "archive", metered(week, rated_v, options.per_cycle, random))
        verdict = check(archive, [week], rated_v, options.per_cycle)
        assert report_of(archive).verdicts[0].startswith(verdict)
    print(f"seed {seed}: {verdict}, as is true; {truth_of(week, rated_v == MEDIUM_V)}", flush=True)
