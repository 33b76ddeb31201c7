"""Reads a recording's samples, and keeps the account of what became of them."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pmud.base.samples import SIMILAR_RATE, SampleBlock, check_rate
from pmud.estimation import Circuit
from pmud.formats.model import Recording


class SampleAccount:
    """Counts a recording's samples, its breaks, and what could not be used."""

    def __init__(self, recording: Recording, circuits: Sequence[Circuit], nominal_hz: int) -> None:
        self._recording = recording
        self._nominal_hz = nominal_hz
        self._rows = sorted({channel.index for circuit in circuits for channel in circuit.channels})
        self._at_unusable_rates = self._total = self._missing = self._breaks = self._too_short = self._unreported = 0
        self._last: SampleBlock | None = None
        self._has_reported = False
        self.rate_trouble: str | None = None

    def usable_blocks(self, on_progress: Callable[[float], object]) -> Iterator[SampleBlock]:
        for block, share in self._recording.read():
            if reason := check_rate(block.rate_hz, self._nominal_hz):
                self.rate_trouble = reason
                self._at_unusable_rates += block.samples.shape[1]
            else:
                yield block
            on_progress(share)

    def add(self, block: SampleBlock, gave_reports: bool = True) -> None:
        last = self._last
        count = block.samples.shape[1]
        if last and not (block.continues(last.end_ns, last.rate_hz) and block.has_rate(last.rate_hz, SIMILAR_RATE)):
            self._breaks = self._breaks + 1
            self._too_short = self._too_short + self._unreported
            self._has_reported = False
            self._unreported = 0
        self._last = block
        self._total = self._total + count
        self._has_reported = self._has_reported or gave_reports
        self._unreported = 0 if self._has_reported else self._unreported + count
        self._missing += sum(int(np.count_nonzero(np.isnan(block.samples[row]))) for row in self._rows)

    def note(self, verb: str) -> None:
        """Add the account to the recording's notes."""
        if self.rate_trouble:
            self._recording.notes["rate"] = f"{self._at_unusable_rates} samples were left out: {self.rate_trouble}"
        counts = (
            (self._missing, "missing value(s)"),
            (self._breaks, "gap(s) or change(s) of rate"),
            (self._too_short + self._unreported, "sample(s) in stretches too short for a report"),
        )
        troubles = "".join(f"; {count} {words}" for count, words in counts if count)
        self._recording.notes["samples"] = f"{self._total} samples of each channel were {verb}{troubles}"
