"""What the overview and the events must say at any instant, for any faults of the grid and of the data."""

import asyncio
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from pmud.archive.events import timeline
from pmud.web.overview import Overview
from tests.faults.site_grid import LOCAL_IDCODE, GridWorld
from tests.faults.site_schedule import FIRST_FAULT_S, TRAITS

_LOOKS = 40
# The values on the overview are at most so old, and its conditions and events at most so old.
_VALUES_S, _CONDITIONS_S = 1.0, 2.5
# The meter works in chunks of a second, and waits for samples beyond each.
_METER_S = 2.5
# A condition from a single occurrence lasts 30 s, and a clock takes some more to be trusted again.
_LINGERS_S = 45
_OF_THE_DISK = ("folder closed", "files deleted", "disk full")
_OUTAGES = ("device_unreachable", "device_silent", "no_samples")


def _true_level(world, place, time_s):
    off_hz, gains = abs(world.grid.off_hz(time_s)), world.grid.gains(place, time_s)
    if place == LOCAL_IDCODE and "VTs" in world.wiring:  # they do not show the zero sequence
        phasors = np.array(gains) * np.exp(-2j * np.pi * np.arange(3) / 3)
        gains = np.abs(phasors - phasors.mean())
    if off_hz > 0.5 or not 0.9 - 1e-3 < min(gains) <= max(gains) < 1.1 + 1e-3:
        return "critical"
    return "warning" if off_hz > 0.2 else "good"


class Truth:
    """What has really happened to one row's station."""

    def __init__(self, world, row):
        self.world, now_s = world, world.now_s
        simulated = next((each for each in world.devices if each.name == row["device"]), None)
        self.place = simulated.idcode if simulated else LOCAL_IDCODE
        faults = [each for each in simulated.faults if each.kind not in _OF_THE_DISK] if simulated else world.stops
        self.faults = [each for each in faults if each.from_s <= now_s < each.to_s + _LINGERS_S]
        self.kinds = {each.kind for each in self.faults} if simulated else set()
        self.mistake = None if simulated or world.wiring in ("right", "two VTs") else world.wiring
        lasting = [each for each in faults if each.from_s + _CONDITIONS_S < now_s < each.to_s]
        self.is_out = (
            any(not simulated or each.kind.startswith("reboot") for each in lasting) and "delay" not in self.kinds
        )
        self.is_unlocked = simulated and any(each.kind == "unlocked" for each in lasting) and "delay" not in self.kinds
        self.is_tcp = simulated and simulated.transport == "tcp"
        # Frames may be held up by several seconds.
        self.age_s = _VALUES_S + 4 * bool(self.kinds & {"delay", "reordering", "slow answers"})

    def over_the_last(self, seconds, quantity):
        return {quantity(self.world.now_s - ago_s) for ago_s in np.arange(0, seconds, 0.05)}

    @property
    def levels(self):
        return self.over_the_last(self.age_s, lambda time_s: _true_level(self.world, self.place, time_s))

    def gains(self, seconds):
        return self.over_the_last(seconds, lambda time_s: self.world.grid.gains(self.place, time_s))


def _of_the_grid(truth, row):
    level, levels = row["grid"]["level"], truth.levels
    is_steady = len(truth.gains(truth.age_s)) == len(truth.over_the_last(truth.age_s, truth.world.grid.off_hz)) == 1
    if level == "good" and "good" not in levels:
        yield f"is normal, but the grid is {levels}"
    if level in ("warning", "critical") and levels == {"good"} and is_steady:
        yield f"blames the grid for {row['grid']['reasons']}"
    if is_steady and not truth.faults and truth.mistake in (None, "swapped", "inverted") and {level} != levels:
        yield f"has the grid as {row['grid']}, but it is {levels}"


def _of_the_data(truth, row):
    is_good = row["data"]["level"] == "good"
    if is_good and (truth.is_out or truth.is_unlocked):
        yield "has good data during a fault"
    if is_good and truth.mistake and (truth.mistake != "wrong nominal" or truth.gains(_VALUES_S) == {(1, 1, 1)}):
        yield f"has good data, but is wired as {truth.mistake}"
    if not is_good and not truth.faults and not truth.mistake:
        yield f"blames the data for {row['data']['reasons']}"
    if row["clock"] == "free-running":
        yield "is called free-running"


