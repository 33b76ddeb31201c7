"""What must hold for any schedule of faults at a site. Each excuse here is a line of docs/limits.md."""

import os
import tempfile
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmud.archive import layout
from pmud.archive.history import library
from pmud.base.conditions import Severity
from tests.faults import site_outputs
from tests.faults.site_schedule import FIRST_FAULT_S, LAST_START_S, RECOVERY_S, SiteSchedule
from tests.faults.site_world import LIMITS, SiteWorld
from tests.support.devices import CHANGE_BIT, true_polar
from tests.support.waves import EPOCH_S, NS

STARTED_S = FIRST_FAULT_S - 1
LONGEST_RUN_S = LAST_START_S + 12 + RECOVERY_S + 4
# pmud asks for the configuration every 5 s.
LAYOUT_SEEN_S = 5.5
_OF_THE_DISK = ("folder closed", "files deleted", "disk full")


def _number(frame, rate):
    return int.from_bytes(frame[6:10]) * rate + round(int.from_bytes(frame[11:14]) * rate / 1e6)


def _numbers(trace, rate):
    return trace.times_ns // NS * rate + (trace.times_ns % NS * rate + NS // 2) // NS


def _owners(world, trace):
    """Each device and IDCODE that a trace may be of."""
    if trace.idcode is not None:
        return [(world.devices[trace.idcode % 1000 // 100 - 1], trace.idcode)]
    devices = [each for each in world.devices[1:] if trace.stream in ("main", each.name)]
    return [(each, each.idcode + k + 1000 * n) for each in devices for k in (0, 1) for n in range(4)]


def _is_value_of(trace, rows, idcode, numbers):
    magnitudes, angles = true_polar(idcode, trace.channel, numbers)
    if trace.angles is None:
        return np.abs(trace.magnitudes[rows] - magnitudes) < 3
    return np.abs(trace.magnitudes[rows] * np.exp(1j * (trace.angles[rows] - angles)) - magnitudes) < 3


def _faults_near(simulated, fault, before_s, after_s):
    others = (each for each in simulated.faults if each is not fault and each.kind not in _OF_THE_DISK)
    return [each for each in others if each.from_s < fault.from_s + after_s and each.to_s > fault.from_s - before_s]


def _may_time_pass(world, simulated, time_s, error_s):
    """Whether nothing showed that a timestamp is wrong by this much."""
    faults = [each for each in simulated.faults if each.from_s < time_s + 0.1 and each.kind not in _OF_THE_DISK]
    if error_s > 0:
        delay_s = sum(each.size for each in faults if each.kind in ("delay", "reordering") and time_s < each.to_s + 3)
        return error_s < delay_s + (0.51 if world.schedule.host_error_s else 0.08)
    # A clock that is a little behind is seen only by its step, while it is locked, and the frames around that come.
    step = [each for each in faults if each.kind == "wrong clock" and time_s < each.to_s + 0.1]
    return error_s >= -2 and any(not each.from_s or _faults_near(simulated, each, 11, 9) for each in step)


def _may_layout_pass(simulated, trace, time_s):
    """Whether a change that had no notice was not yet seen, or had another change or a pause right after it."""
    for fault in (each for each in simulated.faults if each.kind == "change in silence"):
        if _faults_near(simulated, fault, 4, 11) and time_s > fault.from_s - 4:
            return True
        if trace.output == "stream" and fault.from_s - 0.1 < time_s < fault.from_s + LAYOUT_SEEN_S:
            return True
    return False


def _untruth(world, trace, row):
    """Why a value that is not that of its own instant must not be there, if it must not."""
    is_synchronised = trace.stats[row] < 0x2000
    for simulated, idcode in _owners(world, trace):
        stamp = int(_numbers(trace, simulated.rate)[row])
        for number in simulated.true_numbers.get(stamp, ()):
            time_s, error_s = number / simulated.rate - EPOCH_S, (stamp - number) / simulated.rate
            if _may_layout_pass(simulated, trace, time_s):
                return None
            if _is_value_of(trace, row, idcode, number) and (
                not is_synchronised or _may_time_pass(world, simulated, time_s, error_s)
            ):
                return None
    place = f"in the {trace.output} of {trace.stream}, at {trace.times_ns[row] / NS - EPOCH_S:.2f} s"
    return f"{place}, PMU {trace.idcode} has a wrong {trace.channel} with STAT {trace.stats[row]:#x}"


def no_wrong_value_is_good(world, traces):
    for trace in traces:
        is_right = trace.stats >= 0x4000
        for simulated, idcode in _owners(world, trace):
            if not is_right.all():
                is_right |= _is_value_of(trace, slice(None), idcode, _numbers(trace, simulated.rate))
        for untruth in filter(None, (_untruth(world, trace, row) for row in np.flatnonzero(~is_right))):
            yield untruth
            break


def what_is_found_wrong_is_good_nowhere(world, traces):
    """The frames that came while pmud took their device's clock for wrong, and those that say so themselves."""
    for simulated in world.devices[1:]:
        stamps = {
            _number(each, simulated.rate) for each in world.found_wrong if each[4:6] == simulated.idcode.to_bytes(2)
        }
        stamps |= {stamp for stamp, stats in simulated.claims.items() if min(stats) & 0x2000}
        # A timestamp that came twice may rightly be good once.
        wrong = [stamp for stamp in stamps if len(simulated.true_numbers.get(stamp, ())) == 1]
        for trace in traces if wrong else ():
            if [each for each, _ in _owners(world, trace) if each is not simulated] or not _owners(world, trace):
                continue
            if (trace.stats[np.isin(_numbers(trace, simulated.rate), wrong)] < 0x2000).any():
                yield f"the {trace.output} of {trace.stream} shows as good what was found wrong of {simulated.name}"


class SoundDevice(NamedTuple):
    """All that users get of the first device."""

    values: dict
    """By output, stream, PMU and channel: the times, STATs and magnitudes."""
    events: set
    records: list

    @classmethod
    def of(cls, world, traces):
        parts = {}
        for trace in (each for each in traces if each.idcode in (100, 101)):
            # A notice is for the whole stream.
            rows = np.column_stack(
                [trace.times_ns - EPOCH_S * NS, trace.stats.astype(int) & ~CHANGE_BIT, trace.magnitudes]
            )
            parts.setdefault(trace[:4], []).append(rows)
        values = {key: np.concatenate(own) for key, own in parts.items()}
        return cls(values, site_outputs.events_of_the_sound_device(world), site_outputs.records(world))

    def until(self, end_s):
        """From when the stream has settled after the start."""
        values = {}
        for key, rows in self.values.items():
            rows = rows[(rows[:, 0] >= STARTED_S * NS) & (rows[:, 0] < end_s * NS)]
            values[key] = rows[np.argsort(rows[:, 0], kind="stable")]
        events = {each for each in self.events if STARTED_S <= each[0] - EPOCH_S < end_s or each[1] != "trigger"}
        return self._replace(values=values, events=events)


def _in_a_folder(schedule, look, end_s=None):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        world = SiteWorld(schedule, Path(folder)).run(end_s)
        return look(world, site_outputs.traces(world))


@lru_cache(maxsize=512)
def _alone(schedule_json, end_s):
    return _in_a_folder(SiteSchedule.from_json(schedule_json), SoundDevice.of, end_s)


def the_sound_device_fares_as_if_alone(world, traces):
    end_s = world.now_s - 1
    beside = SoundDevice.of(world, traces).until(end_s)
    alone = _alone(world.schedule.without_neighbours().to_json(), max(LONGEST_RUN_S, world.schedule.end_s)).until(end_s)
    for key, rows in alone.values.items():
        if len(rows) < (end_s - STARTED_S) * world.schedule.stream["rate"] - 1 or (rows[:, 1] >= 0x2000).any():
            yield f"even alone, the sound device's {key} is not whole and good"
        if not np.array_equal(rows, beside.values.get(key)):
            yield f"the sound device's {key} is not as it is alone"
    if len(alone.values) < 21 or len(alone.events) < 3 or not alone.records:
        yield "even alone, the sound device lacks an output"
    if alone.events != beside.events:
        yield f"the sound device's events differ by {sorted(alone.events ^ beside.events)[:3]}"
    if alone.records != beside.records:
        yield "the records differ"


def the_stream_keeps_its_pace(world, traces):
    # The sound device's own latency, the wait, and a tick.
    rate, most_s = world.schedule.stream["rate"], 0.025 + world.schedule.stream["wait_ms"] / 1000 + 0.021
    for (_, before, last), (now_s, config, frame) in pairwise(each for each in world.sent if each[0] > STARTED_S):
        if _number(frame, rate) != _number(last, rate) + 1:
            yield f"the stream jumps at {now_s:.2f} s"
        if (latency_s := now_s - (_number(frame, rate) / rate - EPOCH_S)) > most_s:
            yield f"a frame leaves {latency_s:.3f} s after its instant, at {now_s:.2f} s"
        is_noticed = last[14] & CHANGE_BIT >> 8 and not frame[14] & CHANGE_BIT >> 8
        if config is not before and world.schedule.stream["change_notice_s"] and not is_noticed:
            yield f"the stream's layout changes without the end of a notice at {now_s:.2f} s"


def stat_is_passed_on(world, traces):
    """pmud may add only that the data is not synchronised, and that frames were dropped."""
    for trace in (each for each in traces if each.output == "stream" and each.channel == "IA"):
        ((simulated, _),) = _owners(world, trace)
        added = 0x200 * (simulated.rate > world.schedule.stream["rate"])
        has_misread = any(each.kind == "change in silence" for each in simulated.faults)
        for stamp, stat in zip(
            _numbers(trace, simulated.rate).tolist(), (trace.stats.astype(int) & ~CHANGE_BIT).tolist(), strict=True
        ):
            claims = simulated.claims.get(stamp, ())
            if (
                stat < 0x4000
                and not has_misread
                and not any(stat in (own | added, own | added | 0x2000) for own in claims)
            ):
                yield f"PMU {trace.idcode} has STAT {stat:#x}, but claimed {claims}"
                break


def the_archive_is_whole_and_within_its_limit(world, traces):
    for simulated in (each for each in world.devices if not each.has_trait):
        kinds = {each.kind for each in simulated.faults}
        segments = layout.segments(layout.stream_folder(world.archive.folder, simulated.name))
        kept = b"".join(each.path.read_bytes() for each in segments)
        size = len(next(iter(simulated.delivered), b""))
        heads = {kept[start : start + size] for start in _starts(kept, b"\xaa\x01" + size.to_bytes(2))}
        # On TCP, one in 65536 pieces of junk passes the checksum together with the frame behind it.
        by_chance = simulated.transport == "tcp" and "junk" in kinds
        has_changed = any(each.startswith(("change", "reboot")) for each in kinds)
        if (lost := len(simulated.delivered - heads)) > by_chance and not has_changed:
            yield f"the archive lacks {lost} frames of {simulated.name}"
    if world.largest_bytes > LIMITS.total_bytes:
        yield f"the archive has grown to {world.largest_bytes} bytes"


def _starts(data, head):
    start = data.find(head)
    while start >= 0:
        yield start
        start = data.find(head, start + 1)


def all_is_well_again(world, traces):
    for simulated in (each for each in world.devices if not each.has_trait):
        for model in simulated.models:
            last = [each for each in traces if each.output == "stream" and each.idcode == model.idcode][-1:]
            if not last or (last[0].stats[-10:] >= 0x2000).any():
                yield f"PMU {model.idcode} has not recovered"
        if simulated.was_stopped:
            yield f"{simulated.name} was told to stop a stream that others may be using"
    for name, index in library.indexes(library.Folders.of(world.archive.folder), None, 0).items():
        if abs(index.frames.extent_s[1] - EPOCH_S - world.now_s) > 2:
            yield f"the history of {name} ends at {index.frames.extent_s[1] - EPOCH_S} s"
    for condition in world.conditions:
        if condition.kind.severity is Severity.CRITICAL or condition.kind.label == "internal_error":
            yield condition.sentence


def site_violations(schedule):
    checks = (
        no_wrong_value_is_good,
        what_is_found_wrong_is_good_nowhere,
        the_sound_device_fares_as_if_alone,
        the_stream_keeps_its_pace,
        stat_is_passed_on,
        the_archive_is_whole_and_within_its_limit,
        all_is_well_again,
    )
    return _in_a_folder(schedule, lambda world, traces: [each for check in checks for each in check(world, traces)])
