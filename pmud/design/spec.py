"""The specification that a bank is designed from."""

from pydantic import Field

from pmud.base.files import Table
from pmud.estimation.bank import BankSettings, Positive

PerFilter = tuple[Positive, Positive, Positive]


class Contraction(Table):
    """Within `range` of the prior, one iteration leaves at most `factor` of the error."""

    range: Positive
    factor: float = Field(gt=0, lt=1)


class Contractions(Table):
    """The contraction of each of the four prior parameters."""

    frequency_hz: Contraction
    damping_per_s: Contraction
    rocof_hz_s: Contraction
    rocod_per_s2: Contraction


class Step(Table):
    """The limits of the phasor filter's step response."""

    overshoot: float = Field(ge=0)
    response_cycles: Positive


class PassBand(Table):
    """Up to `to_hz` from the fundamental, each filter is within this share of its ideal response."""

    to_hz: Positive
    errors: PerFilter


class StopBand(Table):
    """From `from_hz` off the fundamental upward, each filter's gain is at most this (1, 1/s, 1/s^2)."""

    from_hz: Positive
    gains: PerFilter


class Spec(BankSettings):
    """A specification file."""

    contraction: Contractions
    step: Step
    unit_gains: bool = False
    flat: bool = False
    pass_band: PassBand | None = None
    stop_band: tuple[StopBand, ...] = ()
    smooth_terms: int | None = Field(None, ge=2, le=200)
