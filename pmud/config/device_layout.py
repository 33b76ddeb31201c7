"""Groups a device's phasors into circuits by their names, for the page, the metrics and the oscillation monitor.

Frames and exports do not use this. They keep the device's own names.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from pmud.base.names import distinct
from pmud.base.phase_names import SIGNALS, split_name
from pmud.c37118 import PhasorChannel, PmuConfig
from pmud.config.layout import UNKNOWN_SIGNAL, CircuitLayout, StationLayout, station_layout


class _CircuitKey(NamedTuple):
    """What the phasors of one circuit have in common."""

    before: str
    after: str
    """The text around the letters that name the signal."""
    is_current: bool


def _is_current(phasor: PhasorChannel) -> bool:
    parts = split_name(phasor.name)
    return parts.kind == "current" if parts and parts.states_kind else phasor.is_current


def _groups(phasors: tuple[PhasorChannel, ...]) -> dict[_CircuitKey, dict[str, int]]:
    """The rows of the phasors whose names say which signal they are."""
    codes: defaultdict[_CircuitKey, dict[str, int]] = defaultdict(dict)
    for row, phasor in enumerate(phasors):
        if parts := split_name(phasor.name):
            codes[_CircuitKey(parts.before, parts.after, _is_current(phasor))].setdefault(parts.code, row)
    groups = {}
    for group, rows in codes.items():
        digits = {code for code in rows if code.isdigit()}
        # V1, V2 and V3 are three inputs, not sequences.
        has_sequences = digits == {"1"} or (digits <= set("012") and set("ABC") <= rows.keys())
        if signals := {SIGNALS[code]: row for code, row in rows.items() if has_sequences or code not in digits}:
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
