"""A few of the schedules of faults at a site that `make faults` runs by the thousand."""

from pathlib import Path

import pytest

from pmud.archive import retention
from pmud.archive.events import upkeep
from pmud.archive.events.store import size_of
from pmud.archive.layout import Segment
from pmud.core.device.archiving import DeviceArchiving
from pmud.core.device.clock import DeviceClock
from pmud.core.journal import Journal
from pmud.core.stream import Stream
from pmud.features.quality.meter.meter import Meter
from pmud.pdc import matching
from pmud.streaming.time_source import TimeSourceSelection
from pmud.web import verdicts
from pmud.web.verdicts import StationVerdicts
from tests.faults.site_console import console_violations
from tests.faults.site_invariants import site_violations
from tests.faults.site_schedule import Fault, SiteSchedule, draw_site_schedule

# Each of these once broke an invariant.
REGRESSIONS = Path(__file__).with_name("site_regressions.jsonl").read_text().splitlines()


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(k, marks=pytest.mark.slow) for k in range(6, 60))])
def test_the_invariants_hold(seed):
    assert site_violations(draw_site_schedule(seed)) == []


@pytest.mark.parametrize("schedule", [*map(SiteSchedule.from_json, REGRESSIONS)], ids=lambda each: str(each.seed))
def test_a_schedule_that_once_failed_passes(schedule):
    assert site_violations(schedule) == []


@pytest.mark.parametrize("seed", [*range(4), 956, *(pytest.param(k, marks=pytest.mark.slow) for k in range(4, 40))])
def test_the_overview_and_the_events_tell_the_truth(seed):
    assert console_violations(draw_site_schedule(seed)) == []


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "complaint"),
    [
        (StationVerdicts, "_voltage_findings", lambda *_: (), "is normal, but"),
        (verdicts, "_troubles", lambda *_, **__: (), "has good data"),
        (verdicts, "_SPOILS_ALL", (), "blames the grid"),
        (StationVerdicts, "angle_obstacle", "", "has a wrong angle"),
        (Journal, "follow", lambda *_: None, "has no event for its outage"),
        (Meter, "ongoing", lambda _: [], "has the lasting events"),
    ],
)
@pytest.mark.slow
def test_the_consoles_invariants_notice_a_missing_guard(monkeypatch, owner, name, stand_in, complaint):
    monkeypatch.setattr(owner, name, stand_in)
    assert any(complaint in each for seed in range(40) for each in console_violations(draw_site_schedule(seed)))


def oldest_first(items, owner, size, room, spared=()):
    while sum(map(size, items)) > room:
        items = items[1:]
    return items


def newest_entries(events, room):
    return oldest_first(events, None, size_of, room)


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "fault", "complaint"),
    [
        (matching._Run, "is_like", lambda run, frame: len(frame) == run.size, ("change after a notice", 0), "a wrong"),
        (TimeSourceSelection, "may_set_pace", lambda *_: True, ("wrong clock", 0.4), "not as it is alone"),
        (Segment, "has_wrong_time", False, ("wrong clock", 37), "as good what was found wrong"),
        (DeviceClock, "_is_repeat", lambda *_: False, ("wrong clock", -1), "in the export of D1"),
        (DeviceArchiving, "withdraw", lambda *_: None, ("change in silence", 0), "in the database of D1"),
        (Stream, "withdraw", lambda *_: None, ("change in silence", 0), "in the history of main"),
        (retention, "fitting_fairly", oldest_first, ("large and flapping", 70), "not as it is alone"),
        (retention, "fitting_fairly", lambda items, *_: items, ("large and flapping", 70), "the archive has grown"),
        (upkeep, "thinned", newest_entries, ("large and flapping", 70), "events differ"),
    ],
)
def test_the_invariants_notice_a_missing_guard(monkeypatch, owner, name, stand_in, fault, complaint):
    stream, (kind, size) = {"rate": 10, "wait_ms": 100, "change_notice_s": 0}, fault
    faults = (
        [Fault(kind, 2, 0, 1000, size), Fault("junk", 1, 26, 27, 1)]
        if "large" in kind
        else [Fault(kind, 1, 6, 9, size)]
    )
    count = 2 + ("large" in kind)
    schedule = SiteSchedule(
        2 if kind == "change in silence" else 1, ["tcp"] * count, [10, 10, 20][:count], True, stream, faults
    )
    assert site_violations(schedule) == []
    monkeypatch.setattr(owner, name, stand_in)
    assert any(complaint in each for each in site_violations(schedule))
