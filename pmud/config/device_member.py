"""How a stream carries one PMU of a device."""

import math
import uuid
from binascii import crc_hqx
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pmud.c37118 import PhasorChannel, PmuConfig, model
from pmud.c37118.codec import PHASOR_UNIT
from pmud.config.schema import StreamSettings

# CFG-2 does not give these, so the stream's CFG-3 must not claim any: a reserved code, and the mark for "not known".
_UNKNOWN_COMPONENT = 3
_UNKNOWN_CLASS = "?"
_UNKNOWN_US = -1
_LARGEST_PHUNIT = 2**24 - 1
_TAG_MARK = b"\0D"
_TAG_NAME_BYTES = 12


class DevicePmu(NamedTuple):
    """One PMU of a device, as long as its part of the frames means the same."""

    device: str
    config: PmuConfig
    """With CFGCNT set to zero."""
    rate: int
    kind: model.ConfigKind
    twin: int
    """How many PMUs before it in the device's frames have the same configuration."""


@dataclass(frozen=True)
class DeviceMember:
    """One PMU of a device, as one stream carries it."""

    source: DevicePmu
    config: PmuConfig
    """As the stream states it."""
    decimation: int
    """The stream takes one frame in this many. It is 0 if the device's rate does not fit."""
    station: str = field(compare=False)

    @property
    def stored_config(self) -> PmuConfig:
        """As the archive states it. Two devices may give the same name and IDCODE, so its G_PMU_ID names the device."""
        return replace(self.config, global_id=device_global_id(self.source.device))


def local_global_id(station: str, idcode: int) -> bytes:
    """The G_PMU_ID of a PMU that pmud runs itself."""
    return uuid.uuid5(uuid.NAMESPACE_OID, f"pmud {idcode} {station}").bytes


def device_global_id(device: str) -> bytes:
    """The G_PMU_ID that a device's PMUs have in the archive of a merged stream."""
    name = device.encode(errors="replace")
    return _TAG_MARK + crc_hqx(name, 0).to_bytes(2) + name[:_TAG_NAME_BYTES].ljust(_TAG_NAME_BYTES)


class DeviceTag(NamedTuple):
    """The device from which a PMU of an archived stream came."""

    short_name: str
    checksum: bytes
    """Of its whole name."""

    @classmethod
    def of(cls, stored: PmuConfig) -> "DeviceTag | None":
        global_id = stored.global_id
        if not global_id.startswith(_TAG_MARK):
            return None
        return cls(global_id[-_TAG_NAME_BYTES:].decode(errors="ignore").strip(), global_id[2:4])


def device_member(station: str, source: DevicePmu, stream: StreamSettings, rate: int) -> DeviceMember:
    """Work out how a stream of this rate carries a device's PMU."""
    pmu = source.config
    decimation = source.rate // rate if source.rate > 0 and source.rate % rate == 0 else 0
    is_polar = stream.coordinates == "polar"
    # A float has no range, so nothing says how to make an integer of it.
    stays_integer = stream.format == "integer" and not pmu.format & model.FLOAT_PHASORS
    scales = [_integer_scale(each, bool(pmu.format & model.POLAR) > is_polar) for each in pmu.phasors]
    stays_integer &= all(0 < each / PHASOR_UNIT <= _LARGEST_PHUNIT for each in scales)
    form = pmu.format & model.FLOAT_FREQUENCY if stays_integer else model.FLOAT_PHASORS | model.FLOAT_FREQUENCY
    # CFG-2 cannot state the scale that a CFG-3 gives an integer analog.
    has_float_analogs = pmu.format & model.FLOAT_ANALOGS or any((a.scale, a.offset) != (1, 0) for a in pmu.analogs)
    phasors = tuple(
        replace(
            each,
            scale=scale if stays_integer else 1.0,
            angle_offset=0.0,
            component=each.component if source.kind == 3 else _UNKNOWN_COMPONENT,
            modifications=each.modifications | model.DECIMATED * (decimation > 1),
        )
        for each, scale in zip(pmu.phasors, scales, strict=True)
    )
    config = replace(
        pmu,
        phasors=phasors,
        analogs=tuple(replace(each, scale=1.0, offset=0.0) for each in pmu.analogs),
        format=form | model.POLAR * is_polar | model.FLOAT_ANALOGS * bool(has_float_analogs),
    )
    if source.kind != 3:
        config = replace(config, performance_class=_UNKNOWN_CLASS, window_us=_UNKNOWN_US, group_delay_us=_UNKNOWN_US)
    return DeviceMember(source, config, decimation, station)


def _integer_scale(phasor: PhasorChannel, becomes_signed: bool) -> float:
    """A whole number of CFG-2's units. A polar magnitude has 16 bits, and a rectangular part only 15."""
    return math.ceil(round(phasor.scale / PHASOR_UNIT, 3)) * (2 if becomes_signed else 1) * PHASOR_UNIT
