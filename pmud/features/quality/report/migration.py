"""Brings the lines that release 0.1.0 stored up to today's rules, as they are read.

That release let a dip or a swell last for ever, and flagged all of it. It did not say which intervals were interrupted.
"""

from pmud.features.quality.model import LASTING_KINDS, LONGEST_DIP_S, Aggregate, EventLimits, Results, VoltageEvent
from pmud.features.quality.report.findings import Findings, by_circuit
from pmud.features.quality.report.flags import Spans, reflagged

# Today's dips are not quite this much longer than their limit, without the time of an interruption.
_SLACK_S = 0.1


def migrated(stored: Results) -> Results:
    """Stored results as today's meter would have given them."""
    circuits = by_circuit(stored)
    results = Results.none()
    lasting: list[VoltageEvent] = []
    for circuit in circuits:
        interruptions = Spans(each for each in circuit.events if each.kind == "interruption")
        circuit.events = [part for each in circuit.events for part in _split(each, interruptions)]
        results.events.extend([*circuit.events, *circuit.line_events])
        lasting += [each for each in circuit.events if each.kind in LASTING_KINDS.values()]
    for circuit in circuits:
        if circuit.is_voltage:
            own = [each for each in lasting if each.circuit == circuit.name]
            results.ten_minutes.extend(_values(circuit, circuit.events, own))
        else:  # a line does not say whose events flagged a current
            results.ten_minutes.extend(_values(circuit, results.events, lasting))
    return results


def _split(event: VoltageEvent, interruptions: Spans) -> list[VoltageEvent]:
    if event.kind not in LASTING_KINDS or event.duration_s <= LONGEST_DIP_S:
        return [event]
    first_s = LONGEST_DIP_S + interruptions.overlap_s(event.start, event.start + LONGEST_DIP_S)
    if event.duration_s - interruptions.overlap_s(event.start, event.end) < LONGEST_DIP_S + _SLACK_S:
        return [event]
    rest = {"kind": LASTING_KINDS[event.kind], "start": event.start + first_s, "duration_s": event.duration_s - first_s}
    return [event.model_copy(update={"duration_s": first_s, "has_ended": False}), event.model_copy(update=rest)]


def _values(circuit: Findings, events: list[VoltageEvent], lasting: list[VoltageEvent]) -> list[Aggregate]:
    interruptions = Spans(each for each in events if each.kind == "interruption")
    old = [
        each.model_copy(update={"interrupted": each.flagged and _is_interrupted(each, interruptions)})
        for each in circuit.ten_minutes
        if each.interrupted is None
    ]
    return reflagged(old, events, lasting) + [each for each in circuit.ten_minutes if each.interrupted is not None]


def _is_interrupted(value: Aggregate, interruptions: Spans) -> bool:
    """An interruption that has not ended is not stored, but leaves no frequency to follow, or next to no voltage."""
    least_v = (value.declared_v or 0) * EventLimits().interruption / 100
    is_dead = all((each.rms or 0) < least_v for each in value.phases.values())
    return value.untracked or is_dead or interruptions.touch(value.start, value.end)
