"""What must hold in every run. Each excuse here is a line of docs/limits.md."""

import math
from itertools import pairwise

from tests.faults.schedule import FAULTS_BEGIN_S, PULSED, STAMPED

FROZEN_SEEN_S = 0.2
NOISE_LEARNED_S = 3.0
RATE_SEEN_S, RATE_SEEN_LAG_S = 1.5, 0.012
# How long the last effects of a fault that could not be seen may take to pass.
AFTERMATH_S = 2.5
HOST_FAULTS = ("host unsynchronised", "host wrong")
CLOCK_FAULTS = ("wrong clock", "stuck second", "stall", "reboot")


def _overlap(fault, others, margin_s=0.6):
    return any(each.start_s - margin_s < fault.end_s and fault.start_s < each.end_s + margin_s for each in others)


def _blind_spans(schedule, adc):
    """When this ADC's time may be wrong without anything to show it."""
    model, host_faults = schedule.models[adc], schedule.of(*HOST_FAULTS)
    restarts = [each for each in schedule.of("reload") if each.size == "pmu" and adc == 0]

    def lacks_reference(fault):
        return schedule.host == "none" or _overlap(fault, host_faults)

    def is_unprecedented(fault):
        return fault.start_s < 1 or _overlap(fault, restarts, 1.5)

    for fault in schedule.of("wrong clock", "stuck second", "stall", adc=adc):
        if model in STAMPED and lacks_reference(fault):
            is_plain_stall = fault.name == "stall" and len([each for each in schedule.faults if each.adc == adc]) == 1
            if not is_plain_stall or is_unprecedented(fault) or host_faults:
                yield fault.start_s, fault.end_s + AFTERMATH_S
        elif is_unprecedented(fault) or _overlap(
            fault, set(schedule.of("delay", "reboot", "stall", adc=adc)) - {fault}
        ):
            yield fault.start_s, fault.end_s + AFTERMATH_S
    for fault in schedule.of("leap second"):
        if lacks_reference(fault._replace(start_s=fault.start_s - 3, end_s=fault.start_s + 3)):
            yield fault.start_s, math.inf
    if model not in STAMPED:
        # A delay that lasts, and is a whole number of seconds by the host's clock, looks like as many seconds lost.
        for fault in schedule.of("delay", adc=adc):
            if fault.size > 0.85 or host_faults:
                yield fault.start_s, fault.end_s + fault.size + AFTERMATH_S
        for fault in schedule.of("host wrong"):
            if abs(fault.size) > 0.5 or model in PULSED:
                yield fault.start_s, fault.end_s + AFTERMATH_S + 1


def _unseen_spans(schedule, adc):
    """The instants whose samples may be wrong, and not yet known to be."""
    restarts = [each.start_s for each in schedule.of("reload") if each.size == "pmu" and adc == 0]
    for fault in schedule.of("frozen buffer", "frozen channel", adc=adc):
        is_new = any(began_s < fault.end_s and fault.start_s < began_s + NOISE_LEARNED_S for began_s in (0, *restarts))
        if is_new:
            yield fault.start_s - 0.1, fault.end_s + 0.2 + sum(each.size for each in schedule.of("delay", adc=adc))
    for fault in schedule.of("wrong rate", adc=adc):
        # Six even steps of four packets show a large error, and 3 ms of lag a small one. Other faults hide the steps.
        is_alone = len([each for each in schedule.faults if each.adc in (adc, None)]) == 1
        seen_s = fault.start_s + RATE_SEEN_S / min(fault.size, 1) + RATE_SEEN_LAG_S / abs(fault.size - 1)
        yield fault.start_s - 0.1, (min(seen_s, fault.end_s) if is_alone else fault.end_s) + 0.2
    lags = schedule.of("delay", "burst", "jitter", "stall", adc=adc)
    for fault in schedule.of("copies", adc=adc):
        # A copy that is a whole second old cannot be told from new Sampled Values, nor from any in a leap second.
        is_ambiguous = schedule.models[adc] == "sv" or schedule.of("leap second")
        if is_ambiguous and (fault.size == 1 or _overlap(fault, lags, 2)):
            yield fault.start_s, fault.end_s + fault.size + AFTERMATH_S


