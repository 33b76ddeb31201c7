"""Data frames from a prepared layout, for the path that runs at every frame."""

import struct
from binascii import crc_hqx
from collections.abc import Callable, Sequence

from pmud.c37118 import numbers, wire
from pmud.c37118.model import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR, ConfigFrame, PmuConfig
from pmud.c37118.status import DO_NOT_USE

_AS_MEASURED = POLAR | FLOAT_PHASORS | FLOAT_ANALOGS | FLOAT_FREQUENCY
_ENVELOPE = struct.Struct(">HHHII")


def block_struct(pmu: PmuConfig) -> struct.Struct:
    """The layout of one PMU's block in a data frame."""
    phasor = "ff" if pmu.format & FLOAT_PHASORS else "Hh" if pmu.format & POLAR else "hh"
    frequency = "ff" if pmu.format & FLOAT_FREQUENCY else "hh"
    analog = "f" if pmu.format & FLOAT_ANALOGS else "h"
    return struct.Struct(
        ">H" + phasor * len(pmu.phasors) + frequency + analog * len(pmu.analogs) + "H" * len(pmu.digitals)
    )


def block_encoder(pmu: PmuConfig) -> Callable[..., bytes]:
    """A function of STAT, each magnitude and angle, frequency, ROCOF, the analogs and the digital words."""
    pack = block_struct(pmu).pack
    if pmu.format == _AS_MEASURED:
        return pack

    def convert_and_pack(stat: int, *values: float) -> bytes:
        end = len(values) - len(pmu.digitals)
        converted, saturated = numbers.to_wire(pmu, values[:end])
        return pack(stat | DO_NOT_USE * saturated, *converted, *values[end:])

    return convert_and_pack


class DataEncoder:
    """Puts the PMUs' blocks together as the data frames of one configuration."""

    def __init__(self, config: ConfigFrame) -> None:
        self.size = wire.ENVELOPE_BYTES + sum(block_struct(pmu).size for pmu in config.pmus)
        self._idcode = config.idcode

    def frame(self, second: int, fraction: int, quality: int, blocks: Sequence[bytes]) -> bytes:
        frame = _ENVELOPE.pack(0xAA01, self.size, self._idcode, second, quality << 24 | fraction) + b"".join(blocks)
        return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)
