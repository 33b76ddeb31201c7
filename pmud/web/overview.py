"""Every station in one line, with its angle and its last minutes."""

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
from pmud.base.json_lists import numbers
from pmud.base.samples import LONG_AGO, NS
from pmud.core import health
from pmud.core.state import State
from pmud.core.station import Station
from pmud.core.trend import STEP_S, TREND_S
from pmud.web.exposition import in_turns
from pmud.web.verdicts import LEVELS, StationVerdicts, finite, row_of_unknown_device

# All viewers share one look at the stations for this long.
_KEPT_NS = NS // 2
# Angles are compared at the last whole second that is this old, so that the slower stations have reported it.
_ANGLE_AGE_S = 1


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


def _base_angle(base: StationVerdicts) -> tuple[int, float]:
    """The second at which the angles are compared with this station's, and its own then."""
    recent = base.station.recent
    second = math.floor(recent.newest_s - _ANGLE_AGE_S)
    return second, recent.synchronised_angle(second, base.station.layout.lead.main_row)


def _base_obstacle(base: StationVerdicts) -> str:
    """Why no angle can be compared with this station's, if none can."""
    return base.angle_obstacle or ("no frame yet" if math.isnan(_base_angle(base)[1]) else "")


def _angles(every: Iterable[StationVerdicts], base: StationVerdicts | None) -> Iterator[dict[str, Any]]:
    """Each station's angle against the base, or the reason why it has none."""
    usable = base.station if base and not _base_obstacle(base) else None
    second, zero = _base_angle(base) if base else (0, math.nan)
    for each in every:
        station = each.station
        if obstacle := each.angle_obstacle:
            yield {"angle_deg": None, "no_angle": obstacle}
        elif not usable:
            yield {"angle_deg": None, "no_angle": "no reference"}
        elif station.layout.nominal_hz != usable.layout.nominal_hz:
            yield {"angle_deg": None, "no_angle": f"a {station.layout.nominal_hz} Hz grid"}
        else:
            angle = station.recent.synchronised_angle(second, station.layout.lead.main_row) - zero
            degrees = finite((math.degrees(angle) + 180) % 360 - 180)
            yield {"angle_deg": degrees, "no_angle": "no common instant" if degrees is None else None}


def _trend(station: Station, now_ns: MonotonicNs) -> str:
    least, greatest = (numbers(each, 4) for each in station.trend.extremes_hz(station.recent, station.layout, now_ns))
    return json.dumps({"name": station.name, "nominal_hz": station.layout.nominal_hz, "min": least, "max": greatest})


def _with_stations(pieces: Iterable[str], rest: dict[str, Any]) -> bytes:
    """A JSON object, whose `stations` were written in turns."""
    return f'{{"stations": [{", ".join(pieces)}], {json.dumps(rest)[1:]}'.encode()


class Overview:
    """Answers for the overview, for all viewers. It works on the work loop, in short turns."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._one_at_a_time = asyncio.Lock()
        self._made_ns = self._trends_ns = LONG_AGO
        self._assessments: list[StationVerdicts] = []
        self._unknown_devices: dict[str, dict[str, Any]] = {}
        self._conditions: list[Condition] = []
        self._texts: dict[str | None, bytes] = {}
        self._trends = b""

    async def _refresh(self) -> None:
        if monotonic_ns() - self._made_ns < _KEPT_NS:
            return
        self._conditions = [
            each async for part in in_turns(health.by_owner(self._state, monotonic_ns)) for each in part
        ]
        by_name = defaultdict(list)
        for each in self._conditions:
            by_name[each.station].append(each)

        def assess(station: Station) -> StationVerdicts:
            own = [each for name in filter(None, (station.name, station.identity.device)) for each in by_name[name]]
            return StationVerdicts(station, own, monotonic_ns())

        self._assessments = [each async for each in in_turns(map(assess, list(self._state.stations.values())))]
        shown = {each.station.identity.device for each in self._assessments}
        self._unknown_devices = {
            name: row_of_unknown_device(device, by_name[name])
            for name, device in self._state.devices.items()
            if name not in shown
        }
        self._texts = {}
        self._made_ns = monotonic_ns()

    async def conditions(self) -> list[Condition]:
        async with self._one_at_a_time:
            await self._refresh()
            return self._conditions

    async def text(self, reference: str | None) -> bytes:
        """The reply of /api/v1/stations. With no reference, it is the first station that has a usable angle."""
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
        every = self._assessments
        base = next(
            (each for each in every if (each.station.name == reference if reference else not _base_obstacle(each))),
            None,
        )
        rest = {
            "version": __version__,
            "live": True,
            "archive": self._state.archive is not None,
            "reference": base and base.station.name,
            "reference_obstacle": (base and _base_obstacle(base)) or None,
            "conditions": grouped(self._conditions),
        }
        with_angles = (each.row() | angle for each, angle in zip(every, _angles(every, base), strict=True))
        rows = [each async for each in in_turns(with_angles)] + list(self._unknown_devices.values())
        return _with_stations([each async for each in in_turns(map(json.dumps, sorted(rows, key=_rank)))], rest)

    async def trends(self) -> bytes:
        """Each station's frequency over the last minutes."""
        async with self._one_at_a_time:
            if monotonic_ns() - self._trends_ns >= STEP_S * NS // 2:
                now_ns = self._trends_ns = monotonic_ns()
                pieces = (_trend(each, now_ns) for each in list(self._state.stations.values()))
                end_s = self._state.journal.utc_ns(now_ns) / NS + STEP_S - now_ns % (STEP_S * NS) / NS
                rest = {"from": end_s - TREND_S, "to": end_s, "interval_s": STEP_S}
                self._trends = _with_stations([each async for each in in_turns(pieces)], rest)
            return self._trends
