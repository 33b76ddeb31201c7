"""A simulated ADC: samples a waveform in real time, and speaks one wire format."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmud.adc import daqopen, native, openpmu, sv, sv_wire
from pmud.base.errors import InputError
from pmud.base.samples import NS, ClockQuality, Floats, SampleBlock
from pmud.simulation.carriers import Carrier, Terminal
from pmud.simulation.signals import Signal, noise

_PULSE_WIDTH_S = 0.1
_PULSE_RC_S = 400e-6
_LOCKED = ClockQuality(False, 1e-6)
_ASDUS_PER_FRAME = {12800: 8, 14400: 6, 15360: 8}


def pulse_per_second(times_s: Floats, rc_s: float = _PULSE_RC_S) -> Floats:
    """A receiver's pulse, as an ADC samples it. From 0 to 1, behind an RC filter."""
    since_s = times_s % 1
    charge = -np.expm1(-np.minimum(since_s, _PULSE_WIDTH_S) / rc_s)
    return np.asarray(charge * np.exp(-np.maximum(0, since_s - _PULSE_WIDTH_S) / rc_s))


@dataclass(frozen=True)
class AnalogInput:
    """What is wired to the ADC. Times count from the UTC second at which it starts."""

    phases: Callable[[Floats], Floats]
    full_scale: float
    duration_s: float
    is_current: bool = False
    with_pulse: bool = False
    crystal_error: float = 0.0
    """A share by which the ADC samples too fast."""
    has_currents: bool = False
    """Three currents follow the three voltages."""
    scales: tuple[float, ...] = ()
    """Primary units per count of the first channels, for an ADC that sends bare counts."""

    def true_s(self, adc_s: Floats) -> Floats:
        return adc_s / (1 + self.crystal_error)

    def read(self, adc_s: Floats) -> Floats:
        times_s = self.true_s(adc_s)
        values = self.phases(times_s)
        return np.vstack([values, 0.8 * self.full_scale * pulse_per_second(times_s)]) if self.with_pulse else values


def with_noise(waves: Sequence[Signal], noise_db: float) -> Callable[[Floats], Floats]:
    """A function of time that gives the three phases of each wave in turn."""
    random = np.random.default_rng()

    def samples(times_s: Floats) -> Floats:
        shape = 3, len(times_s)
        return np.vstack([wave.samples(times_s) + wave.magnitude * noise(shape, noise_db, random) for wave in waves])

    return samples


def _sleep_until(utc_s: float) -> None:
    time.sleep(max(0.0, utc_s - time.time()))


