"""A device's configuration frame, checked against the limits, with what follows from it."""

import math
from dataclasses import replace
from itertools import accumulate, pairwise

from pmud.base.errors import printable
from pmud.base.samples import NS
from pmud.c37118 import ConfigFrame, FrameError, PmuConfig, wire
from pmud.c37118.codec import decode_config
from pmud.c37118.model import FLOAT_ANALOGS, FLOAT_PHASORS
from pmud.c37118.prepared import block_struct
from pmud.c37118.status import CHANGE_PENDING

MAX_PMUS = 500
# A digital word counts as sixteen.
MAX_CHANNELS = 8000
MAX_RATE = 1000
MAX_BYTES_PER_S = 4_000_000


class DeviceConfig:
    """A device's configuration frame, parsed.

    It raises FrameError for a frame that cannot be read, or is past a limit.
    """

    __slots__ = ("blocks", "config", "frame_size", "interval_ns", "notice_mask", "raw", "remark")

    def __init__(self, raw: bytes) -> None:
        config = decode_config(raw, MAX_PMUS, MAX_CHANNELS)
        self.raw = raw
        self.config = replace(config, pmus=tuple(map(_checked, config.pmus)))
        self.remark = unapplied_factors(config)
        edges = list(accumulate((block_struct(pmu).size for pmu in config.pmus), initial=wire.BODY_START))
        self.blocks = list(pairwise(edges))
        """Where each PMU's block starts and ends in a data frame."""
        self.frame_size = edges[-1] + 2
        _check_sizes(config, self.frame_size)
        self.interval_ns = NS // config.rate if config.rate > 0 else -config.rate * NS
        self.notice_mask = notice_mask(self.frame_size, edges[:-1])

    def is_repeated_by(self, raw: bytes) -> bool:
        """Whether that frame differs in nothing but its timestamp."""
        return raw[:6] == self.raw[:6] and raw[wire.BODY_START : -2] == self.raw[wire.BODY_START : -2]

    def places_changed_in(self, other: "DeviceConfig") -> list[int]:
        """This one's PMUs whose blocks the other reads in another way."""
        if self.config.time_base != other.config.time_base:
            return list(range(len(self.blocks)))
        readings = set(zip(other.blocks, map(_reading, other.config.pmus), strict=True))
        own = zip(self.blocks, map(_reading, self.config.pmus), strict=True)
        return [place for place, each in enumerate(own) if each not in readings]


def _reading(pmu: PmuConfig) -> PmuConfig:
    """Only what decides how its block is read."""
    return PmuConfig(pmu.station, pmu.idcode, pmu.nominal_hz, pmu.phasors, pmu.analogs, pmu.digitals, pmu.format)


def unapplied_factors(config: ConfigFrame) -> str:
    """What to say of a CFG-3 that gives floats a scale or an offset. Receivers disagree on whether those apply."""
    for pmu in config.pmus if config.kind == 3 else ():
        factors = [(each.name, each.scale, each.angle_offset) for each in pmu.phasors if pmu.format & FLOAT_PHASORS]
        factors += [(each.name, each.scale, each.offset) for each in pmu.analogs if pmu.format & FLOAT_ANALOGS]
        for name, scale, offset in factors:
            if scale not in (0, 1) or offset:
                stated = f"a scale of {scale:g} and an offset of {offset:g}"
                return f"CFG-3 gives {printable(pmu.station)} {printable(name)} {stated}, but floats are not scaled"
    return ""


def notice_mask(frame_size: int, block_starts: list[int]) -> int:
    """Picks STAT's "configuration change" bits out of a data frame that is read as one integer."""
    mask = bytearray(frame_size)
    for start in block_starts:
        mask[start] = CHANGE_PENDING >> 8
    return int.from_bytes(mask)


def _check_sizes(config: ConfigFrame, frame_size: int) -> None:
    if not config.rate or config.rate > MAX_RATE:
        raise FrameError(f"the configuration states {config.rate} frames a second, and the limit is 1 to {MAX_RATE}")
    if frame_size > wire.MAX_FRAME_BYTES or frame_size * config.rate > MAX_BYTES_PER_S:
        limits = f"{wire.MAX_FRAME_BYTES} bytes a frame and {MAX_BYTES_PER_S // 10**6} MB a second"
        raise FrameError(f"the configuration describes more data than the limits of {limits}")


def _checked(pmu: PmuConfig) -> PmuConfig:
    """The same with no NaN in it, so that it compares equal to itself when it comes again."""
    if pmu.format & FLOAT_PHASORS:
        pmu = replace(pmu, phasors=tuple(replace(each, scale=1.0, angle_offset=0.0) for each in pmu.phasors))
    if pmu.format & FLOAT_ANALOGS:
        pmu = replace(pmu, analogs=tuple(replace(each, scale=1.0, offset=0.0) for each in pmu.analogs))
    factors = [each.scale + each.angle_offset for each in pmu.phasors] + [a.scale + a.offset for a in pmu.analogs]
    if not all(map(math.isfinite, factors)) or any(each.scale < 0 for each in pmu.phasors):
        raise FrameError(f"the configuration gives PMU {pmu.idcode} a scale that is negative or no number")
    latitude, longitude, elevation_m = (
        math.inf if math.isnan(each) else each for each in (pmu.latitude, pmu.longitude, pmu.elevation_m)
    )
    return replace(pmu, latitude=latitude, longitude=longitude, elevation_m=elevation_m, format=pmu.format & 15)
