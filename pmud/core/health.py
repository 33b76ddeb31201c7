"""Which conditions hold now."""

from collections.abc import Iterator

from pmud.base.conditions import Condition, ConditionKind, Severity
from pmud.base.samples import NS
from pmud.c37118.status import DO_NOT_USE
from pmud.core.state import PmuState, State, StreamState

# The log says nothing of a PMU or a stream that has only just begun.
STARTING_NS = 3 * NS // 2
_STALLED_NS = 5 * NS
# Frames that keep breaking off within this are invalid, whatever the last one was.
_FITFUL_NS = 4 * NS
_INVALID_WORDS = {
    "missing": "samples are missing, or come too late",
    "clipped": "the input is clipped",
    "out_of_range": "the input is out of range",
}


def is_alive(state: State, now_ns: int) -> bool:
    return now_ns - state.last_tick_ns < _STALLED_NS


def conditions(state: State, now_ns: int) -> list[Condition]:
    """The gravest first. Any thread may ask, so whatever the work loop changes is copied before it is walked."""
    found = [*of_daemon(state, now_ns)]
    for pmu in list(state.pmus.values()):
        found += of_pmu(pmu, now_ns)
    for stream in list(state.streams.values()):
        found += of_stream(stream, state, now_ns)
    return sorted(found, key=lambda each: list(Severity).index(each.kind.severity))


def of_daemon(state: State, now_ns: int) -> Iterator[Condition]:
    if not is_alive(state, now_ns):
        yield Condition(ConditionKind.WORK_LOOP_STALLED, "the work loop has stalled")
    yield from list(state.port_failures.values())
    if state.reload_refusal:
        yield Condition(
            ConditionKind.RELOAD_REFUSED, f"the reload was refused, and nothing has changed: {state.reload_refusal}"
        )
    if not state.host.is_reference:
        known = "only roughly synchronised" if state.host.synchronised else state.host.kernel.state
        yield Condition(
            ConditionKind.HOST_UNSYNCHRONISED, f"the host's clock is {known}, so it cannot check any ADC's time"
        )
    if archive := state.archive:
        yield from archive.conditions(now_ns)
    for label, progress in list(state.influx.items()):
        if progress.trouble:
            yield Condition(ConditionKind.INFLUX_FAILED, f"cannot write to {label}: {progress.trouble}", topic=label)
    yield from state.events.current(now_ns)


def of_pmu(pmu: PmuState, now_ns: int) -> Iterator[Condition]:
    settings = pmu.plan.settings
    station = settings.station
    yield from pmu.events.current(now_ns, station)
    if not pmu.is_up(now_ns):
        detail = f"no usable samples from {settings.source.description}: {pmu.trouble}"
        if settings.source.type == "ethernet" and "." not in str(settings.source.interface):
            detail += f". Many cards drop VLAN-tagged frames; for those, make and use {settings.source.interface}.<vid>"
        yield Condition(ConditionKind.NO_SAMPLES, detail, station)
        return
    if frozen := pmu.sample_validator.frozen:
        channels = f"channel {frozen[0]}" if len(frozen) == 1 else f"channels {', '.join(map(str, frozen))}"
        yield Condition(
            ConditionKind.SAMPLES_FROZEN, f"the samples of {channels} have frozen, and repeat exactly", station
        )
    for kind, detail in pmu.timekeeper.problems:
        yield Condition(kind, detail, station)
    yield from pmu.wiring.lasting
    if pmu.oscillations and (alarm := pmu.oscillations.findings.alarm):
        yield alarm


def of_stream(stream: StreamState, state: State, now_ns: int) -> Iterator[Condition]:
    settings = stream.plan.settings
    label, out_of_step_s = settings.label, stream.out_of_step_s
    yield from stream.events.current(now_ns, stream=label)
    if now_ns - stream.sent_ns > 2 * NS + 3 * NS // stream.plan.config.rate:
        yield Condition(
            ConditionKind.FRAMES_STOPPED, f"no frame has left for {(now_ns - stream.sent_ns) // NS} s", "", label
        )
    for station, stat in list(stream.stats.items()):
        pmu, invalid_frames = state.pmus.get(station), stream.invalid_frames.get(station)
        if not pmu or not invalid_frames or not pmu.is_up(now_ns) or pmu.sample_validator.frozen:
            continue  # the PMU's own condition says more
        if station in out_of_step_s:
            detail = f"its time is {out_of_step_s[station]:+.2f} s from the stream's, so it is left out"
            yield Condition(ConditionKind.OUT_OF_STEP, detail, station, label)
        elif stat & DO_NOT_USE or now_ns - invalid_frames.breaks_ns[0] < _FITFUL_NS:
            yield Condition(
                ConditionKind.FRAMES_INVALID,
                f"frames are invalid: {_INVALID_WORDS[invalid_frames.cause]}",
                station,
                label,
            )
