"""One PMU at work: it times and screens each sample block, and gives it to the sample consumers."""

import logging
import math
from collections.abc import Iterator

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.identity import StationIdentity
from pmud.base.instants import MonotonicNs
from pmud.base.limiting import Backoff
from pmud.base.samples import LONG_AGO, NS, Floats, SampleBlock, check_rate
from pmud.c37118.status import NOT_SYNCHRONISED, clock_bits
from pmud.config.layout import pmu_layout
from pmud.config.plan import PmuPlan
from pmud.core.log import ThrottledLog
from pmud.core.pmu import setup
from pmud.core.pmu.consumer import SampleConsumer
from pmud.core.pmu.counters import InputCounters
from pmud.core.pmu.intake import PacketIntake
from pmud.core.pmu.phasors import PhasorEstimation
from pmud.core.recent import RecentReports
from pmud.core.station import InputStatus, Reading, Station
from pmud.core.wiring import Rows, WiringCheck
from pmud.estimation import Reports
from pmud.screening.validation import SampleValidator, ScreenedChannel
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus
from pmud.timing.timekeeper import Timekeeper

# A source that has given no usable samples for this long is down.
_SILENCE_NS = NS // 2


class Pmu(Station):
    """Samples come in through `push` alone. A source that has packets gives them to `intake`, which calls that.

    An exception restarts this PMU and no other. Times are on the monotonic clock.
    """

    __slots__ = (
        "_backoff", "_channels_needed", "_now_ns", "_rate_hz", "_sampled_ns", "_screen",
        "_timekeeper", "_wiring", "consumers", "counters", "host", "intake", "log", "paused_until_ns", "phasors",
        "settings",
    )  # fmt: skip

    _timekeeper: Timekeeper
    recent: RecentReports

    def __init__(self, plan: PmuPlan, host: HostClock, now_ns: MonotonicNs, before: "Pmu | None") -> None:
        """`before` is the PMU that a reload replaces with this one.

        Its clock status is kept, so that no stream changes to a wrong time source during the reload. For the same
        source, so are the sender and all that is known of the clock: a reload must not make a wrong clock trusted.
        """
        settings = plan.settings
        layout = pmu_layout(plan.settings, plan.circuits)
        recent = RecentReports(plan.outputs[0].rate, layout.row_count)
        identity = StationIdentity("", settings.station, settings.idcode)
        super().__init__(identity, layout, recent, before.clock_status if before else ClockStatus())
        self.settings = settings
        self.host = host
        self.counters = InputCounters(self.recent_conditions)
        self.log = ThrottledLog(self.name)
        has_same_source = before is not None and before.settings.source == settings.source
        self.intake: PacketIntake = PacketIntake(self, before.intake if before and has_same_source else None)
        self.phasors = PhasorEstimation(plan)
        self.phasors.watchers.append(self._keep_recent)
        self.consumers: list[SampleConsumer] = [self.phasors]
        self._wiring = WiringCheck(settings, layout)
        self._backoff = Backoff()
        self._channels_needed = settings.channels_needed
        self._rate_hz = 0.0
        self._now_ns = self.paused_until_ns = now_ns
        self._sampled_ns = LONG_AGO
        self._start_checks()
        if before and has_same_source and before._timekeeper.rules == self._timekeeper.rules:
            self._timekeeper = before._timekeeper
            self._timekeeper.on_loss = self._on_loss
            self._timekeeper.on_jump = self._on_jump

    def _start_checks(self) -> None:
        settings = self.settings
        rules = setup.time_rules(self.settings)
        self._timekeeper = Timekeeper(rules, self.host, self.clock_status, self._on_loss, self._on_jump)
        channels = setup.screened_channels(settings)
        detect_frozen = settings.source.detect_frozen
        self._screen = SampleValidator(channels, settings.nominal_hz, detect_frozen, self._on_wild_sample)

    def follow(self, plan: PmuPlan, now_ns: MonotonicNs) -> None:
        """Take up a reloaded plan with the same settings. The streams must then subscribe again."""
        self.phasors.follow(plan)
        self.intake.on_reload(now_ns)
        if self.recent.rate != plan.outputs[0].rate:
            self.recent = RecentReports(plan.outputs[0].rate, self.layout.row_count)

    def push(self, block: SampleBlock, arrival_ns: MonotonicNs, now_ns: MonotonicNs) -> float:
        """Take a block as the ADC sent it. Gives the nanoseconds of samples that the next report still needs."""
        self._now_ns = now_ns
        if now_ns < self.paused_until_ns:
            return 0.0
        try:
            if len(block.samples) < self._channels_needed:
                wanted = f"channel {self._channels_needed - 1} is configured; they count from 0"
                self.counters.lose("unusable", 1, now_ns, f"the ADC sends {len(block.samples)} channels, but {wanted}")
                return 0.0
            missing_ns = 0.0
            for timed in self._timekeeper.push(block, arrival_ns):
                if timed.rate_hz == self._rate_hz or self._takes_rate(timed.rate_hz):
                    self._consume(timed, now_ns)
                    missing_ns = self.phasors.pipeline.missing_ns()
            return missing_ns
        except Exception as error:
            self.restart(error, now_ns)
            return 0.0

    def _takes_rate(self, rate_hz: float) -> bool:
        if reason := check_rate(rate_hz, self.settings.nominal_hz):
            self.counters.lose("unusable", 1, self._now_ns, reason)
            return False
        self._rate_hz = rate_hz
        return True

    def _consume(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        if self._screen.screen(block):
            self._timekeeper.note_frozen_samples()
        for consumer in self.consumers:
            consumer.take(block, now_ns)
        self.counters.samples += block.samples.shape[1]
        self._sampled_ns = now_ns

    def _keep_recent(self, reports: Reports, now_ns: MonotonicNs) -> None:
        if reports.output == 0:
            self.recent.add(reports, now_ns)

    def restart_count(self) -> None:
        """A free-running source has lost count of its samples."""
        self._timekeeper.restart_count()

    def restart(self, error: Exception, now_ns: MonotonicNs) -> None:
        """Start afresh after an internal error, with a pause that grows if the error keeps coming."""
        counters = self.counters
        self.log.say("restart", "internal error; this PMU restarts", logging.ERROR, error)
        counters.restarts += 1
        counters.trouble = f"the PMU was restarted after an internal error: {error!r:.200}"
        self.recent_conditions.note(ConditionKind.INTERNAL_ERROR, counters.trouble, now_ns)
        self.paused_until_ns = MonotonicNs(now_ns + self._backoff.after_failure(now_ns))
        self._start_checks()
        self.intake.restart()
        for consumer in self.consumers:
            consumer.restart()

    def inspect(self, now_ns: MonotonicNs) -> None:
        """The checks that need not be made for each block."""
        self._now_ns = now_ns
        if now_ns - self._sampled_ns < NS // 10:
            # While samples flow, an earlier loss is not the reason if they stop.
            self.counters.trouble = "they have stopped coming"
        try:
            self._screen.inspect(now_ns)
            self._wiring.check(self.recent.latest(now_ns))
            self.trend.keep_up(self.recent, self.layout, now_ns)
            for part in self.parts.values():
                part.inspect(now_ns)
        except Exception as error:
            self.restart(error, now_ns)

    def close(self) -> None:
        for part in self.parts.values():
            part.close()

    def _on_loss(self, cause: str, packets: int) -> None:
        if cause == "lost" and not self.is_up(self._now_ns):
            # The outage had a condition of its own, and is over.
            self.counters.losses[cause] += packets
            return
        self.counters.lose(cause, packets, self._now_ns)

    def _on_jump(self, description: str) -> None:
        self.counters.time_jumps += 1
        self.log.say(description[:24], description)

    def _on_wild_sample(self, wild: ScreenedChannel) -> None:
        self.counters.wild_blocks += 1
        detail = f"channel {wild.channel} had a sample far beyond what {wild.circuit} can carry"
        self.recent_conditions.note(ConditionKind.WILD_SAMPLES, detail, self._now_ns)

    # What it is as a station

    def is_up(self, now_ns: MonotonicNs) -> bool:
        return now_ns - self._sampled_ns < _SILENCE_NS

    def input_status(self, now_ns: MonotonicNs) -> InputStatus:
        error_s = self.phasors.clock.error_s if self.is_up(now_ns) else math.inf
        description = self.settings.source.description
        return InputStatus(description, self._timekeeper.state, error_s, self._rate_hz, self.counters.losses)

    def input_conditions(self, now_ns: MonotonicNs) -> Iterator[Condition]:
        source = self.settings.source
        if not self.is_up(now_ns):
            detail = f"no usable samples from {source.description}: {self.counters.trouble}"
            if source.type == "ethernet" and "." not in str(source.interface):
                detail += f". Many cards drop VLAN-tagged frames; for those, make and use {source.interface}.<vid>"
            yield Condition(ConditionKind.NO_SAMPLES, detail, self.name)
            return
        if frozen := self._screen.frozen:
            channels = f"channel {frozen[0]}" if len(frozen) == 1 else f"channels {', '.join(map(str, frozen))}"
            detail = f"the samples of {channels} have frozen, and repeat exactly"
            yield Condition(ConditionKind.SAMPLES_FROZEN, detail, self.name)
        for kind, detail in self._timekeeper.problems:
            yield Condition(kind, detail, self.name)
        yield from self._wiring.lasting

    def suspected_mistakes(self, rows: Rows) -> Iterator[Condition]:
        return self._wiring.mistakes(rows)

    def readings(self, now_ns: MonotonicNs) -> Iterator[Reading]:
        is_locked = self.is_up(now_ns) and not clock_bits(self.phasors.clock)[0] & NOT_SYNCHRONISED
        yield Reading("clock_locked", {}, is_locked)
        yield Reading("input_sample_rate_hertz", {}, self._rate_hz)
        yield from self.counters.readings()
        for circuit, fault, is_present in self._wiring.faults():
            yield Reading("wiring_fault", {"circuit": circuit, "fault": fault}, is_present)
        yield from self.phasors.readings()

    def waveforms(self, cycles: int) -> dict[str, Floats]:
        return self.phasors.waveforms(cycles)
