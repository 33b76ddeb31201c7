"""Every station in one line: the grid's state there, and apart from that the health of its data."""

import asyncio
import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from pmud import __version__
from pmud.base.conditions import Condition, Severity
from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS, Floats
from pmud.core import health
from pmud.core.state import State
from pmud.core.station import Station
from pmud.estimation import report
from pmud.timing.state import ClockState
from pmud.web.exposition import in_turns

LEVELS = ("good", "unknown", "warning", "critical")
# The critical limits are those of the alert rules in deploy/prometheus.
_FREQUENCY_WARNING_HZ = 0.2
_FREQUENCY_CRITICAL_HZ = 0.5
_VOLTAGE_SHARE = 0.1
# All viewers share one look at the stations for this long.
_KEPT_NS = NS // 2
# Angles are compared at the last whole second that is this old, so that the slower stations have reported it.
_ANGLE_AGE_S = 1

Finding = tuple[str, str]
"""A level, and the reason for it."""


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _verdict(findings: Iterable[Finding]) -> dict[str, Any]:
    worst_first = sorted(dict.fromkeys(findings), key=lambda each: -LEVELS.index(each[0]))
    return {"level": worst_first[0][0] if worst_first else "good", "reasons": [reason for _, reason in worst_first]}


def _grid_findings(station: Station, latest: Floats | None) -> Iterator[Finding]:
    layout = station.layout
    if latest is None or latest[layout.lead.main_row, report.FLAGS] >= report.INVALID:
        yield "unknown", "not measured"
    if latest is None:
        return
    frequency_hz, flags = latest[layout.lead.main_row, [report.FREQUENCY, report.FLAGS]]
    if flags < report.INVALID and math.isnan(frequency_hz):
        yield "warning", "no frequency"
    elif flags < report.INVALID and (off_hz := abs(frequency_hz - layout.nominal_hz)) > _FREQUENCY_WARNING_HZ:
        side = "under" if frequency_hz < layout.nominal_hz else "over"
        yield "critical" if off_hz > _FREQUENCY_CRITICAL_HZ else "warning", f"{side}frequency"
    for circuit in (each for each in layout.circuits.values() if each.kind == "voltage" and each.rated):
        rows = [row for signal, row in circuit.rows.items() if signal not in ("neg", "zero")]
        shares = [
            latest[row, report.MAGNITUDE] / (circuit.rated or 1)
            for row in rows
            if latest[row, report.FLAGS] < report.INVALID
        ]
        if outside := [share for share in shares if abs(share - 1) > _VOLTAGE_SHARE]:
            yield "critical", f"{circuit.name} at {100 * max(outside, key=lambda share: abs(share - 1)):.0f} %"
    for part in station.parts.values():
        yield from part.grid_findings()


def station_row(station: Station, conditions: Iterable[Condition], now_ns: MonotonicNs) -> dict[str, Any]:
    """One station, as /api/v1/stations gives it. `conditions` are those that concern it."""
    layout = station.layout
    latest = station.recent.latest(now_ns)
    lead = station.layout.lead
    is_good = latest is not None and latest[lead.main_row, report.FLAGS] < report.INVALID
    values = latest[lead.main_row].tolist() if latest is not None and is_good else [math.nan] * report.COLUMNS
    volts = values[report.MAGNITUDE] if lead.kind == "voltage" else math.nan
    troubles: list[Finding] = [
        (each.kind.severity.value, each.kind.label.replace("_", " "))
        for each in conditions
        if each.kind.severity is not Severity.NOTICE and not each.kind.is_of_the_grid
    ]
    if not is_good and all(level != Severity.CRITICAL for level, _ in troubles):
        troubles.append(("critical", "no valid data"))
    clock_state = station.input_status(now_ns).clock_state if station.is_up(now_ns) else None
    return {
        "name": station.name,
        "idcode": station.identity.idcode,
        "device": station.identity.device or None,
        "nominal_hz": layout.nominal_hz,
        "frequency_hz": _number(values[report.FREQUENCY]),
        "voltage_volts": _number(volts),
        "voltage_percent": _number(100 * volts / lead.rated) if lead.rated else None,
        "clock": clock_state,
        "synchronised": clock_state is ClockState.LOCKED and station.recent.is_synchronised,
        "grid": _verdict(_grid_findings(station, latest)),
        "data": _verdict(troubles),
    }


