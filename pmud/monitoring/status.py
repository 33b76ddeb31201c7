"""What the status page shows, as JSON."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmud import __version__
from pmud.c37118 import describe_stat
from pmud.estimation import Flag, report
from pmud.monitoring.health import conditions
from pmud.monitoring.recent import RECENT_S
from pmud.monitoring.state import PmuState, State, StreamState
from pmud.samples import NS, Floats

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
        "streams": [_stream(stream, pmu.plan.settings.station, now_ns) for stream in state.streams.values()],
    }


def _numbers(values: NDArray[np.floating[Any]], decimals: int) -> list[float | None]:
    """JSON has no NaN."""
    rounded = np.round(values.astype(np.float64), decimals).tolist()
    return [value if math.isfinite(value) else None for value in rounded]


def _trend(values: NDArray[np.float32], decimals: int) -> dict[str, list[float | None]]:
    """The least and greatest of each stretch, so that a short event stays visible."""
    starts = np.linspace(0, len(values), min(_TREND_POINTS, len(values)), endpoint=False).astype(int)
    return {
        "least": _numbers(np.fmin.reduceat(values, starts), decimals),
        "greatest": _numbers(np.fmax.reduceat(values, starts), decimals),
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
            "waveforms": [_numbers(next(waveforms), 5) for _ in circuit.channels],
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
        "trend_s": RECENT_S,
        "trend_unit": "V" if settings.lead_circuit.kind == "voltage" else "A",
        "frequency": _trend(window[:, report.FREQUENCY], 5),
        "rocof": _trend(window[:, report.ROCOF], 4),
        "magnitude": _trend(window[:, report.MAGNITUDE], 5),
    }


def _signal(name: str, values: Floats) -> dict[str, Any]:
    magnitude, angle, frequency_hz = _numbers(values[: report.FREQUENCY + 1], 5)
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
