"""The verdict on a week equals the one that is worked out from the truth."""

from itertools import chain

import numpy as np
import pytest

from tests.support.quality import report_of, store
from tests.weeks.metering import LOW_V, MEDIUM_V, check, laid_end_to_end, metered
from tests.weeks.supply import Episode, draw_week, episodes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "rated_v", "per_cycle", "expected"),
    [(0, LOW_V, 80, {"PASS", "FAIL", "INCOMPLETE"}), (1, MEDIUM_V, 12, {"FAIL", "INCOMPLETE"})],
)
def test_weeks_with_known_violations(tmp_path, seed, rated_v, per_cycle, expected):
    random = np.random.default_rng(seed)
    troubles = episodes(random, rated_v == MEDIUM_V, longest=2)
    if rated_v == MEDIUM_V:  # the others are judged as at low voltage
        troubles = [each for each in troubles[1:] if each.kind in ("level", "fifth", "dip", "earth fault")]
    results_of = {each: metered([each], rated_v, per_cycle, random) for each in (Episode(), *troubles)}
    archives = {}
    for number in range(7):
        weeks = [draw_week(random, troubles) for _ in range(1 if number else 2)]
        archive = store(tmp_path / str(number), laid_end_to_end(chain(*weeks), results_of))
        archives[check(archive, weeks, rated_v, per_cycle)] = archive
    assert archives.keys() == expected
    for verdict, archive in archives.items():
        assert report_of(archive, "--from", 0).verdicts[0].startswith(verdict)
