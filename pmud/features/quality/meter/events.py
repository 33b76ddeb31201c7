"""Dips, swells, interruptions, and lasting or rapid changes, from a circuit's half-cycle RMS values."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmud.base.samples import NS, Floats
from pmud.features.quality.model import (
    FLAGGING_KINDS,
    LASTING_KINDS,
    LONGEST_DIP_S,
    EventKind,
    EventLimits,
    Onset,
    Results,
    VoltageEvent,
)

# An interruption begins and ends through a dip. If the dip is no more than this longer, it is not listed too.
_EDGE_CYCLES = 4
# A phase that stays within this share of its last second's mean is past no threshold that can be set.
_STILL_SHARE = 0.02


class Disturbance(NamedTuple):
    """The span of an event that flags."""

    first_ns: int
    end_ns: int
    kind: EventKind


class _Threshold(NamedTuple):
    """That of a dip or a swell. Its levels are shares of a reference, which is usually the declared voltage."""

    kind: EventKind
    sign: int
    begin: float
    end: float

    def is_past(self, value: float, reference: float = 100) -> bool:
        return self.sign * (value - self.begin * reference / 100) > 0

    def holds(self, value: float, reference: float = 100) -> bool:
        return self.sign * (value - self.end * reference / 100) > 0

    def further(self, one: float, other: float) -> float:
        return max(one, other) if self.sign > 0 else min(one, other)


@dataclass
class _Open:
    start_ns: int
    extreme: float
    phases: set[int] = field(default_factory=set)
    interrupted_ns: int = 0
    missing: bool = False
    has_begun: bool = True
    # For a dip or a swell: each phase's reference, and when a phase was last past the threshold.
    references: list[float] = field(default_factory=list)
    past_ns: int = 0
    # For a rapid change:
    means_before: list[float] = field(default_factory=list)
    change: float = 0
    is_told: bool = False


class EventDetector:
    """Finds one circuit's voltage events. Values are in percent of the declared voltage."""

    def __init__(
        self, circuit: str, phases: Sequence[str], nominal_hz: int, limits: EventLimits, line_to_line: bool = False
    ) -> None:
        self._line_to_line = line_to_line
        self._thresholds = (
            _Threshold("dip", -1, limits.dip, limits.dip + limits.hysteresis),
            _Threshold("swell", 1, limits.swell, limits.swell - limits.hysteresis),
        )
        self._circuit = circuit
        self._phases = phases
        self._limits = limits
        self._cycle_ns = NS // nominal_hz
        self._steady_count = 2 * nominal_hz
        self._latest = [math.nan] * len(phases)
        self._was_missing = [False] * len(phases)
        self._is_first = [True] * len(phases)
        self._means = self._latest.copy()
        self._spreads = self._latest.copy()
        self._history = [np.full(self._steady_count - 1, np.nan) for _ in phases]
        self._open: dict[EventKind, _Open] = {}
        self._is_steady = False
        self._last_ns = 0
        self._ended: list[Disturbance] = []

    def take(self, times_ns: Sequence[Floats], values: Sequence[Floats], origin_ns: int, results: Results) -> None:
        """Each phase's next values, and their times since the origin."""
        columns = []
        for phase, own in enumerate(values):
            if len(own):
                self._history[phase] = history = np.concatenate([self._history[phase][1 - self._steady_count :], own])
                last = sliding_window_view(history, self._steady_count)
                means = last.mean(axis=1)
                spreads = np.maximum(last.max(axis=1) - means, means - last.min(axis=1))
                columns.append(np.stack([times_ns[phase], np.full(len(own), phase), own, means, spreads]))
        if not columns:
            return
        table = np.hstack(columns)
        limits = self._limits
        is_calm = self._is_steady and not self._open and table[4].max() <= limits.rapid_change
        if is_calm and limits.dip <= table[2].min() and table[2].max() <= limits.swell:
            table = np.stack([each[:, -1] for each in columns], axis=1)
        elif self._only_lasts(columns):
            table = np.hstack([each[:, [each[2].argmin(), each[2].argmax(), -1]] for each in columns])
        for time_ns, phase, value, mean, spread in table[:, np.argsort(table[0], kind="stable")].T.tolist():
            self._last_ns = origin_ns + round(time_ns)
            if not math.isnan(value):
                self._latest[int(phase)] = value
                self._follow_interruption(value, results)
                for threshold in self._thresholds:
                    self._follow_threshold(threshold, int(phase), value, results)
                if self._is_first[int(phase)]:
                    self._is_first[int(phase)] = False
                    for event in self._open.values():
                        event.has_begun = False
            if math.isnan(value) or self._was_missing[int(phase)]:
                for event in self._open.values():
                    event.missing = True
            self._was_missing[int(phase)] = math.isnan(value)
            self._follow_steadiness(int(phase), value, mean, spread, results)

    def _only_lasts(self, columns: Sequence[Floats]) -> bool:
        """Whether an undervoltage or an overvoltage just goes on, so that only the extreme and last values matter."""
        lasting, other = self._thresholds if "undervoltage" in self._open else self._thresholds[::-1]
        if list(self._open) != [LASTING_KINDS[lasting.kind]]:
            return False
        ranges = [(each[2].min(), each[2].max(), each[4].max()) for each in columns]
        return any(lasting.holds(least) and lasting.holds(most) for least, most, _ in ranges) and all(
            spread < _STILL_SHARE * least
            and least > self._limits.interruption
            and not (other.is_past(least) or other.is_past(most))
            for least, most, spread in ranges
        )

    def _announce(self, kind: EventKind, start_ns: int, results: Results) -> None:
        """The phases' own events trigger the recorder, so those of the line-to-line voltages need not."""
        if not self._line_to_line:
            results.onsets.append(Onset(self._circuit, kind, start_ns))

    def _begin(self, kind: EventKind, event: _Open, results: Results) -> _Open:
        self._open[kind] = event
        self._open.pop("rapid_change", None)
        self._announce(kind, event.start_ns, results)
        return event

    def _follow_interruption(self, value: float, results: Results) -> None:
        threshold = self._limits.interruption
        if event := self._open.get("interruption"):
            if value >= threshold + self._limits.hysteresis:
                self._end("interruption", self._last_ns, results)
            else:
                event.extreme = min(event.extreme, value)
        elif value < threshold and all(each < threshold for each in self._latest):
            self._begin("interruption", _Open(self._last_ns, min(self._latest), set(range(len(self._latest)))), results)

    def _follow_threshold(self, threshold: _Threshold, phase: int, value: float, results: Results) -> None:
        event = self._open.get(threshold.kind)
        is_past = threshold.is_past(value)
        if not event and is_past and threshold.is_past(value, self._reference(threshold, phase)):
            references = [self._reference(threshold, each) for each in range(len(self._latest))]
            event = self._begin(threshold.kind, _Open(self._last_ns, value, references=references), results)
        if event:
            if threshold.is_past(value, event.references[phase]):
                event.phases.add(phase)
                event.extreme = threshold.further(event.extreme, value)
                event.past_ns = self._last_ns
            elif not any(map(threshold.holds, self._latest, event.references)):
                self._end(threshold.kind, self._last_ns, results)
            if threshold.kind in self._open and "interruption" not in self._open:
                self._end_if_lasting(threshold, event, results)
        if lasting := self._open.get(LASTING_KINDS[threshold.kind]):
            if not is_past and not any(map(threshold.holds, self._latest)):
                self._end(LASTING_KINDS[threshold.kind], self._last_ns, results)
            elif is_past and not event:
                lasting.phases.add(phase)
                lasting.extreme = threshold.further(lasting.extreme, value)

    def _reference(self, threshold: _Threshold, phase: int) -> float:
        """Within an undervoltage, a dip is measured from the phase's last second; and likewise a swell."""
        if LASTING_KINDS[threshold.kind] not in self._open:
            return 100
        is_dead = self._means[phase] < self._limits.interruption
        return math.nan if is_dead else threshold.further(self._means[phase], 100)

    def _end_if_lasting(self, threshold: _Threshold, event: _Open, results: Results) -> None:
        """The time of an interruption within a dip does not count."""
        end_ns = event.start_ns + event.interrupted_ns + LONGEST_DIP_S * NS
        if self._last_ns < end_ns:
            return
        past = {phase: value for phase, value in enumerate(self._latest) if threshold.is_past(value)}
        if not past:  # only the hysteresis has kept it open
            self._end(threshold.kind, event.past_ns + self._cycle_ns // 2, results)
            return
        self._end(threshold.kind, end_ns, results, has_ended=False)
        extreme = reduce(threshold.further, past.values())
        self._open.setdefault(LASTING_KINDS[threshold.kind], _Open(end_ns, extreme, set(past)))

    def _follow_steadiness(self, phase: int, value: float, mean: float, spread: float, results: Results) -> None:
        threshold = self._limits.rapid_change
        change = self._open.get("rapid_change")
        if self._is_steady and spread > threshold and not self._open:
            change = self._open["rapid_change"] = _Open(self._last_ns, value, means_before=self._means.copy())
        self._means[phase] = mean
        self._spreads[phase] = spread
        if change and math.isnan(spread):
            del self._open["rapid_change"]
        elif change:
            if (distance := abs(value - change.means_before[phase])) > change.change:
                change.change = distance
                change.extreme = value
            change.phases.update([phase] if distance > threshold else [])
            # A dip or a swell also begins as a rapid change, so the onset waits until that would have shown.
            if not change.is_told and self._last_ns - change.start_ns > _EDGE_CYCLES * self._cycle_ns:
                change.is_told = True
                self._announce("rapid_change", change.start_ns, results)
            # It ends when a whole second has been steady, within half the threshold, and is dated back by that second.
            steady_from_ns = self._last_ns - self._steady_count * self._cycle_ns // 2
            if steady_from_ns >= change.start_ns and all(each <= threshold / 2 for each in self._spreads):
                self._end("rapid_change", steady_from_ns, results)
        self._is_steady = not self._open and all(each <= threshold for each in self._spreads)

    def _end(self, kind: EventKind, end_ns: int, results: Results, has_ended: bool = True) -> None:
        event = self._open.pop(kind)
        if kind in FLAGGING_KINDS:
            self._ended.append(Disturbance(event.start_ns, end_ns, kind))
        if kind == "interruption" and (dip := self._open.get("dip")):
            dip.interrupted_ns += max(1, end_ns - event.start_ns)
        if not event.interrupted_ns or self._outlasts_edges(event, end_ns):
            results.events.append(self._described(kind, event, end_ns, has_ended))

    def _outlasts_edges(self, event: _Open, end_ns: int) -> bool:
        """Whether a dip is more than the way into an interruption and out of it."""
        return end_ns - event.start_ns - event.interrupted_ns > _EDGE_CYCLES * self._cycle_ns

    def _described(self, kind: EventKind, event: _Open, end_ns: int, has_ended: bool) -> VoltageEvent:
        is_change = kind == "rapid_change"
        steps = [abs(after - before) for after, before in zip(self._means, event.means_before, strict=False)]
        return VoltageEvent(
            circuit=self._circuit,
            kind=kind,
            start=event.start_ns / NS,
            duration_s=(end_ns - event.start_ns) / NS,
            extreme_percent=event.extreme,
            phases=[self._phases[each] for each in sorted(event.phases)],
            line_to_line=self._line_to_line,
            has_begun=event.has_begun,
            has_ended=has_ended,
            missing=event.missing,
            change_percent=event.change if is_change else None,
            steady_change_percent=max(steps) if is_change and has_ended else None,
        )

    def ongoing(self) -> Iterator[VoltageEvent]:
        """The events that have not ended, as far as they have got. Each will be among the results when it ends."""
        interruption = self._open.get("interruption")
        for kind, event in self._open.items():
            if kind == "dip" and not self._outlasts_edges(
                event, interruption.start_ns if interruption else self._last_ns
            ):
                continue
            # A rapid change may yet turn into a dip or a swell.
            if kind != "rapid_change":
                yield self._described(kind, event, self._last_ns, has_ended=False)

    def disturbances(self, since_ns: int) -> list[Disturbance]:
        """The dips, swells and interruptions that reach this time."""
        self._ended = [each for each in self._ended if each.end_ns >= since_ns]
        return self._ended + [
            Disturbance(each.start_ns, self._last_ns, kind)
            for kind, each in self._open.items()
            if kind in FLAGGING_KINDS
        ]

    def finish(self, results: Results) -> None:
        """The samples have ended, or broken off."""
        for kind in sorted(self._open, key=lambda kind: kind != "interruption"):
            self._end(kind, self._last_ns, results, has_ended=False)
        self._latest = [math.nan] * len(self._phases)
        self._is_steady = False
        self._was_missing = [True] * len(self._phases)
        self._is_first = [True] * len(self._phases)
        self._history = [np.full(self._steady_count - 1, np.nan) for _ in self._phases]
