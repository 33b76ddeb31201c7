"""The simulated test bench: an ADC in front of a device, and the device's errors against the truth."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import NS, Floats, SampleBlock
from pmud.estimation import Channel, Circuit, Output, Pipeline
from pmud.simulation.signals import PHASE_ANGLES, Truth, Waveform, noise

# A date of today's size, so that a loss of precision in timekeeping would show.
EPOCH_S = 1_800_000_000
# Full scale over the rated peak.
VOLTAGE_HEADROOM = 1.5
CURRENT_HEADROOM = 2.5
THREE_PHASES = Circuit("test", (Channel(0), Channel(1), Channel(2)))
_LATENCY_REPORTS = 1000


@dataclass(frozen=True)
class Adc:
    """A simulated ADC: its rate, and its bits and noise if it is not ideal."""

    rate_hz: float
    bits: int | None = None
    snr_db: float | None = None

    def sample(
        self, waveform: Waveform, duration_s: float, random: np.random.Generator, headroom: float
    ) -> SampleBlock:
        times_s = np.arange(round(duration_s * self.rate_hz)) / self.rate_hz
        return self.convert(waveform.samples(times_s), random, headroom)

    def convert(self, samples: Floats, random: np.random.Generator, headroom: float) -> SampleBlock:
        """Add the noise to these exact samples, and quantise them."""
        if self.snr_db is not None:
            samples += noise(samples.shape, self.snr_db, random)
        if self.bits is not None:
            counts = 2 ** (self.bits - 1)
            scale = headroom * np.sqrt(2) / counts
            samples = np.clip(np.round(samples / scale), -counts, counts - 1) * scale
        return SampleBlock(EPOCH_S * NS, self.rate_hz, samples)


class Estimates(NamedTuple):
    """What an estimator gave, as reports x signals."""

    times_s: Floats
    phasor: NDArray[np.complex128]
    frequency_hz: Floats
    rocof_hz_s: Floats
    damping_per_s: Floats
    rocod_per_s2: Floats


class EstimatorUnderTest(Protocol):
    """An estimator under test."""

    name: str
    signals: tuple[str, ...]

    def measure(self, block: SampleBlock) -> Estimates: ...

    def latency_s(self, adc: Adc) -> float: ...


class SacDevice:
    """The daemon's own pipeline."""

    signals: tuple[str, ...] = ("A", "B", "C", "pos")

    def __init__(self, output: Output) -> None:
        self.name = f"SAC, bank {output.bank.name}"
        self.output = output

    def measure(self, block: SampleBlock) -> Estimates:
        batches = Pipeline([THREE_PHASES], [self.output]).push(block)
        reports = batches[0]
        reports.values = np.concatenate([batch.values[:, :4] for batch in batches])
        return Estimates(
            (reports.first - EPOCH_S * reports.rate + np.arange(len(reports))) / reports.rate,
            np.where(reports.valid, reports.phasor, np.nan),
            reports.frequency_hz,
            reports.rocof_hz_s,
            reports.damping_per_s,
            reports.rocod_per_s2,
        )

    def latency_s(self, adc: Adc) -> float:
        """The longest time from a report's instant to the sample that released it."""
        pipeline = Pipeline([THREE_PHASES], [self.output])
        rate = self.output.rate
        latencies_s: list[float] = []
        sent = 0
        length = 1
        while len(latencies_s) < _LATENCY_REPORTS:
            block = SampleBlock(EPOCH_S * NS + round(sent * NS / adc.rate_hz), adc.rate_hz, np.zeros((3, length)))
            sent = sent + length
            length = 1
            for reports in pipeline.push(block):
                latencies_s.append((sent - 1) / adc.rate_hz - (reports.first - EPOCH_S * rate) / rate)
                # Skip to just short of the next report, then go on sample by sample.
                length = max(1, int(adc.rate_hz / rate) - 3)
        return max(latencies_s)


class Errors(NamedTuple):
    """Absolute errors, reports x signals. Something that was not measured is infinitely wrong."""

    times_s: Floats
    turned: NDArray[np.complex128]
    """The measured phasors, each phase turned onto phase A."""
    truth: Truth
    by_metric: dict[str, Floats]

    def worst(self, metric: str, start_s: float, end_s: float = np.inf) -> Floats:
        scored = (self.times_s >= start_s - 1e-9) & (self.times_s <= end_s + 1e-9)
        return np.asarray(self.by_metric[metric][scored].max(axis=0))


def compare(device: EstimatorUnderTest, block: SampleBlock, waveform: Waveform) -> Errors:
    """A device's errors on these samples of a known waveform."""
    measured = device.measure(block)
    truth = waveform.truth(measured.times_s)
    angles = [PHASE_ANGLES["ABC".index(signal)] if signal != "pos" else 0 for signal in device.signals]
    turned = measured.phasor * np.exp(-1j * np.array(angles))
    ratio = turned / truth.phasor[:, None]
    errors = {
        "AE": np.abs(turned) - truth.magnitude[:, None],
        "PE": np.angle(ratio),
        "TVE": 100 * (ratio - 1),
        "FE": measured.frequency_hz - truth.frequency_hz[:, None],
        "DE": measured.damping_per_s - truth.damping_per_s[:, None],
        "RFE": measured.rocof_hz_s - truth.rocof_hz_s[:, None],
        "RDE": measured.rocod_per_s2 - truth.rocod_per_s2[:, None],
    }
    absolute = {name: np.where(np.isnan(error), np.inf, np.abs(error)) for name, error in errors.items()}
    return Errors(measured.times_s, turned, truth, absolute)
