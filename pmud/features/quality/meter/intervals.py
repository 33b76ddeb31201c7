"""Sums the windows of a group of circuits over an interval, and gives each circuit's aggregate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import NS, TEN_MINUTES_S, Floats
from pmud.features.quality.meter.events import Disturbance
from pmud.features.quality.meter.flicker import short_term_severity
from pmud.features.quality.meter.summary import known, phase_values
from pmud.features.quality.model import FREQUENCY_S, LINE_PHASES, ORDERS, POWER_FIELDS, Aggregate, PhaseValues

# A window's squares, for each channel: its RMS value, its harmonics and its interharmonics. A circuit's first channel
# also has the circuit's unbalance, as `weighted_unbalances` gives it.
RMS = 0
HARMONICS = slice(1, 1 + ORDERS)
INTERHARMONICS = slice(1 + ORDERS, 1 + 2 * ORDERS)
UNBALANCES = slice(1 + 2 * ORDERS, 5 + 2 * ORDERS)
# Then come values with a sign: each channel's offset, and in a current's first channel its powers.
OFFSET = UNBALANCES.stop
POWERS = slice(OFFSET + 1, OFFSET + 1 + len(POWER_FIELDS))
COLUMNS = POWERS.stop
# Less than one window may be lacking at a run's start and end without counting as missing.
_SLACK_S = 0.3
# Pst needs this share of its ten minutes.
_LEAST_FLICKER_SHARE = 0.9
_ON_TIME_NS = NS // 50


class IntervalSums:
    """The sums of one interval's windows so far."""

    def __init__(self, start_ns: int, channels: int) -> None:
        self.start_ns = self.end_ns = start_ns
        self.windows = 0
        self.flagged = self.interrupted = self.meter_restarted = False
        self.is_class_a = True
        self._sums, self._counts = np.zeros((2, channels, COLUMNS))
        self._measured_s = np.zeros(channels)
        self._clipped = np.zeros(channels, bool)

    def add(self, values: Floats, clipped: NDArray[np.bool_], durations_s: Floats, end_ns: int) -> None:
        """Windows x channels x columns."""
        is_there = np.isfinite(values)
        self._sums += np.where(is_there, values, 0).sum(axis=0)
        self._counts += is_there.sum(axis=0)
        self._measured_s += durations_s @ is_there[..., RMS]
        self._clipped |= clipped.any(axis=0)
        self.windows = self.windows + len(values)
        self.end_ns = max(self.end_ns, end_ns)

    def flag(self, disturbances: Sequence[Disturbance]) -> None:
        kinds = {each.kind for each in disturbances if each.first_ns < self.end_ns and each.end_ns >= self.start_ns}
        self.flagged |= bool(kinds)
        self.interrupted |= "interruption" in kinds

    def _phase(self, row: int) -> PhaseValues:
        counts = self._counts[row]
        means = self._sums[row] / np.where(counts > 0, counts, np.nan)
        # An order that lies at the edge of what the sample rate carries must be there in most windows with a spectrum.
        values = np.sqrt(np.where(2 * counts >= counts[HARMONICS.start], means, np.nan)[: INTERHARMONICS.stop])
        return phase_values(values[RMS], means[OFFSET], values[HARMONICS], values[INTERHARMONICS])

    def _phases(self, rows: slice, names: Sequence[str]) -> dict[str, PhaseValues]:
        return {name: self._phase(row) for row, name in enumerate(names, rows.start)}

    def aggregate(self, rows: slice, phases: Sequence[str], lines: slice | None, **fields: Any) -> Aggregate:
        """`lines` has the rows of the circuit's added line-to-line voltages."""
        counts = self._counts[rows]
        measured_s = float(self._measured_s[rows].min())
        powers = known(self._sums[rows.start, POWERS] / (counts[0, POWERS.start] or math.nan))
        *ratios, reversed_weight, weight = self._sums[rows.start, UNBALANCES]
        negative, zero = known(100 * np.sqrt(np.array(ratios) / (weight or math.nan)))
        fields = {"start": self.start_ns / NS, "duration_s": (self.end_ns - self.start_ns) / NS} | fields
        fields |= zip(POWER_FIELDS, powers, strict=True)
        first_s, last_s = fields.setdefault("sampled", (self.start_ns / NS, self.end_ns / NS))
        has_gap = bool(counts[:, RMS].min() < self.windows or measured_s < last_s - first_s - _SLACK_S)
        return Aggregate(
            **fields,
            has_gap=has_gap,
            measured_s=measured_s,
            missing=has_gap or measured_s < fields["duration_s"] - _SLACK_S,
            clipped=bool(self._clipped[rows].any()),
            flagged=self.flagged,
            unbalance_percent=negative,
            zero_unbalance_percent=None if "AB" in phases else zero,
            reversed_rotation=bool(reversed_weight > weight / 2),
            untracked=bool((counts[:, HARMONICS.start] < counts[:, RMS]).any()),
            interrupted=self.interrupted,
            meter_restarted=self.meter_restarted,
            is_class_a=self.is_class_a,
            phases=self._phases(rows, phases),
            line_to_line=self._phases(lines, LINE_PHASES) if lines else {},
        )


