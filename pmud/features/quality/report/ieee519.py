"""The weekly limits of IEEE 519-2014 on harmonics, as public sources give them, and a circuit against them."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pmud.features.quality.model import LOW_VOLTAGE_V, ORDERS, Aggregate, PhaseValues, Value
from pmud.features.quality.report.findings import Findings
from pmud.features.quality.report.judging import (
    Assessment,
    Judgement,
    Limit,
    has_displaced_neutral,
    highest_order,
    judge,
    judge_weeks,
    line_voltage_v,
)

TITLE = "Harmonics by IEEE 519"
METHOD = (
    "The limits are those of IEEE 519-2014 at the point of common coupling, compiled from public sources. "
    "Each week is judged by itself. Intervals with a dip, a swell, an interruption or an earth fault are left out. "
    "Voltages are in percent of the fundamental, and currents in percent of the greatest demand current IL."
)
_OMISSIONS = ["the daily limits on 3 s values"]
# For each greatest line-to-line voltage: the limit of each order, and of the THD.
_VOLTAGE_LIMITS = {LOW_VOLTAGE_V: (5, 8), 69_000: (3, 5), 161_000: (1.5, 2.5), math.inf: (1, 1.5)}
# A rating is given from phase to neutral, and so is rounded.
_RATING_SLACK = 1.005
_GREATEST_CURRENT_LEVEL_V = 69_000
# Each row from its least ratio Isc/IL: the limits of the odd orders below each of _ORDER_EDGES, and then of the TDD.
_ORDER_EDGES = (11, 17, 23, 35)
_CURRENT_LIMITS = {
    0: (4, 2, 1.5, 0.6, 0.3, 5),
    20: (7, 3.5, 2.5, 1, 0.5, 8),
    50: (10, 4.5, 4, 1.5, 0.7, 12),
    100: (12, 5.5, 5, 2, 1, 15),
    1000: (15, 7, 6, 2.5, 1.4, 20),
}
_EVEN_SHARE = 0.25
# A load that is off carries only noise, which has no spectrum. Under this share of IL, it counts as no harmonics.
_IDLE_SHARE = 0.01
# Each percentile of a current's ten-minute values, and how many times the table's limit it may be.
_CURRENT_PERCENTILES = {95: 1, 99: 1.5}


class CouplingPoint(NamedTuple):
    """What the limits of a current depend on."""

    demand_a: float | None
    short_circuit_a: float | None
    line_v: float | None


def assess_voltage(findings: Findings) -> Assessment:
    """Set a voltage's harmonics against their limits."""
    values = findings.ten_minutes
    line_v = line_voltage_v(values[-1])
    limits = next(
        (each for most_v, each in _VOLTAGE_LIMITS.items() if (line_v or math.nan) <= most_v * _RATING_SLACK), None
    )
    if (line_v or 0) > LOW_VOLTAGE_V:
        values = [each.model_copy(update={"flagged": True}) if has_displaced_neutral(each) else each for each in values]
    weeks, obstacles = judge_weeks(values, partial(_voltage_judgements, limits=limits))
    if not line_v:
        obstacles.append("No rated voltage was given, and the limits depend on it.")
    basis = f"The limits are those for {line_v / 1e3:.3g} kV." if line_v else ""
    return Assessment(basis, values, list(values[-1].phases), weeks, obstacles, _OMISSIONS)


def assess_current(findings: Findings, connection: CouplingPoint) -> Assessment:
    """Set a current's harmonics against the limits of its point of coupling."""
    values = findings.ten_minutes
    demand_a, short_circuit_a, line_v = connection
    limits = None
    basis = lack = ""
    if not (demand_a and short_circuit_a):
        lack = "The demand current and the short-circuit current were not both given, and the limits depend on them."
    elif not line_v or line_v > _GREATEST_CURRENT_LEVEL_V * _RATING_SLACK:
        lack = "pmud has the limits on currents only for a rated voltage of up to 69 kV."
    else:
        ratio = short_circuit_a / demand_a
        limits = _CURRENT_LIMITS[max(least for least in _CURRENT_LIMITS if least <= ratio)]
        basis = f"The limits are those for a load with IL = {demand_a:g} A and Isc/IL = {ratio:.4g}."
    weeks, obstacles = judge_weeks(values, partial(_current_judgements, limits=limits, demand_a=demand_a))
    if lack:
        obstacles.append(lack)
    return Assessment(basis, values, list(values[-1].phases), weeks, obstacles, _OMISSIONS)


def _spectrum(values: PhaseValues, demand_a: float | None) -> list[Value]:
    """Orders 2 to 50 and then their total, in percent of the fundamental or of the demand current."""
    is_idle = demand_a and values.rms is not None and values.rms < _IDLE_SHARE * demand_a
    if is_idle and values.thd_percent is None:
        return [0] * ORDERS
    share = (values.fundamental or 0) / demand_a if demand_a else 1
    orders = [None if each is None else each * share for each in values.harmonics_percent[1:]]
    measured = [each for each in orders if each is not None]
    return [*orders, float(np.linalg.norm(measured)) if measured else None]


def _rows(
    usable: Sequence[Aggregate], phases: Sequence[str], limits: Sequence[Limit], demand_a: float | None
) -> Iterator[Judgement]:
    """A limit without an order is that of the total, which can fail but cannot pass if it lacks orders."""
    spectra = {name: [_spectrum(each.phase(name), demand_a) for each in usable] for name in phases}
    highest = highest_order(usable, phases)
    for limit in limits:
        place = limit.order - 2 if limit.order else -1
        series = {
            name: [(each.start, own[place]) for each, own in zip(usable, rows, strict=True)]
            for name, rows in spectra.items()
        }
        if limit.order or not 0 < highest < ORDERS:
            yield judge(limit, series)
        else:
            yield judge(limit._replace(quantity=f"{limit.quantity}, to order {highest}"), series, "lacks orders")


def _voltage_judgements(values: Sequence[Aggregate], limits: tuple[float, float] | None) -> Iterator[Judgement]:
    usable = [each for each in values if each.is_usable]
    single, total = limits or (None, None)
    rows = [
        Limit("THD", 95, total),
        *(Limit(f"Harmonic {order}", 95, single, order=order) for order in range(2, ORDERS + 1)),
    ]
    return _rows(usable, list(values[-1].phases), rows, None)


def _current_judgements(
    values: Sequence[Aggregate], limits: Sequence[float] | None, demand_a: float | None
) -> Iterator[Judgement]:
    if not limits:
        return iter(())
    rows = []
    for share_percent, factor in _CURRENT_PERCENTILES.items():
        rows.append(Limit("TDD", share_percent, factor * limits[-1]))
        for order in range(2, ORDERS + 1):
            limit = factor * limits[bisect_right(_ORDER_EDGES, order)] * (1 if order % 2 else _EVEN_SHARE)
            rows.append(Limit(f"Harmonic {order}", share_percent, limit, order=order))
    return _rows([each for each in values if each.is_usable], list(values[-1].phases), rows, demand_a)
