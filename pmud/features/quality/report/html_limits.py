"""The part of the report that sets a circuit's weeks against their limits."""

from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby

from pmud.features.quality.report.judging import Assessment, Coverage, Judgement, Verdict, Week
from pmud.features.quality.report.local_time import LocalTime
from pmud.offline.html_page import section, table

_LISTED_PERIODS = 7
_HEADINGS = ("Limit", "Measured", "Phase", "Result")


def weeks(assessment: Assessment, clock: LocalTime) -> Iterator[str]:
    """The HTML of each week's table."""
    if len(assessment.weeks) > 1:
        rows = [
            (clock.period(each.first_s, each.end_s), f"{100 * each.coverage.share_of_week:.1f} %", each.outcome)
            for each in assessment.weeks
        ]
        yield section("The weeks", table(("Week", "Usable", "Result"), rows))
    for week in assessment.weeks:
        yield from _week(week, clock)


def _week(week: Week, clock: LocalTime) -> Iterator[str]:
    period = clock.period(week.first_s, week.end_s)
    if breaches := [_failure(each, clock) for each in week.judgements if each.breaches]:
        headings = ("Quantity", "Phases", "When it was beyond the limit", "Of the values", "Allowed")
        yield f"<h3>What failed, {escape(period)}</h3>{table(headings, breaches, 3)}"
    if any(each.measured is not None for each in week.judgements):
        rows = [
            (each.limit.quantity, f"{each.limit.share_percent:g} %", *_cells(each))
            for each in week.judgements
            if not each.limit.order
        ]
        words = "<p>The measured value is the one that the required share did not exceed, on the worst phase.</p>"
        yield section(f"Limits, {period}", words + table(("Quantity", "Required share", *_HEADINGS), rows))
        harmonics = [each for each in week.judgements if each.limit.order]
        for share_percent, own in groupby(harmonics, lambda each: each.limit.share_percent):
            yield section(f"Harmonics, for {share_percent:g} % of the values", _harmonics(list(own)))
    yield section("Data", _coverage(week.coverage))


def _cells(judgement: Judgement) -> tuple[str, ...]:
    limit = judgement.limit
    results = {Verdict.PASS: "pass", Verdict.FAIL: "FAIL", Verdict.INCOMPLETE: judgement.lack}
    return (
        "-" if limit.value is None else f"{limit.value:.4g} {limit.unit}",
        "-" if judgement.measured is None else f"{judgement.measured:.2f} {limit.unit}",
        judgement.phase,
        results[judgement.outcome],
    )


def _harmonics(judgements: Sequence[Judgement]) -> str:
    """Two tables side by side, so that they fit on a page."""
    rows = [(each.limit.order, *_cells(each)) for each in judgements]
    half = (len(rows) + 1) // 2
    return (
        f'<div class="beside">{"".join(table(("Order", *_HEADINGS), own) for own in (rows[:half], rows[half:]))}</div>'
    )


def _failure(judgement: Judgement, clock: LocalTime) -> tuple[str, ...]:
    periods = judgement.periods
    lines = [clock.period(*each) for each in periods[:_LISTED_PERIODS]]
    if len(periods) > _LISTED_PERIODS:
        lines.append(f"and {len(periods) - _LISTED_PERIODS} more, until {clock.minute(periods[-1][1])}")
    return (
        judgement.limit.quantity,
        ", ".join(each.phase for each in judgement.breaches),
        "\n".join(lines),
        f"{max(each.share_percent for each in judgement.breaches):.3g} %",
        f"{100 - judgement.limit.share_percent:g} %",
    )


def _coverage(coverage: Coverage) -> str:
    counts = {
        "Usable": coverage.usable,
        "Flagged by a dip or a swell": coverage.flagged,
        "Touched by an interruption": coverage.interrupted,
        "With clipped samples": coverage.clipped,
        "With samples missing, because the meter's worker process failed": coverage.restarted,
        "Missing, in whole or in part": coverage.missing,
    }
    rows = [(name, count, f"{100 * count / sum(coverage):.1f} %") for name, count in counts.items() if count]
    return table(("Ten-minute intervals", "Number", "Share"), rows)
