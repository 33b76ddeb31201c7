"""A data frame as JSON, and as a table."""

import math
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from pmud.base.errors import printable
from pmud.c37118 import ConfigFrame, DataFrame, PmuConfig, PmuData, describe_stat
from pmud.c37118.status import DO_NOT_USE


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def as_json(config: ConfigFrame, frame: DataFrame) -> dict[str, Any]:
    """One frame, as `pmud watch --json` gives it."""
    return {
        "idcode": frame.idcode,
        "time": frame.stamp.second + frame.stamp.fraction / config.time_base,
        "soc": frame.stamp.second,
        "fracsec": frame.stamp.fraction,
        "time_base": config.time_base,
        "time_quality": frame.stamp.quality,
        "pmus": [_pmu_json(*pair) for pair in zip(config.pmus, frame.pmus, strict=True)],
    }


def _pmu_json(pmu: PmuConfig, data: PmuData) -> dict[str, Any]:
    return {
        "station": pmu.station,
        "idcode": pmu.idcode,
        "stat": data.stat,
        "status": describe_stat(data.stat),
        "valid": not data.stat & DO_NOT_USE,
        "frequency_hz": _number(data.frequency_hz),
        "rocof_hz_s": _number(data.rocof_hz_s),
        "phasors": [
            {"name": channel.name, "magnitude": _number(magnitude), "angle_deg": _number(math.degrees(angle))}
            for channel, (magnitude, angle) in zip(pmu.phasors, data.phasors, strict=True)
        ],
        "analogs": [
            {"name": channel.name, "value": _number(value)}
            for channel, value in zip(pmu.analogs, data.analogs, strict=True)
        ],
        "digitals": list(data.digitals),
    }


def as_table(config: ConfigFrame, frame: DataFrame, count: int) -> RenderableType:
    """One frame, for a terminal."""
    moment = datetime.fromtimestamp(frame.stamp.second + frame.stamp.fraction / config.time_base, UTC)
    rate = f"{config.rate} frames/s" if config.rate > 0 else f"a frame every {-config.rate} s"
    parts: list[RenderableType] = [Text(f"{moment:%F %T.%f} UTC  IDCODE {frame.idcode}, {rate}, {count} received")]
    for pmu, data in zip(config.pmus, frame.pmus, strict=True):
        style = "bold red" if data.stat & DO_NOT_USE else "green"
        parts.append(
            Text.assemble((f"\n{printable(pmu.station)}  ", "bold"), (", ".join(describe_stat(data.stat)), style))
        )
        table = Table("Channel", box=box.SIMPLE_HEAD, show_edge=False)
        table.add_column("Value", justify="right", min_width=16)
        table.add_column("Angle", justify="right", min_width=9)
        rows = [("frequency", f"{data.frequency_hz:.4f} Hz", ""), ("ROCOF", f"{data.rocof_hz_s:.3f} Hz/s", "")]
        for channel, (magnitude, angle) in zip(pmu.phasors, data.phasors, strict=True):
            rows.append(
                (channel.name, f"{magnitude:.3f} {'VA'[channel.is_current]}", f"{math.degrees(angle):.2f}\u00b0")
            )
        rows += [(analog.name, f"{value:.4f}", "") for analog, value in zip(pmu.analogs, data.analogs, strict=True)]
        rows += [(f"digital word {index}", f"{word:016b}", "") for index, word in enumerate(data.digitals, 1)]
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        parts.append(table)
    return Group(*parts)
