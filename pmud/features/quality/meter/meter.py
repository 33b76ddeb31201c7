"""The power quality meter. The daemon, `pmud quality` and `pmud comply --quality` all use it."""

import math
from collections.abc import Sequence
from itertools import groupby, pairwise

import numpy as np

from pmud.base.samples import NS, TEN_MINUTES_S, Floats, SampleBlock
from pmud.features.quality.meter.chunks import Chunker, SampleChunk
from pmud.features.quality.meter.cycles import Cycles, half_cycle_rms, steady_offsets
from pmud.features.quality.meter.declared import DeclaredVoltage, HalfCycles
from pmud.features.quality.meter.events import EventDetector
from pmud.features.quality.meter.flicker import Flickermeter
from pmud.features.quality.meter.intervals import HARMONICS, OFFSET, UNBALANCES, IntervalSums, TenMinutes
from pmud.features.quality.meter.rows import MeterRows
from pmud.features.quality.meter.spectrum import EDGE_REACH
from pmud.features.quality.meter.windows import WindowMeter
from pmud.features.quality.model import FREQUENCY_S, LINE_PHASES, Aggregate, Measured, Results, Setup, VoltageEvent

# With fewer cycles in a window, one harmonic's subgroup would reach into the next one's.
_LEAST_WINDOW_CYCLES = 3
_TRACKING_CYCLES = 2
_WINDOWS_IN_3_S = 15
_TICK_NS = TEN_MINUTES_S * NS
_FREQUENCY_NS = FREQUENCY_S * NS
# Timestamps are whole nanoseconds, so a place may be this far from where it belongs.
_ROUNDING_NS = 10


class Meter:
    """Push blocks in the order of time, and call `finish` at the end.

    With `is_restart`, it takes over from a meter that failed, and its first intervals say so.
    """

    def __init__(self, setup: Setup, with_three_seconds: bool = True, is_restart: bool = False) -> None:
        voltages = [each for each in setup.circuits if each.circuit.kind == "voltage"]
        groups = {each.circuit.name: [each] for each in voltages or setup.circuits}
        for each in (each for each in setup.circuits if each.circuit.name not in groups):
            groups[each.voltage or voltages[0].circuit.name].append(each)
        self._groups = [_Group(setup, members, with_three_seconds, is_restart) for members in groups.values()]

    def push(self, block: SampleBlock, results: Results) -> None:
        """What this block completes is added to the results."""
        for group in self._groups:
            for chunk in group.chunker.push(block):
                group.take(chunk, results)

    def ongoing(self) -> list[VoltageEvent]:
        """The events that have begun and not yet ended."""
        return [each for group in self._groups for detector in group.detectors for each in detector.ongoing()]

    def finish(self, results: Results) -> None:
        for group in self._groups:
            for chunk in group.chunker.finish():
                group.take(chunk, results)
            group.close(None, results)


