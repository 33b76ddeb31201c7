"""The one way from sample blocks to reports, for the daemon, recordings and the compliance tests."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmud.base.errors import InputError
from pmud.base.samples import UNSYNCHRONISED, ClockQuality, Floats, SampleBlock
from pmud.estimation import lowpass
from pmud.estimation.additions import steps, tone_fit, tones
from pmud.estimation.additions.tones import Tone
from pmud.estimation.bank import SAMPLES_PER_CYCLE, Bank
from pmud.estimation.circuit import Circuit, signal_rows
from pmud.estimation.estimator import Estimator
from pmud.estimation.report import Reports
from pmud.estimation.resampler import Resampler


@dataclass(frozen=True)
class Output:
    """A bank, and the reports a second that are wanted from it."""

    bank: Bank
    rate: int

    def __post_init__(self) -> None:
        grid_hz = self.bank.grid_hz
        if self.rate < 1 or grid_hz % self.rate:
            rates = ", ".join(str(rate) for rate in range(1, grid_hz + 1) if grid_hz % rate == 0)
            raise InputError(f"a rate of {self.rate} does not divide {grid_hz}; choose from {rates}")

    @property
    def update_hz(self) -> int:
        """The priors are renewed at least once a cycle, however slow the reports."""
        return math.lcm(self.rate, self.bank.nominal_hz)

    def window_s(self, sample_rate_hz: float = math.inf) -> float:
        """The span of samples behind one report, the resampler included. Half of it is the delay."""
        return self.bank.window_s + lowpass.length_s(sample_rate_hz, self.bank.nominal_hz)

    @property
    def latency_limit_s(self) -> float:
        return (2 if self.bank.performance_class == "P" else 7) / self.rate


class Pipeline:
    """Push blocks in order. A gap or a change of rate starts it afresh, with no reports for the gap."""

    __slots__ = (
        "_clock", "_estimators", "_jobs", "_nominal_hz", "_resampler", "_window_samples", "_worse_clocks",
        "circuits", "signals",
    )  # fmt: skip

    def __init__(self, circuits: Sequence[Circuit], outputs: Sequence[Output]) -> None:
        self.circuits = tuple(circuits)
        self.signals = signal_rows(self.circuits)
        """The column of each (circuit, signal) in a report's properties."""
        if not circuits or len({circuit.name for circuit in circuits}) < len(circuits):
            raise InputError("a pipeline needs circuits, each with a name of its own")
        self._nominal_hz = outputs[0].bank.nominal_hz
        self._estimators: dict[tuple[Bank, int], Estimator] = {}
        self._jobs: list[tuple[Estimator, list[tuple[int, int]]]] = []
        self._resampler = Resampler(
            [channel for circuit in circuits for channel in circuit.inputs(self._nominal_hz)],
            self._nominal_hz,
            prefilter=any(output.bank.tracking.prefilter for output in outputs),
        )
        self._clock = UNSYNCHRONISED
        self._worse_clocks: deque[tuple[int, ClockQuality]] = deque()
        self.set_outputs(outputs)

    def set_outputs(self, outputs: Sequence[Output]) -> None:
        """Change what is reported. An output that stays goes on without a break."""
        if any(output.bank.nominal_hz != self._nominal_hz for output in outputs):
            raise InputError(f"every bank of this pipeline must be for {self._nominal_hz} Hz")
        longest = max(2 * output.bank.half_window_samples for output in outputs)
        self._window_samples = longest + SAMPLES_PER_CYCLE + steps.PAST
        self._resampler.keep(max(self._window_samples, tone_fit.SPAN))
        takers: dict[tuple[Bank, int], list[tuple[int, int]]] = {}
        for index, output in enumerate(outputs):
            takers.setdefault((output.bank, output.update_hz), []).append((index, output.rate))
        for key in takers.keys() - self._estimators.keys():
            self._estimators[key] = Estimator(self.circuits, *key)
            self._estimators[key].restart(self._resampler.end)
        self._estimators = {key: self._estimators[key] for key in takers}
        self._jobs = [(self._estimators[key], rates) for key, rates in takers.items()]

    def push(self, block: SampleBlock) -> list[Reports]:
        """The reports that this block completes."""
        resampler = self._resampler
        samples = block.samples
        if not resampler.align(block):
            self._clock = block.clock
            self._worse_clocks.clear()
            for estimator, _ in self._jobs:
                estimator.restart(resampler.end)
        if block.clock is not self._clock:
            self._change_clock(block.clock)
        reports: list[Reports] = []
        step = resampler.step_samples
        for piece in (samples,) if samples.shape[1] <= step else _pieces(samples, step):
            resampler.take(np.ascontiguousarray(piece, np.float64), block)
            for estimator, takers in self._jobs:
                if estimator.due < resampler.end:
                    self._report(estimator, takers, reports)
        return reports

    def _report(self, estimator: Estimator, takers: list[tuple[int, int]], reports: list[Reports]) -> None:
        clock = self._clock_since(estimator.due - self._window_samples) if self._worse_clocks else self._clock
        first, values = estimator.run(self._resampler)
        for index, rate in takers:
            every = estimator.update_hz // rate
            picked = values if every == 1 else values[-first % every :: every]
            if len(picked):
                reports.append(Reports(index, rate, -(-first // every), picked, clock))

    def _change_clock(self, clock: ClockQuality) -> None:
        if clock < self._clock:
            self._worse_clocks.append((self._resampler.end, self._clock))
        self._clock = clock

    def _clock_since(self, sample: int) -> ClockQuality:
        """A report is only as well timed as the worst block in its window."""
        while self._worse_clocks and self._worse_clocks[0][0] < sample:
            self._worse_clocks.popleft()
        return max([self._clock, *(clock for _, clock in self._worse_clocks)])

    def missing_ns(self) -> float:
        """After a push: samples that last less than this will complete no estimate."""
        jobs = self._jobs
        due = jobs[0][0].due if len(jobs) == 1 else min(estimator.due for estimator, _ in jobs)
        return self._resampler.missing_ns(due)

    @property
    def effort(self) -> tuple[int, int]:
        """The estimates made so far, and the iterations that they took beyond their first pass."""
        estimators = self._estimators.values()
        return sum(each.estimates for each in estimators), sum(each.iterations for each in estimators)

    @property
    def holds(self) -> list[int]:
        """For each signal, the first output's estimates that were held."""
        return self._jobs[0][0].holds

    @property
    def tones(self) -> list[Tone]:
        """The steady tones that each circuit has now, greatest first. Plain SAC finds none."""
        signals = next((each for estimator, _ in self._jobs if (each := estimator.tone_signals) is not None), None)
        if signals is None:
            return []
        found = []
        for circuit in self.circuits:
            phases = signals[self.signals[circuit.name, "A"] :][: min(3, len(circuit.signals))]
            found += tones.measured(circuit.name, phases, SAMPLES_PER_CYCLE * self._nominal_hz, self._resampler.gain_at)
        return found

    def recent_waveform(self, cycles: int) -> Floats:
        """The last grid samples of each channel, in primary units."""
        end = self._resampler.end - self._resampler.first
        return self._resampler.history[:, max(0, end - cycles * SAMPLES_PER_CYCLE) : end]


def _pieces(samples: Floats, length: int) -> Iterator[Floats]:
    return (samples[:, start : start + length] for start in range(0, samples.shape[1], length))
