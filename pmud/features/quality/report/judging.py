"""What the standards have in common: values against a limit, week by week, and the verdict."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pmud.base.samples import DAY_S, TEN_MINUTES_S
from pmud.features.quality.model import ORDERS, Aggregate, Value
from pmud.features.quality.report.local_time import LocalTime

WEEK_S = 7 * DAY_S
# pmud's own rule: with less of a week usable than this, a circuit that breaks no limit is not said to pass.
LEAST_SHARE_OF_WEEK = 0.95
# A week's recording that begins within an interval touches one interval more. That is still one week.
_SPARE_S = TEN_MINUTES_S
# A zero sequence above this shows an earth fault, in which the phase-to-earth voltages are not the customer's.
_DISPLACED_NEUTRAL_PERCENT = 5

Series = Sequence[tuple[float, Value]]
"""The start and the value of each interval that may be judged."""
_NAMED_FAILURES = 8
_NAMED_WEEKS = 4


class Verdict(StrEnum):
    """What came of judging something."""

    PASS = "PASS"
    INCOMPLETE = "INCOMPLETE"
    FAIL = "FAIL"


class Limit(NamedTuple):
    """A value that a share of a quantity's intervals must keep within."""

    quantity: str
    share_percent: float
    """So many of the values must be within the limit."""
    value: float | None
    """None where pmud knows no limit for this circuit."""
    unit: str = "%"
    interval_s: float = TEN_MINUTES_S
    order: int | None = None
    """For a harmonic."""


class Breach(NamedTuple):
    """When one phase was beyond a limit that it failed."""

    phase: str
    share_percent: float
    starts: list[float]


class Judgement(NamedTuple):
    """How one week has kept one limit."""

    limit: Limit
    measured: Value
    """The limit's percentile, on the worst phase."""
    phase: str
    breaches: list[Breach]
    lack: str
    """Why it cannot pass, if it cannot. What was measured may still fail."""

    @property
    def periods(self) -> list[tuple[float, float]]:
        """When any phase that failed was beyond the limit."""
        periods: list[tuple[float, float]] = []
        for start in sorted({start for each in self.breaches for start in each.starts}):
            first = periods.pop()[0] if periods and start <= periods[-1][1] else start
            periods.append((first, start + self.limit.interval_s))
        return periods

    @property
    def outcome(self) -> Verdict:
        return Verdict.FAIL if self.breaches else Verdict.INCOMPLETE if self.lack else Verdict.PASS


def percentile(values: Sequence[float], share_percent: float) -> float:
    """The least value that so many do not exceed."""
    return float(np.percentile(values, share_percent, method="inverted_cdf"))


def judge(limit: Limit, phases: Mapping[str, Series], lack: str = "") -> Judgement:
    """Set each phase's values against a limit, and keep the worst."""
    levels: dict[str, float] = {}
    breaches = []
    is_sparse = False
    for phase, series in phases.items():
        known = [(start, value) for start, value in series if value is not None]
        is_sparse |= not known or len(known) < LEAST_SHARE_OF_WEEK * len(series)
        if not known:
            continue
        levels[phase] = percentile([value for _, value in known], limit.share_percent)
        if limit.value is not None and levels[phase] > limit.value:
            starts = [start for start, value in known if value > limit.value]
            breaches.append(Breach(phase, 100 * len(starts) / len(known), starts))
    if not lack and limit.value is None:
        lack = "no limit"
    if not lack and (is_sparse or not levels):
        lack = "measured in part" if levels else "not measured"
    worst = max(levels, key=levels.__getitem__, default="")
    return Judgement(limit, levels.get(worst), worst, breaches, lack)


class Coverage(NamedTuple):
    """Counts of ten-minute intervals. Each is counted once, under the first heading that fits it."""

    usable: int
    restarted: int
    interrupted: int
    flagged: int
    clipped: int
    missing: int

    @classmethod
    def of(cls, values: Sequence[Aggregate], first_s: float, end_s: float) -> "Coverage":
        counted: set[float] = set()

        def count(chosen: Iterable[Aggregate]) -> int:
            before = len(counted)
            counted.update(each.start for each in chosen)
            return len(counted) - before

        return cls(
            usable=count(each for each in values if each.is_usable),
            restarted=count(each for each in values if each.meter_restarted),
            interrupted=count(each for each in values if each.interrupted),
            flagged=count(each for each in values if each.flagged),
            clipped=count(each for each in values if each.clipped),
            missing=round((end_s - first_s) / TEN_MINUTES_S) - len(counted),
        )

    @property
    def share_of_week(self) -> float:
        return self.usable * TEN_MINUTES_S / WEEK_S


class Week(NamedTuple):
    """The judgements of one week. It is shorter only if the whole span is."""

    first_s: float
    end_s: float
    coverage: Coverage
    judgements: list[Judgement]

    @property
    def outcome(self) -> Verdict:
        outcomes = {each.outcome for each in self.judgements}
        if Verdict.FAIL in outcomes:
            return Verdict.FAIL
        is_enough = self.coverage.share_of_week >= LEAST_SHARE_OF_WEEK
        return Verdict.PASS if is_enough and outcomes == {Verdict.PASS} else Verdict.INCOMPLETE


