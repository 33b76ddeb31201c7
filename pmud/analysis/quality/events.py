"""Dips, swells, interruptions and rapid voltage changes, from a circuit's half-cycle RMS values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pmud.analysis.quality.model import EventKind, EventLimits, Onset, Results, VoltageEvent
from pmud.base.samples import NS, Floats

# An interruption begins and ends through a dip. If the dip is no more than this longer, it is not listed too.
_EDGE_CYCLES = 4


@dataclass
class _Open:
    start_ns: int
    extreme: float
    phases: set[int] = field(default_factory=set)
    interrupted_ns: int = 0
    missing: bool = False
    # For a rapid change:
    means_before: list[float] = field(default_factory=list)
    change: float = 0
    is_told: bool = False


class EventDetector:
    """Values are in percent of the declared voltage."""

    def __init__(self, circuit: str, phases: Sequence[str], nominal_hz: int, limits: EventLimits) -> None:
        self._circuit, self._phases, self._limits = circuit, phases, limits
        self._cycle_ns, self._steady_count = NS // nominal_hz, 2 * nominal_hz
        self._latest = [math.nan] * len(phases)
        self._was_missing = [True] * len(phases)
        self._means, self._spreads = self._latest.copy(), self._latest.copy()
        self._history = [np.full(self._steady_count - 1, np.nan) for _ in phases]
        self._open: dict[EventKind, _Open] = {}
        self._is_steady, self._last_ns = False, 0
        self._ended: list[tuple[int, int]] = []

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
        table, limits = np.hstack(columns), self._limits
        is_calm = self._is_steady and not self._open and table[4].max() <= limits.rapid_change
        if is_calm and limits.dip <= table[2].min() and table[2].max() <= limits.swell:
            table = np.stack([each[:, -1] for each in columns], axis=1)
        for time_ns, phase, value, mean, spread in table[:, np.argsort(table[0], kind="stable")].T.tolist():
            self._last_ns = origin_ns + round(time_ns)
            if not math.isnan(value):
                self._latest[int(phase)] = value
                self._follow_thresholds(int(phase), value, results)
            if math.isnan(value) or self._was_missing[int(phase)]:
                for event in self._open.values():
                    event.missing = True
            self._was_missing[int(phase)] = math.isnan(value)
            self._follow_steadiness(int(phase), value, mean, spread, results)

    def _follow_thresholds(self, phase: int, value: float, results: Results) -> None:
        limits, latest = self._limits, self._latest
        rules: tuple[tuple[EventKind, bool, bool, bool], ...] = (
            (
                "interruption",
                value < limits.interruption,
                all(each < limits.interruption for each in latest),
                value >= limits.interruption + limits.hysteresis,
            ),
            ("dip", value < limits.dip, True, not any(each < limits.dip + limits.hysteresis for each in latest)),
            ("swell", value > limits.swell, True, not any(each > limits.swell - limits.hysteresis for each in latest)),
        )
        for kind, is_past, may_begin, may_end in rules:
            if (event := self._open.get(kind)) is None and is_past and may_begin:
                event = self._open[kind] = _Open(self._last_ns, min(latest) if kind == "interruption" else value)
                event.phases.update(range(len(latest)) if kind == "interruption" else ())
                results.onsets.append(Onset(self._circuit, kind, self._last_ns))
                self._open.pop("rapid_change", None)
            if event and may_end:
                self._end(kind, self._last_ns, results)
            elif event and is_past:
                event.phases.add(phase)
                event.extreme = (max if kind == "swell" else min)(event.extreme, value)

    def _follow_steadiness(self, phase: int, value: float, mean: float, spread: float, results: Results) -> None:
        threshold, change = self._limits.rapid_change, self._open.get("rapid_change")
        if self._is_steady and spread > threshold and not self._open:
            change = self._open["rapid_change"] = _Open(self._last_ns, value, means_before=self._means.copy())
        self._means[phase], self._spreads[phase] = mean, spread
        if change and math.isnan(spread):
            del self._open["rapid_change"]
        elif change:
            if (distance := abs(value - change.means_before[phase])) > change.change:
                change.change, change.extreme = distance, value
            change.phases.update([phase] * (distance > threshold))
            # A dip or a swell also begins as a rapid change, so the onset waits until that would have shown.
            if not change.is_told and self._last_ns - change.start_ns > _EDGE_CYCLES * self._cycle_ns:
                change.is_told = True
                results.onsets.append(Onset(self._circuit, "rapid_change", change.start_ns))
            # It ends when a whole second has been steady, within half the threshold, and is dated back by that second.
            steady_from_ns = self._last_ns - self._steady_count * self._cycle_ns // 2
            if steady_from_ns >= change.start_ns and all(each <= threshold / 2 for each in self._spreads):
                self._end("rapid_change", steady_from_ns, results)
        self._is_steady = not self._open and all(each <= threshold for each in self._spreads)

    def _end(self, kind: EventKind, end_ns: int, results: Results, has_ended: bool = True) -> None:
        event = self._open.pop(kind)
        duration_ns, is_change = end_ns - event.start_ns, kind == "rapid_change"
        if not is_change:
            self._ended.append((event.start_ns, end_ns))
        if kind == "interruption" and (dip := self._open.get("dip")):
            dip.interrupted_ns += max(1, duration_ns)
        if event.interrupted_ns and duration_ns - event.interrupted_ns <= _EDGE_CYCLES * self._cycle_ns:
            return
        steps = [abs(after - before) for after, before in zip(self._means, event.means_before, strict=False)]
        results.events.append(
            VoltageEvent(
                circuit=self._circuit,
                kind=kind,
                start=event.start_ns / NS,
                duration_s=duration_ns / NS,
                extreme_percent=event.extreme,
                phases=[self._phases[each] for each in sorted(event.phases)],
                has_ended=has_ended,
                missing=event.missing,
                change_percent=event.change if is_change else None,
                steady_change_percent=max(steps) if is_change and has_ended else None,
            )
        )

    def disturbed_spans(self, since_ns: int) -> list[tuple[int, int]]:
        """Those of the dips, swells and interruptions that reach this time."""
        self._ended = [span for span in self._ended if span[1] >= since_ns]
        return self._ended + [
            (each.start_ns, self._last_ns) for kind, each in self._open.items() if kind != "rapid_change"
        ]

    def finish(self, results: Results) -> None:
        """The samples have ended, or broken off."""
        for kind in sorted(self._open, key=lambda kind: kind != "interruption"):
            self._end(kind, self._last_ns, results, has_ended=False)
        self._latest, self._is_steady = [math.nan] * len(self._phases), False
        self._was_missing = [True] * len(self._phases)
        self._history = [np.full(self._steady_count - 1, np.nan) for _ in self._phases]
