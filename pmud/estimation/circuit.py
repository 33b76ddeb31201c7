"""Which ADC channels make up a circuit, and how each is corrected."""

from dataclasses import dataclass, replace
from typing import Literal

from pmud.base.errors import InputError

THREE_PHASE_SIGNALS = ("A", "B", "C", "pos", "neg", "zero")
MAX_DELAY_S = 0.005
# A signal's role in its circuit. Line-to-line voltages say nothing of the zero sequence.
PHASE, POSITIVE, NEGATIVE, ZERO, UNKNOWABLE = range(5)


@dataclass(frozen=True)
class Channel:
    """One ADC channel: value = (count - offset) * scale * gain."""

    index: int
    scale: float | None = None
    """Primary units per count. None takes the block's own scale."""
    gain: float = 1.0
    offset: float = 0.0
    angle_deg: float = 0.0
    """Added to the measured angle."""
    delay_s: float = 0.0
    """How late the signal is in the samples. A channel that is sampled after its timestamp is early."""
    highpass_hz: float = 0.0
    """The corner of a first-order high-pass before the ADC, which is undone at the measured frequency."""


@dataclass(frozen=True)
class Circuit:
    """One phase, the line-to-line pair AB and BC, or phases A, B and C."""

    name: str
    channels: tuple[Channel, ...]
    kind: Literal["voltage", "current"] = "voltage"

    def __post_init__(self) -> None:
        if not 1 <= len(self.channels) <= 3:
            raise InputError(f"circuit {self.name!r} needs one, two or three channels")
        if any(abs(channel.delay_s) > MAX_DELAY_S for channel in self.channels):
            raise InputError(f"circuit {self.name!r} has a delay or skew over {MAX_DELAY_S * 1e3:g} ms")

    @property
    def signals(self) -> tuple[str, ...]:
        return ("A",) if len(self.channels) == 1 else THREE_PHASE_SIGNALS

    def inputs(self, nominal_hz: int) -> tuple[Channel, ...]:
        """The channels as the resampler takes them."""
        if len(self.channels) != 2:
            return self.channels
        # Line voltages are mixed as real samples, so their difference in angle must go in as time.
        ab, bc = self.channels
        lead_cycles = ((bc.angle_deg - ab.angle_deg + 180) % 360 - 180) / 360
        return ab, replace(bc, angle_deg=ab.angle_deg, delay_s=bc.delay_s + lead_cycles / nominal_hz)


def signal_rows(circuits: tuple[Circuit, ...]) -> dict[tuple[str, str], int]:
    """The row of each (circuit, signal) in a report."""
    names = [(circuit.name, signal) for circuit in circuits for signal in circuit.signals]
    return {name: row for row, name in enumerate(names)}
