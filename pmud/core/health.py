"""Which conditions hold now."""

from collections.abc import Callable, Iterator, Sequence

from pmud.base.conditions import Condition, ConditionKind, Severity
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.c37118.status import DO_NOT_USE
from pmud.core.device.station import DeviceStation
from pmud.core.state import State, StreamState
from pmud.timing.state import Trust

_STALLED_NS = 5 * NS
# If good frames have broken off several times within this, they count as invalid even while the last one is good.
_INTERMITTENT_NS = 4 * NS
_INVALID_WORDS = {
    "missing": "data is missing, or comes too late",
    "clipped": "the input is clipped",
    "out_of_range": "the input is out of range",
    "marked": "the device itself marks its data as bad or absent",
}


def is_alive(state: State, now_ns: MonotonicNs) -> bool:
    """Whether the work loop still turns."""
    return now_ns - state.last_tick_ns < _STALLED_NS


def by_owner(state: State, clock: Callable[[], MonotonicNs]) -> Iterator[list[Condition]]:
    """The conditions of the daemon, and then of each station, device and stream.

    The work loop may run between any two, and a reload may come then.
    """
    yield list(of_daemon(state, clock()))
    for station in list(state.stations.values()):
        yield list(station.conditions(clock()))
    for device in list(state.devices.values()):
        yield list(device.conditions(clock()))
    for stream in list(state.streams.values()):
        yield list(of_stream(stream, state, clock()))


def conditions(state: State, now_ns: MonotonicNs) -> list[Condition]:
    """The most severe first."""
    found = [each for own in by_owner(state, lambda: now_ns) for each in own]
    # A device's conditions are also those of each of its stations.
    return sorted(dict.fromkeys(found), key=lambda each: list(Severity).index(each.kind.severity))


def of_daemon(state: State, now_ns: MonotonicNs) -> Iterator[Condition]:
    """The conditions that belong to no station, device or stream."""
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
            ConditionKind.HOST_UNSYNCHRONISED, f"the host's clock is {known}, so it cannot check any source's time"
        )
    if archive := state.archive:
        yield from archive.conditions(now_ns)
    for label, progress in state.influx.items():
        if progress.trouble:
            yield Condition(ConditionKind.INFLUX_FAILED, f"cannot write to {label}: {progress.trouble}", topic=label)
    yield from state.recent_conditions.current(now_ns)


def of_stream(stream: StreamState, state: State, now_ns: MonotonicNs) -> Iterator[Condition]:
    """A stream's conditions, with those of the stations that it cannot carry."""
    settings = stream.plan.settings
    label = settings.label
    out_of_step_s = stream.out_of_step_s
    yield from stream.recent_conditions.current(now_ns, stream=label)
    yield from stream.remarks
    if stream.stats and now_ns - stream.sent_ns > 2 * NS + 3 * NS // stream.plan.config.rate:
        yield Condition(
            ConditionKind.FRAMES_STOPPED, f"no frame has left for {(now_ns - stream.sent_ns) // NS} s", "", label
        )
    for station, stat in stream.stats.items():
        invalid = stream.invalid_frames[station]
        if absence := stream.absences.get(station):
            yield absence
            continue
        is_intermittent = now_ns - invalid.breaks_ns[0] < _INTERMITTENT_NS
        if station in out_of_step_s:
            kind = ConditionKind.OUT_OF_STEP
            detail = f"its time is {out_of_step_s[station]:+.2f} s from the stream's, so it is left out"
        elif stat & DO_NOT_USE or is_intermittent:
            kind = ConditionKind.FRAMES_INVALID
            detail = f"frames are invalid: {_INVALID_WORDS[invalid.cause]}"
        else:
            continue
        source = state.stations.get(station)
        # A station from which nothing has come since may be at the start of an outage, which has its own condition.
        if source and source.is_up(now_ns) and not is_intermittent and source.recent.updated_ns < invalid.breaks_ns[-1]:
            continue
        # A critical condition of the station's own says more about the cause.
        if source and all(each.kind.severity is not Severity.CRITICAL for each in source.input_conditions(now_ns)):
            yield Condition(kind, detail, station, label)


def absences(
    stream: StreamState, state: State, late_ns: Sequence[int], now_ns: MonotonicNs
) -> Iterator[tuple[str, Condition]]:
    """The devices' stations that the stream leaves out for reasons of its own. `late_ns` is when each was last late."""
    settings = stream.plan.settings
    rate = stream.plan.config.rate
    for member, last_late_ns in zip(stream.plan.remote, late_ns, strict=True):
        name = member.station
        source = member.source
        station = state.stations.get(name)
        is_missing = stream.invalid_frames[name].cause == "missing"
        is_intermittent = now_ns - stream.invalid_frames[name].breaks_ns[0] < _INTERMITTENT_NS
        if not (isinstance(station, DeviceStation) and station.source == source):
            kind = ConditionKind.DEVICE_CHANGED
            detail = "its layout has changed, so it is absent until the stream's does"
        elif not member.decimation:
            own = f"{source.rate} frames a second" if source.rate > 0 else f"a frame every {-source.rate} s"
            kind = ConditionKind.DEVICE_RATE
            detail = f"it sends {own}, but the stream needs {rate} a second"
        elif (
            now_ns - last_late_ns < NS + NS // rate
            and is_missing
            and station.clock_status.trust is not Trust.WRONG
            and (stream.stats[name] & DO_NOT_USE or is_intermittent)
        ):
            delay_ms = station.clock_status.link_delay_ns / 1e6
            kind = ConditionKind.DEVICE_LATE
            detail = f"its frames miss the wait of {settings.wait_ms:g} ms; the quickest now take {delay_ms:.0f} ms"
        else:
            continue
        yield name, Condition(kind, detail, name, settings.label)
