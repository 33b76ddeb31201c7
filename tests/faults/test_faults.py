"""A few dozen of the random schedules that `make faults` runs by the thousand."""

import pytest

from pmud.screening.senders import Senders
from pmud.screening.validation import SampleValidator
from pmud.streaming.pacing import Pacer
from pmud.timing.validation import TimeValidator
from tests.faults.invariants import violations
from tests.faults.schedule import Fault, Schedule, draw_schedule
from tests.faults.world import World

# Beyond the first few, each of these once found a fault.
SEEDS = [
    *range(40),
    54,
    202,
    726,
    751,
    1200,
    1562,
    1844,
    2510,
    2533,
    3000,
    3182,
    3463,
    3664,
    4524,
    5813,
    6027,
    6400,
    8144,
    8612,
    8775,
    9166,
    20266,
    21175,
]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_invariants_hold(seed):
    assert violations(World(draw_schedule(seed)).run()) == []


@pytest.mark.parametrize("seed", range(8))
def test_a_backlog_of_sampled_values_that_drains_out_of_order_gives_no_wrong_frame(seed):
    faults = [Fault("burst", 0, 5.3, 8.1, 0), Fault("jitter", 0, 5, 9, 0.05)]
    assert violations(World(Schedule(seed, ["sv"], "chrony", 0, 50, 1000, faults)).run()) == []


@pytest.mark.parametrize(
    ("owner", "method", "stand_in", "fault", "complaint"),
    [
        (TimeValidator, "_against_host", None, ("stall", 0.32), "is good with a TVE"),
        (SampleValidator, "screen", None, ("frozen channel", 1), "is good with a TVE"),
        (Senders, "admits", True, ("second adc", 0), "is good with a TVE"),
        (Pacer, "is_due", False, ("outage", 0), "the frames have stopped"),
    ],
)
def test_the_invariants_notice_a_missing_guard(monkeypatch, owner, method, stand_in, fault, complaint):
    faults = [Fault(fault[0], 0, 5, 9, fault[1]), *[Fault("outage", 0, 6, 7, 0)] * (owner is Senders)]
    schedule = Schedule(0, ["native"], "chrony", 0, 25, 1000, faults)
    assert violations(World(schedule).run()) == []
    monkeypatch.setattr(owner, method, lambda *_: stand_in)
    assert complaint in violations(World(schedule).run())[0]
