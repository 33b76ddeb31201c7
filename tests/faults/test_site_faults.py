"""A few of the schedules of faults in devices that `make faults` runs by the thousand."""

from pathlib import Path

import pytest

from pmud.core.device.frame_part import DeviceFramePart
from pmud.pdc import matching
from pmud.streaming.time_source import TimeSourceSelection
from tests.faults.device_invariants import device_violations
from tests.faults.device_schedule import DeviceFault, DeviceSchedule, draw_device_schedule
from tests.faults.device_world import DeviceWorld

# Each of these once broke an invariant.
REGRESSIONS = Path(__file__).with_name("device_regressions.jsonl").read_text().splitlines()


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 40))])
def test_the_invariants_hold(seed):
    assert device_violations(DeviceWorld(draw_device_schedule(seed)).run()) == []


@pytest.mark.parametrize("schedule", [*map(DeviceSchedule.from_json, REGRESSIONS)], ids=lambda each: str(each.seed))
def test_a_schedule_that_once_failed_passes(schedule):
    assert device_violations(DeviceWorld(schedule).run()) == []


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "fault", "complaint"),
    [
        (matching._Run, "is_like", lambda run, frame: len(frame) == run.size, ("change after a notice", 0), "SAME"),
        (DeviceFramePart, "demanded_quality", property(lambda _: 0, lambda *_: None), ("unlocked", 5), "but claimed"),
        (TimeSourceSelection, "may_set_pace", lambda *_: True, ("wrong clock", 0.4), "the sound device is absent"),
    ],
)
def test_the_invariants_notice_a_missing_guard(monkeypatch, owner, name, stand_in, fault, complaint):
    stream, faults = {"rate": 25, "wait_ms": 100, "change_notice_s": 0}, [DeviceFault(fault[0], 1, 5, 8, fault[1])]
    schedule = DeviceSchedule(1, ["tcp", "tcp"], [25, 25], True, stream, faults)
    assert device_violations(DeviceWorld(schedule).run()) == []
    monkeypatch.setattr(owner, name, stand_in)
    assert complaint in device_violations(DeviceWorld(schedule).run())[0]
