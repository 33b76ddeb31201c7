"""One PMU at work: an ADC's packets in, reports out to its streams."""

import logging
import time
from collections.abc import Callable

from pmud.adc import DecodeError, Decoder, sv_wire
from pmud.adc.daqopen import DaqOpenDecoder
from pmud.adc.native import NativeDecoder
from pmud.adc.openpmu import OpenPmuDecoder
from pmud.adc.sv import SvDecoder
from pmud.config.plan import PmuPlan, delay_s
from pmud.config.schema import PmuSettings
from pmud.daemon.logs import ThrottledLog
from pmud.errors import InputError
from pmud.estimation import Output, Pipeline, Reports, report
from pmud.monitoring import wiring
from pmud.monitoring.recent import Recent
from pmud.monitoring.state import PmuState
from pmud.samples import SampleBlock
from pmud.timing.host import HostClock
from pmud.timing.timekeeper import Timekeeper, TimeRules

Subscriber = Callable[[Reports, SampleBlock, int], None]
"""Gets the reports, the block that completed them, and when that arrived."""

# A fault on the grid can look like a wiring mistake for a moment.
_WIRING_CHECKS = 3


def _decoder(settings: PmuSettings) -> Decoder:
    source = settings.source
    if source.board:
        return DaqOpenDecoder(source.board)
    if source.format == "sv":
        read = sv_wire.read_ethernet if source.type == "ethernet" else sv_wire.read_routed
        return SvDecoder(read, settings.nominal_hz, source.sv_id, source.sample_rate)
    return OpenPmuDecoder() if source.format == "openpmu" else NativeDecoder()


def _time_rules(settings: PmuSettings) -> TimeRules:
    source = settings.source
    return TimeRules(
        None if source.time_error_us is None else source.time_error_us / 1e6,
        source.pps_channel,
        0.0 if source.pps_channel is None else -delay_s(settings, source.pps_channel),
        second_from_host=source.format == "sv",
        on_timescale=source.type == "simulated",
    )


class Pmu:
    __slots__ = (
        "_channels_needed", "_decoder", "_pipeline", "_subscribers", "_timekeeper", "_was_up", "_wiring_seen", "log",
        "settings", "state",
    )  # fmt: skip

    def __init__(self, plan: PmuPlan, host: HostClock) -> None:
        self.settings = plan.settings
        self.log = ThrottledLog(plan.settings.station)
        self._pipeline = Pipeline(plan.circuits, plan.outputs)
        self.state = PmuState(plan, self._pipeline, Recent(plan.outputs[0].rate, len(self._pipeline.signals)))
        self._decoder = _decoder(plan.settings)
        self._timekeeper = Timekeeper(_time_rules(plan.settings), host, self.lose, self._on_jump)
        used = [channel for circuit in plan.settings.circuit for channel in circuit.channels]
        self._channels_needed = 1 + max(*used, plan.settings.source.pps_channel or 0)
        self._subscribers: list[list[Subscriber]] = []
        self._wiring_seen: dict[str, tuple[str | None, int]] = {}
        self._was_up = False

    def follow(self, plan: PmuPlan) -> None:
        """Make this plan's outputs, with no subscribers yet."""
        self.state.plan = plan
        self._pipeline.set_outputs(plan.outputs)
        self._subscribers = [[] for _ in plan.outputs]
        if self.state.recent.rate != plan.outputs[0].rate:
            self.state.recent = Recent(plan.outputs[0].rate, len(self._pipeline.signals))

    def subscribe(self, output: Output, subscriber: Subscriber) -> None:
        self._subscribers[self.state.plan.outputs.index(output)].append(subscriber)

    def decode(self, packet: bytes) -> list[SampleBlock]:
        self.state.packets += 1
        try:
            return self._decoder.decode(packet, time.time_ns())
        except DecodeError as error:
            self.lose(error.cause, 1, str(error))
            return []

    def take(self, block: SampleBlock, arrival_ns: int) -> None:
        state = self.state
        channels = len(block.samples)
        if channels < self._channels_needed:
            self.lose("unusable", 1, f"the ADC sends {channels} channels, but {self._channels_needed} are needed")
            return
        for timed in self._timekeeper.push(block, arrival_ns):
            try:
                batches = self._pipeline.push(timed)
            except InputError as error:
                self.lose("unusable", 1, str(error))
                continue
            for reports in batches:
                for subscriber in self._subscribers[reports.output]:
                    subscriber(reports, timed, arrival_ns)
                if not reports.output:
                    state.recent.add(reports, arrival_ns)
                    state.sample_rate_hz, state.clock = timed.rate_hz, reports.clock
            state.samples += timed.samples.shape[1]

    def lose(self, cause: str, packets: int, detail: str = "") -> None:
        self.state.losses[cause] += packets
        if cause != "other_stream" or not self._was_up:
            self.complain(cause, detail or f"{packets} packet(s): {cause.replace('_', ' ')}")

    def complain(self, topic: str, trouble: str) -> None:
        self.state.trouble = trouble
        self.log.say(topic, trouble)

    def _on_jump(self, description: str) -> None:
        self.state.time_jumps += 1
        self.log.say(description[:24], description)

    def inspect(self, now_ns: int) -> None:
        """The slow checks: is the source alive, and is it wired rightly?"""
        latest = self.state.recent.latest(now_ns)
        if latest is not None and not self._was_up:
            self.log.say("up", f"samples are coming at {self.state.sample_rate_hz:g} a second", logging.INFO)
        elif latest is None and self._was_up:
            self.complain("down", "the samples have stopped")
        self._was_up = latest is not None
        rows = [] if latest is None else latest.tolist()
        for circuit in self.state.plan.circuits:
            if len(circuit.channels) == 1:
                continue
            first, fault = self._pipeline.signals[circuit.name, "A"], None
            if rows and not any(row[report.FLAGS] for row in rows[first : first + 3]):
                fault = wiring.diagnose([(row[report.MAGNITUDE], row[report.ANGLE]) for row in rows[first : first + 3]])
            last_fault, checks = self._wiring_seen.get(circuit.name, (None, 0))
            checks = checks + 1 if fault == last_fault else 1
            self._wiring_seen[circuit.name] = fault, checks
            if fault and checks == _WIRING_CHECKS:
                self.log.say(f"wiring {circuit.name}", f"check the wiring of {circuit.name}: {fault}")
            self.state.wiring[circuit.name] = fault if checks >= _WIRING_CHECKS else None
