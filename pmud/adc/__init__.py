"""Wire formats of ADCs: bytes in, sample blocks out, and back for the simulator."""

from pmud.adc.batch import Batch
from pmud.base.instants import ContinuousNs
from pmud.base.samples import SampleBlock


class DecodeError(ValueError):
    """A packet that cannot be used. `cause` is one of a fixed few, fit for a metric's label."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class Decoder:
    """Turns the packets of one wire format into sample blocks."""

    __slots__ = ()

    @property
    def mark(self) -> tuple[int, bytes] | None:
        """Bytes that tell this stream's packets from others', and where the last one had them."""
        return None

    def decode(self, packet: bytes, host_ns: ContinuousNs) -> list[SampleBlock]:
        """The blocks in one whole packet, which came at that time of the host's. Raises DecodeError."""
        raise NotImplementedError

    def decode_run(self, batch: Batch, first: int, end: int, offset_ns: int) -> tuple[SampleBlock, int] | None:
        """The quick way, where a format has one: those rows' first packets as one block, and how many they are.

        It takes only packets that are laid out like the last one and carry on from it, and gives what `decode` would.
        `offset_ns` turns their arrivals into UTC.
        """
        return None
