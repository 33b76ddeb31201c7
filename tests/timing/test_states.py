"""The states that each kind of clock goes through."""

from itertools import groupby

import pytest

from pmud.timing.state import ClockState
from tests.faults.schedule import Fault, Schedule
from tests.faults.world import World

ACQUIRING, FREE_RUNNING, LOCKED, HOLDOVER, SUSPECT = ClockState


@pytest.mark.parametrize(
    ("model", "fault", "expected"),
    [
        ("native", None, [ACQUIRING, LOCKED]),
        ("native", ("unlocked", 0), [ACQUIRING, LOCKED, HOLDOVER, LOCKED]),
        ("openpmu", ("wrong clock", 37), [ACQUIRING, LOCKED, SUSPECT, LOCKED]),
        ("sv", ("unlocked", 0), [ACQUIRING, LOCKED, ACQUIRING, HOLDOVER, LOCKED]),
        ("sv", ("delay", 0.3), [ACQUIRING, LOCKED, SUSPECT, LOCKED]),
        ("free-running", None, [ACQUIRING, FREE_RUNNING]),
        ("native+pulse", ("no pulse", 0), [ACQUIRING, LOCKED, HOLDOVER, LOCKED]),
        ("daqopen+pulse", ("reboot", 3.5), [ACQUIRING, LOCKED, ACQUIRING, LOCKED]),
    ],
)
def test_a_clock_goes_through_these_states_and_only_a_locked_one_gives_synchronised_frames(model, fault, expected):
    faults = [Fault(fault[0], 0, 6, 10, fault[1])] if fault else []
    world, states = World(Schedule(0, [model], "chrony", 0, 25, 100, faults)), []
    tick = world.runtime.tick

    def watched_tick(now_ns):
        states.append((world.now_s, world.runtime.pmus["S0"].input_status(now_ns).clock_state))
        return tick(now_ns)

    world.runtime.tick = watched_tick
    world.run()
    assert [state for state, _ in groupby(state for _, state in states)] == expected
    locked_s = [time_s for time_s, state in states if state is LOCKED]
    synchronised = [frame for frame in world.frames if frame.stats[0] < 0x2000]
    assert bool(synchronised) == (LOCKED in expected)
    assert all(min(abs(frame.sent_s - time_s) for time_s in locked_s) < 0.05 for frame in synchronised)