class Assessment(NamedTuple):
    """One circuit against one standard."""

    basis: str
    """Which limits were used, in a sentence."""
    values: Sequence[Aggregate]
    phases: Sequence[str]
    """Those that were judged."""
    weeks: list[Week]
    """Those that have any values."""
    obstacles: list[str]
    """Sentences on what keeps it from passing, besides what its weeks show."""
    omissions: list[str]
    """What the standard also limits, and pmud does not judge."""

    @property
    def outcome(self) -> Verdict:
        outcomes = {each.outcome for each in self.weeks}
        if Verdict.FAIL in outcomes:
            return Verdict.FAIL
        return Verdict.PASS if outcomes == {Verdict.PASS} and not self.obstacles else Verdict.INCOMPLETE


def _week_spans(first_s: float, end_s: float) -> Iterator[tuple[float, float]]:
    """Whole weeks from the start. The days that are left over are judged in a week that ends with them."""
    count = max(1, math.ceil((end_s - first_s - _SPARE_S) / WEEK_S))
    for number in range(count - 1):
        yield first_s + number * WEEK_S, first_s + (number + 1) * WEEK_S
    yield min(first_s + (count - 1) * WEEK_S, max(first_s, end_s - WEEK_S)), end_s


def judge_weeks(
    values: Sequence[Aggregate], judgements: Callable[[Sequence[Aggregate]], Iterable[Judgement]]
) -> tuple[list[Week], list[str]]:
    """Each week that has values, and a sentence if some have none."""
    starts = [each.start for each in values]
    weeks = []
    empty = 0
    for first_s, end_s in _week_spans(starts[0], starts[-1] + TEN_MINUTES_S):
        if own := values[bisect_left(starts, first_s) : bisect_left(starts, end_s)]:
            weeks.append(Week(first_s, end_s, Coverage.of(own, first_s, end_s), list(judgements(own))))
        else:
            empty += 1
    return weeks, [f"{empty} week(s) of the span have no values."] if empty else []


def line_voltage_v(value: Aggregate) -> float | None:
    """The rated voltage from line to line. One that was only found may be in an ADC's counts, so it is not used."""
    if not (value.is_rated and value.declared_v):
        return None
    return value.declared_v * math.sqrt(1 if "AB" in value.phases else 3)


def has_displaced_neutral(value: Aggregate) -> bool:
    """Whether the zero sequence shows the neutral to be far from earth."""
    return (value.zero_unbalance_percent or 0) > _DISPLACED_NEUTRAL_PERCENT


def highest_order(values: Sequence[Aggregate], phases: Sequence[str]) -> int:
    """The highest harmonic that nearly all these intervals have. The sample rate and the frequency set it."""
    spectra = (each.phase(name).harmonics_percent for each in values for name in phases)
    lacking = [own.count(None) for own in spectra if own[0] is not None]
    return ORDERS - round(percentile(lacking, 100 * LEAST_SHARE_OF_WEEK)) if lacking else 0


def harmonic_series(values: Sequence[Aggregate], phases: Sequence[str], order: int) -> dict[str, Series]:
    """One order's values over time, by phase."""
    return {name: [(each.start, each.phase(name).harmonics_percent[order - 1]) for each in values] for name in phases}


def verdict(assessment: Assessment, clock: LocalTime) -> str:
    """The verdict, its reasons, and what was not judged."""
    weeks = assessment.weeks
    judgements = [each for week in weeks for each in week.judgements]
    sentences = [f"{assessment.outcome}."]
    if assessment.outcome is Verdict.FAIL:
        sentences += _failures(weeks, clock)
    elif assessment.outcome is Verdict.PASS:
        sentences.append("Every limit that was judged was met.")
    elif any(each.outcome is Verdict.PASS for each in judgements):
        sentences.append("No limit was exceeded.")
    else:
        sentences.append("No limit could be judged.")
    least = min(week.coverage.share_of_week for week in weeks)
    if least < LEAST_SHARE_OF_WEEK:
        needed = f"{100 * LEAST_SHARE_OF_WEEK:g} %"
        sentences.append(
            f"The limits are for a week, and only {int(100 * least)} % of one is usable; {needed} is needed."
        )
    sentences += assessment.obstacles
    if unjudged := {each.limit.quantity for each in judgements if each.outcome is Verdict.INCOMPLETE}:
        sentences.append(f"{len(unjudged)} limit(s) could not be judged.")
    return " ".join([*sentences, f"Not judged: {' and '.join(assessment.omissions)}."])


def _failures(weeks: list[Week], clock: LocalTime) -> list[str]:
    phases: dict[str, set[str]] = {}
    for judgement in (each for week in weeks for each in week.judgements if each.breaches):
        phases.setdefault(judgement.limit.quantity, set()).update(
            each.phase for each in judgement.breaches if each.phase
        )
    names = [f"{quantity} ({', '.join(sorted(own))})" if own else quantity for quantity, own in phases.items()]
    sentences = [f"Beyond the limit: {_some(names, _NAMED_FAILURES)}."]
    if len(weeks) > 1:
        starts = [clock.minute(each.first_s) for each in weeks if each.outcome is Verdict.FAIL]
        sentences.append(f"This is so in {len(starts)} of {len(weeks)} weeks, from {_some(starts, _NAMED_WEEKS)}.")
    return sentences


def _some(names: list[str], most: int) -> str:
    return "; ".join(names[:most] + ([f"and {len(names) - most} more"] if len(names) > most else []))
