"""A few dozen of the random schedules that `make faults` runs by the thousand."""

from pathlib import Path

import pytest

from pmud.screening.senders import Senders
from pmud.screening.validation import SampleValidator
from pmud.streaming.pacing import Pacer
from pmud.timing.rate_check import RateCheck
from pmud.timing.validation import TimestampValidator
from tests.faults.invariants import violations
from tests.faults.schedule import Fault, Schedule, draw_schedule
from tests.faults.world import World

# Each of these once broke an invariant. They are stored whole, since a new kind of fault changes what a seed draws.
REGRESSIONS = [
    Schedule.from_json(line) for line in Path(__file__).with_name("regressions.jsonl").read_text().splitlines()
]


@pytest.mark.parametrize("seed", range(40))
def test_the_invariants_hold(seed):
    assert violations(World(draw_schedule(seed)).run()) == []


@pytest.mark.parametrize("schedule", REGRESSIONS, ids=lambda schedule: str(schedule.seed))
def test_a_schedule_that_once_failed_passes(schedule):
    assert violations(World(schedule).run()) == []


@pytest.mark.parametrize("seed", range(8))
def test_a_backlog_of_sampled_values_that_drains_out_of_order_gives_no_wrong_frame(seed):
    faults = [Fault("burst", 0, 5.3, 8.1, 0), Fault("jitter", 0, 5, 9, 0.05)]
    assert violations(World(Schedule(seed, ["sv"], "chrony", 0, 50, 1000, faults)).run()) == []


@pytest.mark.parametrize("model", ["free-running", "daqopen+pulse"])
@pytest.mark.parametrize("ratio", [44100 / 48000, 2, 1.001, 0.999])
def test_a_wrong_sample_rate_makes_the_frames_invalid_until_it_is_right(monkeypatch, model, ratio):
    schedule = Schedule(0, [model], "chrony", 0, 25, 100, [Fault("wrong rate", 0, 0, 16, ratio)])
    assert violations(World(schedule).run()) == []
    if ratio != 2:  # half the frequency is out of range anyway
        monkeypatch.setattr(RateCheck, "observe", lambda *_: None)
        assert any(" Hz: " in each for each in violations(World(schedule).run()))


@pytest.mark.parametrize(
    ("owner", "method", "stand_in", "fault", "complaint"),
    [
        (TimestampValidator, "_against_reference", None, ("stall", 0.32), "is good with a TVE"),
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