class _Group:
    """A voltage circuit, and the currents that share its cycles."""

    def __init__(self, setup: Setup, members: Sequence[Measured], with_three_seconds: bool, is_restart: bool) -> None:
        lead = members[0]
        self._setup = setup
        self._members = members
        self._with_three_seconds = with_three_seconds
        self._is_restart = is_restart
        self._rows = MeterRows(members)
        self.chunker = Chunker([self._rows.channels[row] for row in self._rows.inputs], setup.nominal_hz)
        self._window_cycles = setup.nominal_hz // 5
        self._window_meter = WindowMeter(members, self._rows, setup.nominal_hz)
        self._has_windows = False
        rated_v = lead.rated and lead.rated * math.sqrt(3 if lead.phases == LINE_PHASES else 1)
        self._declared = DeclaredVoltage(rated_v, lead.surveyed_v)
        self.detectors = [EventDetector(lead.circuit.name, lead.phases, setup.nominal_hz, setup.limits)]
        if lead.adds_line_voltages:
            self.detectors.append(EventDetector(lead.circuit.name, LINE_PHASES, setup.nominal_hz, setup.limits, True))
        self._ten_minutes: dict[int, TenMinutes] = {}
        self._three_seconds: list[IntervalSums] = []

    def _begin_run(self, chunk: SampleChunk, results: Results) -> None:
        setup = self._setup
        start_ns = chunk.time_ns(0)
        self._turn = self._nominal_turn = math.tau * setup.nominal_hz / chunk.rate_hz
        self._flicker = Flickermeter(chunk.rate_hz, setup.nominal_hz, setup.lamp_for(self._members[0]))
        # These count samples from the run's start. A window's smooth edge must lie within the samples.
        self._window_start = float(EDGE_REACH)
        self._last_crossings = [-math.inf] * self._rows.leading.stop
        self._tick_ns = ((start_ns + _ROUNDING_NS) // _TICK_NS + 1) * _TICK_NS
        self._filling: IntervalSums | None = None
        self._filled = 0, 0  # its windows so far, and its tick
        if any(each.end_ns > start_ns + NS for each in self._ten_minutes.values()):  # the time has gone back
            self.close(None, results)

    def take(self, chunk: SampleChunk, results: Results) -> None:
        if chunk.offset + chunk.first == 0:
            self._begin_run(chunk, results)
        samples = self._rows.expand(chunk.samples)
        cycles = Cycles(samples[self._rows.leading], self._nominal_turn, self._turn)
        self._turn = cycles.last_turn
        offsets = steady_offsets(samples, math.tau / self._turn)
        if offsets.any():
            samples = samples - offsets[:, None]
        self._count_cycles(chunk, cycles)
        self._measure_windows(chunk, samples, offsets, cycles)
        if self._members[0].circuit.kind == "voltage":
            self._measure_flicker(chunk, samples[self._rows.leading])
            self._find_events(chunk, samples[self._rows.leading], cycles, results)
        since_ns = chunk.time_ns(0)
        disturbances = [each for detector in self.detectors for each in detector.disturbances(since_ns)]
        for interval in (*self._ten_minutes.values(), *self._three_seconds) if disturbances else ():
            interval.flag(disturbances)
        self.close(chunk.time_ns(chunk.end), results)

    def _interval_at(self, time_ns: int) -> TenMinutes:
        start_ns = time_ns // _TICK_NS * _TICK_NS
        if start_ns not in self._ten_minutes:
            self._ten_minutes[start_ns] = TenMinutes(start_ns, self._rows.count)
            self._ten_minutes[start_ns].meter_restarted = self._is_restart
            self._is_restart = False
        return self._ten_minutes[start_ns]

    def _count_cycles(self, chunk: SampleChunk, cycles: Cycles) -> None:
        first_ns = chunk.time_ns(chunk.first)
        end_ns = chunk.time_ns(chunk.end)
        ticks_ns = range((first_ns // _FREQUENCY_NS + 1) * _FREQUENCY_NS, end_ns, _FREQUENCY_NS)
        for from_ns, to_ns in pairwise([first_ns, *ticks_ns, end_ns]):
            if to_ns - from_ns > _ROUNDING_NS:
                first = chunk.place(from_ns)
                end = chunk.place(to_ns)
                counted = cycles.count(end) - cycles.count(first) if cycles.is_measured(first, end) else None
                self._interval_at(from_ns).add_cycles(from_ns, to_ns, counted)

    def _next_windows(self, chunk: SampleChunk, cycles: Cycles) -> list[tuple[float, float, int]]:
        """Each one's start, end and ten minutes. At a tick, a new one begins while the last still runs to its end."""
        windows = []
        start = self._window_start - chunk.offset
        while start < chunk.end:
            if (end := cycles.later(start, self._window_cycles)) + EDGE_REACH + 1 > chunk.samples.shape[1]:
                break
            windows.append((start, end, self._tick_ns - _TICK_NS))
            start = end
            if chunk.time_ns(end) >= self._tick_ns - _ROUNDING_NS:
                start = chunk.place(self._tick_ns)
                self._tick_ns = self._tick_ns + _TICK_NS
        self._window_start = start + chunk.offset
        return windows

    def _short_window(self, chunk: SampleChunk, cycles: Cycles) -> tuple[list[tuple[float, float, int]], int]:
        """One window of as many whole cycles as a short record has, and their number."""
        last = chunk.samples.shape[1] - EDGE_REACH - 1
        count = min(int(cycles.count(last) - cycles.count(EDGE_REACH)), self._window_cycles)
        if count < _LEAST_WINDOW_CYCLES or not cycles.is_measured(EDGE_REACH, last):
            return [], count
        return [(EDGE_REACH, cycles.later(EDGE_REACH, count), self._tick_ns - _TICK_NS)], count

    def _measure_windows(self, chunk: SampleChunk, samples: Floats, offsets: Floats, cycles: Cycles) -> None:
        windows = self._next_windows(chunk, cycles)
        count = self._window_cycles
        if chunk.is_last and not (windows or self._has_windows):
            windows, count = self._short_window(chunk, cycles)
        if not windows:
            return
        self._has_windows = True
        starts, ends = np.array([each[:2] for each in windows]).T
        durations_s = chunk.seconds(ends) - chunk.seconds(starts)
        least_v = (self._declared.volts or 0) * self._setup.limits.interruption / 100
        values = self._window_meter.measure(samples, starts, ends, durations_s, count, least_v)
        values[..., OFFSET] = offsets
        # A window that is not locked to the cycles would show the fundamental's leakage as harmonics.
        # So would one in which the voltage goes or comes, which the cycles' filter shows only some cycles away.
        reach = _TRACKING_CYCLES * math.tau / self._turn
        is_unlocked = [not cycles.is_measured(start - reach, end + reach) for start, end, _ in windows]
        values[is_unlocked, :, HARMONICS.start : UNBALANCES.stop] = np.nan
        is_clipped = np.zeros(values.shape[:2], bool)
        if chunk.clipped is not None:
            clipped = self._rows.expand(chunk.clipped)
            for k, (start, end, _) in enumerate(windows):
                is_clipped[k] = clipped[:, int(start) : int(end) + 1].any(axis=1)
        wanted = windows if self._with_three_seconds else []
        shorts = [self._three_seconds_of(chunk.time_ns(start), start_ns) for start, _, start_ns in wanted]
        for owners in ([self._interval_at(each[2]) for each in windows], shorts):
            for owner, group in groupby(range(len(owners)), owners.__getitem__):
                own = list(group)
                owner.add(values[own], is_clipped[own], durations_s[own], chunk.time_ns(ends[own[-1]]))
                owner.is_class_a &= count == self._window_cycles

    def _three_seconds_of(self, start_ns: int, tick_ns: int) -> IntervalSums:
        """That of the next window. One is begun every fifteen windows, and at each tick."""
        if not self._filling or self._filled == (_WINDOWS_IN_3_S, tick_ns) or self._filled[1] != tick_ns:
            self._filling = IntervalSums(start_ns, self._rows.count)
            self._filled = (0, tick_ns)
            self._three_seconds.append(self._filling)
        self._filled = self._filled[0] + 1, tick_ns
        return self._filling

    def _measure_flicker(self, chunk: SampleChunk, lead: Floats) -> None:
        pinst, places = self._flicker.take(lead[:, chunk.first : chunk.end], chunk.offset + chunk.first)
        if not len(places):
            return
        last = self._interval_at(chunk.time_ns(chunk.first + places[-1]))
        split = np.searchsorted(places + chunk.first, chunk.place(last.start_ns))
        step_s = (chunk.end - chunk.first) / chunk.rate_hz / len(places)
        if split:
            self._interval_at(last.start_ns - 1).add_pinst(pinst[:, :split], split * step_s)
        if split < len(places):
            last.add_pinst(pinst[:, split:], (len(places) - split) * step_s)

    def _find_events(self, chunk: SampleChunk, lead: Floats, cycles: Cycles, results: Results) -> None:
        times_ns: list[Floats] = []
        values: list[Floats] = []
        centres: list[Floats] = []
        for phase, samples in enumerate(lead):
            starts = cycles.crossings(phase)
            periods = cycles.periods(starts)
            # The chunk before may have put its last crossing a little elsewhere.
            is_new = (starts > self._last_crossings[phase] - chunk.offset + periods / 4) & (starts > -0.5)
            is_new &= (starts < chunk.end) & (starts + periods < len(samples) - 0.4)
            starts = starts[is_new]
            periods = periods[is_new]
            self._last_crossings[phase] = starts[-1] + chunk.offset if len(starts) else self._last_crossings[phase]
            values.append(half_cycle_rms(samples, starts, periods))
            centres.append(starts + periods / 2)
            times_ns.append(chunk.seconds(centres[-1]) * NS)
        if self._declared.may_learn(values):
            clean_values = [own[cycles.is_clean(phase, centres[phase])] for phase, own in enumerate(values)]
            self._declared.learn(clean_values, chunk.is_last)
        phases = self._rows.of_circuits[0]
        for each in self._declared.in_percent(HalfCycles(times_ns, values, chunk.origin_ns), chunk.is_last):
            self.detectors[0].take(each.times_ns[phases], each.values[phases], each.origin_ns, results)
            if lines := self._rows.of_lines:
                percents = [own / math.sqrt(3) for own in each.values[lines]]
                self.detectors[1].take(each.times_ns[lines], percents, each.origin_ns, results)
        for detector in self.detectors if chunk.is_last else ():
            detector.finish(results)

    def close(self, reached_ns: int | None, results: Results) -> None:
        """Give the intervals that no window and no event can still touch, or with None all of them."""
        for start_ns, interval in list(self._ten_minutes.items()):
            if reached_ns is None or reached_ns > max(interval.tick_ns, interval.end_ns) + NS // 10:
                results.ten_minutes.extend(self._aggregates(self._ten_minutes.pop(start_ns)))
        while self._three_seconds and (reached_ns is None or self._three_seconds[0].end_ns + NS // 10 < reached_ns):
            if reached_ns is not None and self._three_seconds[0] is self._filling and self._filled[0] < _WINDOWS_IN_3_S:
                break
            results.three_seconds.extend(self._aggregates(self._three_seconds.pop(0)))

    def _aggregates(self, interval: IntervalSums) -> list[Aggregate]:
        return [
            interval.aggregate(
                rows,
                each.phases,
                self._rows.of_lines if each.adds_line_voltages else None,
                circuit=each.circuit.name,
                kind=each.circuit.kind,
                nominal_hz=self._setup.nominal_hz,
                **(
                    {
                        "declared_v": self._declared.volts,
                        "is_rated": bool(each.rated),
                        "lamp_v": self._setup.lamp_for(each),
                    }
                    if each.circuit.kind == "voltage"
                    else {}
                ),
            )
            for rows, each in zip(self._rows.of_circuits, self._members, strict=True)
        ]
