"""Frames to bytes and back."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from construct import ConstructError

from pmud.c37118 import numbers, wire
from pmud.c37118.model import (
    AnalogChannel,
    CommandFrame,
    ConfigFrame,
    ConfigKind,
    DataFrame,
    DigitalWord,
    Frame,
    HeaderFrame,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stamp,
)
from pmud.c37118.status import DO_NOT_USE

PHASOR_UNIT = 1e-5
_CURRENT = 0x08
_CFG3_FIELDS = ("global_id", "latitude", "longitude", "elevation_m", "performance_class", "window_us", "group_delay_us")


class FrameError(ValueError):
    """A frame that cannot be read or built."""


def encode(frame: Frame, config: ConfigFrame | None = None) -> bytes:
    """A data frame needs the configuration that describes it."""
    try:
        return wrap(*encode_body(frame, config), frame.idcode, frame.stamp)
    except ConstructError as error:
        raise FrameError(f"a value does not fit its field: {error}") from None


def encode_body(frame: Frame, config: ConfigFrame | None = None) -> tuple[int, bytes]:
    """The frame's type and body."""
    if isinstance(frame, CommandFrame):
        return wire.COMMAND, wire.COMMAND_BODY.build(vars(frame))
    if isinstance(frame, HeaderFrame):
        return wire.HEADER, frame.text.encode("ascii", "replace")
    if isinstance(frame, ConfigFrame):
        return config_body(frame, [pmu_part(pmu, frame.kind) for pmu in frame.pmus])
    if config is None:
        raise FrameError("a data frame cannot be built without its configuration")
    blocks = [_data_fields(pmu, data) for pmu, data in zip(config.pmus, frame.pmus, strict=True)]
    return wire.DATA, wire.data_body(config.pmus).build([*blocks, None])


def pmu_part(pmu: PmuConfig, kind: ConfigKind) -> bytes:
    """One PMU's part of a configuration frame."""
    return bytes(wire.CONFIG_PMUS[kind].build(_config_fields(pmu, kind)))


def config_body(frame: ConfigFrame, parts: list[bytes]) -> tuple[int, bytes]:
    """The type and the body of a configuration frame, from its PMUs' encoded parts."""
    return wire.CONFIG_TYPES[frame.kind], wire.CONFIG_SHELLS[frame.kind].build({**vars(frame), "pmus": parts})


def wrap(frame_type: int, body: bytes, idcode: int, stamp: Stamp) -> bytes:
    """A whole frame: the body with its head and its checksum."""
    size = len(body) + wire.ENVELOPE_BYTES
    if size > wire.MAX_FRAME_BYTES:
        raise FrameError(f"the frame would take {size} bytes, and the limit is {wire.MAX_FRAME_BYTES}")
    # The version field names the edition that defined this kind of frame, whatever edition the device follows.
    type_and_version = frame_type << 4 | (2 if frame_type == wire.CFG3 else 1)
    fields = {"type_and_version": type_and_version, "size": size, "idcode": idcode, **stamp._asdict()}
    return wire.with_checksum(wire.ENVELOPE.build(fields) + body)


def decode(raw: bytes, config: ConfigFrame | None = None) -> Frame:
    """One whole frame. A data frame needs the configuration that describes it."""
    return _decode(raw, config, None)


def decode_config(raw: bytes, most_pmus: int, most_channels: int) -> ConfigFrame:
    """A configuration frame. One that is past a limit is refused before the rest of it is parsed."""
    counts: list[int] = []

    def on_names(count: int) -> None:
        counts.append(count)
        if len(counts) > most_pmus or sum(counts) > most_channels:
            raise FrameError(f"the configuration is past the limit of {most_pmus} PMUs and {most_channels} channels")

    if not isinstance(frame := _decode(raw, None, on_names), ConfigFrame):
        raise FrameError("the frame is no configuration")
    return frame


def _decode(raw: bytes, config: ConfigFrame | None, on_names: Callable[[int], None] | None) -> Frame:
    if len(raw) < wire.ENVELOPE_BYTES or int.from_bytes(raw[2:4]) != len(raw) or not wire.is_intact(raw):
        raise FrameError("the frame's size or checksum is wrong")
    try:
        envelope = wire.ENVELOPE.parse(raw)
        stamp = Stamp(envelope.second, envelope.fraction, envelope.quality)
        return _decode_body(envelope.type_and_version >> 4, raw[14:-2], envelope.idcode, stamp, config, on_names)
    except ConstructError:
        if raw[1] >> 4 == wire.DATA:
            raise FrameError("a data frame does not fit the configuration") from None
        if raw[1] >> 4 == wire.CFG3 and any(raw[14:16]):
            raise FrameError("the CFG-3 comes in fragments, which cannot be joined; ask for CFG-2") from None
        raise FrameError("the frame's content does not match its size") from None


