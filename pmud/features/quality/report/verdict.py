"""An assessment's verdict, in words."""

from pmud.features.quality.report.judging import LEAST_SHARE_OF_WEEK, Assessment, Verdict, Week
from pmud.features.quality.report.local_time import LocalTime

_NAMED_FAILURES = 8
_NAMED_WEEKS = 4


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