def _of_the_angle(truth, row, base):
    if row["angle_deg"] is None:
        is_well = not (truth.faults or truth.mistake or (base and base.faults)) and truth.gains(3) == {(1, 1, 1)}
        if is_well or not row["no_angle"]:
            yield f"has no angle: {row['no_angle']}"
    elif len(truth.gains(3)) == len(base.gains(3)) == len(truth.over_the_last(3, truth.world.grid.off_hz)) == 1:
        angles_deg = truth.world.grid.angles_deg
        is_timed = not (truth.kinds | base.kinds) & {"wrong clock", "one wild time", "delay"}
        if is_timed and abs(row["angle_deg"] - angles_deg[truth.place] + angles_deg[base.place]) > 1:
            yield f"has a wrong angle of {row['angle_deg']:.1f}"


def _of_the_events(truth, row):
    state = truth.world.runtime.state
    devices = {name: each.identity.device for name, each in state.stations.items()}
    query = timeline.EventQuery(stations=[row["name"]], limit=1000)
    events = timeline.station_events(state.journal.recent, query, devices)["events"]
    conditions = {each["name"] for each in events if each["kind"] == "condition"}
    lasting = {each["name"] for each in events if each["end"] is None}
    if truth.is_out and not lasting.intersection(_OUTAGES):
        yield f"has no event for its outage, only {lasting}"
    if lasting & conditions and not (truth.faults or truth.mistake):
        yield f"has events of faults that it has not had: {lasting}"
    is_plain_outage = truth.is_tcp and truth.kinds == {"reboot"} and all(f.to_s - f.from_s > 1.5 for f in truth.faults)
    if is_plain_outage and conditions & {"device_silent", "packets_lost"}:
        yield f"was only unreachable, but has {conditions}"
    if truth.place == LOCAL_IDCODE and truth.world.wiring == "right" and not truth.faults:
        least = {min(each) for each in truth.gains(_METER_S)}
        is_told = bool(lasting & {"dip", "interruption"})
        if (max(least) < 0.9 and not is_told) or (min(least) > 0.9 and is_told):
            yield f"has the lasting events {lasting}, with its least phase at {least}"


def _look(world):
    with patch("pmud.web.overview.monotonic_ns", lambda: world.now_ns):
        found = json.loads(asyncio.run(Overview(world.runtime.state).text(None)))
    rows = found["stations"]
    truths = {row["name"]: Truth(world, row) for row in rows}
    for simulated in world.devices:
        if all(row["device"] != simulated.name for row in rows):
            yield f"at {world.now_s:.2f} s, {simulated.name} has no row"
    for row in rows:
        truth, base = truths[row["name"]], truths.get(found["reference"])
        checks = (
            _of_the_grid(truth, row),
            _of_the_data(truth, row),
            _of_the_angle(truth, row, base),
            _of_the_events(truth, row),
        )
        yield from (f"at {world.now_s:.2f} s, {row['name']} {each}" for check in checks for each in check)


def console_violations(schedule):
    """A change that a device does not announce is left out, as its frames are misread for some seconds."""
    count = len(schedule.transports) - any(each.kind in TRAITS for each in schedule.faults)
    faults = [each for each in schedule.faults if each.kind not in (*TRAITS, "change in silence")]
    stream = schedule.stream | {"rate": 10}
    rates = [20 if rate in (20, 50) else 10 for rate in schedule.rates[:count]]
    schedule = replace(schedule, faults=faults, transports=schedule.transports[:count], rates=rates, stream=stream)
    found = []
    with tempfile.TemporaryDirectory() as folder:
        world = GridWorld(schedule, Path(folder))
        for _ in range(_LOOKS):
            world.at(world.draw.uniform(FIRST_FAULT_S, schedule.end_s), lambda: found.extend(_look(world)))
        world.run()
    return found
