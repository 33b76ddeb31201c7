"""Modes as JSON, and in words."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import Any

from pmud.base.errors import printable
from pmud.base.instants import as_utc
from pmud.base.phasor_table import PhasorTable
from pmud.base.samples import NS
from pmud.features.oscillation.analysis.modes import Mode
from pmud.features.oscillation.report.branches import Flow

_LISTED = 6
# Times between these are shown as dates.
_UNIX_S = (1e8, 2**32)


def extent(series: PhasorTable) -> str:
    """One line on what was analysed."""
    names = [each.heading for each in series.columns]
    listed = ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
    duration_s = len(series) / series.rate_hz
    return f"{duration_s:.1f} s at {series.rate_hz:.5g} a second, of {listed or 'no column'} (--columns)"


def describe(mode: Mode, series: PhasorTable, flows: Sequence[Flow] = ()) -> dict[str, Any]:
    """One mode, as `pmud modes --json` gives it. Angles count from the column where the mode is strongest."""
    pole = mode.pole
    units = [each.unit for each in series.columns]
    known = [k for k, each in enumerate(mode.shape) if not cmath.isnan(each)]
    lead = max((k for k in known if units[k] == units[mode.fit.column]), key=lambda k: abs(mode.shape[k]))
    first_s = int(series.times_ns[0]) / NS
    described = {
        "frequency_hz": pole.frequency_hz,
        "frequency_uncertainty_hz": pole.frequency_uncertainty_hz,
        "damping_percent": 100 * pole.damping,
        "damping_uncertainty_percent": 100 * pole.damping_uncertainty,
        "kind": pole.kind,
        "resolved": pole.is_resolved,
        "amplitude": float(abs(mode.shape[lead])),
        "unit": units[lead],
        "column": series.columns[lead].heading,
        "start": first_s + mode.first / series.rate_hz,
        "end": first_s + mode.end / series.rate_hz,
        "shape": [
            {
                "column": series.columns[k].heading,
                "amplitude": float(abs(mode.shape[k])),
                "unit": units[k],
                "angle_deg": math.degrees(cmath.phase(mode.shape[k] / mode.shape[lead])),
            }
            for k in known
        ],
    }
    return described | ({"flows": [each._asdict() for each in flows]} if flows else {})


def headline(mode: dict[str, Any]) -> str:
    """One described mode's frequency, damping and kind."""
    frequency = f"{mode['frequency_hz']:.4f} \u00b1 {max(mode['frequency_uncertainty_hz'], 1e-4):.4f} Hz"
    damping = f"{mode['damping_percent']:z.2f} \u00b1 {max(mode['damping_uncertainty_percent'], 0.01):.2f} % damped"
    return f"{frequency}, {damping}, {mode['kind']}" + (" of close modes, not resolved" if not mode["resolved"] else "")


def _instant(time_s: float) -> str:
    return (
        as_utc(round(time_s * 10) * 10**8).replace("00000Z", "Z")
        if _UNIX_S[0] < time_s < _UNIX_S[1]
        else f"{time_s:.1f} s"
    )


def in_words(modes: list[dict[str, Any]]) -> Iterator[str]:
    """The lines that `pmud modes` prints."""
    if not modes:
        yield "No mode stands out from the noise."
    for mode in modes:
        yield printable(f"{headline(mode)}, strongest on {mode['column']}")
        yield f"    from {_instant(mode['start'])} to {_instant(mode['end'])}"
        shape = sorted(mode["shape"], key=lambda each: (each["unit"] != mode["unit"], -each["amplitude"]))
        for each in shape[:_LISTED]:
            yield printable(
                f"    {each['amplitude']:10.4g} {each['unit']:4} {each['angle_deg']:z5.0f}\u00b0  {each['column']}"
            )
        if len(shape) > _LISTED:
            yield f"    and {len(shape) - _LISTED} more columns (--json)"
        if "flows" in mode:
            yield "    energy flow, positive where it leaves the station:"
            for each in largest_flows(mode):
                yield printable(f"    {each['share']:+z10.2f}  {each['station']} {each['channel']}")


def largest_flows(mode: dict[str, Any], count: int = _LISTED) -> list[dict[str, Any]]:
    """Sources and sinks alike, in their order."""
    largest = sorted(mode["flows"], key=lambda each: -abs(each["share"]))[:count]
    return sorted(largest, key=lambda each: -each["share"])
