"""One PMU at work: an ADC's packets in, reports out to its streams."""

import logging
import math
from collections.abc import Callable

from pmud.adc import DecodeError
from pmud.adc.batch import Batch
from pmud.analysis.recent import Recent
from pmud.base.backoff import Backoff
from pmud.base.conditions import ConditionKind
from pmud.base.errors import InputError
from pmud.base.samples import NS, SampleBlock
from pmud.config.plan import PmuPlan
from pmud.core import health
from pmud.core.log import ConditionLog, ThrottledLog
from pmud.core.pmu import setup
from pmud.core.pmu.combining import BlockCombiner
from pmud.core.pmu.recorder import Recorder
from pmud.core.state import PmuState
from pmud.estimation import Output, Pipeline, Reports
from pmud.screening.senders import Sender, Senders
from pmud.screening.validation import SampleValidator, ScreenedChannel
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus
from pmud.timing.timekeeper import Timekeeper

Subscriber = Callable[[Reports, SampleBlock, int], None]
"""Gets the reports, the block that completed them, and when that was read."""

_LOSS_CONDITIONS = {"overload": ConditionKind.OVERLOAD, "unexpected_sender": ConditionKind.SECOND_SENDER}
_HARMLESS_LOSSES = ("repeated", "other_stream")
# More would delay the first of their frames, and save little.
_BACKLOG_CYCLES = 3


