"""What the console's view of one station shows, as JSON."""

import math
from itertools import islice
from typing import Any

from pmud.base.conditions import Condition
from pmud.base.instants import MonotonicNs
from pmud.base.json_lists import envelope, numbers
from pmud.base.phasor_table import DEAD_SHARE
from pmud.base.samples import LONG_AGO, NS, Floats
from pmud.c37118 import describe_stat
from pmud.config.layout import QUANTITIES, CircuitLayout
from pmud.core.recent import RECENT_S
from pmud.core.state import State, StreamState
from pmud.core.station import Station
from pmud.estimation import Flag, report
from pmud.web.overview import concerning, grouped
from pmud.web.verdicts import StationVerdicts

_TREND_POINTS = 5 * RECENT_S
_WAVEFORM_CYCLES = 2
_LISTED_CLIENTS = 100
_LISTED_CIRCUITS = 64
_FLAG_WORDS = {Flag.MISSING: "missing", Flag.CLIPPED: "clipped", Flag.OUT_OF_RANGE: "out of range", Flag.DEAD: "dead"}


def snapshot(state: State, name: str | None, conditions: list[Condition], now_ns: MonotonicNs) -> dict[str, Any]:
    """The named station, or else the first."""
    station = state.stations.get(name or next(iter(state.stations), ""))
    if station is None:
        of_device = [each for each in conditions if name in state.devices and each.station == name]
        return {"stations": list(state.stations), "pmu": None, "conditions": grouped(of_device)}
    own = concerning(station, conditions)
    archive = state.archive
    return {
        "stations": list(state.stations),
        "conditions": grouped(own + [each for each in conditions if not each.station]),
        "host_clock": state.host.kernel.state,
        "pmu": StationVerdicts(station, own, now_ns).row() | _station(station, now_ns),
        "archive": archive and {"bytes": archive.size, "records": archive.contents.records},
        "influx": {url: each.backlog_bytes for url, each in state.influx.items()},
        "streams": [
            _stream(each, station.name, now_ns) for each in state.streams.values() if station.name in each.stats
        ],
    }


def _station(station: Station, now_ns: MonotonicNs) -> dict[str, Any]:
    layout = station.layout
    source = station.input_status(now_ns)
    window = station.recent.window(now_ns)
    main = window[:, layout.lead.main_row]
    latest = station.recent.latest(now_ns)
    waveforms = station.waveforms(_WAVEFORM_CYCLES)
    circuits: list[dict[str, Any]] = [
        {
            "name": name,
            "unit": circuit.unit,
            "signals": [] if latest is None else _signals(station, circuit, latest),
            "is_line_to_line": circuit.is_line_to_line,
            "derived": [
                {"name": each.quantity.replace("_", " "), "unit": QUANTITIES[each.quantity][1], "value": value}
                for each in layout.derived
                if each.circuit == name and latest is not None
                for value in numbers(each.of(latest[None]), 3)
            ],
            "waveforms": [[] if latest is None else numbers(each, 5) for each in waveforms.get(name, ())],
        }
        for name, circuit in islice(layout.circuits.items(), _LISTED_CIRCUITS)
    ]
    return {
        "time_s": station.recent.newest_s if station.recent.updated_ns != LONG_AGO else None,
        "has_stopped": latest is None,
        "source": source.description,
        "sample_rate_hz": source.sample_rate_hz,
        "time_error_s": source.time_error_s if math.isfinite(source.time_error_s) else None,
        "reference": _reference(circuits, layout.lead.name),
        "losses": {cause: count for cause, count in source.losses.items() if count},
        "circuits": circuits,
        "panels": {feature: part.panel() for feature, part in station.parts.items()},
        "trend_s": RECENT_S,
        "trend_unit": layout.lead.unit,
        "frequency": envelope(layout.frequency_hz(window), _TREND_POINTS, 5),
        "rocof": envelope(main[:, report.ROCOF], _TREND_POINTS, 4),
        "magnitude": envelope(main[:, report.MAGNITUDE], _TREND_POINTS, 5),
    }


def _signals(station: Station, circuit: CircuitLayout, latest: Floats) -> list[dict[str, Any]]:
    """A phase is also dead if it is next to nothing beside the others, or beside what it usually is."""
    levels = [latest[row, report.MAGNITUDE] for row in circuit.phase_rows]
    if circuit is station.layout.lead:
        levels.append(station.trend.usual_magnitude)
    least = DEAD_SHARE * max(filter(math.isfinite, levels), default=0) if circuit.kind == "voltage" else 0
    return [_signal(name, latest[row], 0 if name in ("neg", "zero") else least) for name, row in circuit.rows.items()]


def _signal(name: str, values: Floats, least: float) -> dict[str, Any]:
    magnitude, angle, frequency_hz = numbers(values[: report.FREQUENCY + 1], 5)
    flags = int(values[report.FLAGS]) | (Flag.DEAD if values[report.MAGNITUDE] <= least else 0)
    if flags & Flag.OUT_OF_RANGE:
        # There is no fundamental, so the filter's output means nothing.
        magnitude = angle = None
    if flags & Flag.DEAD:
        angle = None
    words = [word for flag, word in _FLAG_WORDS.items() if flags & flag]
    if values[report.HELD] > 0:
        words.append("held")
    if magnitude is None and not words:
        words.append("not measured")
    return {"name": name, "magnitude": magnitude, "angle": angle, "frequency_hz": frequency_hz, "flags": words}


def _reference(circuits: list[dict[str, Any]], lead: str) -> dict[str, Any] | None:
    """The signal that the station's angles are shown against. The positive sequence has the angle of a lost phase A."""
    for circuit in sorted(circuits, key=lambda each: (each["name"] != lead, each["unit"] != "V")):
        for signal in sorted(circuit["signals"], key=lambda each: (each["name"] != "A", each["name"] != "pos")):
            if (
                signal["angle"] is not None
                and signal["name"] not in ("neg", "zero")
                and set(signal["flags"]) <= {"held"}
            ):
                return {"circuit": circuit["name"], "signal": signal["name"], "angle": signal["angle"]}
    return None


def _stream(stream: StreamState, station: str, now_ns: MonotonicNs) -> dict[str, Any]:
    plan = stream.plan
    return {
        "label": plan.settings.label,
        "idcode": plan.config.idcode,
        "class": plan.performance_class,
        "rate": plan.config.rate,
        "quality": describe_stat(stream.stats[station]),
        "client_count": len(stream.clients),
        "clients": [
            {"address": each.address, "data": each.wants_data(), "connected_s": (now_ns - each.connected_ns) // NS}
            for each in list(stream.clients.values())[:_LISTED_CLIENTS]
        ],
    }
