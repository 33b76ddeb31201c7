"""The limits of EN 50160:2010 for low and medium voltage, as public sources give them, and a circuit against them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmud.analysis.quality.model import (
    FREQUENCY_S,
    TEN_MINUTES_S,
    THD_ORDERS,
    Aggregate,
    PhaseValues,
    Value,
    VoltageEvent,
)
from pmud.analysis.quality.summary import long_term_severity, whole_two_hours
from pmud.base.samples import DAY_S

WEEK_S = 7 * DAY_S
# pmud's own rule: with less of a week than this, a circuit that breaks no limit is not said to pass.
LEAST_SHARE_OF_WEEK = 0.95
HARMONIC_LIMITS = dict(
    sorted(
        (
            dict.fromkeys([*range(6, 25, 2), 15, 21], 0.5)
            | {2: 2, 3: 5, 4: 1, 5: 6, 7: 5, 9: 1.5, 11: 3.5, 13: 3, 17: 2, 19: 1.5, 23: 1.5, 25: 1.5}
        ).items()
    )
)
# The lower edges of the table's rows, in percent, and the upper edges of its columns, in seconds.
DIP_ROWS, SWELL_ROWS, DURATIONS_S = (80, 70, 40, 5, 0), (120, 0), (0.2, 0.5, 1, 5, 60, np.inf)
_LOW_VOLTAGE_V, _MEDIUM_VOLTAGE_V = 1000, 36_000
# In percent: the usual limit, and the greatest deviations ever above and below.
_FREQUENCY_LIMITS, _LOW_VOLTAGE_LIMITS, _MEDIUM_VOLTAGE_LIMITS = (1, 4, 6), (10, 10, 15), (10, 15, 15)


class Judgement(NamedTuple):
    quantity: str
    share_percent: float
    """So many of the values must be within the limit."""
    limit: float
    unit: str
    measured: Value
    """That percentile, for the worst phase."""

    @property
    def has_failed(self) -> bool:
        return self.measured is not None and self.measured > self.limit


class Coverage(NamedTuple):
    """Counts of ten-minute intervals. Each is counted once."""

    usable: int
    flagged: int
    clipped: int
    missing: int

    @classmethod
    def of(cls, values: Sequence[Aggregate]) -> "Coverage":
        usable = {each.start for each in values if each.is_usable}
        flagged = {each.start for each in values if each.flagged} - usable
        clipped = {each.start for each in values if each.clipped} - usable - flagged
        total = round((values[-1].start - values[0].start) / TEN_MINUTES_S) + 1 if values else 0
        return cls(len(usable), len(flagged), len(clipped), total - len(usable | flagged | clipped))

    @property
    def has_week(self) -> bool:
        return (self.usable + self.flagged) * TEN_MINUTES_S >= LEAST_SHARE_OF_WEEK * WEEK_S


def _judge(
    quantity: str, share_percent: float, limit: float, unit: str, phases: Sequence[Sequence[Value]]
) -> Judgement:
    known = [[value for value in own if value is not None] for own in phases]
    percentiles = [float(np.percentile(own, share_percent, method="inverted_cdf")) for own in known if own]
    measured = max(percentiles, default=None)
    is_partial = len(percentiles) < len(phases) and measured is not None and measured <= limit
    return Judgement(quantity, share_percent, limit, unit, None if is_partial else measured)


def _deviations(
    name: str, rows: Sequence[Sequence[float]], share_percent: float, limits: tuple[float, float, float]
) -> Iterator[Judgement]:
    """From deviations in percent. The limits are the usual one, and the greatest ever above and below."""
    yield _judge(f"{name}, either way", share_percent, limits[0], "%", [[abs(x) for x in own] for own in rows])
    yield _judge(f"{name}, above", 100, limits[1], "%", [[max(0, x) for x in own] for own in rows])
    yield _judge(f"{name}, below", 100, limits[2], "%", [[max(0, -x) for x in own] for own in rows])


def voltage_level(values: Aggregate) -> str:
    line_v = (values.declared_v or 0) * (1 if "AB" in values.phases else 3**0.5)
    return "low" if line_v <= _LOW_VOLTAGE_V else "medium" if line_v <= _MEDIUM_VOLTAGE_V else "high"


def frequencies(values: Sequence[Aggregate]) -> Iterator[tuple[float, float]]:
    """The start and the hertz of each 10 s that is measured and not flagged."""
    for each in values:
        for place, hertz in enumerate(each.frequency_hz):
            if hertz is not None and place not in each.flagged_frequencies:
                yield each.start + place * FREQUENCY_S, hertz


def judgements(values: Sequence[Aggregate]) -> Iterator[Judgement]:
    """Flagged, clipped and incomplete intervals are left out."""
    last, usable = values[-1], [each for each in values if each.is_usable]
    phases = [[each.phases.get(name, PhaseValues()) for each in usable] for name in last.phases]
    offsets = [100 * (hertz / last.nominal_hz - 1) for _, hertz in frequencies(values)]
    yield from _deviations("Frequency", [offsets], 99.5, _FREQUENCY_LIMITS)
    voltages = [
        [
            100 * (own.rms / each.declared_v - 1)
            for own, each in zip(phase, usable, strict=True)
            if own.rms is not None and each.declared_v and each.is_rated
        ]
        for phase in phases
    ]
    share_percent, limits = (95, _LOW_VOLTAGE_LIMITS) if voltage_level(last) == "low" else (99, _MEDIUM_VOLTAGE_LIMITS)
    yield from _deviations("Voltage", voltages, share_percent, limits)
    yield _judge(
        "Flicker, Plt",
        95,
        1,
        "",
        [[long_term_severity(run, name) for run in whole_two_hours(usable)] for name in last.phases],
    )
    if len(last.phases) == 3:
        yield _judge("Unbalance", 95, 2, "%", [[each.unbalance_percent for each in usable]])
    thd = _judge("THD", 95, 8, "%", [[each.thd_percent for each in own] for own in phases])
    # A THD that lacks some orders is too small, so it can fail but cannot pass.
    has_all_orders = all(each.harmonics_percent[THD_ORDERS - 1] is not None for own in phases for each in own)
    yield thd if has_all_orders or thd.has_failed else thd._replace(measured=None)
    for order, limit in HARMONIC_LIMITS.items():
        yield _judge(
            f"Harmonic {order}", 95, limit, "%", [[each.harmonics_percent[order - 1] for each in own] for own in phases]
        )


def event_counts(events: Sequence[VoltageEvent], lower_edges: Sequence[float]) -> list[list[int]]:
    """By extreme voltage and by duration. An interruption within a dip is counted as that dip."""
    counts = [[0] * len(DURATIONS_S) for _ in lower_edges]
    dip_end_s = -np.inf
    for event in sorted(events, key=lambda each: each.start):
        if event.kind == "interruption" and event.start < dip_end_s:
            continue
        dip_end_s = event.start + event.duration_s
        row = next(k for k, edge in enumerate(lower_edges) if event.extreme_percent >= edge)
        counts[row][next(k for k, edge in enumerate(DURATIONS_S) if event.duration_s <= edge)] += 1
    return counts
