"""The DaqOpen firmware of the Arduino Due: its commands, and its frames of multiplexed 12-bit samples."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmud.adc import DecodeError, Decoder
from pmud.base.framing import Splitter
from pmud.base.instants import ContinuousNs
from pmud.base.samples import NS, Floats, SampleBlock, uniform_rails

# The converter's input behind each pin. Samples arrive in the order of these numbers.
ADC_INPUTS = {f"A{pin}": 7 - pin if pin < 8 else pin + 2 for pin in range(12)}
# In differential mode each even input reads against the next, which gives nothing of its own.
DIFFERENTIAL_PINS = [pin for pin, number in ADC_INPUTS.items() if number % 2 == 0]
# The converter's clock is 42 MHz over the prescaler plus one, and is rated from 1 MHz.
SLOWEST_RATED_PRESCALER = 41
MID_SCALE = 2048
VOLTS_PER_COUNT = 3.3 / 4096
CONVERSIONS_PER_S = 2_000_000
_MARKER = b"\xff\xff"
_HEADER_BYTES = 6
_LEAST_WORDS = 1000
_FRAMES_PER_S = 120
# The converter's first frames after a start are not to be trusted.
_SETTLING_FRAMES = 10


@dataclass(frozen=True)
class Board:
    """A board's settings. Channel k is `pins[k]`."""

    pins: tuple[str, ...]
    prescaler: int
    frame_words: int
    differential: bool = False

    @classmethod
    def nearest(cls, pins: tuple[str, ...], rate_hz: float, differential: bool = False) -> "Board":
        """The offered rate nearest to this one, with frames as short as the firmware and latency suggest."""
        offered_hz = {prescaler: CONVERSIONS_PER_S / ((prescaler + 1) * len(pins)) for prescaler in range(1, 256)}
        prescaler = min(offered_hz, key=lambda each: abs(offered_hz[each] - rate_hz))
        samples = math.ceil(max(_LEAST_WORDS / len(pins), offered_hz[prescaler] / _FRAMES_PER_S))
        return cls(pins, prescaler, samples * len(pins), differential)

    @property
    def rate_hz(self) -> float:
        return CONVERSIONS_PER_S / ((self.prescaler + 1) * len(self.pins))

    @property
    def frame_samples(self) -> int:
        return self.frame_words // len(self.pins)

    @cached_property
    def slots(self) -> list[int]:
        """Each channel's place in a round of conversions."""
        inputs = [ADC_INPUTS[pin] for pin in self.pins]
        return [sorted(inputs).index(each) for each in inputs]

    def skew_s(self, channel: int) -> float:
        """How long after the round's start the multiplexer reaches this channel."""
        return self.slots[channel] * (self.prescaler + 1) / CONVERSIONS_PER_S

    def start_commands(self) -> bytes:
        commands = [
            "STOP",
            f"SETPRESCAL {self.prescaler}",
            f"SETCHANNEL {sum(1 << ADC_INPUTS[pin] for pin in self.pins)}",
            f"SETDMABUFFERSIZE {self.frame_words}",
            f"SETMODE {self.differential:d}",
            "SETOFFSET 0",
            "SETGAIN 1",
            "START",
        ]
        return "".join(f"{command}\n" for command in commands).encode()

    def splitter(self) -> Splitter:
        # There is no checksum, but no sample has more than 12 bits, and a misplaced frame holds a marker.
        size = _HEADER_BYTES + 2 * self.frame_words
        return Splitter(re.compile(_MARKER), len(_MARKER), lambda _: size, _holds_samples)

    def encode(self, counter: int, counts: Floats) -> bytes:
        """One frame, from channels x samples centred on zero."""
        words = np.clip(np.round(counts[np.argsort(self.slots)].T) + MID_SCALE, 0, 4095).astype("<u2")
        return _MARKER + (counter % 2**32).to_bytes(4, "little") + words.tobytes()


def _holds_samples(frame: bytes) -> bool:
    return bool(np.frombuffer(frame, "<u2", offset=_HEADER_BYTES).max() < 4096)


class DaqOpenDecoder(Decoder):
    """Decodes the frames of one board."""

    def __init__(self, board: Board) -> None:
        self._board = board
        channels = len(board.pins)
        self._scales = np.full(channels, VOLTS_PER_COUNT)
        self._rails = uniform_rails(MID_SCALE - 1, channels)
        self._frame_ticks = board.frame_words * (board.prescaler + 1)

    def decode(self, packet: bytes, host_ns: ContinuousNs) -> list[SampleBlock]:
        board = self._board
        if len(packet) != _HEADER_BYTES + 2 * board.frame_words:
            raise DecodeError("truncated", "a frame of the wrong size")
        counter = int.from_bytes(packet[2:_HEADER_BYTES], "little")
        if counter < _SETTLING_FRAMES:
            return []
        words = np.frombuffer(packet, "<u2", offset=_HEADER_BYTES).reshape(-1, len(board.pins))
        samples = words.T[board.slots].astype(np.float64, order="C") - MID_SCALE
        start_ns = counter * self._frame_ticks * NS // CONVERSIONS_PER_S
        return [
            SampleBlock(start_ns, board.rate_hz, samples, scales=self._scales, rails=self._rails, free_running=True)
        ]
