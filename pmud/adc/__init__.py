"""Wire formats of ADCs: bytes in, sample blocks out, and back for the simulator."""

from typing import Protocol

from pmud.samples import SampleBlock


class DecodeError(ValueError):
    """A packet that cannot be used. `cause` is one of a fixed few, fit for a metric's label."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Decoder(Protocol):
    def decode(self, packet: bytes, arrival_utc_ns: int) -> list[SampleBlock]:
        """The blocks in one whole packet. Raises DecodeError."""