def packet_samples(rate_hz: float, nominal_hz: int) -> int:
    """About half a cycle, and where possible a whole share of the second."""
    most = int(rate_hz / nominal_hz / 2)
    return next((count for count in range(most, most // 3, -1) if rate_hz % count == 0), most)


def make_encoder(
    wire_format: str, wired: AnalogInput, rate_hz: float, nominal_hz: int, on_ethernet: bool, sv_id: str
) -> Callable[[SampleBlock], list[bytes]]:
    """A function from a block in primary units to its packets."""
    if wire_format != "native" and rate_hz % packet_samples(rate_hz, nominal_hz):
        raise InputError(f"{wire_format} cannot carry {rate_hz:g} samples a second; give a round --sample-rate")
    numbers = itertools.count()

    def sixteen_bits(block: SampleBlock) -> list[bytes]:
        scales = np.full(len(block.samples), wired.full_scale / 32768)
        scales[: len(wired.scales)] = wired.scales
        block.samples = np.clip(np.round(block.samples / scales[:, None]), -32768, 32767)
        block.scales = None if wired.scales else scales
        kinds = "VVVIII" if wired.has_currents else "VI"[wired.is_current] * len(block.samples)
        return [native.encode(block) if wire_format == "native" else openpmu.encode(block, kinds)]

    def sampled_values(block: SampleBlock) -> list[bytes]:
        values = np.zeros((8, block.samples.shape[1]))
        first = 0 if wired.is_current else 4
        if wired.has_currents:
            values[4:7] = block.samples[:3]
            values[:3] = block.samples[3:]
        else:
            values[first : first + len(block.samples)] = block.samples
        block.samples = np.round(values / sv.LE_SCALES[:, None])
        asdus = sv.to_asdus(block, sv_id)
        count = _ASDUS_PER_FRAME.get(round(rate_hz), 1)
        frames = [asdus[start : start + count] for start in range(0, len(asdus), count)]
        return [
            sv_wire.write_ethernet(each) if on_ethernet else sv_wire.write_routed(each, next(numbers))
            for each in frames
        ]

    return sampled_values if wire_format == "sv" else sixteen_bits


def send_packets(
    wired: AnalogInput, rate_hz: float, nominal_hz: int, encode: Callable[[SampleBlock], list[bytes]], carrier: Carrier
) -> None:
    """Each packet leaves just after its last sample. One with a missing sample is not sent."""
    count = packet_samples(rate_hz, nominal_hz)
    origin_s = math.floor(time.time()) + 1
    free_running = bool(wired.crystal_error or wired.with_pulse)
    for first in itertools.count(0, count):
        adc_s = (first + np.arange(count)) / rate_hz
        if adc_s[0] >= wired.duration_s:
            return
        start_ns = origin_s * NS + round(first * NS / rate_hz)
        block = SampleBlock(start_ns, rate_hz, wired.read(adc_s), _LOCKED, free_running=free_running)
        packets = encode(block) if np.isfinite(block.samples).all() else []
        _sleep_until(origin_s + wired.true_s(adc_s)[-1])
        for packet in packets:
            carrier.send(packet)


def board_scale(wired: AnalogInput) -> float:
    """Primary units per count of the simulated DaqOpen board."""
    return wired.full_scale / daqopen.MID_SCALE


def board_frame(wired: AnalogInput, board: daqopen.Board, counter: int, start_s: float) -> bytes:
    """Pin k carries the input's channel k, each sampled at its own turn of the multiplexer."""
    adc_s = start_s + (counter * board.frame_samples + np.arange(board.frame_samples)) / board.rate_hz
    counts = np.zeros((len(board.pins), board.frame_samples))
    for channel, pin in enumerate(board.pins):
        values = wired.read(adc_s + board.skew_s(channel))
        if int(pin[1:]) < len(values):
            counts[channel] = np.nan_to_num(values[int(pin[1:])]) / board_scale(wired)
    return board.encode(counter, counts)


def run_board(wired: AnalogInput, terminal: Terminal) -> None:
    """A DaqOpen board: silent until it is set up and started."""
    origin_s = math.floor(time.time())
    settings = {"SETPRESCAL": 1, "SETCHANNEL": 0x80, "SETDMABUFFERSIZE": 20000}
    frames: Iterator[bytes] | None = None
    heard = b""
    while time.time() - origin_s < wired.duration_s:
        *lines, heard = (heard + terminal.receive(0 if frames else 0.1)).split(b"\n")
        for command, _, argument in (line.decode(errors="replace").partition(" ") for line in lines):
            if command in settings and argument.isdecimal():
                settings[command] = int(argument)
            elif command in ("START", "STOP", "RESET"):
                pins = tuple(pin for pin, bit in daqopen.ADC_INPUTS.items() if settings["SETCHANNEL"] >> bit & 1)
                board = daqopen.Board(pins, settings["SETPRESCAL"], settings["SETDMABUFFERSIZE"])
                frames = _board_frames(wired, board, origin_s) if command == "START" and pins else None
        if frames:
            terminal.send(next(frames))


def _board_frames(wired: AnalogInput, board: daqopen.Board, origin_s: int) -> Iterator[bytes]:
    start_s = (time.time() - origin_s) * (1 + wired.crystal_error)
    for counter in itertools.count():
        frame = board_frame(wired, board, counter, start_s)
        _sleep_until(
            origin_s + (start_s + (counter + 1) * board.frame_samples / board.rate_hz) / (1 + wired.crystal_error)
        )
        yield frame
