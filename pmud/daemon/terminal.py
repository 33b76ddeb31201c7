"""What the daemon tells a person: where to connect, and a line of live values."""

import math

from pmud.base.instants import MonotonicNs
from pmud.c37118.status import DO_NOT_USE
from pmud.config.plan import Plan
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.core.station import Station
from pmud.estimation import report

_LISTED_STATIONS = 8


def with_unit(value: float, unit: str) -> str:
    """A value and its unit, in thousands from 1000 up."""
    return f"{value / 1000:.3f} k{unit}" if value >= 1000 else f"{value:.2f} {unit}"


def greeting(plan: Plan) -> list[str]:
    """The lines that the log begins with."""
    lines = [f"{station} reads {pmu.settings.source.description}" for station, pmu in plan.pmus.items()]
    lines += [f"{device.name} is {device.description}" for device in plan.settings.device]
    lines = (
        lines if len(lines) <= _LISTED_STATIONS else [f"{len(plan.pmus)} PMUs and {len(plan.settings.device)} devices"]
    )
    for stream in plan.streams.values():
        settings = stream.settings
        config = stream.config
        line = f"C37.118 on {settings.place}: IDCODE {config.idcode}, "
        line += (f"class {stream.performance_class}, " if stream.local else "") + f"{config.rate} frames/s"
        if settings.transport == "tcp" and not settings.tls:
            line += f". Try: pmud watch {settings.listen} --idcode {config.idcode}"
        lines.append(line)
    if archive := plan.settings.archive:
        lines.append(f"frames are kept in {archive.path}. Try: pmud export {archive.path} -o frames.csv")
    if plan.settings.http:
        lines.append(f"console at {plan.settings.http.url}, metrics at /metrics")
    return lines


def status_line(state: State, now_ns: MonotonicNs) -> str:
    """Each station's values. Of many stations, those in trouble come first and the last are only counted."""
    troubles = {name: _trouble(station, state, now_ns) for name, station in state.stations.items()}
    troubles |= {name: "no frames" for name, device in state.devices.items() if not device.stations}
    names = sorted(troubles, key=lambda name: not troubles[name])
    parts = [f"{name}  {troubles[name] or _reading(state.stations[name], now_ns)}" for name in names[:_LISTED_STATIONS]]
    if others := names[_LISTED_STATIONS:]:
        good = sum(not troubles[name] for name in others)
        parts.append(f"{len(others)} more, of which {good} good")
    return f"{';  '.join(parts)}  {sum(len(stream.clients) for stream in state.streams.values())} PDC(s)"


def _trouble(station: Station, state: State, now_ns: MonotonicNs) -> str:
    if station.recent.latest(now_ns) is None:
        return "no samples" if isinstance(station, Pmu) else "no frames"
    return "invalid" if any(stream.stats.get(station.name, 0) & DO_NOT_USE for stream in state.streams.values()) else ""


def _reading(station: Station, now_ns: MonotonicNs) -> str:
    latest = station.recent.latest(now_ns)
    lead = station.layout.lead
    if latest is None or (values := latest[lead.main_row].tolist())[report.FLAGS] >= report.INVALID:
        return "invalid"
    frequency = "no frequency" if math.isnan(values[report.FREQUENCY]) else f"{values[report.FREQUENCY]:.4f} Hz"
    magnitude = values[report.MAGNITUDE]
    return frequency if math.isnan(magnitude) else f"{frequency}  {with_unit(magnitude, lead.unit)}"
