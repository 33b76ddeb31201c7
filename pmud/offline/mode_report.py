"""Modes as JSON, and in words."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

from pmud.analysis.oscillation.modes import Mode
from pmud.base.errors import printable
from pmud.offline.even_series import EvenSeries, unit_of

_LISTED = 6


def extent(series: EvenSeries) -> str:
    names = [each.name for each in series.columns]
    listed = ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    duration_s = series.values.shape[1] / series.rate_hz
    return f"{duration_s:.1f} s at {series.rate_hz:.5g} a second, of {listed or 'no column'} (--columns)"


def describe(mode: Mode, series: EvenSeries) -> dict[str, Any]:
    """Angles count from the column where the mode is strongest."""
    pole, units = mode.pole, [unit_of(each) for each in series.columns]
    known = [k for k, each in enumerate(mode.shape) if not cmath.isnan(each)]
    lead = max((k for k in known if units[k] == units[mode.column]), key=lambda k: abs(mode.shape[k]))
    return {
        "frequency_hz": pole.frequency_hz,
        "frequency_uncertainty_hz": pole.frequency_uncertainty_hz,
        "damping_percent": 100 * pole.damping,
        "damping_uncertainty_percent": 100 * pole.damping_uncertainty,
        "kind": pole.kind,
        "amplitude": float(abs(mode.shape[lead])),
        "unit": units[lead],
        "column": series.columns[lead].name,
        "start": series.first_s + mode.first / series.rate_hz,
        "shape": [
            {
                "column": series.columns[k].name,
                "amplitude": float(abs(mode.shape[k])),
                "unit": units[k],
                "angle_deg": math.degrees(cmath.phase(mode.shape[k] / mode.shape[lead])),
            }
            for k in known
        ],
    }


def headline(mode: dict[str, Any]) -> str:
    frequency = f"{mode['frequency_hz']:.4f} \u00b1 {max(mode['frequency_uncertainty_hz'], 1e-4):.4f} Hz"
    damping = f"{mode['damping_percent']:z.2f} \u00b1 {max(mode['damping_uncertainty_percent'], 0.01):.2f} % damped"
    return f"{frequency}, {damping}, {mode['kind']}"


def in_words(modes: list[dict[str, Any]]) -> Iterator[str]:
    if not modes:
        yield "No mode stands out from the noise."
    for mode in modes:
        yield printable(f"{headline(mode)}, strongest on {mode['column']}")
        shape = sorted(mode["shape"], key=lambda each: (each["unit"] != mode["unit"], -each["amplitude"]))
        for each in shape[:_LISTED]:
            yield printable(
                f"    {each['amplitude']:10.4g} {each['unit']:4} {each['angle_deg']:z5.0f}\u00b0  {each['column']}"
            )
        if len(shape) > _LISTED:
            yield f"    and {len(shape) - _LISTED} more columns (--json)"
