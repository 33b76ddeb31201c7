"""A PMU's power quality: it gathers samples for the meter, and passes on the meter's results."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import ClassVar

from pmud.archive.record import Trigger
from pmud.base.instants import ContinuousNs, MonotonicNs
from pmud.base.jobs import Job
from pmud.base.samples import DAY_S, NS, TEN_MINUTES_S, SampleBlock
from pmud.core.feature import Feature, StationJob
from pmud.core.pmu.consumer import SampleConsumer
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.core.station import Reading
from pmud.features.quality.meter.batches import MeterBatch, MeterReply, measure
from pmud.features.quality.meter.summary import long_term_severity, whole_two_hours
from pmud.features.quality.model import (
    EVENT_KINDS,
    LINE_PHASES,
    TWO_HOURS_S,
    Aggregate,
    EventLimits,
    Measured,
    Setup,
    Value,
)
from pmud.features.quality.noting import EventNotes
from pmud.features.quality.settings import QualitySettings

# If the meter falls further behind than this, the oldest samples are dropped, and their interval says so.
_MOST_WAITING_BYTES = 64 << 20
# An aggregate of 3 s is shown for this long.
_FRESH_NS = 8 * NS
# After this long with no samples, nobody knows whether an event still goes on.
_STOPPED_NS = 2 * NS
# Small batches are pickled quickly, so that no frame waits for the interpreter.
_BATCH_S = 0.2
_meter_numbers = count()


def _or_nan(value: Value) -> float:
    return math.nan if value is None else value


class PowerQuality(SampleConsumer, StationJob):
    """One PMU's power quality. Each turn takes its samples to a meter, which stays in the worker process."""

    def __init__(self, feature: "QualityFeature", pmu: Pmu, settings: QualitySettings, now_ns: MonotonicNs) -> None:
        super().__init__(feature, pmu)
        self.pmu = pmu
        self._journal = feature.state.journal
        self._wants_records = settings.record
        circuits = zip(pmu.phasors.plan.circuits, pmu.settings.circuit, strict=True)
        measured = tuple(Measured(circuit, each.rated, each.voltage) for circuit, each in circuits)
        limits = EventLimits(*(getattr(settings, f"{name}_percent") for name in EventLimits._fields))
        self._setup = Setup(measured, pmu.settings.nominal_hz, settings.lamp_v, limits)
        self._meter = next(_meter_numbers)
        self._blocks: deque[SampleBlock] = deque()
        self._waiting_bytes = self._shift_ns = 0
        self._now_ns = self._sampled_ns = self._latest_ns = now_ns
        self._event_counts: Counter[tuple[str, str, bool]] = Counter()
        self._is_measuring = self.is_closed = False
        self.latest: dict[str, Aggregate] = {}
        """Each circuit's last 3 s."""
        self.ten_minutes = {each.circuit.name: deque[Aggregate](maxlen=DAY_S // TEN_MINUTES_S) for each in measured}
        self.events = EventNotes(self._journal, pmu.name)

    def take(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        self._blocks.append(block)
        self._waiting_bytes += block.samples.nbytes
        self._sampled_ns = now_ns
        while self._waiting_bytes > _MOST_WAITING_BYTES:
            self._waiting_bytes -= self._blocks.popleft().samples.nbytes

    def inspect(self, now_ns: MonotonicNs) -> None:
        self._now_ns = now_ns
        if now_ns - self._latest_ns > _FRESH_NS:
            self.latest = {}
        if now_ns - self._sampled_ns > _STOPPED_NS:
            self.events.lose_sight()

    def close(self) -> None:
        self.is_closed = True

    def next_call(self, now_ns: MonotonicNs) -> Callable[[], MeterReply] | None:
        """When the samples have stopped for good, a last batch has the meter give what it still holds."""
        is_last = self.is_closed or self._now_ns - self._sampled_ns > TEN_MINUTES_S * NS
        if not (self._blocks or (is_last and self._is_measuring)):
            return None
        blocks = self._blocks
        self._blocks = deque()
        self._waiting_bytes = 0
        is_first = not self._is_measuring
        self._is_measuring = not is_last
        batch = MeterBatch(self._meter, self._setup, [self._in_utc(block) for block in blocks], is_first, is_last)
        return partial(measure, batch)

    def _in_utc(self, block: SampleBlock) -> SampleBlock:
        """The samples' time runs on through a leap second, but the intervals follow UTC."""
        self._shift_ns = self.pmu.host.timescale.utc_shift_ns(block.start_ns)
        return replace(block, start_ns=block.start_ns + self._shift_ns) if self._shift_ns else block

    def accept(self, reply: MeterReply) -> None:
        results = reply.results
        if results.three_seconds:
            self.latest |= {each.circuit: each for each in results.three_seconds}
            self._latest_ns = self._now_ns
        for aggregate in results.ten_minutes:
            self.ten_minutes[aggregate.circuit].append(aggregate)
            if archive := self._journal.archive:
                archive.add_interval(aggregate.as_interval(self.pmu.name))
        for event in results.events:
            self._event_counts[event.circuit, event.kind, event.line_to_line] += 1
        self.events.follow(results.events, reply.ongoing, self._now_ns)
        if self._wants_records and not self.is_closed:
            for circuit, kind, time_ns in results.onsets:
                detail = f"{kind.replace('_', ' ')} on {circuit}"
                self.pmu.trigger(Trigger(ContinuousNs(time_ns - self._shift_ns), kind.replace("_", "-"), detail))

    def readings(self) -> Iterator[Reading]:
        for measured in self._setup.circuits:
            name = measured.circuit.name
            is_voltage = measured.circuit.kind == "voltage"
            latest = self.latest.get(name)
            latest = latest if latest and latest.is_complete else None
            if len(measured.phases) == 3:
                yield Reading(
                    "quality_unbalance_percent",
                    {"circuit": name},
                    _or_nan(latest.unbalance_percent if latest else None),
                )
            for phase in measured.phases + (LINE_PHASES if measured.adds_line_voltages else ()):
                labels = {"circuit": name, "signal": phase}
                yield Reading(
                    "quality_thd_percent", labels, _or_nan(latest.phase(phase).thd_percent if latest else None)
                )
                if is_voltage:
                    pst, plt = self._flicker(name, phase)
                    yield Reading("quality_flicker_pst", labels, _or_nan(pst))
                    yield Reading("quality_flicker_plt", labels, _or_nan(plt))
            for kind in EVENT_KINDS if is_voltage else ():
                labels = {"circuit": name, "kind": kind}
                yield Reading("quality_events_total", labels, self._event_counts[name, kind, False])
                if measured.adds_line_voltages:
                    yield Reading("quality_line_events_total", labels, self._event_counts[name, kind, True])

    def _flicker(self, circuit: str, phase: str) -> tuple[Value, Value]:
        """The last Pst and Plt. A metric cannot carry a flag, so a value that has one is left out."""
        # The last whole two hours may have ended nearly two hours ago.
        count = 2 * TWO_HOURS_S // TEN_MINUTES_S - 1
        recent = list(self.ten_minutes[circuit])[-count:]
        if not (recent and self.latest):
            return None, None
        pst = recent[-1].phase(phase).pst if recent[-1].is_usable else None
        runs = whole_two_hours(recent)
        return pst, long_term_severity(runs[-1], phase) if runs and all(each.is_usable for each in runs[-1]) else None


class QualityFeature(Feature[PowerQuality]):
    """Runs the PMUs' meters."""

    title = "power quality meter"
    closing_s = 5
    metrics: ClassVar = {
        "quality_thd_percent": "Total harmonic distortion to order 40, over the last 3 s.",
        "quality_unbalance_percent": "The negative sequence over the positive, over the last 3 s.",
        "quality_flicker_pst": "Short-term flicker severity of the last ten minutes, unless they are flagged.",
        "quality_flicker_plt": "Long-term flicker severity of the last two hours, unless they are flagged.",
        "quality_events_total": "Dips, swells, interruptions, and lasting or rapid voltage changes.",
        "quality_line_events_total": "The same in the line-to-line voltages of a circuit above 1 kV.",
    }

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._working: list[PowerQuality] = []

    def attach_pmu(self, pmu: Pmu, now_ns: MonotonicNs) -> PowerQuality | None:
        if not (settings := QualitySettings.of(pmu.settings)):
            return None
        quality = PowerQuality(self, pmu, settings, now_ns)
        pmu.consumers.append(quality)
        self._working.append(quality)
        return quality

    def jobs(self) -> Iterable[Job]:
        """A PMU that has ended gets one more turn, for its last results."""
        jobs = self._working
        self._working = [each for each in jobs if not each.is_closed]
        return jobs

    def pause_s(self, busy_s: float) -> float:
        return _BATCH_S


FEATURE = QualityFeature
