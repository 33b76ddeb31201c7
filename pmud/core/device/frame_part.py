"""The part of a data frame that a device's PMU fills."""

import math
from collections.abc import Callable
from dataclasses import replace

from pmud.c37118 import PmuConfig, numbers, status
from pmud.c37118.prepared import block_encoder, block_struct
from pmud.config.device_member import DeviceMember

Block = tuple[bytes, int, int]
"""A PMU's block as it came, its frame's quality byte, and the bits to add to its STAT."""

_LEAP_BITS = status.LEAP_DELETED | status.LEAP_OCCURRED | status.LEAP_PENDING


def _converter(source: PmuConfig, target: PmuConfig) -> Callable[[bytes], bytes] | None:
    """None if the same bytes mean the same in both."""

    def units(pmu: PmuConfig) -> object:
        return pmu.format, [replace(each, component=0, modifications=0) for each in pmu.phasors], pmu.analogs

    if units(source) == units(target):
        return None
    unpack = block_struct(source).unpack
    pack = block_encoder(target)
    phasors_end = 1 + 2 * len(source.phasors)
    analogs_end = phasors_end + 2 + len(source.analogs)

    def convert(block: bytes) -> bytes:
        fields = unpack(block)
        values = list[float]()
        for channel, first, second in zip(source.phasors, fields[1::2], fields[2::2], strict=False):
            values += numbers.phasor_from_wire(source.format, channel, first, second)
        return pack(
            fields[0],
            *values,
            *numbers.frequency_from_wire(source, *fields[phasors_end : phasors_end + 2]),
            *numbers.analogs_from_wire(source, fields[phasors_end + 2 : analogs_end]),
            *fields[analogs_end:],
        )

    return convert


class DeviceFramePart:
    """Passes a device's blocks into one stream, with pmud's marks, and converted if the stream needs that."""

    __slots__ = ("_absent", "_convert", "_kept_bits", "_marks", "invalid_cause", "leap_bits", "time_quality")
    invalid_causes = ("missing", "out_of_range", "marked")

    def __init__(self, member: DeviceMember) -> None:
        config = member.config
        values = [math.nan] * (2 * len(config.phasors) + 2 + len(config.analogs)) + [0] * len(config.digitals)
        self._absent = block_encoder(config)(0, *values)[2:]
        self._convert = _converter(member.source.config, config)
        self._marks = status.DATA_MODIFIED * (member.decimation > 1)
        # PDCs know the first frame of a new layout by its cleared change bit. So there the device's own is cleared too.
        self._kept_bits = ~status.CHANGE_PENDING
        self.time_quality = status.CLOCK_FAULT
        self.leap_bits = 0
        self.invalid_cause = "missing"

    def encode(self, measurement: Block | None, stat: int) -> bytes:
        kept_bits = self._kept_bits
        self._kept_bits = -1
        if measurement is None:
            self.time_quality = status.CLOCK_FAULT
            self.leap_bits = 0
            self.invalid_cause = "missing"
            return (stat | status.ABSENT_DATA | status.NOT_SYNCHRONISED).to_bytes(2) + self._absent
        block, quality, marks = measurement
        self.time_quality = quality & 15
        self.leap_bits = quality & _LEAP_BITS
        self.invalid_cause = "marked"
        if self.time_quality:
            # The frame's time quality is that of its best PMU, so this one's doubt must stand in its own STAT.
            marks |= status.NOT_SYNCHRONISED
        if self._convert:
            block = self._converted(self._convert, block)
        if stat := stat | marks | self._marks:
            return (int.from_bytes(block[:2]) & kept_bits | stat).to_bytes(2) + block[2:]
        return block if kept_bits == -1 else (int.from_bytes(block[:2]) & kept_bits).to_bytes(2) + block[2:]

    def _converted(self, convert: Callable[[bytes], bytes], block: bytes) -> bytes:
        try:
            converted = convert(block)
        except (OverflowError, ValueError):  # an infinite angle, or a value beyond a 32-bit float
            converted = (int.from_bytes(block[:2]) | status.DO_NOT_USE).to_bytes(2) + self._absent
        if converted[0] != block[0]:
            self.invalid_cause = "out_of_range"
        return converted
