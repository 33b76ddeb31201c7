"""What the daemon tells a person: where to connect, and a line of live values."""

import math

from pmud.config.plan import Plan
from pmud.core.state import State
from pmud.estimation import report


def with_unit(value: float, unit: str) -> str:
    return f"{value / 1000:.3f} k{unit}" if value >= 1000 else f"{value:.2f} {unit}"


def greeting(plan: Plan) -> list[str]:
    lines = [f"{station} reads {pmu.settings.source.description}" for station, pmu in plan.pmus.items()]
    lines = lines if len(lines) <= 8 else [f"{len(lines)} PMUs"]
    for stream in plan.streams.values():
        settings, config = stream.settings, stream.config
        line = f"C37.118 on {settings.place}: IDCODE {config.idcode}, class {config.pmus[0].performance_class}, "
        line += f"{config.rate} frames/s"
        if settings.transport == "tcp" and not settings.tls:
            line += f". Try: pmud watch {settings.listen} --idcode {config.idcode}"
        lines.append(line)
    if archive := plan.settings.archive:
        lines.append(f"frames are kept in {archive.path}. Try: pmud export {archive.path} -o frames.csv")
    if plan.settings.http:
        lines.append(f"status page at http://{plan.settings.http.listen}/, metrics at /metrics")
    return lines


def status_line(state: State, now_ns: int) -> str:
    station = next(iter(state.stations.values()))
    latest, lead = station.recent.latest(now_ns), station.layout.lead
    reading = "no samples"
    if latest is not None:
        values = latest[lead.main_row].tolist()
        frequency = "no frequency" if math.isnan(values[report.FREQUENCY]) else f"{values[report.FREQUENCY]:.4f} Hz"
        magnitude = with_unit(values[report.MAGNITUDE], lead.unit)
        reading = f"{frequency}  {magnitude}" if values[report.FLAGS] < report.INVALID else "invalid"
    return f"{station.name}  {reading}  {sum(len(stream.clients) for stream in state.streams.values())} PDC(s)"