def no_wrong_value_is_good(world):
    schedule = world.schedule
    for adc in range(len(schedule.models)):
        blind, unseen = list(_blind_spans(schedule, adc)), list(_unseen_spans(schedule, adc))
        # A buffer shows as frozen when it comes again, and its first coming may have been lost.
        is_alone = len([each for each in schedule.faults if each.adc in (adc, None)]) == 1
        grace = {
            fault: (FROZEN_SEEN_S + fault.size * (fault.name == "frozen buffer" and not is_alone)) * schedule.rate
            for fault in schedule.of("frozen buffer", "frozen channel", adc=adc)
        }
        # A count that stands still, or loses whole seconds, splices the waveform in one window.
        splices = schedule.of("stall", "delay", adc=adc) if schedule.models[adc] not in STAMPED or not is_alone else []
        grace |= dict.fromkeys(splices, 3 * schedule.rate / 50 + 0.5)
        for frame in world.frames:
            stat, error = frame.stats[adc], frame.errors[adc]
            if stat >= 0x4000 or abs((error if stat < 0x2000 else abs(error)) - 1) < 0.01:
                continue
            if any(start_s < frame.time_s < end_s or start_s < frame.sent_s < end_s for start_s, end_s in unseen):
                continue
            if abs(abs(error) - 1) < 0.01 and any(start_s < frame.sent_s < end_s for start_s, end_s in blind):
                continue
            if excuses := [f for f in grace if grace[f] >= 1 and f.start_s < frame.sent_s < f.end_s + AFTERMATH_S]:
                grace[excuses[0]] -= 1
            else:
                yield f"S{adc} is good with a TVE of {abs(error - 1):.1%}: {frame}"
                break


def no_frequency_from_a_wrong_rate_is_good(world):
    for fault in world.schedule.of("wrong rate"):
        unseen = list(_unseen_spans(world.schedule, fault.adc))
        for frame in world.frames:
            is_seen = not any(start_s < frame.sent_s < end_s for start_s, end_s in unseen)
            is_good = fault.start_s < frame.sent_s < fault.end_s and frame.stats[fault.adc] < 0x4000
            if is_seen and is_good and abs(frame.frequencies_hz[fault.adc] - world.frequency_hz) > 0.02:
                yield f"S{fault.adc} is good at {frame.frequencies_hz[fault.adc]:.3f} Hz: {frame}"
                break


def timestamps_rise_and_frames_keep_coming(world):
    schedule = world.schedule
    was_wrong = schedule.of(*HOST_FAULTS) or schedule.host == "none"
    for before, frame in pairwise(world.frames):
        if frame.time_s <= before.time_s and not (was_wrong and (frame.went_back or schedule.of("leap second"))):
            yield f"the time went from {before.time_s} to {frame.time_s} at {frame.sent_s:.2f} s"
        if frame.sent_s - before.sent_s > schedule.wait_ms / 1000 + 0.5:
            yield f"no frame from {before.sent_s:.2f} to {frame.sent_s:.2f} s"
    if world.now_s - world.frames[-1].sent_s > 0.2:
        yield "the frames have stopped"


def a_healthy_pmu_is_unharmed(world):
    schedule = world.schedule
    sick = {each.adc for each in schedule.faults} | {0 for each in schedule.of("reload") if each.size == "pmu"}
    wrong = {each.adc for each in schedule.of(*CLOCK_FAULTS)}
    if schedule.of(*HOST_FAULTS) or (schedule.host == "none" and schedule.of("leap second")):
        return
    for adc, model in enumerate(schedule.models):
        # With no reference clock, clocks that claim UTC outvote one that does not, and two outvote one.
        is_outvoted = schedule.host == "none" and len(wrong) > (model != "free-running")
        limit = 0x4000 if model == "free-running" else 0x2000
        for frame in world.frames if adc not in sick and not is_outvoted else ():
            if frame.sent_s > FAULTS_BEGIN_S + (model in PULSED) and frame.stats[adc] >= limit:
                yield f"the healthy S{adc} is flagged: {frame}"
                break


def no_fault_flags_nothing(world):
    if not world.schedule.faults:
        yield from (each.sentence for each in world.conditions if each.kind.label not in _of_a_far_host(world))
    yield from (each.sentence for each in world.conditions if each.kind.label == "internal_error")


def _of_a_far_host(world):
    is_ahead = world.schedule.host_error_s > 5
    return ("host_unsynchronised", "stream_went_back" * is_ahead) if world.schedule.host == "none" else ()


def all_is_good_again(world):
    if not world.is_well(since_s=world.now_s - 0.9):
        yield f"not well at the end: {world.frames[-1]}; {[each.sentence for each in world.conditions]}"


def violations(world):
    checks = (
        no_wrong_value_is_good,
        no_frequency_from_a_wrong_rate_is_good,
        timestamps_rise_and_frames_keep_coming,
        a_healthy_pmu_is_unharmed,
        no_fault_flags_nothing,
        all_is_good_again,
    )
    return [found for check in checks for found in check(world)]
