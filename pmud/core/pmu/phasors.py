"""The sample consumer that estimates phasors, and offers them to the streams."""

from collections.abc import Callable, Iterator

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS, UNSYNCHRONISED, Floats, SampleBlock
from pmud.config.plan import PmuPlan
from pmud.core.pmu.consumer import SampleConsumer
from pmud.core.station import Offer, Reading
from pmud.estimation import Output, Pipeline, Reports


class PhasorEstimation(SampleConsumer):
    """One PMU's estimation pipeline, and who gets its reports."""

    __slots__ = ("_offers", "clock", "pipeline", "plan", "watchers")

    def __init__(self, plan: PmuPlan) -> None:
        self.pipeline = Pipeline(plan.circuits, plan.outputs)
        self.watchers: list[Callable[[Reports, MonotonicNs], None]] = []
        """Each gets the reports of every output and the time, after the streams have had them."""
        self.clock = UNSYNCHRONISED
        """That of the last report."""
        self.follow(plan)

    def follow(self, plan: PmuPlan) -> None:
        """Make this plan's outputs from now on. No stream is subscribed to them yet."""
        self.plan = plan
        self.pipeline.set_outputs(plan.outputs)
        self._offers: list[dict[str, Offer]] = [{} for _ in plan.outputs]

    def subscribe(self, output: Output, stream: str, offer: Offer) -> None:
        """This replaces the stream's earlier subscription."""
        self._offers[self.plan.outputs.index(output)][stream] = offer

    def take(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        for reports in self.pipeline.push(block):
            self._offer(reports, block, now_ns)
            for watcher in self.watchers:
                watcher(reports, now_ns)
            self.clock = reports.clock

    def _offer(self, reports: Reports, block: SampleBlock, now_ns: MonotonicNs) -> None:
        block_ns = int(block.samples.shape[1] * 1e9 / block.rate_hz)
        last_sample_ns = block.start_ns + block_ns - int(1e9 / block.rate_hz)
        rows = reports.values if len(reports.values) > 1 else (reports.values,)
        for index, row in enumerate(rows, reports.first):
            instant_ns = now_ns - last_sample_ns + index * NS // reports.rate
            for offer in self._offers[reports.output].values():
                offer(index, (row, reports.clock), instant_ns, block_ns, now_ns)

    def waveforms(self, cycles: int) -> dict[str, Floats]:
        rows = self.pipeline.recent_waveform(cycles)
        first = 0
        waveforms = {}
        for circuit in self.plan.circuits:
            waveforms[circuit.name] = rows[first : first + len(circuit.channels)]
            first += len(circuit.channels)
        return waveforms

    def readings(self) -> Iterator[Reading]:
        estimates, iterations = self.pipeline.effort
        holds = self.pipeline.holds
        yield Reading("estimator_estimates_total", {}, estimates)
        yield Reading("estimator_iterations_total", {}, iterations)
        for (circuit, signal), row in self.pipeline.signals.items():
            if signal not in ("neg", "zero"):
                yield Reading("estimates_held_total", {"circuit": circuit, "signal": signal}, holds[row])

    def restart(self) -> None:
        self.pipeline = Pipeline(self.plan.circuits, self.plan.outputs)