def concerning(station: Station, conditions: Iterable[Condition]) -> list[Condition]:
    """The conditions of a station and of its device."""
    return [each for each in conditions if each.station and each.station in (station.name, station.identity.device)]


def grouped(conditions: Iterable[Condition]) -> list[dict[str, Any]]:
    """One group for each kind, the most severe first."""
    groups = defaultdict(list)
    for each in dict.fromkeys(conditions):
        groups[each.kind].append({"station": each.station, "stream": each.stream, "detail": each.detail.rstrip(".")})
    return [
        {
            "name": kind.label,
            "severity": kind.severity,
            "grid": kind.is_of_the_grid,
            "remedy": kind.remedy,
            "cases": cases,
        }
        for kind, cases in sorted(groups.items(), key=lambda group: list(Severity).index(group[0].severity))
    ]


def _rank(row: dict[str, Any]) -> tuple[int, int]:
    grid = LEVELS.index(row["grid"]["level"])
    data = LEVELS.index(row["data"]["level"])
    return -max(grid, data), -grid


class Overview:
    """Answers /api/v1/stations for all viewers. It works on the work loop, in short turns."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._one_at_a_time = asyncio.Lock()
        self._made_ns = 0
        self._rows: list[tuple[Station, dict[str, Any]]] = []
        self._conditions: list[Condition] = []
        self._texts: dict[str | None, bytes] = {}

    async def _refresh(self) -> None:
        if monotonic_ns() - self._made_ns < _KEPT_NS:
            return
        self._conditions = [
            each async for part in in_turns(health.by_owner(self._state, monotonic_ns)) for each in part
        ]
        by_name = defaultdict(list)
        for each in self._conditions:
            by_name[each.station].append(each)

        def with_row(station: Station) -> tuple[Station, dict[str, Any]]:
            own = [each for name in filter(None, (station.name, station.identity.device)) for each in by_name[name]]
            return station, station_row(station, own, monotonic_ns())

        rows = map(with_row, list(self._state.stations.values()))
        self._rows = [each async for each in in_turns(rows)]
        self._texts = {}
        self._made_ns = monotonic_ns()

    async def conditions(self) -> list[Condition]:
        async with self._one_at_a_time:
            await self._refresh()
            return self._conditions

    async def text(self, reference: str | None) -> bytes:
        """With no reference, it is the first station that is synchronised."""
        if reference is not None and reference not in self._state.stations:
            raise InputError(
                f"reference: there is no such station; {suggest(reference[:200], list(self._state.stations)):.400}"
            )
        async with self._one_at_a_time:
            await self._refresh()
            if reference not in self._texts:
                self._texts[reference] = await self._text(reference)
            return self._texts[reference]

    async def _text(self, reference: str | None) -> bytes:
        base = next(
            (each for each, row in self._rows if (each.name == reference if reference else row["synchronised"])), None
        )
        rows = [each async for each in in_turns(self._with_angles(base))]
        pieces = [each async for each in in_turns(map(json.dumps, sorted(rows, key=_rank)))]
        rest = {
            "version": __version__,
            "live": True,
            "archive": self._state.archive is not None,
            "reference": base and base.name,
            "conditions": grouped(self._conditions),
        }
        return f'{{"stations": [{", ".join(pieces)}], {json.dumps(rest)[1:]}'.encode()

    def _with_angles(self, base: Station | None) -> Iterator[dict[str, Any]]:
        second = math.floor(base.recent.newest_s - _ANGLE_AGE_S) if base else 0
        is_usable = any(each is base and row["synchronised"] for each, row in self._rows)
        zero = base.recent.synchronised_angle(second, base.layout.lead.main_row) if base and is_usable else math.nan
        for station, row in self._rows:
            angle = math.nan
            if base and row["synchronised"] and _is_comparable(station, base):
                angle = station.recent.synchronised_angle(second, station.layout.lead.main_row) - zero
            yield row | {"angle_deg": _number((math.degrees(angle) + 180) % 360 - 180)}


def _is_comparable(one: Station, other: Station) -> bool:
    """Phase B is 120 degrees from phase A or the positive sequence, and a current from either by its load."""

    def is_usual(station: Station) -> bool:
        lead = station.layout.lead
        return lead.kind == "voltage" and all(
            row != lead.main_row for s, row in lead.rows.items() if s in ("B", "C", "neg", "zero")
        )

    return one.layout.nominal_hz == other.layout.nominal_hz and is_usual(one) and is_usual(other)