class FrameReader:
    """Reads a device's byte stream, however it is cut, with the last configuration that came in it."""

    def __init__(self) -> None:
        self._splitter = wire.frame_splitter()
        self.config: ConfigFrame | None = None

    def feed(self, data: bytes) -> list[Frame | FrameError]:
        """The frames that these bytes complete, and an error for each that could not be read."""
        frames: list[Frame | FrameError] = []
        for raw in self._splitter.feed(data):
            try:
                frames.append(frame := decode(raw, self.config))
            except FrameError as error:
                frames.append(error)
                continue
            if isinstance(frame, ConfigFrame) and frame.kind != 1:
                self.config = frame
        return frames + [FrameError("bad checksum")] * self._splitter.take_counts()[0]


def _decode_body(
    frame_type: int,
    body: bytes,
    idcode: int,
    stamp: Stamp,
    config: ConfigFrame | None,
    on_names: Callable[[int], None] | None,
) -> Frame:
    if frame_type == wire.COMMAND:
        fields = wire.COMMAND_BODY.parse(body)
        return CommandFrame(idcode, fields.command, fields.extension, stamp)
    if frame_type == wire.HEADER:
        return HeaderFrame(idcode, body.decode("utf-8", "replace"), stamp)
    if frame_type == wire.DATA:
        if config is None:
            raise FrameError("a data frame came before any configuration")
        blocks = wire.data_body(config.pmus).parse(body)
        return DataFrame(idcode, tuple(map(_pmu_data, config.pmus, blocks)), stamp)
    kinds: dict[int, ConfigKind] = {wire.CFG1: 1, wire.CFG2: 2, wire.CFG3: 3}
    if frame_type not in kinds:
        raise FrameError(f"frame type {frame_type} is unknown")
    kind = kinds[frame_type]
    fields = wire.CONFIG_BODIES[kind].parse(body, on_names=on_names)
    if not fields.time_base:
        raise FrameError("the configuration's time base is zero")
    pmus = tuple(_pmu_config(pmu, kind) for pmu in fields.pmus)
    return ConfigFrame(idcode, pmus, fields.rate, kind, fields.time_base, stamp)


def _config_fields(pmu: PmuConfig, kind: ConfigKind) -> dict[str, Any]:
    names = [channel.name for channel in pmu.phasors] + [channel.name for channel in pmu.analogs]
    return {
        **vars(pmu),
        "names": names + [name for word in pmu.digitals for name in word.names],
        "phasor_units": [
            {**vars(each), "kind": each.component | _CURRENT * each.is_current}
            if kind == 3
            else {"kind": int(each.is_current), "scale": round(each.scale / PHASOR_UNIT)}
            for each in pmu.phasors
        ],
        "analog_units": [vars(each) for each in pmu.analogs],
        "digital_units": [vars(each) for each in pmu.digitals],
        "is_50_hz": int(pmu.nominal_hz == 50),
    }


def _pmu_config(fields: Any, kind: ConfigKind) -> PmuConfig:
    names: Iterator[str] = iter(fields.names)
    phasors = tuple(
        PhasorChannel(
            next(names), bool(unit.kind & _CURRENT), unit.scale, unit.angle_offset, unit.kind & 7, unit.modifications
        )
        if kind == 3
        else PhasorChannel(next(names), bool(unit.kind & 1), unit.scale * PHASOR_UNIT)
        for unit in fields.phasor_units
    )
    analogs = tuple(
        AnalogChannel(next(names), scale=unit.scale, offset=unit.offset)
        if kind == 3
        else AnalogChannel(next(names), unit.kind, unit.user_scale)
        for unit in fields.analog_units
    )
    return PmuConfig(
        fields.station,
        fields.idcode,
        50 if fields.is_50_hz & 1 else 60,
        phasors,
        analogs,
        tuple(DigitalWord(tuple(islice(names, 16)), unit.normal, unit.in_use) for unit in fields.digital_units),
        fields.format,
        fields.change_count,
        **{name: fields[name] for name in _CFG3_FIELDS if kind == 3},
    )


def _data_fields(pmu: PmuConfig, data: PmuData) -> dict[str, Any]:
    polar = [part for phasor in data.phasors for part in phasor]
    values, saturated = numbers.to_wire(pmu, [*polar, data.frequency_hz, data.rocof_hz_s, *data.analogs])
    return {
        "stat": data.stat | DO_NOT_USE * saturated,
        "phasors": [values[start : start + 2] for start in range(0, len(polar), 2)],
        "frequency_and_rocof": values[len(polar) : len(polar) + 2],
        "analogs": values[len(polar) + 2 :],
        "digitals": data.digitals,
    }


def _pmu_data(pmu: PmuConfig, block: Any) -> PmuData:
    pairs = zip(pmu.phasors, block.phasors, strict=True)
    return PmuData(
        block.stat,
        tuple(numbers.phasor_from_wire(pmu.format, channel, *pair) for channel, pair in pairs),
        *numbers.frequency_from_wire(pmu, *block.frequency_and_rocof),
        numbers.analogs_from_wire(pmu, block.analogs),
        tuple(block.digitals),
    )
