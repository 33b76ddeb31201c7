"""What the status page shows, as JSON."""

import math
from typing import Any

import numpy as np

from pmud import __version__
from pmud.analysis.oscillation.bands import BANDS
from pmud.analysis.oscillation_monitor import Findings
from pmud.analysis.recent import RECENT_S
from pmud.base.samples import NS, Floats
from pmud.c37118 import describe_stat
from pmud.config.derived import QUANTITIES, derived
from pmud.core.health import conditions
from pmud.core.state import PmuState, State, StreamState
from pmud.estimation import Flag, report
from pmud.web import records
from pmud.web.json_lists import envelope, numbers

_TREND_POINTS = 5 * RECENT_S
_WAVEFORM_CYCLES = 2
_LISTED_CLIENTS = 100
_FLAG_WORDS = {Flag.MISSING: "missing", Flag.CLIPPED: "clipped", Flag.OUT_OF_RANGE: "out of range", Flag.DEAD: "dead"}


def snapshot(state: State, station: str | None, now_ns: int) -> dict[str, Any]:
    """One station in full, the first unless another is named."""
    pmu = state.pmus.get(station or "") or next(iter(state.pmus.values()))
    return {
        "version": __version__,
        "stations": list(state.pmus),
        "conditions": [
            {"name": each.kind.label, "severity": each.kind.severity, "sentence": each.sentence}
            for each in conditions(state, now_ns)
        ],
        "host_clock": state.host.kernel.state,
        "pmu": _pmu(pmu, now_ns),
        "archive": state.archive and records.listing(state.archive),
        "influx": {url: each.backlog_bytes for url, each in state.influx.items()},
        "streams": [_stream(stream, pmu.plan.settings.station, now_ns) for stream in state.streams.values()],
    }


def _pmu(pmu: PmuState, now_ns: int) -> dict[str, Any]:
    settings, rows = pmu.plan.settings, pmu.pipeline.signals
    row = rows[settings.lead_signal]
    window = pmu.recent.window(now_ns, slice(row, row + 1))[:, 0]
    latest = pmu.recent.latest(now_ns)
    waveforms = iter(pmu.pipeline.recent_waveform(_WAVEFORM_CYCLES)[:, : 0 if latest is None else None])
    circuits = [
        {
            "name": circuit.name,
            "unit": "V" if circuit.kind == "voltage" else "A",
            "signals": [] if latest is None else [_signal(s, latest[rows[circuit.name, s]]) for s in circuit.signals],
            "derived": [
                {"name": each.quantity.replace("_", " "), "unit": QUANTITIES[each.quantity][1], "value": value}
                for each in derived(settings, rows)
                if each.circuit == circuit.name and latest is not None
                for value in numbers(each.of(latest[None]), 3)
            ],
            "waveforms": [numbers(next(waveforms), 5) for _ in circuit.channels],
        }
        for circuit in pmu.plan.circuits
    ]
    return {
        "station": settings.station,
        "nominal_hz": settings.nominal_hz,
        "source": settings.source.description,
        "sample_rate_hz": pmu.sample_rate_hz,
        "time_error_s": pmu.clock.error_s if pmu.is_up(now_ns) and math.isfinite(pmu.clock.error_s) else None,
        "reference": settings.lead_circuit.name,
        "losses": {cause: count for cause, count in pmu.losses.items() if count},
        "circuits": circuits,
        "oscillations": pmu.oscillations and _oscillations(pmu.oscillations.findings),
        "trend_s": RECENT_S,
        "trend_unit": "V" if settings.lead_circuit.kind == "voltage" else "A",
        "frequency": envelope(window[:, report.FREQUENCY], _TREND_POINTS, 5),
        "rocof": envelope(window[:, report.ROCOF], _TREND_POINTS, 4),
        "magnitude": envelope(window[:, report.MAGNITUDE], _TREND_POINTS, 5),
    }


def _oscillations(findings: Findings) -> dict[str, Any]:
    return {
        "bands": [f"{band.label} Hz" for band in BANDS],
        "rows": [
            {"name": f"{watched.circuit} {watched.quantity}", "unit": watched.unit, "rms": numbers(np.array(values), 7)}
            for watched, values in findings.bands
        ],
        "mode": findings.dominant and findings.dominant.sentence,
        "alarm": findings.alarm and findings.alarm.kind.label,
    }


def _signal(name: str, values: Floats) -> dict[str, Any]:
    magnitude, angle, frequency_hz = numbers(values[: report.FREQUENCY + 1], 5)
    flags = [word for flag, word in _FLAG_WORDS.items() if int(values[report.FLAGS]) & flag]
    flags += ["held"] * bool(values[report.HELD] > 0)
    return {"name": name, "magnitude": magnitude, "angle": angle, "frequency_hz": frequency_hz, "flags": flags}


def _stream(stream: StreamState, station: str, now_ns: int) -> dict[str, Any]:
    plan = stream.plan
    return {
        "label": plan.settings.label,
        "idcode": plan.config.idcode,
        "class": plan.config.pmus[0].performance_class,
        "rate": plan.config.rate,
        "quality": describe_stat(stream.stats[station]) if station in stream.stats else [],
        "time_s": stream.stamp_s,
        "client_count": len(stream.clients),
        "clients": [
            {"address": each.address, "data": each.wants_data(), "connected_s": (now_ns - each.connected_ns) // NS}
            for each in list(stream.clients.values())[:_LISTED_CLIENTS]
        ],
    }
