"""One run of a suite of tests, and its forms as a table and as JSON."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from pmud import __version__
from pmud.compliance.bench import Adc, EstimatorUnderTest, SacDevice
from pmud.compliance.limits import StandardLimits
from pmud.compliance.reference import ReferenceDevice, has_reference
from pmud.compliance.standard import Result, Suite, Test
from pmud.estimation import Output

DISCLAIMER = "This is a simulation of the algorithm and an ideal ADC. It is not a certificate."
COLUMNS = ("Test", "Metric", "Unit", "Worst phase", "Pos. seq.", "Limit", "Margin", "Verdict", "Reference")


@dataclass(frozen=True)
class Outcome:
    """The results of one suite for one stream."""

    limits: StandardLimits
    adc: Adc
    bank: str
    highest_harmonic: int
    results: list[tuple[Result, Result | None]]
    """SAC's, and beside each the reference algorithm's."""
    suite: str
    as_class_m: "Outcome | None" = None
    """The same stream in class M's tests. That does not count for `passed`."""

    @property
    def passed(self) -> bool:
        return all(result.passed for result, _ in self.results)

    @property
    def title(self) -> str:
        limits = self.limits
        return f"Class {limits.performance_class}, {limits.nominal_hz} Hz, {limits.rate} frames/s, bank {self.bank}"

    @property
    def conditions(self) -> str:
        bits = f"{self.adc.bits} bits" if self.adc.bits else "no quantisation"
        noise = "no noise" if self.adc.snr_db is None else f"noise {self.adc.snr_db:g} dB below rated"
        text = f"ADC: {self.adc.rate_hz:g} samples/s, {bits}, {noise}."
        if self.highest_harmonic < 50:
            text += f" Harmonics above {self.highest_harmonic} are left to its anti-alias filter, and are not tested."
        return text

    @property
    def verdict(self) -> str:
        failures = sum(not result.passed for result, _ in self.results)
        return (
            f"FAIL: {failures} of {len(self.results)} limits" if failures else f"PASS: all {len(self.results)} limits"
        )

    @property
    def verdict_as_class_m(self) -> str:
        """A sentence, or nothing if the stream was not tested so."""
        return f"The same stream in class M's tests: {self.as_class_m.verdict}." if self.as_class_m else ""

    def rows(self) -> list[tuple[str, ...]]:
        return [
            (
                result.test,
                result.metric,
                result.unit,
                f"{max(result.by_signal[phase] for phase in 'ABC'):.3g}",
                f"{result.by_signal['pos']:.3g}",
                f"{result.limit:.3g}",
                f"{result.margin_percent:.0f} %",
                "pass" if result.passed else "FAIL",
                "" if reference is None else f"{reference.worst:.3g}" + ("" if reference.passed else " FAIL"),
            )
            for result, reference in self.results
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "pmud": __version__,
            "note": DISCLAIMER,
            "suite": self.suite,
            "class": self.limits.performance_class,
            "nominal_hz": self.limits.nominal_hz,
            "rate": self.limits.rate,
            "bank": self.bank,
            "adc": vars(self.adc),
            "highest_harmonic": self.highest_harmonic,
            "passed": self.passed,
            "results": [
                {
                    "test": result.test,
                    "metric": result.metric,
                    "unit": result.unit,
                    "limit": result.limit,
                    "margin_percent": finite(result.margin_percent),
                    **_scores(result),
                    "reference": reference and _scores(reference),
                }
                for result, reference in self.results
            ],
            "as_class_m": self.as_class_m and self.as_class_m.as_json(),
        }


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if math.isfinite(value) else None


def _scores(result: Result) -> dict[str, Any]:
    by_signal = {signal: finite(value) for signal, value in result.by_signal.items()}
    return {"worst": finite(result.worst), "passed": result.passed, "by_signal": by_signal}


def claims_both_classes(output: Output) -> bool:
    """A class P bank that cancels tones also meets class M, at one report a cycle."""
    bank = output.bank
    return bank.performance_class == "P" and bool(bank.tracking.least_tone) and output.rate == bank.nominal_hz


def run_tests(
    output: Output,
    adc: Adc,
    seed: int = 0,
    track: Callable[[list[Test]], Iterable[Test]] = iter,
    kind: type[Suite] = Suite,
    performance_class: str | None = None,
) -> Outcome:
    """Run a suite with the limits of the bank's own class, or of the given one."""
    bank = output.bank
    limits = StandardLimits(performance_class or bank.performance_class, bank.nominal_hz, output.rate)
    devices: list[EstimatorUnderTest] = [SacDevice(output)]
    if has_reference(limits.performance_class, bank.nominal_hz, output.rate):
        devices.append(ReferenceDevice(limits.performance_class, bank.nominal_hz, output.rate))
    suite = kind(limits, adc, devices, output.window_s(adc.rate_hz), seed)
    results = [result for test in track(list(suite.tests().values())) for result in test()]
    own = [result for result in results if result.device == devices[0].name]
    references = {(each.test, each.metric): each for each in results if each.device != devices[0].name}
    pairs = [(result, references.get((result.test, result.metric))) for result in own]
    return Outcome(limits, adc, bank.name, suite.highest_harmonic, pairs, suite.name)
