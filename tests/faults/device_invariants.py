"""What must hold for any schedule of faults in devices."""

from itertools import pairwise

import numpy as np

from pmud.base.conditions import Severity
from pmud.c37118 import DataFrame, PmuData, Stamp
from pmud.c37118.series import Series
from tests.faults.device_schedule import FIRST_FAULT_S
from tests.faults.device_world import END_S
from tests.support.devices import CHANGE_BIT, untruths
from tests.support.waves import EPOCH_S


def _decoded(pairs):
    """Many frames at once, since the plain decoder would take most of the time."""
    groups = {}
    for place, (config, raw) in enumerate(pairs):
        groups.setdefault(id(config), (config, []))[1].append((place, raw))
    frames = [None] * len(pairs)
    for config, own in groups.values():
        series = Series(config, b"".join(raw for _, raw in own))
        pmus = [series.pmu(place) for place in range(len(config.pmus))]
        rows = [(p.stat.tolist(), np.dstack([p.magnitudes, p.angles]).tolist(), p.frequency_hz.tolist()) for p in pmus]
        for row, (place, raw) in enumerate(own):
            data = tuple(PmuData(stat[row], polar[row], hz[row], 0) for stat, polar, hz in rows)
            frames[place] = DataFrame(1, data, Stamp(int.from_bytes(raw[6:10]), int.from_bytes(raw[11:14]), raw[10]))
    return frames


def _number(frame, rate):
    return frame.stamp.second * rate + round(frame.stamp.fraction * rate / 1e6)


def _of_the_stream(world, sent):
    rates = {k + d.idcode + 1000 * n: d.rate for d in world.devices for k in (0, 1) for n in range(9)}
    for _, config, frame in sent:
        yield from untruths(config, frame, rates)
        for pmu, data in zip(config.pmus, frame.pmus, strict=True):
            rate, stat = rates[pmu.idcode], data.stat & ~CHANGE_BIT
            claims = world.claims.get((pmu.idcode, _number(frame, rate)), ())
            if not stat & 0xC000 and not any(
                stat == own & ~CHANGE_BIT | 0x200 * (rate > config.rate) and (own & 0x2000 or frame.stamp.quality >= tq)
                for own, tq in claims
            ):
                yield f"{pmu.station} has STAT {stat:#x} and quality {frame.stamp.quality}, but claimed {claims}"
    for (_, before, last), (now_s, config, frame) in pairwise(sent):
        if _number(frame, config.rate) != _number(last, config.rate) + 1:
            yield f"the stream jumps at {now_s:.2f} s"
        if config is not before and world.schedule.stream["change_notice_s"]:
            has_notice = all(pmu.stat & CHANGE_BIT for pmu in last.pmus)
            if not has_notice or any(pmu.stat & CHANGE_BIT for pmu in frame.pmus):
                yield f"the stream's layout changes without the end of a notice at {now_s:.2f} s"


def _of_the_sound_device(world, sent):
    # Its own latency, the wait, and a tick.
    most_s = 0.025 + world.schedule.stream["wait_ms"] / 1000 + 0.021
    for now_s, config, frame in sent:
        if frame.pmus[0].stat & 0xC000:
            yield f"the sound device is absent at {now_s:.2f} s"
        if (latency_s := now_s - (_number(frame, config.rate) / config.rate - EPOCH_S)) > most_s:
            yield f"a frame leaves {latency_s:.3f} s after its instant, at {now_s:.2f} s"


def _of_the_archive(world):
    frames = _decoded([(config, raw) for _, config, raw in world.archived])
    for (_, config, _), frame in zip(world.archived, frames, strict=True):
        yield from (f"in the archive, {each}" for each in untruths(config, frame))
    kept = {raw for _, _, raw in world.archived}
    for simulated in world.devices:
        has_changed = any(each.kind.startswith(("change", "reboot")) for each in simulated.faults)
        # On TCP, one in 65536 pieces of junk passes the checksum together with the frame behind it.
        by_chance = simulated.transport == "tcp" and any(each.kind == "junk" for each in simulated.faults)
        if (lost := len(simulated.delivered - kept)) > by_chance and not has_changed:
            yield f"the archive lacks {lost} frames of {simulated.device.name}"


def _of_the_recovery(world, sent):
    expected = [model.idcode for simulated in world.devices for model in simulated.models]
    for now_s, config, frame in sent:
        is_well = [pmu.idcode for pmu in config.pmus] == expected and not any(pmu.stat & 0xC000 for pmu in frame.pmus)
        if now_s > END_S - 2 and not is_well:
            yield f"the stream has not recovered at {now_s:.2f} s"
    yield from (each.sentence for each in world.conditions if each.kind.severity is Severity.CRITICAL)


def device_violations(world):
    frames = _decoded([(config, raw) for _, config, raw in world.sent])
    sent = [(*each[:2], frame) for each, frame in zip(world.sent, frames, strict=True) if each[0] > FIRST_FAULT_S - 1]
    if len(sent) < (END_S - FIRST_FAULT_S) * world.schedule.stream["rate"]:
        return [f"only {len(sent)} frames were sent"]
    return [
        *_of_the_stream(world, sent),
        *_of_the_archive(world),
        *_of_the_sound_device(world, sent),
        *_of_the_recovery(world, sent),
    ]