class TenMinutes(IntervalSums):
    """The sums of ten minutes. It also has the frequency of each 10 s, and the flicker."""

    def __init__(self, start_ns: int, channels: int) -> None:
        super().__init__(start_ns, channels)
        self.tick_ns = start_ns + TEN_MINUTES_S * NS
        self._first_ns = self.tick_ns
        self._reached_ns = start_ns
        self._cycles, self._seconds = np.zeros((2, TEN_MINUTES_S // FREQUENCY_S))
        self._flagged_frequencies: set[int] = set()
        self._pinst: list[NDArray[np.float32]] = []
        self._flicker_s = 0.0

    def add_cycles(self, first_ns: int, end_ns: int, cycles: float | None) -> None:
        """The span lies within one 10 s."""
        self._first_ns = min(self._first_ns, first_ns)
        self._reached_ns = max(self._reached_ns, end_ns)
        self.end_ns = max(self.end_ns, end_ns)
        if cycles is not None:
            place = (first_ns - self.start_ns) // (FREQUENCY_S * NS)
            self._cycles[place] += cycles
            self._seconds[place] += (end_ns - first_ns) / NS

    def add_pinst(self, pinst: Floats, duration_s: float) -> None:
        self._pinst.append(np.minimum(pinst, 1e30).astype(np.float32))
        self._flicker_s += duration_s

    def flag(self, disturbances: Sequence[Disturbance]) -> None:
        super().flag(disturbances)
        for first_ns, end_ns, _ in disturbances:
            first, last = ((each - self.start_ns) // (FREQUENCY_S * NS) for each in (first_ns, end_ns))
            self._flagged_frequencies.update(range(max(0, first), min(len(self._cycles), last + 1)))

    def aggregate(self, rows: slice, phases: Sequence[str], lines: slice | None, **fields: Any) -> Aggregate:
        is_whole = self._first_ns < self.start_ns + _ON_TIME_NS and self._reached_ns > self.tick_ns - _ON_TIME_NS
        sampled = min(self._first_ns, self._reached_ns) / NS, self._reached_ns / NS
        found = super().aggregate(
            rows, phases, lines, **fields, duration_s=TEN_MINUTES_S, is_whole=is_whole, sampled=sampled
        )
        if rows.start:  # the frequency and the flicker are those of the group's first circuit
            return found
        is_covered = np.abs(self._seconds - FREQUENCY_S) < _ON_TIME_NS / NS
        found.frequency_hz = known(self._cycles / np.where(is_covered, self._seconds, math.nan))
        found.flagged_frequencies = sorted(self._flagged_frequencies)
        for values, pinst in zip(
            found.all_phases.values(), np.hstack(self._pinst) if self._pinst else (), strict=False
        ):
            if values.rms:
                values.greatest_pinst = float(pinst.max())
                if is_whole and self._flicker_s >= _LEAST_FLICKER_SHARE * TEN_MINUTES_S:
                    values.pst = short_term_severity(pinst)
        return found
