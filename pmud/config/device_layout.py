"""Groups a device's phasors into circuits by their names, for the page, the metrics and the oscillation monitor.

Frames and exports do not use this. They keep the device's own names.
"""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from pmud.base.names import distinct
from pmud.c37118 import PhasorChannel, PmuConfig
from pmud.config.layout import UNKNOWN_SIGNAL, CircuitLayout, StationLayout, station_layout

# Such as "BUS1 VA", "Ia", "V+" and SEL's "V1LPM".
_NAME = re.compile(r"(.*?)(?<![A-Z])[VUI]_?([ABC+\-0-9])([A-Z]?PM|[ _.:].*)?", re.IGNORECASE)
# Such as "UL1", "I_L2" and "BUS1 UL3-N". "UL12" is between two lines, and is no phase.
_LINE_NAME = re.compile(r"(.*?)(?<![A-Z])[VUI][_ ]?L([123])(?:[_-]?[NE])?([ _.:](?!L?[123]\b).*)?", re.IGNORECASE)
# A microPMU calls its voltages "L1MagAng" to "L3MagAng", and its currents "C1MagAng" to "C3MagAng".
_MICRO_PMU_NAME = re.compile(r"([LC])([123])MagAng", re.IGNORECASE)
_PHASES = {"1": "A", "2": "B", "3": "C"}
_SIGNALS = {"A": "A", "B": "B", "C": "C", "1": "pos", "+": "pos", "2": "neg", "-": "neg", "0": "zero"}


class _Group(NamedTuple):
    before: str
    after: str
    """The text around the letters that name the signal."""
    is_current: bool


def _is_current(phasor: PhasorChannel) -> bool:
    match = _MICRO_PMU_NAME.fullmatch(phasor.name.strip())
    return match[1].upper() == "C" if match else phasor.is_current


def _group_and_code(phasor: PhasorChannel) -> tuple[_Group, str] | None:
    name, is_current = phasor.name.strip(), _is_current(phasor)
    if match := _MICRO_PMU_NAME.fullmatch(name):
        return _Group("", "", is_current), _PHASES[match[2]]
    if match := _LINE_NAME.fullmatch(name):
        return _Group(match[1], match[3] or "", is_current), _PHASES[match[2]]
    if match := _NAME.fullmatch(name):
        return _Group(match[1], match[3] or "", is_current), match[2].upper()
    return None


def _groups(phasors: tuple[PhasorChannel, ...]) -> dict[_Group, dict[str, int]]:
    """The rows of the phasors whose names say which signal they are."""
    codes: defaultdict[_Group, dict[str, int]] = defaultdict(dict)
    for row, phasor in enumerate(phasors):
        if found := _group_and_code(phasor):
            codes[found[0]].setdefault(found[1], row)
    groups = {}
    for group, rows in codes.items():
        digits = {code for code in rows if code.isdigit()}
        # V1, V2 and V3 are three inputs, not sequences.
        has_sequences = digits == {"1"} or (digits <= set("012") and set("ABC") <= rows.keys())
        if signals := {_SIGNALS[code]: row for code, row in rows.items() if has_sequences or code not in digits}:
            groups[group] = signals
    return groups


def device_layout(pmu: PmuConfig, rated: float | None) -> StationLayout:
    """A phasor's row is its place in the frame. `rated` applies to every voltage."""
    groups = _groups(pmu.phasors)
    stems = Counter(group.before.strip(" _.:-") for group in groups)
    found = []
    for group, rows in groups.items():
        stem = group.before.strip(" _.:-")
        is_enough = stem and stems[stem] == 1 and not group.after
        found.append((stem if is_enough else f"{group.before}{'VI'[group.is_current]}{group.after}", rows))
    grouped = {row for rows in groups.values() for row in rows.values()}
    found += [(each.name, {UNKNOWN_SIGNAL: row}) for row, each in enumerate(pmu.phasors) if row not in grouped]
    found.sort(key=lambda each: min(each[1].values()))
    named = {name: rows for name, (_, rows) in zip(distinct([name for name, _ in found]), found, strict=True)}
    voltages = [name for name, rows in named.items() if not _is_current(pmu.phasors[min(rows.values())])]

    def circuit(name: str, rows: dict[str, int]) -> CircuitLayout:
        if name in voltages:
            return CircuitLayout(name, "voltage", rows, rated)
        # With several voltages, nothing says which one this current belongs to.
        has_power = len(voltages) == 1 and set("ABC") <= rows.keys() & named[voltages[0]].keys()
        return CircuitLayout(name, "current", rows, voltage=voltages[0] if has_power else None)

    return station_layout(pmu.nominal_hz, [circuit(*each) for each in named.items()])
