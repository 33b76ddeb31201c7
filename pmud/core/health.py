"""Which conditions hold now."""

from collections.abc import Iterator

from pmud.base.conditions import Condition, ConditionKind, Severity
from pmud.base.samples import NS
from pmud.c37118.status import DO_NOT_USE
from pmud.core.state import State, StreamState

_STALLED_NS = 5 * NS
# If good frames have broken off several times within this, they count as invalid even while the last one is good.
_INTERMITTENT_NS = 4 * NS
_INVALID_WORDS = {
    "missing": "samples are missing, or come too late",
    "clipped": "the input is clipped",
    "out_of_range": "the input is out of range",
}


def is_alive(state: State, now_ns: int) -> bool:
    return now_ns - state.last_tick_ns < _STALLED_NS


def conditions(state: State, now_ns: int) -> list[Condition]:
    """The most severe first."""
    found = [*of_daemon(state, now_ns)]
    for station in state.stations.values():
        found += station.conditions(now_ns)
    for stream in state.streams.values():
        found += of_stream(stream, state, now_ns)
    return sorted(found, key=lambda each: list(Severity).index(each.kind.severity))


def of_daemon(state: State, now_ns: int) -> Iterator[Condition]:
    if not is_alive(state, now_ns):
        yield Condition(ConditionKind.WORK_LOOP_STALLED, "the work loop has stalled")
    yield from state.port_failures.values()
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
    for label, progress in state.influx.items():
        if progress.trouble:
            yield Condition(ConditionKind.INFLUX_FAILED, f"cannot write to {label}: {progress.trouble}", topic=label)
    yield from state.events.current(now_ns)


def of_stream(stream: StreamState, state: State, now_ns: int) -> Iterator[Condition]:
    settings = stream.plan.settings
    label, out_of_step_s = settings.label, stream.out_of_step_s
    yield from stream.events.current(now_ns, stream=label)
    if now_ns - stream.sent_ns > 2 * NS + 3 * NS // stream.plan.config.rate:
        yield Condition(
            ConditionKind.FRAMES_STOPPED, f"no frame has left for {(now_ns - stream.sent_ns) // NS} s", "", label
        )
    for station, stat in stream.stats.items():
        invalid = stream.invalid_frames[station]
        if station in out_of_step_s:
            kind = ConditionKind.OUT_OF_STEP
            detail = f"its time is {out_of_step_s[station]:+.2f} s from the stream's, so it is left out"
        elif stat & DO_NOT_USE or now_ns - invalid.breaks_ns[0] < _INTERMITTENT_NS:
            kind, detail = ConditionKind.FRAMES_INVALID, f"frames are invalid: {_INVALID_WORDS[invalid.cause]}"
        else:
            continue
        # A critical condition of the station's own says more about the cause.
        if all(
            each.kind.severity is not Severity.CRITICAL for each in state.stations[station].input_conditions(now_ns)
        ):
            yield Condition(kind, detail, station, label)
