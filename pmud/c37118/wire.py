"""The frames' layouts, each declared once for both parsing and building."""

import math
import re
from binascii import crc_hqx
from functools import lru_cache
from typing import Any

from construct import (
    Array,
    Bytes,
    Const,
    Default,
    ExprAdapter,
    Float32b,
    GreedyBytes,
    Int8ub,
    Int16sb,
    Int16ub,
    Int24sb,
    Int24ub,
    Int32sb,
    Int32ub,
    Prefixed,
    PrefixedArray,
    Rebuild,
    Sequence,
    Struct,
    Terminated,
    len_,
    this,
)

from pmud.base.framing import Splitter
from pmud.c37118.model import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, POLAR, PmuConfig

DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)
CONFIG_TYPES = {1: CFG1, 2: CFG2, 3: CFG3}
ENVELOPE_BYTES = 16
BODY_START = 14
MAX_FRAME_BYTES = 0xFFFF
SHORT_NAME_BYTES = 16

_START = re.compile(b"\xaa[" + bytes(kind << 4 | version for kind in range(6) for version in (1, 2)) + b"]")


class _ForeignName(str):
    """A name from CFG-2 that is not ASCII. Its encoding is unknown, so its bytes are kept, to be passed on."""

    raw: bytes


def short_name(name: str) -> bytes:
    """A name as CFG-2 has it: 16 ASCII characters."""
    if isinstance(name, _ForeignName):
        return name.raw
    return name.encode("ascii", "replace")[:SHORT_NAME_BYTES].ljust(SHORT_NAME_BYTES)


def _text(raw: bytes, _context: object) -> str:
    return raw.partition(b"\0")[0].decode("utf-8", "replace").rstrip(" ")


def _short_text(raw: bytes, context: object) -> str:
    if (text := _text(raw, context)).isascii():
        return text
    name = _ForeignName(text)
    name.raw = raw
    return name


_SHORT_NAME: Any = ExprAdapter(Bytes(SHORT_NAME_BYTES), _short_text, lambda name, _: short_name(name))
_NAME: Any = ExprAdapter(
    Prefixed(Int8ub, GreedyBytes), _text, lambda name, _: name.encode()[:255].decode(errors="ignore").encode()
)
_DIGITAL_UNITS = Array(this.digital_count, Struct("normal" / Int16ub, "in_use" / Int16ub))

ENVELOPE = Struct(
    Const(b"\xaa"),
    "type_and_version" / Int8ub,
    "size" / Int16ub,
    "idcode" / Int16ub,
    "second" / Int32ub,
    "quality" / Int8ub,
    "fraction" / Int24ub,
)
COMMAND_BODY = Struct("command" / Int16ub, "extension" / GreedyBytes)


def _name_count(context: Any) -> int:
    """A parser that is given `on_names` tells it of each PMU's count before it reads the names."""
    count: int = context.phasor_count + context.analog_count + 16 * context.digital_count
    if on_names := context["_params"].get("on_names"):
        on_names(count)
    return count


def _channels(name: Any) -> tuple[Any, ...]:
    return (
        "format" / Int16ub,
        "phasor_count" / Rebuild(Int16ub, len_(this.phasor_units)),
        "analog_count" / Rebuild(Int16ub, len_(this.analog_units)),
        "digital_count" / Rebuild(Int16ub, len_(this.digital_units)),
        "names" / Array(_name_count, name),
    )


def _configuration(kind: int, pmu: Any) -> Any:
    return Struct(
        # Receivers disagree on how the fragments of a CFG-3 are joined, so pmud neither sends nor reads fragments.
        *(["fragment" / Const(0, Int16ub)] if kind == 3 else []),
        "time_base_flags" / Default(Int8ub, 0),
        "time_base" / Int24ub,
        "pmus" / PrefixedArray(Int16ub, pmu),
        "rate" / Int16sb,
        Terminated,
    )


_CFG2_PMU = Struct(
    "station" / _SHORT_NAME,
    "idcode" / Int16ub,
    *_channels(_SHORT_NAME),
    "phasor_units" / Array(this.phasor_count, Struct("kind" / Int8ub, "scale" / Int24ub)),
    "analog_units" / Array(this.analog_count, Struct("kind" / Int8ub, "user_scale" / Int24sb)),
    "digital_units" / _DIGITAL_UNITS,
    "is_50_hz" / Int16ub,
    "change_count" / Int16ub,
)
_PHASOR_SCALE = Struct(
    "modifications" / Default(Int16ub, 0),
    "kind" / Int8ub,
    "user" / Default(Int8ub, 0),
    "scale" / Float32b,
    "angle_offset" / Float32b,
)
_CFG3_PMU = Struct(
    "station" / _NAME,
    "idcode" / Int16ub,
    "global_id" / Bytes(16),
    *_channels(_NAME),
    "phasor_units" / Array(this.phasor_count, _PHASOR_SCALE),
    "analog_units" / Array(this.analog_count, Struct("scale" / Float32b, "offset" / Float32b)),
    "digital_units" / _DIGITAL_UNITS,
    "latitude" / Float32b,
    "longitude" / Float32b,
    "elevation_m" / Float32b,
    "performance_class" / ExprAdapter(Int8ub, lambda code, _: chr(code), lambda letter, _: ord(letter)),
    "window_us" / Int32sb,
    "group_delay_us" / Int32sb,
    "is_50_hz" / Int16ub,
    "change_count" / Int16ub,
)
# By the kind of configuration: one PMU's part, the whole body, and the body around parts that are built already.
CONFIG_PMUS = {1: _CFG2_PMU, 2: _CFG2_PMU, 3: _CFG3_PMU}
CONFIG_BODIES = {kind: _configuration(kind, pmu) for kind, pmu in CONFIG_PMUS.items()}
CONFIG_SHELLS = {kind: _configuration(kind, GreedyBytes) for kind in CONFIG_PMUS}


@lru_cache(maxsize=8)
def data_body(pmus: tuple[PmuConfig, ...]) -> Any:
    """The layout of a data frame's body, for these PMUs."""
    return Sequence(*map(_data_block, pmus), Terminated)


def _data_block(pmu: PmuConfig) -> Any:
    integer_phasor = Sequence(Int16ub if pmu.format & POLAR else Int16sb, Int16sb)
    return Struct(
        "stat" / Int16ub,
        "phasors" / Array(len(pmu.phasors), Float32b[2] if pmu.format & FLOAT_PHASORS else integer_phasor),
        "frequency_and_rocof" / Array(2, Float32b if pmu.format & FLOAT_FREQUENCY else Int16sb),
        "analogs" / Array(len(pmu.analogs), Float32b if pmu.format & FLOAT_ANALOGS else Int16sb),
        "digitals" / Array(len(pmu.digitals), Int16ub),
    )


def with_checksum(frame: bytes) -> bytes:
    """A frame with its CRC added."""
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


def is_intact(frame: bytes) -> bool:
    """Whether a frame's CRC is right."""
    return crc_hqx(frame, 0xFFFF) == 0


def frame_splitter(max_bytes: int = MAX_FRAME_BYTES, most_wasted_bytes: float = math.inf) -> Splitter:
    """Finds the frames in a stream of bytes."""

    def size_of(header: bytes) -> int:
        size = int.from_bytes(header[2:])
        return size if ENVELOPE_BYTES <= size <= max_bytes else 0

    return Splitter(_START, 4, size_of, is_intact, most_wasted_bytes)