class Pmu:
    """An exception in here restarts this PMU alone. Times are on the monotonic clock."""

    __slots__ = (
        "_backoff",
        "_channels_needed",
        "_combiner",
        "_conditions",
        "_decoder",
        "_host",
        "_now_ns",
        "_pipeline",
        "_resting_until_ns",
        "_samples",
        "_senders",
        "_subscribers",
        "_timekeeper",
        "clock_status",
        "log",
        "packet_ns",
        "recorder",
        "settings",
        "state",
    )  # fmt: skip

    def __init__(self, plan: PmuPlan, host: HostClock, now_ns: int, before: "Pmu | None") -> None:
        self.settings, self._host = plan.settings, host
        # A PMU that a reload has changed keeps its clock status and its sender. Otherwise a stream could switch to a
        # wrong time source, or another sender could take over, during the reload.
        self.clock_status: ClockStatus = before.clock_status if before else ClockStatus()
        self._senders: Senders = (
            before._senders if before and before.settings.source == self.settings.source else Senders(self._on_sender)
        )
        self.log, self._conditions = ThrottledLog(plan.settings.station), ConditionLog()
        self._channels_needed = plan.settings.channels_needed
        self._subscribers: list[list[Subscriber]] = []
        self._backoff = Backoff()
        self.packet_ns = float(NS)
        """How long the samples of the last packet lasted."""
        self._now_ns = self._resting_until_ns = now_ns
        self._build(plan)
        recent = Recent(plan.outputs[0].rate, len(self._pipeline.signals))
        self.state = PmuState(plan, self._pipeline, self._timekeeper, self._samples, recent, now_ns)
        self.recorder: Recorder | None = None

    def _build(self, plan: PmuPlan) -> None:
        settings = plan.settings
        self._decoder = setup.decoder(settings)
        self._timekeeper = Timekeeper(
            setup.time_rules(settings), self._host, self.clock_status, self.lose, self._on_jump
        )
        self._samples = SampleValidator(
            setup.inputs(settings), settings.nominal_hz, settings.source.detect_frozen, self._on_wild
        )
        self._combiner, self._pipeline = BlockCombiner(), Pipeline(plan.circuits, plan.outputs)

    def follow(self, plan: PmuPlan, now_ns: int) -> None:
        """Make this plan's outputs, with no subscribers yet. A source whose ADC has gone is open to another."""
        self.state.plan = plan
        self._pipeline.set_outputs(plan.outputs)
        self._combiner.missing_ns = 0.0
        self._subscribers = [[] for _ in plan.outputs]
        if self.state.recent.rate != plan.outputs[0].rate:
            self.state.recent = Recent(plan.outputs[0].rate, len(self._pipeline.signals))
        if now_ns - self._senders.heard_ns > 2 * NS:
            self._senders = Senders(self._on_sender)

    def subscribe(self, output: Output, subscriber: Subscriber) -> None:
        self._subscribers[self.state.plan.outputs.index(output)].append(subscriber)

    def receive(self, packet: bytes, sender: Sender | None, now_ns: int, waited_ns: int = 0) -> None:
        """`sender` is None where there can be only one. `waited_ns` is how long the packet lay in this host."""
        self.state.packets += 1
        self._now_ns, arrival_ns, senders = now_ns, now_ns - waited_ns, self._senders
        if senders.rivals and sender and senders.is_rival(sender, arrival_ns):
            self._turn_away(sender)
            return
        if now_ns < self._resting_until_ns:
            return
        try:
            blocks = self._decoder.decode(packet, arrival_ns + self._host.offset_ns)
            if sender is senders.settled:
                senders.heard_ns = arrival_ns if blocks else senders.heard_ns
            elif blocks and sender and not senders.admits(sender, blocks[0], arrival_ns):
                self._turn_away(sender)
                return
            for block in blocks:
                self.packet_ns = block.samples.shape[1] * 1e9 / block.rate_hz
                for joined in self._combiner.push(block):
                    self._process(joined, arrival_ns, now_ns)
        except DecodeError as error:
            self.lose(error.cause, 1, str(error))
        except Exception as error:
            self._restart(error, now_ns)

    def mark(self, now_ns: int) -> tuple[int, bytes] | None:
        """What tells its packets from others, while they come."""
        return self._decoder.mark if self.state.is_up(now_ns) else None

    def packets_wanted(self) -> int:
        """How many more it takes to complete a report."""
        return math.ceil(missing_ns / self.packet_ns) if (missing_ns := self._combiner.missing_ns) > 0 else 0

    def receive_batch(self, batch: Batch, first: int, end: int, sender: Sender, now_ns: int) -> None:
        """The same as `receive` for each of those rows."""
        while first < end:
            senders, taken = self._senders, 0
            is_owner = sender is senders.settled and not (senders.rivals and sender in senders.rivals)
            if is_owner and now_ns >= self._resting_until_ns:
                taken = self._receive_run(batch, first, self._end_of_run(first, end), now_ns)
            if not taken:
                self.receive(batch.packet(first), sender, now_ns, now_ns - batch.arrivals_ns.item(first))
            first += taken or 1

    def _end_of_run(self, first: int, end: int) -> int:
        """The row after the next report's last. A backlog goes on for whole cycles more, which is how it catches up."""
        if first + (wanted := self.packets_wanted() or 1) >= end:
            return end
        cycle = math.ceil(0.999 * NS / self.settings.nominal_hz / self.packet_ns)
        return first + wanted + min((end - first - wanted) // cycle, _BACKLOG_CYCLES) * cycle

    def _receive_run(self, batch: Batch, first: int, end: int, now_ns: int) -> int:
        """Gives how many rows it has dealt with."""
        try:
            if not (run := self._decoder.decode_run(batch, first, end, self._host.offset_ns)):
                return 0
            block, count = run
            self.state.packets += count
            self._now_ns = now_ns
            self._senders.heard_ns = arrival_ns = batch.arrivals_ns.item(first + count - 1)
            for joined in self._combiner.push(block):
                self._process(joined, arrival_ns, now_ns)
        except Exception as error:
            self._restart(error, now_ns)
            return end - first
        return count

    def take(self, block: SampleBlock, now_ns: int, waited_ns: int = 0) -> None:
        """For a source that has no packets to decode."""
        self.state.packets += 1
        self._now_ns = now_ns
        try:
            if now_ns >= self._resting_until_ns:
                self._process(block, now_ns - waited_ns, now_ns)
        except Exception as error:
            self._restart(error, now_ns)

    def count_anew(self) -> None:
        """A free-running source has lost count of its samples."""
        self._timekeeper.restart_count()

    def _process(self, block: SampleBlock, arrival_ns: int, now_ns: int) -> None:
        state, channels = self.state, len(block.samples)
        if channels < self._channels_needed:
            wanted = f"channel {self._channels_needed - 1} is configured; they count from 0"
            self.lose("unusable", 1, f"the ADC sends {channels} channels, but {wanted}")
            return
        for timed in self._timekeeper.push(block, arrival_ns):
            if self._samples.screen(timed):
                self._timekeeper.note_frozen_samples()
            try:
                batches = self._pipeline.push(timed)
            except InputError as error:
                self.lose("unusable", 1, str(error))
                continue
            if self.recorder:
                self.recorder.take(timed)
            for reports in batches:
                for subscriber in self._subscribers[reports.output]:
                    subscriber(reports, timed, now_ns)
                if self.recorder:
                    self.recorder.watch(reports)
                if not reports.output:
                    state.recent.add(reports, now_ns)
                    state.sample_rate_hz, state.clock = timed.rate_hz, reports.clock
            state.samples += timed.samples.shape[1]
            state.sampled_ns = now_ns
            self._combiner.missing_ns = self._pipeline.missing_ns()

    def _restart(self, error: Exception, now_ns: int) -> None:
        state = self.state
        self.log.say("restart", "internal error; this PMU restarts", logging.ERROR, error)
        state.restarts += 1
        state.trouble = f"the PMU was restarted after an internal error: {error!r:.200}"
        state.events.note(ConditionKind.INTERNAL_ERROR, state.trouble, now_ns)
        self._resting_until_ns = now_ns + self._backoff.after_failure(now_ns)
        self._build(state.plan)
        state.pipeline, state.timekeeper, state.sample_validator = self._pipeline, self._timekeeper, self._samples

    def lose(self, cause: str, packets: int, detail: str = "") -> None:
        state = self.state
        state.losses[cause] += packets
        state.trouble = detail or f"{packets} packet(s): {cause.replace('_', ' ')}"
        if cause not in _HARMLESS_LOSSES:
            state.events.note(
                _LOSS_CONDITIONS.get(cause, ConditionKind.PACKETS_LOST), state.trouble, self._now_ns, cause
            )

    def _turn_away(self, sender: Sender | None) -> None:
        self.lose("unexpected_sender", 1, f"samples from {sender} are ignored; the ADC is {self._senders.owner}")

    def _on_sender(self, sender: Sender) -> None:
        self.log.say(
            "sender", f"samples now come from {sender}", logging.WARNING if self.state.samples else logging.INFO
        )

    def _on_wild(self, wild: ScreenedChannel) -> None:
        self.state.wild_blocks += 1
        detail = f"channel {wild.channel} had a sample far beyond what {wild.circuit} can carry"
        self.state.events.note(ConditionKind.WILD_SAMPLES, detail, self._now_ns)

    def _on_jump(self, description: str) -> None:
        self.state.time_jumps += 1
        self.log.say(description[:24], description)

    def inspect(self, now_ns: int) -> None:
        """The slow checks."""
        self._now_ns, state = now_ns, self.state
        if now_ns - state.sampled_ns < NS // 10:
            state.trouble = "they have stopped coming"
        try:
            self._samples.inspect(now_ns)
            state.wiring.check(self.settings, self._pipeline.signals, state.recent.latest(now_ns))
            if self.recorder:
                self.recorder.inspect(now_ns)
        except Exception as error:
            self._restart(error, now_ns)
        if now_ns - state.started_ns > health.STARTING_NS:
            self._conditions.update(health.of_pmu(state, now_ns), now_ns)
