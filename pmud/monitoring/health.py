"""Whether the process works, and whether good frames flow."""

from pmud.c37118.status import ABSENT_DATA, DO_NOT_USE
from pmud.monitoring.state import State
from pmud.samples import NS

_STALLED_NS = 5 * NS


def is_alive(state: State, now_ns: int) -> bool:
    return now_ns - state.last_tick_ns < _STALLED_NS


def obstacles(state: State, now_ns: int) -> list[str]:
    """Why frames are not good; empty if they are."""
    reasons = [] if is_alive(state, now_ns) else ["the work loop has stalled"]
    for stream in state.streams.values():
        for station, stat in stream.stats.items():
            pmu = state.pmus[station]
            if stat & DO_NOT_USE == DO_NOT_USE:
                reasons.append(f"{station}: the input is clipped or out of range")
            elif stat & ABSENT_DATA and pmu.recent.latest(now_ns) is None:
                reasons.append(
                    f"{station}: no usable samples from {pmu.plan.settings.source.description}: {pmu.trouble}"
                )
            elif stat & ABSENT_DATA:
                reasons.append(f"{station}: samples are missing, or too late for stream {stream.plan.settings.label}")
    return list(dict.fromkeys(reasons))
